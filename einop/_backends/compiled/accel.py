"""When to use the compiled kernels. Loading numba takes a moment, so small problems never do."""

import functools
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from einop._support.arrays import Array

# From these on, a solve takes about as long as numba does to load.
DENSE_FROM_ENTRIES = 8_000_000
SYMMETRIC_FROM_ENTRIES = 4_000_000
SPARSE_FROM_ENTRIES = 500_000
_REAL = (np.dtype(np.float32), np.dtype(np.float64))


def _kernels() -> ModuleType | None:
    return None if os.environ.get("EINOP_ACCEL") == "0" else _loaded()


@functools.cache
def _loaded() -> ModuleType | None:
    try:
        from einop._backends.compiled import kernels
    except ImportError:
        return None
    return kernels if kernels.IS_COMPILED else None


def thread_limit() -> int:
    """The threads that the user allows numba."""
    import numba

    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


def dense_kernel(matrix: Array) -> Callable[[Array, Array, Array | None], Array] | None:
    """The fused product for rows of this matrix, if there is one that pays."""
    is_numeric = matrix.dtype in _REAL or matrix.dtype.kind in "iuc"
    entries = matrix.size * (2 if matrix.dtype.kind == "c" else 1)
    suits = is_numeric and matrix.flags.c_contiguous and entries >= DENSE_FROM_ENTRIES
    kernels = _kernels() if suits else None
    return kernels.dense_round_trip if kernels else None


def symmetric_kernel(matrix: Array) -> Callable[[Array, slice, Array], Array] | None:
    """The product that reads one triangle of this matrix, if there is one that pays."""
    suits = matrix.dtype in _REAL and matrix.flags.c_contiguous
    kernels = _kernels() if suits and matrix.size >= SYMMETRIC_FROM_ENTRIES else None
    return kernels.symmetric_share if kernels else None


def sparse_kernel(matrix: Any) -> Callable[..., Array] | None:
    """The products for rows of this sparse matrix, if compiled ones pay."""
    pays = matrix.dtype in _REAL and matrix.nnz >= SPARSE_FROM_ENTRIES
    kernels = _kernels() if pays and has_packed_arrays(matrix) else None
    return kernels.sparse_products if kernels else None


def has_packed_arrays(matrix: Any) -> bool:
    """Whether a CSR or CSC matrix has no strided views, as the real part of a complex one does."""
    return all(array.flags.c_contiguous for array in (matrix.data, matrix.indices, matrix.indptr))
