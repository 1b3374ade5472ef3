"""The pseudo-inverse of a tall or square matrix in memory, from one factorisation.

Neither route squares the condition number. A singular matrix is first moved by one rounding
error, as the factorisation would move it anyway, so that its null vectors lead the inverse.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

from einop._backends.base import Backend
from einop._backends.function import Function
from einop._support import memory
from einop._support.arrays import Array, double, epsilon, random_block, row_norms, unit_rows

Solve = Callable[[Array], Array]

_ROUNDING = epsilon(np.float64)
_FIRST_WEIGHT = 1e-4
_LEAST_AUGMENTED_VALUE = 1e-10


def pseudo_inverse(matrix: Any, norm: float, rng: np.random.Generator) -> Backend | None:
    """`(matrix / norm)⁺` in double precision, or None where it cannot be had reliably."""
    rows, cols = matrix.shape
    dtype = double(matrix.dtype)
    if scipy.sparse.issparse(matrix) and _fills_in(matrix):
        matrix = matrix.toarray()
    if scipy.sparse.issparse(matrix):
        scaled = scipy.sparse.csc_matrix(matrix, dtype=dtype, copy=True)
        scaled.data /= norm
        solves = _sparse_lu(scaled, rng) if rows == cols else _augmented(scaled, rng)
    else:
        scaled = np.divide(matrix, norm, dtype=dtype, order="F")
        solves = _dense_lu(scaled) if rows == cols else _dense_qr(scaled)
    return solves and Function(*solves, (cols,), (rows,), dtype, batched=True)


def factor_bytes(matrix: Any) -> float:
    """About what the factors take; for a sparse matrix, by its envelope after reordering."""
    itemsize = double(matrix.dtype).itemsize
    if not scipy.sparse.issparse(matrix):
        return matrix.size * itemsize
    if max(matrix.shape) <= 3000:
        return sum(matrix.shape) ** 2 * itemsize / 4
    return float(2 * (_envelope(matrix) + 1).sum() * itemsize)


def _fills_in(matrix: Any) -> bool:
    """Whether sparse factors would be so full that LAPACK's dense ones come sooner."""
    rows, cols = matrix.shape
    is_treelike = matrix.nnz < 6 * rows  # a wide envelope then need not mean much fill
    if is_treelike or rows * cols * double(matrix.dtype).itemsize > 2 * memory.budget():
        return False
    dense_work = cols**3 / 3 if rows == cols else 2 * rows * cols**2
    return bool(np.square(_envelope(matrix)).sum() > dense_work / 4)


def _envelope(matrix: Any) -> Array:
    """How far each row reaches from the diagonal, in a good order of the symmetrised pattern."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = scipy.sparse.csr_matrix(matrix != 0)
    is_square = pattern.shape[0] == pattern.shape[1]
    graph = (
        pattern + pattern.T
        if is_square
        else scipy.sparse.bmat([[None, pattern], [pattern.T, None]])
    )
    graph = graph.tocsr()
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    rows, cols = (position[index] for index in graph.nonzero())
    reach = np.zeros(len(position))
    np.maximum.at(reach, rows, rows - cols)
    return reach


def _lift_zero_pivots(triangle: Array) -> None:
    tiny = np.flatnonzero(np.abs(triangle.diagonal()) < _ROUNDING)
    triangle[tiny, tiny] = _ROUNDING


def _dense_lu(matrix: Array) -> tuple[Solve, Solve]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        factors = scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
    _lift_zero_pivots(factors[0])

    def solve(b: Array, trans: int) -> Array:
        # With several columns BLAS first copies the factors, which two do not repay.
        parts = np.hsplit(b, 2) if b.shape[1] == 2 else [b]
        return np.hstack(
            [scipy.linalg.lu_solve(factors, part, trans, check_finite=False) for part in parts]
        )

    return lambda b: solve(b, 0), lambda b: solve(b, 2)


def _dense_qr(matrix: Array) -> tuple[Solve, Solve]:
    q, r = scipy.linalg.qr(matrix, overwrite_a=True, mode="economic", check_finite=False)
    _lift_zero_pivots(r)
    return (
        lambda b: scipy.linalg.solve_triangular(r, (b.conj().T @ q).conj().T, check_finite=False),
        lambda b: q @ scipy.linalg.solve_triangular(r, b, trans=2, check_finite=False),
    )


def _sparse_lu(matrix: Any, rng: np.random.Generator) -> tuple[Solve, Solve] | None:
    for nudge in (0, 2 * _ROUNDING, 16 * _ROUNDING):
        diagonal = scipy.sparse.diags(nudge * rng.uniform(1, 2, matrix.shape[0]), format="csc")
        # SuperLU is unsafe on a matrix whose very pattern is singular.
        nudged = matrix + diagonal
        if not nudge and not nudged.diagonal().all() and not _has_full_pattern(nudged):
            continue
        try:
            factors = splu(nudged)
        except RuntimeError:  # exactly singular
            continue
        return factors.solve, lambda b: factors.solve(b, "H")  # noqa: B023
    return None


def _has_full_pattern(matrix: Any) -> bool:
    from scipy.sparse.csgraph import structural_rank

    return bool(structural_rank(scipy.sparse.csr_matrix(matrix != 0)) == min(matrix.shape))


def _augmented(matrix: Any, rng: np.random.Generator) -> tuple[Solve, Solve] | None:
    """Least squares through the LU of `[[w I, A], [Aᴴ, 0]]`, best conditioned at w near σ_min."""
    rows, cols = matrix.shape
    if not _has_full_pattern(matrix):
        return None

    def solver(weight: float) -> Callable[[Array, slice, slice], Array]:
        blocks = [[weight * scipy.sparse.identity(rows), matrix], [matrix.conj().T, None]]
        factors = splu(scipy.sparse.bmat(blocks, format="csc"))

        def solve(b: Array, takes: slice, gives: slice) -> Array:
            padded = np.zeros((rows + cols, b.shape[1]), b.dtype)
            padded[takes] = b
            return factors.solve(padded)[gives]

        return solve

    top, bottom = slice(rows), slice(rows, None)
    try:
        solve = solver(_FIRST_WEIGHT)
        # The corner block of the inverse is -w (AᴴA)⁻¹, which unlike A⁺ cannot hide a null vector.
        vector = random_block(rng, 1, cols, matrix.dtype)
        for _ in range(3):
            vector = unit_rows(solve(vector.T, bottom, bottom).T)
        smallest = row_norms((matrix @ vector.T).T)[0]
        if not smallest > _LEAST_AUGMENTED_VALUE:
            return None
        if smallest < _FIRST_WEIGHT / 100:
            solve = solver(smallest)
    except RuntimeError:  # exactly singular
        return None
    return lambda b: solve(b, top, bottom), lambda b: solve(b, bottom, top)
