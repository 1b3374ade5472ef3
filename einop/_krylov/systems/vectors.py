"""The one operation on long vectors that NumPy cannot do in a single pass."""

import functools
from typing import Any

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from einop._support.arrays import Array

_PIECE = 10_000  # entries: past these SciPy's BLAS starts threads, which would compete with NumPy's


@functools.cache
def _axpy(dtype: np.dtype) -> Any:
    return get_blas_funcs("axpy", dtype=dtype)


def add_multiple(y: Array, weight: complex, x: Array) -> None:
    """`y += weight * x`."""
    if not (y.dtype == x.dtype and y.flags.c_contiguous and x.flags.c_contiguous):
        y += weight * x
        return
    axpy, length = _axpy(y.dtype), len(y)
    for first in range(0, length, _PIECE):
        axpy(x, y, min(_PIECE, length - first), weight, first, 1, first, 1)
