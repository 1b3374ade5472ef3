"""LAPACK's Cholesky factorisation of a sparse matrix in a banded order.

It holds more entries than SuperLU's factors, but works through them several times as fast. That
wins where the band is narrow, and where any order fills in much, as on a mesh in three dimensions.
"""

from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from einop._backends.base import Cost
from einop._direct import fill
from einop._direct.solver import (
    Inversion,
    Solver,
    binary_scale,
    diagonal_shifts,
    diagonal_sign,
)
from einop._support import memory, threads
from einop._support.arrays import Array

_NARROW = 128
_SOLID = 8  # times the size: the squared width of a plane mesh's band stays below that
_ENTRIES_OVER_SPARSE = 3  # at which the solves take equally long


def banded_inversion(matrix: Any) -> Inversion | None:
    """That of a semidefinite CSC matrix; None if it is not one, or SuperLU would do better."""
    size, sign = matrix.shape[0], diagonal_sign(matrix.diagonal())
    if not sign:
        return None
    listed = matrix.tocoo()
    orders = np.arange(size, dtype=np.int32), fill.banded_positions(matrix)
    widths = [
        int(abs(order[listed.row] - order[listed.col]).max(initial=0)) + 1 for order in orders
    ]
    width, position = min(widths), orders[int(np.argmin(widths))]
    if size * width * matrix.dtype.itemsize > memory.limit() / 8 or not _pays(matrix, width):
        return None
    rows, cols = position[listed.row], position[listed.col]
    is_lower, scale = rows >= cols, sign * binary_scale(listed.data)
    band = np.zeros((width, size), matrix.dtype, order="F")
    band[(rows - cols)[is_lower], cols[is_lower]] = listed.data[is_lower] / scale
    band[0] += diagonal_shifts(band[0])
    with threads.serial_blas():  # on so small blocks, SciPy's threads only spin
        factor, failed = get_lapack_funcs("pbtrf", (band,))(band, lower=True, overwrite_ab=True)
    return None if failed else Inversion(_BandedCholesky(factor, position), scale, is_definite=True)


def _pays(matrix: Any, width: int) -> bool:
    size = matrix.shape[0]
    if width <= _NARROW:
        return True
    is_crowded = np.diff(matrix.indptr).max() > fill.crowded(size)
    if width**2 <= _SOLID * size or is_crowded:
        return False
    pattern = matrix, "MMD_AT_PLUS_A", False
    entries, _ = fill.known_size(*pattern) or fill.counted_size(*pattern)
    return bool(size * width <= _ENTRIES_OVER_SPARSE * entries)


class _BandedCholesky(Solver):
    def __init__(self, factor: Array, position: Array) -> None:
        self.factor, self.position, self.order = factor, position, np.argsort(position)
        self.shape, self.dtype = (len(position),) * 2, factor.dtype

    @property
    def cost(self) -> Cost:
        return Cost(work=2 * self.factor.size)

    def _solve(self, block: Array, transposed: bool) -> Array:
        if transposed:
            return self._solve(block.conj(), False).conj()
        solve = get_lapack_funcs("pbtrs", (self.factor,))
        solved = solve(self.factor, block.take(self.order, 1).T, lower=True, overwrite_b=True)[0]
        return solved.T.take(self.position, 1)
