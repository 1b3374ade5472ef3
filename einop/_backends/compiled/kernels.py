"""Compiled products with A and then Aᵀ, for one read of A.

Each kernel takes a few rows through A, then adds their share of the second product while
they are still in cache. The kernels are serial and release the GIL; `_threads` spreads them.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from einop._backends.compiled.sweep import ROWS, gather, scatter, sweep
from einop._support.arrays import SINGLE_PRECISION_TERMS, Array

IS_COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

_FEWEST_LANES = 4
_CACHE_LINE = 64
_SHARED_PANEL_BYTES = 2**22
_ENTRIES_A_FLUSH = 16  # for each column, so that ending the sums costs little beside making them


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    # Sums may be reordered, so that they vectorise, but NaN and infinity must come through.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


def dense_round_trip(matrix: Array, block: Array, image: Array | None) -> Array:
    """Return AᴴA times each row of `block`, and fill `image` with A times each."""
    if matrix.dtype.kind == "c":
        return _complex_round_trip(matrix, block, image)
    (height, length), count = matrix.shape, len(block)
    lanes = _dense_lanes(block)
    groups = [slice(first, first + lanes) for first in range(0, count, lanes)]
    vectors, shares = _aligned_zeros((2, len(groups), length, lanes), block.dtype)
    for own, group in zip(vectors, groups, strict=True):
        own[:, : len(block[group])] = block[group].T

    # Panels let several groups of vectors share one read, and end long sums in single precision.
    step = SINGLE_PRECISION_TERMS if block.dtype == np.float32 else height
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


def _complex_round_trip(matrix: Array, block: Array, image: Array | None) -> Array:
    """On the real view R of the matrix, `A x = R conj(x) + i R (i conj(x))`: two real vectors."""
    count, real = len(block), block.real.dtype
    pairs = np.concatenate([block.conj(), 1j * block.conj()]).astype(block.dtype, order="C")
    parts = None if image is None else np.empty((2 * count, len(matrix)), real)
    backs = dense_round_trip(matrix.view(matrix.real.dtype), pairs.view(real), parts)
    if image is not None and parts is not None:
        image.real, image.imag = parts[:count], parts[count:]
    conjugates = backs[:, ::2] - 1j * backs[:, 1::2]
    return conjugates[:count] + 1j * conjugates[count:]


def _dense_lanes(block: Array) -> int:
    """How many of its vectors go side by side: a power of two that fits a cache line."""
    wanted = 1 << (len(block) - 1).bit_length()
    return min(max(_FEWEST_LANES, wanted), _CACHE_LINE // block.itemsize)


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


def symmetric_share(matrix: Array, rows: slice, block: Array) -> Array:
    """What these rows of a symmetric matrix's lower triangle add to its product with `block`."""
    lanes = _dense_lanes(block)
    total = np.empty_like(block)
    for first in range(0, len(block), lanes):
        some = block[first : first + lanes]
        x, z = (_aligned_zeros((len(matrix), lanes), block.dtype) for _ in range(2))
        x[:, : len(some)] = some.T
        _symmetric((0,) * lanes, matrix, rows.start, rows.stop, x, z)
        total[first : first + lanes] = z.T[: len(some)]
    return total


@_compiled
def _symmetric(
    lanes: tuple[int, ...], matrix: Array, start: int, stop: int, x: Array, z: Array
) -> None:
    """Each entry left of the diagonal is read once, and used for its mirror image too."""
    y = np.empty((ROWS, len(lanes)), x.dtype)
    for first in range(start, stop, ROWS):
        swept = first if first + ROWS <= stop else 0
        y[:] = 0
        if swept:
            group = matrix[first : first + ROWS]
            sweep(lanes, group, group, x[:first], y, x[first : first + ROWS], z)
        for row in range(first, min(first + ROWS, stop)):
            for lane in range(len(lanes)):
                total = y[row - first, lane] + matrix[row, row] * x[row, lane]
                for column in range(swept, row):
                    total += matrix[row, column] * x[column, lane]
                    z[column, lane] += matrix[row, column] * x[row, lane]
                z[row, lane] += total


def sparse_products(
    matrix: Any, rows: slice, block: Array | None, image: Array | None, backward: bool
) -> Array:
    """For some rows of a CSR matrix: A times `block`, into `image`; and Aᵀ times that, returned.

    Without a `block`, `image` is given instead. Sums along columns end in double precision.
    """
    given = image if block is None else block
    assert given is not None
    count, length, nothing = len(given), matrix.shape[1], np.empty((0, 0), given.dtype)
    total = np.zeros((count if backward else 0, length))
    arrays = matrix.indptr, matrix.indices, matrix.data
    if count == 1 and image is not None and backward == (block is None):
        # One product with one vector: slots would spread it over twice as much of the cache.
        vectors = (image[0], total[0]) if backward else (given[0], image[0])
        (_scattered if backward else _gathered)(*arrays, rows.start, rows.stop, *vectors)
        return total
    most = _CACHE_LINE // (2 * given.itemsize)
    for first in range(0, count, most):
        group = slice(first, first + most)
        lanes = 1 << (len(given[group]) - 1).bit_length()
        # All that a column index leads to lies together, so each entry costs one cache miss.
        slots = _aligned_zeros((length, 2, lanes), given.dtype)
        x, y = (nothing if own is None else own[group] for own in (block, image))
        _sparse((0,) * lanes, *arrays, rows.start, rows.stop, slots, x, y, total[group])
    return total


# These two index with unsigned integers, which spare numba's test for negative ones.


@_compiled
def _gathered(
    starts: Array, columns: Array, values: Array, first: int, last: int, x: Array, y: Array
) -> None:
    for row in range(first, last):
        total = 0.0
        for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            total += values[entry] * x[np.uintp(columns[entry])]
        y[row] = total


@_compiled
def _scattered(
    starts: Array, columns: Array, values: Array, first: int, last: int, y: Array, z: Array
) -> None:
    for row in range(first, last):
        factor = y[row]
        for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            z[np.uintp(columns[entry])] += values[entry] * factor


@_compiled
def _sparse(
    lanes: tuple[int, ...],
    starts: Array,
    columns: Array,
    values: Array,
    first: int,
    last: int,
    slots: Array,
    x: Array,
    y: Array,
    z: Array,
) -> None:
    """`y = x @ Aᵀ` and `z += y @ A`; whichever of the three is empty is left out."""
    for column in range(len(slots)):
        for lane in range(len(x)):
            slots[column, 0, lane] = x[lane, column]
    own = np.zeros(len(lanes), slots.dtype)
    is_single, flushed = slots.itemsize == 4, first
    for row in range(first, last):
        if len(x):
            gather(lanes, columns, values, starts[row], starts[row + 1], slots, own)
            for lane in range(len(y)):
                y[lane, row] = own[lane]
        else:
            for lane in range(len(y)):
                own[lane] = y[lane, row]
        if not len(z):
            continue
        scatter(lanes, columns, values, starts[row], starts[row + 1], slots, own)
        is_due = is_single and row - flushed >= SINGLE_PRECISION_TERMS // 2
        if row == last - 1 or (
            is_due and starts[row] - starts[flushed] >= _ENTRIES_A_FLUSH * len(slots)
        ):
            flushed = row
            for column in range(len(slots)):
                for lane in range(len(z)):
                    z[lane, column] += slots[column, 1, lane]
                    slots[column, 1, lane] = 0
