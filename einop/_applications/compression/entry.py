"""`compress`: choosing the rank, and measuring what it costs."""

import bisect
import functools
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from einop._applications.common.land import without_land
from einop._applications.compression.compressed import VALID_LIMITS, Compressed, quantised
from einop._backends.base import Backend, unit_blocks
from einop._backends.slabs import densified, in_slabs, row_pieces, within
from einop._backends.streams.tiles import Tile
from einop._backends.submatrix import in_tiles
from einop._intake.callables import is_linear_operator
from einop._intake.parts import Parts
from einop._intake.record import Record
from einop._intake.tensors import as_record, split
from einop._labels.axes import split_axes
from einop._labels.modes import Axes
from einop._operators.operator import as_operator
from einop._readers.video import VIDEO_DIMS, Video
from einop._solvers.svd.entry import svd
from einop._solvers.svd.result import SVDResult
from einop._support.arrays import Array, Tensor, double, frobenius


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
        The data. A plain 4-D array is taken as ``(height, width, channel, time)``. A video too
        large for the memory budget is decoded into a temporary file. If ``TMPDIR`` lacks room for
        twice its raw size, it is decoded again for each pass, which is far slower. Its sound is
        dropped, and a file that is cut off gives the frames that decode, with a warning. Rows and
        columns that are missing throughout, such as land, are left out, and decode to NaN.
    k : int, optional
        The rank. Give this or `error`.
    error : float, optional
        The relative Frobenius error; the rank is then the smallest that meets it.
    rows, cols : optional
        The split, as in `EinsteinOperator`. A video's default rows are height and width.

    Returns
    -------
    Compressed

    Notes
    -----
    The result drops the attributes ``valid_range``, ``valid_min`` and ``valid_max`` if they are in
    packed units, or if a decoded value lies outside them. A reader would otherwise mask good
    values.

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
    record = None if is_linear_operator(tensor) else as_record(tensor)
    parts, axes, dtype = _prepared(tensor if record is None else record, rows, cols)
    attrs = {} if record is None else dict(record.attrs)
    if record is not None and record.packed:  # its limits are of numbers that are gone
        attrs = {key: value for key, value in attrs.items() if key not in VALID_LIMITS}

    def approximated(inside: Parts) -> tuple[Approximation, int]:
        holds_nan = np.result_type(dtype, np.float32) if dtype.kind in "biu" else dtype
        return _fewest_triplets(inside, k, error, dtype if inside is parts else holds_nan)

    (approximation, rank), sea = without_land(parts, approximated)
    stored_triplets = approximation.result.truncate(rank)
    if sea is not None:
        stored_triplets = sea.restored(stored_triplets, parts.rows, parts.cols)
    return Compressed(
        U=stored_triplets.U.copy(),
        s=approximation.s[:rank],
        V=stored_triplets.V.copy(),
        relative_error=approximation.error(rank),
        dtype=approximation.dtype,
        frame_rate=_as_rate(attrs.get("frame_rate", frame_rate)),
        _axes=axes,
        _errors=approximation.unrounded_errors()[:rank],
        _name=None if record is None else record.name,
        _attrs=attrs,
        _input_bytes=_stored_bytes(parts.backend, dtype),
    )


