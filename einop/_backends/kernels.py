"""Compiled products with A and then Aᵀ, for one read of A.

Each kernel takes a few rows through A, then adds their share of the second product while
they are still in cache. The kernels are serial and release the GIL; `_threads` spreads them.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from einop._arrays import Array

IS_COMPILED = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]

_ROWS = 4
_DENSE_VECTORS = 4
_SPARSE_VECTORS = 2
_SINGLE_PRECISION_ROWS = 1024


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    # Sums may be reordered, so that they vectorise, but NaN and infinity must come through.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


def dense_round_trip(matrix: Array, block: Array, image: Array) -> Array:
    """Fill `image` with A times each row of `block`, and return Aᵀ times that."""
    vectors = np.zeros((_DENSE_VECTORS, block.shape[1]), block.dtype)
    vectors[: len(block)] = block
    whole = len(matrix) - len(matrix) % _ROWS
    image[:, whole:] = block @ matrix[whole:].T
    total = (image[:, whole:] @ matrix[whole:]).astype(np.float64)
    # A long sum in single precision would drift, so it moves to double every so often.
    step = _SINGLE_PRECISION_ROWS if block.dtype == np.float32 else max(whole, 1)
    for first in range(0, whole, step):
        rows = slice(first, min(first + step, whole))
        part = np.empty((rows.stop - first, _DENSE_VECTORS), block.dtype)
        share = np.zeros_like(vectors)
        _dense(matrix[rows], vectors, part, share)
        image[:, rows] = part.T[: len(block)]
        total += share[: len(block)]
    return total


@_compiled
def _dense(matrix: Array, vectors: Array, image: Array, total: Array) -> None:
    """Four rows (a to d) by four vectors (0 to 3), written out so that they stay in registers.

    The second product runs one group of rows (e to h) behind the first, so that its
    arithmetic overlaps the wait for the next rows from memory.
    """
    x0, x1, x2, x3 = vectors[0], vectors[1], vectors[2], vectors[3]
    z0, z1, z2, z3 = total[0], total[1], total[2], total[3]
    zero = vectors.dtype.type(0)
    e, f, g, h = matrix[0], matrix[1], matrix[2], matrix[3]
    e0 = e1 = e2 = e3 = f0 = f1 = f2 = f3 = g0 = g1 = g2 = g3 = h0 = h1 = h2 = h3 = zero
    for first in range(0, len(matrix) + 1, 4):
        i = min(first, len(matrix) - 4)  # the last turn only finishes the second product
        a, b, c, d = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = zero
        for j in range(len(a)):
            p, q, r, s = a[j], b[j], c[j], d[j]
            a0, b0, c0, d0 = a0 + p * x0[j], b0 + q * x0[j], c0 + r * x0[j], d0 + s * x0[j]
            a1, b1, c1, d1 = a1 + p * x1[j], b1 + q * x1[j], c1 + r * x1[j], d1 + s * x1[j]
            a2, b2, c2, d2 = a2 + p * x2[j], b2 + q * x2[j], c2 + r * x2[j], d2 + s * x2[j]
            a3, b3, c3, d3 = a3 + p * x3[j], b3 + q * x3[j], c3 + r * x3[j], d3 + s * x3[j]
            p, q, r, s = e[j], f[j], g[j], h[j]
            z0[j] += p * e0 + q * f0 + r * g0 + s * h0
            z1[j] += p * e1 + q * f1 + r * g1 + s * h1
            z2[j] += p * e2 + q * f2 + r * g2 + s * h2
            z3[j] += p * e3 + q * f3 + r * g3 + s * h3
        e, f, g, h = a, b, c, d
        e0, e1, e2, e3 = image[i, 0], image[i, 1], image[i, 2], image[i, 3] = a0, a1, a2, a3
        i += 1
        f0, f1, f2, f3 = image[i, 0], image[i, 1], image[i, 2], image[i, 3] = b0, b1, b2, b3
        i += 1
        g0, g1, g2, g3 = image[i, 0], image[i, 1], image[i, 2], image[i, 3] = c0, c1, c2, c3
        i += 1
        h0, h1, h2, h3 = image[i, 0], image[i, 1], image[i, 2], image[i, 3] = d0, d1, d2, d3


def sparse_round_trip(matrix: Any, rows: slice, block: Array, image: Array | None) -> Array:
    """The same for some rows of a CSR matrix, in double precision."""
    total = np.empty(block.shape)
    starts = matrix.indptr[rows.start : rows.stop + 1]
    part = np.empty((0 if image is None else len(starts) - 1, _SPARSE_VECTORS))
    for first in range(0, len(block), _SPARSE_VECTORS):
        pair = slice(first, first + _SPARSE_VECTORS)
        count = len(block[pair])
        # All that a column index leads to lies together, so each entry costs one cache miss.
        slots = np.zeros((block.shape[1], 2 * _SPARSE_VECTORS))
        slots[:, :count] = block[pair].T
        _sparse(starts, matrix.indices, matrix.data, slots, part)
        total[pair] = slots.T[_SPARSE_VECTORS : _SPARSE_VECTORS + count]
        if image is not None:
            image[pair, rows] = part.T[:count]
    return total


@_compiled
def _sparse(starts: Array, columns: Array, values: Array, slots: Array, image: Array) -> None:
    """Two vectors in `slots[:, :2]`, and their results in `slots[:, 2:]`."""
    for row in range(len(starts) - 1):
        # Unsigned indices spare numba its check for negative ones.
        first, last = np.uint64(starts[row]), np.uint64(starts[row + 1])
        y0 = y1 = 0.0
        for entry in range(first, last):
            column = np.uint64(columns[entry])
            y0 += values[entry] * slots[column, 0]
            y1 += values[entry] * slots[column, 1]
        for entry in range(first, last):
            column, value = np.uint64(columns[entry]), values[entry]
            slots[column, 2] += value * y0
            slots[column, 3] += value * y1
        if len(image):
            image[row, 0], image[row, 1] = y0, y1
