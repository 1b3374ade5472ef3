"""What a Cholesky factorisation tells of a Hermitian matrix, in whatever units its rows are.

The matrix is scaled to a unit diagonal, `A = D S D`. The errors of the factorisation are then a
share of each row, and not of the norm (van der Sluis, 1969; Demmel, 1989).
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.composite import Product
from einop._backends.diagonal import Diagonal
from einop._direct.assembly import assembled, has_entries
from einop._direct.dense_solvers import DenseCholesky, cholesky_triangle
from einop._direct.invertible import Invertible, inverse_rule
from einop._direct.solver import Guard, Singular, has_hermitian_entries, norm_estimate
from einop._direct.sparse_solvers import SparseLU, fills_in
from einop._direct.spectra import spectrum_in_units
from einop._support.arrays import Array, double, epsilon
from einop._support.declined import Declined

ROUNDINGS = 20
"""So many rounding errors below zero, an eigenvalue of a semidefinite matrix may be found."""


class Factored(NamedTuple):
    inverse: Backend
    log_determinant: float


def factored(matrix: Any, dtype: np.dtype, guard: Guard) -> Factored | None:
    """None unless the matrix is positive definite by more than the rounding of `dtype`."""
    diagonal = matrix.diagonal().real.astype(float)
    if not diagonal.min() > 0:
        return None
    if scipy.sparse.issparse(matrix) and fills_in(matrix):
        guard(3 * len(diagonal) ** 2 * matrix.dtype.itemsize, len(diagonal) ** 3 / 6)
        matrix = matrix.toarray()
    if not scipy.sparse.issparse(matrix):
        guard(2 * matrix.size * double(matrix.dtype).itemsize, 0)
    roots = np.sqrt(diagonal)
    unit = _scaled(matrix, roots)
    # Errors in the entries add up at random, and those of the factorisation may not.
    sums, squares = _row_sums(unit)
    zero = 4 * epsilon(float) * sums.max() + 2 * epsilon(dtype) * np.sqrt(squares.max())
    found = _cholesky(unit, guard)
    if found is None or not zero * norm_estimate(found.inverse, harmless=1 / zero) < 1:
        return None
    scaling = Diagonal(1 / roots)
    inverse = Product([scaling, found.inverse, scaling], matrix.shape, unit.dtype)
    return Factored(inverse, found.log_determinant + np.log(diagonal).sum())


def log_determinant(backend: Backend, guard: Guard) -> float | None:
    """From structure, or else from a factorisation; None unless these show it to be definite.

    Raises `Declined` if a factorisation is out of reach.
    """
    if isinstance(backend, Invertible) and backend.is_inverse:
        of_given = log_determinant(backend.given, guard)
        return of_given and -of_given
    if (rule := inverse_rule(backend)) and rule.keeps_definite:
        found = {part: log_determinant(part, guard) for part in set(rule.parts)}
        if None in found.values() or rule.scale.imag or rule.scale.real <= 0:
            return None
        terms = zip(rule.counts or [1] * len(rule.parts), rule.parts, strict=True)
        total = sum(count * (found[part] or 0) for count, part in terms)
        return total + backend.shape[0] * math.log(rule.scale.real)
    with suppress(Declined):
        rows, spectrum, cols = spectrum_in_units(backend, is_normal=True)
        if spectrum.is_zero.any() or (spectrum.values.real < 0).any() or (rows != cols).any():
            return None
        return float(np.log(spectrum.values.real).sum() + 2 * np.log(cols).sum())
    if not has_entries(backend):
        raise Declined("its entries are hidden")
    matrix = assembled(backend, guard)
    if not has_hermitian_entries(matrix, epsilon(backend.dtype) ** 0.75):
        return None
    whole = factored(matrix, backend.dtype, guard)
    return whole and whole.log_determinant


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


def _row_sums(unit: Any) -> tuple[Array, Array]:
    """Those of the sizes of the entries, and of their squares. A dense one gets a bound."""
    if scipy.sparse.issparse(unit):
        return abs(unit).sum(axis=0), (abs(unit) ** 2).sum(axis=0)
    squares = np.vecdot(unit.T, unit.T).real
    return np.sqrt(len(unit) * squares), squares


def _scaled(matrix: Any, roots: Array) -> Any:
    if scipy.sparse.issparse(matrix):
        scaling = scipy.sparse.diags_array(1 / roots)
        return scipy.sparse.csc_array(scaling @ matrix @ scaling)
    unit = matrix / roots
    unit /= roots[:, None]
    # The conjugate of a Hermitian matrix is its transpose, which LAPACK takes with no copy.
    return unit if unit.flags.f_contiguous else unit.conj().T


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
