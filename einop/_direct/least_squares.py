"""The pseudo-inverse of a matrix in memory, by the cheapest factorisation that keeps its digits.

The methods are in Björck, Numerical Methods for Least Squares Problems, sections 2.4, 2.5 and 6.6.
"""

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.composite import Product
from einop._backends.composites.entries import Guard, product_entries
from einop._backends.dense import Dense
from einop._backends.diagonal import Diagonal
from einop._backends.slabs import row_pieces
from einop._direct.assembly import assembled
from einop._direct.balancing import has_tiers, line_peaks
from einop._direct.definite import factored
from einop._direct.dense_solvers import Reflections, Triangular
from einop._direct.factorized import has_structure
from einop._direct.graded import zero_share
from einop._direct.inverse import NoInverse, inverse_of
from einop._direct.shifted import factor_size
from einop._direct.solver import (
    HARMLESS_CONDITION,
    Singular,
    binary_scale,
    norm_estimate,
    scaled_copy,
)
from einop._direct.sparse_solvers import WEIGHTS, Augmented, augmented_matrix, scaled_csc
from einop._support import threads
from einop._support.arrays import Array, double, epsilon, random_block, row_norms
from einop._support.declined import Declined

Solve = Callable[[Array], Array]
"""From right-hand sides in rows, in double precision, to their solutions of least norm."""

ZERO_MARGIN = 4  # a zero that was kept would fill x with rounding error
_ALIKE, _NEARLY_ALIKE = 1e2, 1e6  # spreads: of one side's lines, and of both sides' together
_MOST_SQUARED_CONDITION = 1e12
_MOST_FILL = 20  # the entries of AᴴA over those of A
_MOST_REFINEMENTS, _FILTERINGS, _FILTERED = 20, 8, 1e-6


def pseudo_inverse(backend: Backend, damp: float, guard: Guard) -> Solve:
    """With damping. Raises `Declined` where only an SVD, or products, would be sure of the rank.

    Unless A is wide, a right-hand side may go on with entries for the rows of the damping.
    """
    (height, width), dtype = backend.shape, backend.dtype
    is_dense = backend.traits.entries and not scipy.sparse.issparse(backend.entries())
    if height == width and not damp and (has_structure(backend) or not is_dense):
        with suppress(NoInverse):
            return inverse_of(backend, guard).forward
    is_wide = height < width
    tall = assembled(backend, guard).T if is_wide else assembled(backend, guard)
    is_sparse, short = scipy.sparse.issparse(tall), min(height, width)
    if not is_sparse:
        guard(3 * (tall.size + short**2) * double(dtype).itemsize, 0)
    if damp:  # on a wide matrix it adds unknowns, which are dropped again
        stack = scipy.sparse.vstack if is_sparse else np.vstack
        tall = stack([tall, damp * (scipy.sparse.identity(short) if is_sparse else np.eye(short))])
    zero = ZERO_MARGIN * zero_share(backend.shape, dtype)
    solve = _sparse(tall, is_wide, zero, guard) if is_sparse else _dense(tall, is_wide, zero)

    def of_block(block: Array) -> Array:
        if block.dtype.kind != double(dtype).kind:
            real, imaginary = np.split(of_block(np.concatenate([block.real, block.imag])), 2)
            return real + 1j * imaginary
        if is_wide:
            return solve(block.conj())[:, :width].conj()
        return solve(np.pad(block, ((0, 0), (0, tall.shape[0] - block.shape[1]))))

    return of_block


def sparse_factor_size(matrix: Any) -> tuple[float, float]:
    """About the entries and the multiply-adds of the factors that `pseudo_inverse` would make."""
    tall = scipy.sparse.csc_matrix(matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T)
    if tall.shape[0] == tall.shape[1]:
        return factor_size(tall)
    normal = _normal_matrix(tall)
    return factor_size(augmented_matrix(tall, 1) if normal is None else normal)


# Each of these gives the pseudo-inverse of a tall matrix, or of its adjoint.


def _dense(tall: Array, of_adjoint: bool, zero: float) -> Solve:
    """By QR, which the units of the columns do not harm, or by the SVD of a singular R."""
    scale, width = binary_scale(tall), tall.shape[1]
    basis = Reflections(scaled_copy(tall, scale))
    triangle, inverse = basis.triangle, Triangular(basis.triangle)
    lengths, condition = row_norms(triangle.T), math.inf
    if triangle.diagonal().all():
        alike = Product([Dense(triangle), Diagonal(1 / lengths)], inverse.shape, inverse.dtype)
        undone = Product([Diagonal(lengths), inverse], inverse.shape, inverse.dtype)
        condition = norm_estimate(alike) * norm_estimate(undone)
    is_singular = not condition * zero < 1
    if not condition <= HARMLESS_CONDITION or of_adjoint:
        units = np.where(lengths > 0, scale * lengths, 1)
        rows = np.concatenate(
            [row_norms(tall[some] / units) for some in row_pieces(tall.shape, 2**16)]
        )
        sides = [rows, lengths] if is_singular else [rows]
        if max(map(_spread, sides)) > _ALIKE or has_tiers(tall):
            raise Declined("its lines differ much in size")

    def small(block: Array) -> Array:
        if not is_singular:
            with threads.serial_blas():  # SciPy's threads would compete with NumPy's
                return inverse.adjoint(block) if of_adjoint else inverse.forward(block)
        return np.linalg.lstsq(triangle.conj().T if of_adjoint else triangle, block.T, zero)[0].T

    if of_adjoint:
        padding = (0, 0), (0, len(tall) - width)
        return lambda block: basis.forward(np.pad(small(block), padding)) / scale
    return lambda block: small(basis.adjoint(block)[:, :width]) / scale


