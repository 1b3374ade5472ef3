"""A tensor stored as its leading triplets, and the ways to get it back."""

import math
import os
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal, Self

import numpy as np

from einop._applications.common.frames import frame_axis
from einop._backends.slabs import row_pieces
from einop._intake.tensors import as_record, as_tensor
from einop._labels.modes import transposed
from einop._plots import figures
from einop._solvers.svd.result import joined_modes
from einop._storage import netcdf
from einop._support import memory
from einop._support.arrays import Array, Tensor, is_dataarray, is_integer
from einop._support.caching import cached_property
from einop._support.public import public

# The CF attributes outside which a reader masks a value.
VALID_LIMITS = "valid_range", "valid_min", "valid_max"


@public
@dataclass(frozen=True, eq=False, repr=False)
class Compressed:
    """The result of `compress`.

    Attributes
    ----------
    U, s, V : ndarray or DataArray
        The triplets, as in `SVDResult`, in the narrowest float that holds the input's dtype.
        They are NaN in the rows and columns that were missing throughout.
    relative_error : float
        ``‖tensor - reconstruct()‖ / ‖tensor‖`` in the Frobenius norm, rounding included.
    dtype : dtype
        The dtype of the input, which decoding gives back. It is a float if the input was sparse, or
        had integers with missing cells.
    frame_rate : Fraction or None
        Frames per second, if the input had a rate.
    """

    U: Tensor
    s: Array
    V: Tensor
    relative_error: float
    dtype: np.dtype
    frame_rate: Fraction | None
    _axes: tuple[int, ...]
    """The input's axis for each row mode and then each column mode."""
    _errors: Array
    _name: Any
    _attrs: dict[Any, Any]
    _input_bytes: int

    @property
    def k(self) -> int:
        """The rank."""
        return len(self.s)

    @property
    def shape(self) -> tuple[int, ...]:
        """The input's shape."""
        sizes = self.U.shape[:-1] + self.V.shape[:-1]
        return tuple(sizes[position] for position in np.argsort(self._axes))

    @property
    def ratio(self) -> float:
        """The bytes of `U`, `s` and `V` over those of the input. Below 1, space is saved.

        A video counts as its raw pixels, and a sparse input as its stored entries and indices.
        """
        stored = self.U.nbytes + self.s.nbytes + self.V.nbytes
        return float(stored / self._input_bytes)

    def __repr__(self) -> str:
        return (
            f"<Compressed {self.shape} {self.dtype}, k={self.k}, "
            f"relative error {self.relative_error:.3g}, {self.ratio:.1%} of the bytes>"
        )

    def reconstruct(self) -> Tensor:
        """The whole tensor, in the input's shape and dtype; integers are rounded and clipped."""
        nbytes = math.prod(self.shape) * self.dtype.itemsize
        memory.require(nbytes, "the whole tensor", "decode one frame at a time")
        return self._decoded(self.U, self.V, self._axes)

    def frame(self, index: int) -> Tensor:
        """Decode one slice along the mode called ``time``, or else along the last mode.

        If the last mode runs across a map or a picture, `frame` takes another. That is time under
        another name, the mode that numbers the pictures, or a mode that is alone on its side of the
        split.
        """
        if not is_integer(index):
            raise TypeError(f"the frame's index must be an integer, not {index!r}")
        count = self.shape[self._frame_axis]
        if not -count <= index < count:
            raise IndexError(f"there is no frame {index}: they run from 0 to {count - 1}")
        U, V, position = self.U, self.V, self._axes.index(self._frame_axis)
        if position < U.ndim - 1:
            U = U[(slice(None),) * position + (index,)]
        else:
            V = V[(slice(None),) * (position - U.ndim + 1) + (index,)]
        return self._decoded(U, V, self._axes[:position] + self._axes[position + 1 :])

    @cached_property
    def _frame_axis(self) -> int:
        modes = joined_modes(self.U, self.V).select(np.argsort(self._axes).tolist())
        row_count = self.U.ndim - 1
        return frame_axis(modes, (self._axes[:row_count], self._axes[row_count:]))

    def _decoded(self, U: Tensor, V: Tensor, axes: tuple[int, ...]) -> Tensor:
        left, right = (np.asarray(side).reshape(-1, self.k) for side in (U, V))
        right = (right.conj() * self.s).T
        matrix = np.empty((len(left), right.shape[1]), self.dtype)
        for rows in row_pieces(matrix.shape):
            matrix[rows] = quantised(left[rows] @ right, self.dtype)
        modes = joined_modes(U, V)
        tensor = modes.label(matrix.reshape(modes.shape))
        if is_dataarray(tensor):
            tensor.name, tensor.attrs = self._name, _without_broken_limits(self._attrs, matrix)
        return transposed(tensor, np.argsort(axes))

    def plot(
        self, kind: Literal["error", "frame"] = "error", original: Tensor = None, index: int = 0
    ) -> Any:
        """Draw the error against the rank, or a frame at several ranks.

        Parameters
        ----------
        kind : {"error", "frame"}, default "error"
            The curve leaves out the rounding of integers.
        original : tensor, optional
            The input, whose frame is then drawn first.
        index : int, default 0
            The frame.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if kind == "error":
            return figures.spectrum(self._errors, "relative error", against="k", first=1)
        if kind != "frame":
            raise ValueError(f'kind must be "error" or "frame", not {kind!r}')
        pictures = [
            (f"k = {k}, error {self._errors[k - 1]:.1%}", self._truncated(k).frame(index))
            for k in sorted({math.ceil(self.k * third / 3) for third in (1, 2, 3)})
        ]
        if original is not None:
            pictures.insert(0, ("original", self._frame_of(original, index)))
        return figures.images(pictures)

    def _frame_of(self, original: Tensor, index: int) -> Tensor:
        tensor = as_tensor(original)
        frame = as_record(tensor[(slice(None),) * self._frame_axis + (index,)])
        return as_tensor(replace(frame, entries=frame.filled()))

    def _truncated(self, k: int) -> Self:
        return replace(self, U=self.U[..., :k], s=self.s[:k], V=self.V[..., :k])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF-4 file for `einop.load`. A failed write leaves any old file whole."""
        netcdf.write(path, self._contents())

    def _contents(self) -> netcdf.Contents:
        arrays = {"U": self.U, "s": self.s, "V": self.V, "errors": self._errors}
        facts = {
            "relative_error": self.relative_error,
            "dtype": self.dtype.str,
            "frame_rate": self.frame_rate,
            "axes": self._axes,
            "name": self._name,
            "attrs": self._attrs,
            "input_bytes": self._input_bytes,
        }
        return netcdf.Contents("compressed", arrays, facts)

    @classmethod
    def _from_contents(cls, contents: netcdf.Contents) -> Self:
        arrays, facts = contents.arrays, contents.facts
        return cls(
            **{name: arrays[name] for name in ("U", "s", "V")},
            relative_error=facts["relative_error"],
            dtype=np.dtype(facts["dtype"]),
            frame_rate=facts["frame_rate"],
            _axes=facts["axes"],
            _errors=arrays["errors"],
            _name=facts["name"],
            _attrs=facts["attrs"],
            _input_bytes=facts["input_bytes"],
        )


def _without_broken_limits(attrs: dict[Any, Any], values: Array) -> dict[Any, Any]:
    """An approximation overshoots, and a reader would take what is out of range for missing."""
    kept = dict(attrs)
    for key in set(VALID_LIMITS) & set(attrs):
        limits = np.ravel(attrs[key])
        if limits.dtype.kind in "iuf" and limits.size and values.dtype.kind != "c":
            is_low = key != "valid_max" and np.fmin.reduce(values, None) < limits[0]
            if is_low or (key != "valid_min" and np.fmax.reduce(values, None) > limits[-1]):
                del kept[key]
    return kept


def quantised(values: Array, dtype: np.dtype) -> Array:
    """`values`, rounded and clipped in place to what `dtype` can hold."""
    if dtype.kind == "c":
        return values
    if dtype.kind == "f":
        return values.astype(dtype, copy=False)
    least, most = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    # The largest 64-bit integer would round up, out of range.
    top = float(most) if int(float(most)) == most else np.nextafter(float(most), 0)
    return np.clip(np.rint(values, out=values), float(least), top, out=values)
