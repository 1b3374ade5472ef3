"""`compress`: choosing the rank, and measuring what it costs."""

import bisect
import functools
import math
import os
from fractions import Fraction
from typing import Any

import numpy as np

from einop._applications.compressed import Compressed, quantised
from einop._backends.base import Backend, unit_blocks
from einop._backends.slabs import in_slabs
from einop._backends.stored import stored
from einop._intake import sparse
from einop._intake.callables import is_linear_operator
from einop._intake.tensors import as_tensor, payload
from einop._labels.modes import split_axes
from einop._operators.operator import EinsteinOperator, as_operator
from einop._readers.video import VIDEO_DIMS, Video
from einop._solve.result import SVDResult
from einop._solve.svd import svd
from einop._support.arrays import Array, Tensor, double, frobenius, is_dask, is_dataarray


def compress(
    tensor: Any,
    k: int | None = None,
    *,
    error: float | None = None,
    rows: Any = None,
    cols: Any = None,
) -> Compressed:
    """The best approximation of low rank, with its measured error and its size.

    Parameters
    ----------
    tensor : tensor, operator, or the path of a video file
        A plain 4-D array is ``(height, width, channel, time)``. A video too large for the memory
        budget streams from its file.
    k : int, optional
        The rank. Give this or `error`.
    error : float, optional
        The relative Frobenius error; the rank is then the smallest that meets it.
    rows, cols : optional
        The split, as in `EinsteinOperator`. A video's default rows are height and width.

    Returns
    -------
    Compressed

    Examples
    --------
    >>> fading = np.multiply.outer(np.ones((48, 64, 3)), np.arange(200)).astype(np.uint8)
    >>> small = einop.compress(fading, error=0.01)
    >>> small.k, small.frame(100)[0, 0]
    (1, array([100, 100, 100], dtype=uint8))
    """
    if isinstance(tensor, str | os.PathLike):
        tensor = Video(tensor)
    frame_rate = getattr(tensor, "frame_rate", None)
    if isinstance(tensor, Video):
        tensor, rows, cols = tensor.source(rows, cols)
    operator, axes, dtype, entries = _prepared(tensor, rows, cols)
    attrs = dict(tensor.attrs) if is_dataarray(tensor) else {}
    frame_rate = attrs.get("frame_rate", frame_rate)

    approximation = _Approximation(entries, svd(operator, k, error=error), dtype)
    k = len(approximation.s)
    if error is not None and dtype.kind in "biu":
        # Rounding and clipping move the error either way, so the measurement decides.
        while approximation.error(k) > error and k < min(operator.shape):
            k = min(k + 1 + k // 2, *operator.shape)
            approximation = _Approximation(entries, svd(operator, k), dtype)
        if k > 1 and approximation.error(k - 1) <= error:
            k = 1 + bisect.bisect(range(1, k), False, key=lambda n: approximation.error(n) <= error)
    return Compressed(
        U=approximation.U[..., :k].copy(),
        s=approximation.s[:k],
        V=approximation.V[..., :k].copy(),
        relative_error=approximation.error(k),
        dtype=dtype,
        frame_rate=_as_rate(frame_rate),
        _axes=axes,
        _errors=approximation.unrounded_errors()[:k],
        _name=tensor.name if is_dataarray(tensor) else None,
        _attrs=attrs,
        _input_bytes=_stored_bytes(operator, dtype),
    )


def _as_rate(value: Any) -> Fraction | None:
    """A user's attribute may hold anything; what is no number stays an attribute alone."""
    try:
        return Fraction(str(value))
    except (ValueError, ZeroDivisionError):
        return None


def _stored_bytes(operator: EinsteinOperator, dtype: np.dtype) -> int:
    backend = operator._parts.backend
    if backend.cost.entries and sparse.holds(matrix := backend.entries()):
        return int(matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes)
    return math.prod(operator.shape) * dtype.itemsize


def _prepared(
    source: Any, rows: Any, cols: Any
) -> tuple[EinsteinOperator, tuple[int, ...], np.dtype, Backend]:
    """The operator, the input's axis for each of its modes, its dtype, and a way to its entries."""
    if is_linear_operator(source):
        operator = as_operator(source, rows, cols)
        backend = operator._parts.backend
        offer = in_slabs(backend)
        dtype = offer[0].entry_dtype if offer else operator.dtype
        return operator, tuple(range(len(operator.row_shape + operator.col_shape))), dtype, backend

    tensor = as_tensor(source)
    names = tensor.dims if is_dataarray(tensor) else VIDEO_DIMS if len(tensor.shape) == 4 else None
    if rows is None and cols is None and names and len(names) > 2:
        if {"height", "width"} <= set(names):
            rows = "height", "width"
        elif {"channel", "time"} <= set(names):
            cols = "channel", "time"
    row_axes, col_axes = split_axes(len(tensor.shape), names, rows, cols)
    operator = EinsteinOperator(tensor, row_axes, col_axes)
    backend, data = operator._parts.backend, payload(tensor)
    if is_dask(data):
        backend = stored(data, row_axes, col_axes, data.chunksize)
    dtype = tensor.dtype.newbyteorder("=") if in_slabs(backend) else operator.dtype
    return operator, row_axes + col_axes, dtype, backend


class _Approximation:
    """Triplets as they will be stored, and the errors that their first few leave."""

    def __init__(self, entries: Backend, result: SVDResult, dtype: np.dtype) -> None:
        self.entries, self.dtype = entries, dtype
        narrow = np.result_type(dtype, np.float32)
        self.U, self.V = (_gathered(side.astype(narrow)) for side in (result.U, result.V))
        self.s = np.asarray(result.s).astype(np.finfo(narrow).dtype)
        self.norms = functools.cache(self._norms)

    def error(self, k: int) -> float:
        whole, _, decoded = self.norms(k)
        return decoded / (whole or 1)

    def unrounded_errors(self) -> Array:
        """For each rank from 1 up."""
        whole, left_out, _ = self.norms(len(self.s))
        tails = np.hypot.accumulate(np.append(left_out, self.s[:0:-1]))
        return tails[::-1] / (whole or 1)

    def _norms(self, k: int) -> tuple[float, float, float]:
        """From one read: of the tensor, and of its error before and after rounding."""
        left, right = (
            np.asarray(side).reshape(-1, len(self.s))[:, :k] for side in (self.U, self.V)
        )
        right = right.conj() * self.s[:k]
        offer = in_slabs(self.entries)
        if offer is None:
            return self._norms_from_products(left, right)
        slabbed, transposed = offer
        left, right = (right, left) if transposed else (left, right)
        norms = np.zeros(3)
        for rows, piece in slabbed.pieces():
            exact, low_rank = piece.astype(double(piece.dtype)), left[rows] @ right.T
            parts = frobenius(exact), frobenius(exact - low_rank)
            norms = np.hypot(norms, (*parts, frobenius(exact - quantised(low_rank, self.dtype))))
        return float(norms[0]), float(norms[1]), float(norms[2])

    def _norms_from_products(self, left: Array, right: Array) -> tuple[float, float, float]:
        whole = self.entries.frobenius_norm()
        kept = float(np.hypot.reduce(self.s[: left.shape[1]].astype(float))) / (whole or 1)
        left_out = whole * math.sqrt(max(0.0, 1 - kept**2))
        if left_out < 100 * math.sqrt(np.finfo(left.dtype).eps) * whole:  # mostly cancellation
            is_tall = len(left) >= len(right)
            tall, long, short = (
                (self.entries, left, right) if is_tall else (self.entries.T, right, left)
            )
            misses = (tall.forward(block) - block @ short @ long.T for block in unit_blocks(tall))
            left_out = math.hypot(*map(frobenius, misses))
        return whole, left_out, left_out


def _gathered(side: Tensor) -> Tensor:
    return side.compute() if is_dask(payload(side)) else side
