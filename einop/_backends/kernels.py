"""Compiled products with A and then Aᵀ, for one read of A.

Each kernel takes a few rows through A, then adds their share of the second product while
they are still in cache. The kernels are serial and release the GIL; `_threads` spreads them.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from einop._backends.sweep import ROWS, prefetch, sweep
from einop._support.arrays import Array

IS_COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

_LANES = 8
_CACHE_LINE = 64
_SHARED_PANEL_BYTES = 2**22
_SPARSE_VECTORS = 2
_ENTRIES_AHEAD = np.uint64(24)
_SINGLE_PRECISION_ROWS = 1024


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    # Sums may be reordered, so that they vectorise, but NaN and infinity must come through.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


def dense_round_trip(matrix: Array, block: Array, image: Array | None) -> Array:
    """Return AᵀA times each row of `block`, and fill `image` with A times each."""
    (height, length), count = matrix.shape, len(block)
    lanes = _LANES if count > _LANES // 2 else _LANES // 2
    groups = [slice(first, first + lanes) for first in range(0, count, lanes)]
    vectors, shares = _aligned_zeros((2, len(groups), length, lanes), block.dtype)
    for own, group in zip(vectors, groups, strict=True):
        own[:, : len(block[group])] = block[group].T

    # Panels let several groups of vectors share one read, and end long sums in single precision.
    step = _SINGLE_PRECISION_ROWS if block.dtype == np.float32 else height
    if len(groups) > 1:
        step = min(step, ROWS * max(8, _SHARED_PANEL_BYTES // matrix[:ROWS].nbytes))
    total = np.zeros(shares.shape) if block.dtype == np.float32 else shares
    for first in range(0, height, step):
        panel = matrix[first : first + step]
        part = np.empty((len(panel), lanes), block.dtype)
        for own, share, group in zip(vectors, shares, groups, strict=True):
            _dense((0,) * lanes, panel, own, part, share)
            if image is not None:
                image[group, first : first + step] = part.T[: count - group.start]
        if total is not shares:
            total += shares
            shares[:] = 0
    return total.transpose(0, 2, 1).reshape(-1, length)[:count]


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Starting on a cache line, so that no load straddles two."""
    nbytes = math.prod(shape) * dtype.itemsize
    raw = np.zeros(nbytes + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:nbytes].view(dtype).reshape(shape)


@_compiled
def _dense(lanes: tuple[int, ...], matrix: Array, x: Array, y: Array, z: Array) -> None:
    """`y = matrix @ x` and `z += matrix.T @ y`.

    The second product runs one group of rows behind the first, so that both overlap the wait for
    the next rows from memory.
    """
    whole = len(matrix) - len(matrix) % ROWS
    behind, y_behind = matrix[:ROWS], np.zeros((ROWS, len(lanes)), y.dtype)
    for first in range(0, whole, ROWS):
        ahead, y_ahead = matrix[first : first + ROWS], y[first : first + ROWS]
        sweep(lanes, ahead, behind, x, y_ahead, y_behind, z)
        behind, y_behind = ahead, y_ahead

    # The rows left over, padded with zeros; then one more turn to finish the second product.
    rest, y_rest = np.zeros((ROWS, len(x)), matrix.dtype), np.empty_like(y_behind)
    for row in range(whole, len(matrix)):
        for column in range(len(x)):
            rest[row - whole, column] = matrix[row, column]
    if whole:
        sweep(lanes, rest, behind, x, y_rest, y_behind, z)
    else:
        sweep(lanes, rest, rest, x, y_rest, y_behind, z)
    if whole < len(matrix):
        for row in range(whole, len(matrix)):
            for lane in range(len(lanes)):
                y[row, lane] = y_rest[row - whole, lane]
        sweep(lanes, rest, rest, x, np.empty_like(y_rest), y_rest, z)


def sparse_round_trip(matrix: Any, rows: slice, block: Array, image: Array | None) -> Array:
    """The same for some rows of a CSR matrix, in double precision."""
    total = np.empty(block.shape)
    starts = matrix.indptr[rows.start : rows.stop + 1]
    part = np.empty((0 if image is None else len(starts) - 1, _SPARSE_VECTORS))
    for first in range(0, len(block), _SPARSE_VECTORS):
        pair = slice(first, first + _SPARSE_VECTORS)
        count = len(block[pair])
        # All that a column index leads to lies together, so each entry costs one cache miss.
        slots = _aligned_zeros((block.shape[1], 2 * _SPARSE_VECTORS), total.dtype)
        for slot, vector in zip(slots.T, block[pair], strict=False):
            slot[:] = vector
        _sparse(starts, matrix.indices, matrix.data, slots, part)
        total[pair] = slots.T[_SPARSE_VECTORS : _SPARSE_VECTORS + count]
        if image is not None:
            image[pair, rows] = part.T[:count]
    return total


@_compiled
def _sparse(starts: Array, columns: Array, values: Array, slots: Array, image: Array) -> None:
    """Two vectors in `slots[:, :2]`, and their results in `slots[:, 2:]`."""
    final = np.uint64(len(columns) - 1)
    for row in range(len(starts) - 1):
        # Unsigned indices spare numba its check for negative ones.
        first, last = np.uint64(starts[row]), np.uint64(starts[row + 1])
        y0 = y1 = 0.0
        for entry in range(first, last):
            prefetch(slots, 4 * np.intp(columns[min(entry + _ENTRIES_AHEAD, final)]))
            column = np.uint64(columns[entry])
            y0 += values[entry] * slots[column, 0]
            y1 += values[entry] * slots[column, 1]
        for entry in range(first, last):
            column, value = np.uint64(columns[entry]), values[entry]
            slots[column, 2] += value * y0
            slots[column, 3] += value * y1
        if len(image):
            image[row, 0], image[row, 1] = y0, y1
