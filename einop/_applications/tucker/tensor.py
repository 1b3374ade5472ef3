"""A tensor stored as a core and its factors: `X ≈ core ×₁ U₁ ×₂ U₂ ...` (Tucker, 1966)."""

import math
import os
from collections.abc import Hashable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from einop._applications.common.frames import frame_axis
from einop._applications.compression.compressed import quantised
from einop._applications.tucker.hosvd.boxes import columns
from einop._backends.composites.network import Network
from einop._labels.axes import split_axes
from einop._labels.modes import Modes, unused_name
from einop._operators.operator import EinsteinOperator, assemble
from einop._plots.spectra import spectra
from einop._storage import netcdf
from einop._support import memory
from einop._support.arrays import Array, Tensor, is_dataarray, row_norms
from einop._support.caching import cached_property
from einop._support.public import public


class Origin(NamedTuple):
    """What is kept of the input besides its entries and its modes."""

    dtype: np.dtype
    nbytes: int
    name: Hashable
    attrs: dict[Any, Any]


class Coverage(NamedTuple):
    """The cells that have values: those of `cells`, in the `steps` along one mode."""

    mode: int
    steps: Array
    cells: Array
    """Over the other modes."""

    def masks(self) -> tuple[Array, Array]:
        """Both, in shapes that broadcast against the tensor."""
        others = [axis for axis in range(self.cells.ndim + 1) if axis != self.mode]
        return np.expand_dims(self.steps, others), np.expand_dims(self.cells, self.mode)