def _fewest_triplets(
    parts: Parts, k: int | None, error: float | None, dtype: np.dtype
) -> tuple["Approximation", int]:
    """An approximation, and how many of its triplets to keep."""
    entries, most = parts.backend, min(parts.backend.shape)
    approximation = Approximation(entries, svd(parts, k, error=error), dtype)
    k = len(approximation.s)
    if error is not None and dtype.kind in "biu":
        # Rounding and clipping move the error either way, so the measurement decides.
        while approximation.error(k) > error and k < most:
            k = min(k + 1 + k // 2, most)
            approximation = Approximation(entries, svd(parts, k), dtype)
        if k > 1 and approximation.error(k - 1) <= error:
            k = 1 + bisect.bisect(range(1, k), False, key=lambda n: approximation.error(n) <= error)
    return approximation, k


def _as_rate(value: Any) -> Fraction | None:
    """A user's attribute may hold anything; what is no number stays an attribute alone."""
    try:
        return Fraction(str(value))
    except (ValueError, ZeroDivisionError):
        return None


def _stored_bytes(backend: Backend, dtype: np.dtype) -> int:
    is_sparse = backend.traits.entries and not _is_dense(backend)
    if is_sparse and not isinstance(matrix := backend.entries(), np.ndarray):
        return int(matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes)
    return math.prod(backend.shape) * dtype.itemsize


def _prepared(source: Any, rows: Any, cols: Any) -> tuple[Parts, Axes, np.dtype]:
    """The matrix, the input's axis for each of its modes, and the dtype to decode to."""
    if not isinstance(source, Record):
        parts = as_operator(source, rows, cols)._parts.without_fields()
        offer = in_slabs(parts.backend)
        dtype = offer[0].entry_dtype if offer and _is_dense(parts.backend) else parts.backend.dtype
        return parts, tuple(range(len(parts.rows.shape + parts.cols.shape))), dtype

    ndim = len(source.shape)
    names = source.dims or (VIDEO_DIMS if ndim == 4 else None)
    if rows is None and cols is None and names and ndim > 2:
        if {"height", "width"} <= set(names):
            rows = "height", "width"
        elif {"channel", "time"} <= set(names):
            cols = "channel", "time"
    row_axes, col_axes = split_axes(ndim, names, rows, cols)
    parts = split(source.with_nan(), row_axes, col_axes)
    dtype = source.dtype.newbyteorder("=") if _is_dense(parts.backend) else parts.backend.dtype
    return parts, row_axes + col_axes, dtype


def _is_dense(backend: Backend) -> bool:
    """Whether the entries can be read, at no more cost than that of a product."""
    offer = in_tiles(backend) or in_slabs(backend)
    return offer is not None and not getattr(offer[0], "is_sparse", False)


def _pieces(backend: Backend) -> Iterator[Tile]:
    """The entries of a dense matrix as small ndarrays, from one read."""
    if tiled := in_tiles(backend):
        tiles, transposed = tiled[0].tiles(), tiled[1]
    else:
        offer = in_slabs(backend)
        assert offer is not None
        whole, transposed = slice(0, offer[0].shape[1]), offer[1]
        tiles = (Tile(rows, whole, slab) for rows, slab in offer[0].slabs())
    for rows, cols, matrix in tiles:
        for own in row_pieces(matrix.shape):
            piece = Tile(within(rows, own), cols, densified(matrix[own]))
            yield piece.T if transposed else piece


class Approximation:
    """Triplets as they will be stored, and the errors that their first few leave."""

    def __init__(self, entries: Backend, result: SVDResult, dtype: np.dtype) -> None:
        self.entries, self.dtype = entries, dtype
        narrow = np.result_type(dtype, np.float32)
        U, V = (_gathered(side.astype(narrow)) for side in (result.U, result.V))
        self.result = replace(result, U=U, V=V)
        self.s = np.asarray(result.s).astype(np.finfo(narrow).dtype)
        self.norms = functools.cache(self._norms)

    def error(self, k: int) -> float:
        whole, _, decoded = self.norms(k)
        return decoded / (whole or 1)

    def unrounded_errors(self) -> Array:
        """For each rank from 1 up."""
        whole, left_out, _ = self.norms(len(self.s))
        tails = np.hypot.accumulate(np.append([left_out], self.s[:0:-1]))
        return tails[::-1] / (whole or 1)

    def _norms(self, k: int) -> tuple[float, float, float]:
        """From one read: of the tensor, and of its error before and after rounding."""
        sides = self.result.U, self.result.V
        left, right = (np.asarray(side).reshape(-1, len(self.s))[:, :k] for side in sides)
        right = right.conj() * self.s[:k]
        if not _is_dense(self.entries):
            return self._norms_from_products(left, right)
        norms = np.zeros(3)
        for rows, cols, piece in _pieces(self.entries):
            exact = piece.astype(double(piece.dtype))
            # In the layout of the piece, so that the differences below follow the memory.
            low_rank = np.matmul(left[rows], right[cols].T, out=np.empty_like(piece, left.dtype))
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
    """In memory, if it was lazy."""
    record = as_record(side)
    values = record.values("the compressed tensor")
    return values if record.dims is None else side.copy(data=values)
