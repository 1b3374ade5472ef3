"""What a Cholesky factorisation tells of a Hermitian matrix, in whatever units its rows are.

The matrix is scaled to a unit diagonal, `A = D S D`. The errors of the factorisation are then a
share of each row, and not of the norm (van der Sluis, 1969; Demmel, 1989).
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.composite import Product
from einop._backends.diagonal import Diagonal
from einop._direct.dense_solvers import DenseCholesky, cholesky_triangle
from einop._direct.solver import Guard, Singular, norm_estimate
from einop._direct.sparse_solvers import SparseLU
from einop._solvers.trace.function import ROUNDINGS
from einop._support.arrays import Array, epsilon


class Factored(NamedTuple):
    inverse: Backend
    log_determinant: float


def factored(matrix: Any, dtype: np.dtype, guard: Guard) -> Factored | None:
    """None unless the matrix is positive definite by more than the rounding of `dtype`."""
    diagonal = matrix.diagonal().real
    if diagonal.min() <= 0:
        return None
    roots = np.sqrt(diagonal)
    unit = _scaled(matrix, roots)
    # Errors in the entries add up at random, and those of the factorisation may not.
    sizes = abs(unit)
    zero = 4 * epsilon(float) * sizes.sum(axis=0).max()
    zero += 2 * epsilon(dtype) * np.sqrt((sizes**2).sum(axis=0).max())
    del sizes
    found = _cholesky(unit, guard)
    if found is None or not zero * norm_estimate(found.inverse) < 1:
        return None
    scaling = Diagonal(1 / roots)
    inverse = Product([scaling, found.inverse, scaling], matrix.shape, matrix.dtype)
    return Factored(inverse, found.log_determinant + np.log(diagonal).sum())


def is_semidefinite(matrix: Any, dtype: np.dtype, guard: Guard) -> bool:
    """Whether the rounding of `dtype` explains any negative eigenvalue."""
    diagonal, rounding = matrix.diagonal().real, ROUNDINGS * epsilon(dtype)
    sums = np.asarray(abs(matrix).sum(axis=0)).ravel()
    if (sums <= (2 + rounding) * diagonal).all():  # by Gershgorin's theorem
        return True
    shifted = diagonal + stray(diagonal, dtype)
    if shifted.min() <= 0:
        return False
    unit = _scaled(matrix, np.sqrt(shifted))
    shifts = 1 - diagonal / shifted + rounding * abs(unit).sum(axis=0).max()
    if scipy.sparse.issparse(unit):
        unit = (unit + scipy.sparse.diags_array(shifts)).tocsc()
    else:
        unit[np.diag_indices(len(unit))] += shifts
    return _cholesky(unit, guard) is not None


def stray(diagonal: Array, dtype: np.dtype) -> float:
    """The size of an entry that is nothing but the rounding error of typical ones."""
    sizes = abs(diagonal[diagonal != 0])
    return ROUNDINGS * epsilon(dtype) * float(np.median(sizes)) if len(sizes) else 0.0


def _scaled(matrix: Any, roots: Array) -> Any:
    if scipy.sparse.issparse(matrix):
        scaling = scipy.sparse.diags_array(1 / roots)
        return scipy.sparse.csc_array(scaling @ matrix @ scaling)
    unit = np.divide(matrix, roots, order="F")
    unit /= roots[:, None]
    return unit


def _cholesky(unit: Any, guard: Guard) -> Factored | None:
    """It overwrites a dense matrix."""
    if not scipy.sparse.issparse(unit):
        if (triangle := cholesky_triangle(unit)) is None:
            return None
        return Factored(DenseCholesky(triangle), 2 * np.log(triangle.diagonal().real).sum())
    with suppress(Singular):
        solver = SparseLU(unit, guard, pivots=False, copies=2)
        if solver.has_positive_pivots():
            return Factored(solver, np.log(solver.factors.U.diagonal().real).sum())
    return None