@public
@dataclass(frozen=True, eq=False, repr=False)
class Tucker:
    """The result of `tucker`.

    Attributes
    ----------
    relative_error : float
        ``‖tensor - reconstruct()‖ / ‖tensor‖`` in the Frobenius norm. For a sparse tensor it is
        an upper bound when below 3e-6, and for a network it is then an estimate.

    Examples
    --------
    >>> small = einop.tucker(np.ones((10, 20, 30)), (1, 2, 3))
    >>> small.core.shape, [factor.shape for factor in small.factors]
    ((1, 2, 3), [(10, 1), (20, 2), (30, 3)])
    """

    _core: Array
    _bases: tuple[Array | None, ...]
    """The factors, with None for a mode that stays whole."""
    _modes: Modes
    relative_error: float
    _origin: Origin
    _coverage: Coverage | None = None
    """None if no cell is missing."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The input's shape."""
        return self._modes.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The core's shape."""
        return self._core.shape

    @property
    def core(self) -> Tensor:
        """The core. A named mode ``x`` becomes ``x_component``, unless it stays whole."""
        if self._modes.dims is None:
            return self._core
        whole = [mode for mode, basis in enumerate(self._bases) if basis is None]
        dims = tuple(
            name if mode in whole else self._component_dims[mode]
            for mode, name in enumerate(self._modes.dims)
        )
        return Modes(self.ranks, dims, self._modes.select(whole).coords).label(self._core)

    @property
    def factors(self) -> tuple[Tensor, ...]:
        """A matrix with orthonormal columns for each mode; the identity for one left whole."""
        return tuple(map(self._factor, range(len(self.shape))))

    def _factor(self, mode: int) -> Tensor:
        basis, size = self._bases[mode], self.shape[mode]
        if basis is None:  # a read-only view that takes one row's worth of memory
            line = np.eye(1, 2 * size - 1, size - 1, self._core.dtype)[0]
            basis = np.lib.stride_tricks.sliding_window_view(line, size)[::-1]
        if self._modes.dims is None:
            return basis
        dims = self._modes.dims[mode], self._component_dims[mode]
        return Modes(basis.shape, dims, self._modes.select([mode]).coords).label(basis)

    @property
    def _component_dims(self) -> list[str]:
        taken, names = self._modes.taken_names, []
        for name in self._modes.dims or ():
            names.append(unused_name(f"{name}_component", taken))
            taken.add(names[-1])
        return names

    @property
    def ratio(self) -> float:
        """The bytes of the core and the factors over the input's. Below 1, space is saved."""
        factors = sum(basis.nbytes for basis in self._bases if basis is not None)
        masks = sum(mask.nbytes for mask in self._masks)
        return (self._core.nbytes + factors + masks) / self._origin.nbytes

    @property
    def _masks(self) -> tuple[Array, ...]:
        return self._coverage.masks() if self._coverage else ()

    def __repr__(self) -> str:
        return (
            f"<Tucker {self._modes} {self._core.dtype}, ranks {self.ranks}, "
            f"relative error {self.relative_error:.3g}, {self.ratio:.1%} of the bytes>"
        )

    def reconstruct(self) -> Tensor:
        """The whole tensor, with the input's labels, and NaN where that had land.

        Integers come back as floats, unrounded.
        """
        nbytes = 2 * math.prod(self.shape) * self._core.itemsize
        memory.require(nbytes, "the whole tensor", "work with as_operator()")
        whole = _with_land(multiplied(self._core, self._bases), self._masks)
        return self._labelled(whole, self._modes)

    def _labelled(self, array: Array, modes: Modes) -> Tensor:
        tensor = modes.label(array)
        if is_dataarray(tensor):
            tensor.name, tensor.attrs = self._origin.name, dict(self._origin.attrs)
        return tensor

    def as_operator(self, rows: Any = None, cols: Any = None) -> EinsteinOperator:
        """The tensor as an operator that never forms it. Land is zero in it.

        Parameters
        ----------
        rows, cols : optional
            The split, as in `EinsteinOperator`.

        Returns
        -------
        EinsteinOperator
        """
        from opt_einsum import get_symbol

        order = len(self.shape)
        sides = split_axes(order, self._modes.dims, rows, cols)
        outer = [get_symbol(mode) for mode in range(order)]
        inner, terms, operands = outer.copy(), [], []
        for mode, basis in enumerate(self._bases):
            if basis is not None:
                inner[mode] = get_symbol(order + mode)
                terms.append(outer[mode] + inner[mode])
                operands.append(basis)
        if coverage := self._coverage:  # the factor of its mode is already zero in missing steps
            terms.append("".join(outer[: coverage.mode] + outer[coverage.mode + 1 :]))
            operands.append(coverage.cells.astype(self._core.dtype))
        sizes = dict(zip(inner + outer, self.ranks + self.shape, strict=True))
        row_indices, col_indices = ("".join(outer[axis] for axis in side) for side in sides)
        network = Network(
            ["".join(inner), *terms], [self._core, *operands], row_indices, col_indices, sizes
        )
        return assemble(network, *map(self._modes.select, sides))

    def plot(self) -> Any:
        """Draw each mode's singular values: the norms of the core's slices along it.

        Returns
        -------
        matplotlib.figure.Figure
        """
        order = range(len(self.shape))
        names = self._modes.dims or [f"mode {mode}" for mode in order]
        shown = [mode for mode in order if self._bases[mode] is not None] or order
        curves = [(names[mode], row_norms(columns(self._core, mode))) for mode in shown]
        return spectra(curves, "singular value")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF-4 file for `einop.load`. A failed write leaves any old file whole."""
        netcdf.write(path, self._contents())

    def _contents(self) -> netcdf.Contents:
        arrays = {"core": self.core}
        for mode, basis in enumerate(self._bases):
            if basis is not None:
                arrays[f"factor_{mode}"] = self._factor(mode)
        # A coordinate over several modes lies on no factor.
        spanning = [name for name, coord in self._modes.coords.items() if coord.ndim > 1]
        for number, name in enumerate(spanning):
            arrays[f"coordinate_{number}"] = self._modes.coords[name].reset_coords(drop=True)
        if coverage := self._coverage:
            arrays["steps"] = self._modes.select([coverage.mode]).label(coverage.steps)
            others = [mode for mode in range(len(self.shape)) if mode != coverage.mode]
            arrays["cells"] = self._modes.select(others).label(coverage.cells)
        origin = self._origin
        facts = {
            "relative_error": self.relative_error,
            "dtype": origin.dtype.str,
            "input_bytes": origin.nbytes,
            "name": origin.name,
            "attrs": origin.attrs,
            "spanning": spanning,
        } | ({"steps_mode": coverage.mode} if coverage else {})
        source = None if origin.name is None else str(origin.name)
        return netcdf.Contents("tucker", arrays, facts, source)

    @classmethod
    def _from_contents(cls, contents: netcdf.Contents) -> Self:
        arrays, facts = contents.arrays, contents.facts
        core = arrays["core"]
        factors = [arrays.get(f"factor_{mode}") for mode in range(core.ndim)]
        modes = Modes.joined(
            [
                Modes.of(core, [mode]) if factor is None else Modes.of(factor, [0])
                for mode, factor in enumerate(factors)
            ]
        )
        if spanning := {
            name: arrays[f"coordinate_{number}"].variable.compute()
            for number, name in enumerate(facts["spanning"])
        }:
            import xarray as xr

            coords = xr.Dataset(coords=modes.coords).assign_coords(spanning).coords
            modes = Modes(modes.shape, modes.dims, coords)
        bases = tuple(None if factor is None else np.asarray(factor) for factor in factors)
        origin = Origin(
            np.dtype(facts["dtype"]), facts["input_bytes"], facts["name"], facts["attrs"]
        )
        masks = [np.asarray(arrays[name]) for name in ("steps", "cells") if name in arrays]
        coverage = Coverage(facts["steps_mode"], *masks) if masks else None
        return cls(np.asarray(core), bases, modes, facts["relative_error"], origin, coverage)

    # What `einop decompress` needs, as `Compressed` gives it.

    @cached_property
    def _frame_axis(self) -> int:
        return frame_axis(self._modes)

    @property
    def _frame_rate(self) -> Fraction | None:
        try:
            return Fraction(str(self._origin.attrs.get("frame_rate"))).limit_denominator(10_000)
        except (ValueError, ZeroDivisionError):
            return None

    def _decoded(self) -> Tensor:
        """The whole tensor in the input's dtype; integers are rounded and clipped."""
        return self._labelled(self._as_given(np.asarray(self.reconstruct())), self._modes)

    def _frame(self, index: int) -> Tensor:
        """One slice of `_decoded` along `_frame_axis`."""
        axis, bases = self._frame_axis, list(self._bases)
        if not -self.shape[axis] <= index < self.shape[axis]:
            raise IndexError(
                f"there is no frame {index}: they run from 0 to {self.shape[axis] - 1}"
            )
        weights = self._factor(axis)[index]
        del bases[axis]
        values = multiplied(np.tensordot(self._core, np.asarray(weights), (axis, 0)), bases)
        masks = (np.broadcast_to(mask, self.shape) for mask in self._masks)
        values = _with_land(values, [np.moveaxis(mask, axis, 0)[index] for mask in masks])
        others = [mode for mode in range(len(self.shape)) if mode != axis]
        frame = self._labelled(self._as_given(values), self._modes.select(others))
        return frame.assign_coords(weights.coords) if is_dataarray(frame) else frame

    def _as_given(self, values: Array) -> Array:
        if self._coverage:  # integers cannot hold NaN
            return values
        return quantised(values, self._origin.dtype).astype(self._origin.dtype, copy=False)


def _with_land(values: Array, masks: Any) -> Array:
    for mask in masks:
        np.copyto(values, np.nan, where=~mask)
    return values


def multiplied(core: Array, bases: Any) -> Array:
    """A new array: the core times each factor, those that enlarge it least first."""
    present = [mode for mode, basis in enumerate(bases) if basis is not None]
    tensor = core if present else core.copy()
    for mode in sorted(present, key=lambda mode: len(bases[mode]) / core.shape[mode]):
        tensor = np.moveaxis(np.tensordot(bases[mode], tensor, (1, mode)), 0, mode)
    return np.ascontiguousarray(tensor)