def _spread(sizes: Array) -> float:
    return float(sizes.max() / sizes.min(where=sizes > 0, initial=np.inf))


def _sparse(tall: Any, of_adjoint: bool, zero: float, guard: Guard) -> Solve:
    """By the normal equations, or else the augmented system; both with iterative refinement."""
    matrix, scale = scaled_csc(tall)
    rows, cols = line_peaks(matrix)
    filled = np.flatnonzero(cols)
    if not len(filled):
        raise Declined("it is zero")
    # The units of these unknowns, or equations, matter only if the columns are dependent.
    units = cols[filled] if _spread(cols) > _ALIKE else np.ones(len(filled))
    matrix = matrix[:, filled] @ scipy.sparse.diags(1 / units, format="csc")
    may_be_singular = _spread(rows) * _spread(cols) <= _NEARLY_ALIKE and not has_tiers(matrix)
    solve = _by_normal_equations(matrix, of_adjoint, zero, guard)
    solve = solve or _by_augmented_system(matrix, units, of_adjoint, zero, may_be_singular, guard)

    def in_units(block: Array) -> Array:
        if of_adjoint:
            return solve(block[:, filled] / units) / scale
        x = np.zeros((len(block), len(cols)), block.dtype)
        x[:, filled] = solve(block) / units / scale
        return x

    return in_units


def _normal_matrix(tall: Any) -> Any:
    """None if a long row would fill it."""
    is_sparse = product_entries([tall.T, tall]) <= _MOST_FILL * tall.nnz
    return scipy.sparse.csc_matrix(tall.conj().T @ tall) if is_sparse else None


def _by_normal_equations(matrix: Any, of_adjoint: bool, zero: float, guard: Guard) -> Solve | None:
    if (normal := _normal_matrix(matrix)) is None:
        return None
    if (found := factored(normal, matrix.dtype, guard)) is None:
        return None
    squared_condition = float(abs(normal).sum(axis=0).max()) * norm_estimate(found.inverse)
    if not squared_condition <= min(_MOST_SQUARED_CONDITION, zero**-2):
        return None
    adjoint = matrix.conj().T

    def correction(block: Array, x: Array) -> Array:
        if of_adjoint:
            return (matrix @ found.inverse.forward(block - (adjoint @ x.T).T).T).T
        return found.inverse.forward((adjoint @ (block.T - matrix @ x.T)).T)

    length = matrix.shape[0 if of_adjoint else 1]
    return lambda block: _refined(functools.partial(correction, block), len(block), length)


def _refined(correction: Callable[[Array], Array], count: int, length: int) -> Array:
    """Corrected from zero, until the corrections are rounding error or stop shrinking."""
    x, before = np.zeros((count, length)), math.inf
    for _ in range(_MOST_REFINEMENTS):
        x = x + (step := correction(x))
        change = (row_norms(step) / np.maximum(row_norms(x), 1e-300)).max()
        if not 100 * epsilon(float) < change < before / 2:
            break
        before = change
    return x


def _by_augmented_system(
    matrix: Any, units: Array, of_adjoint: bool, zero: float, may_be_singular: bool, guard: Guard
) -> Solve:
    """Its damping must lie far below each value that is not zero. The columns are over `units`."""
    for weight in WEIGHTS:
        with suppress(Singular):
            solver = Augmented(matrix, weight, guard)
            noise = random_block(np.random.default_rng(0), 1, matrix.shape[1], matrix.dtype)
            null = _null_part(solver, noise)
            is_singular = not row_norms(null)[0] <= _FILTERED
            if not is_singular and solver.least_value() > zero:
                return functools.partial(_solved, solver, of_adjoint, False)
            if is_singular and np.linalg.norm(matrix @ null[0]) <= zero * row_norms(null)[0]:
                if not may_be_singular:
                    break
                if (units == 1).all():
                    return functools.partial(_solved, solver, of_adjoint, True)
                given = matrix @ scipy.sparse.diags(units, format="csc")
                solve = _by_augmented_system(given, units / units, of_adjoint, zero, True, guard)
                return lambda block: solve(block * units) if of_adjoint else solve(block) * units
            del solver
    raise Declined("its rank is in doubt")


def _null_part(solver: Augmented, block: Array) -> Array:
    """To within a few per cent, since the damping is only a few rounding errors."""
    for _ in range(_FILTERINGS):
        block = solver.damping**2 * solver.right_resolvent(block)
    return block


def _solved(solver: Augmented, of_adjoint: bool, is_singular: bool, block: Array) -> Array:
    """`[[w I, A], [Aᴴ, 0]]` times the unknowns is `[b, 0]`, or for the adjoint `[0, b]`."""
    matrix, top, bottom = solver.matrix, solver.top, solver.bottom

    def without_null_part(rows: Array) -> Array:
        return _refined(lambda x: -_null_part(solver, rows + x), *rows.shape) + rows

    target = np.zeros((len(block), solver.system.shape[0]), block.dtype)
    if of_adjoint:
        target[:, bottom] = without_null_part(block) if is_singular else block
    else:
        target[:, top] = block

    def correction(both: Array) -> Array:
        above = solver.weight * both[:, top] + (matrix @ both[:, bottom].T).T
        below = (matrix.conj().T @ both[:, top].T).T
        return solver.system.forward(target - np.hstack([above, below]))

    x = _refined(correction, *target.shape)[:, top if of_adjoint else bottom]
    return without_null_part(x) if is_singular and not of_adjoint else x
