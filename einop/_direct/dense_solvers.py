"""Inverses of a dense matrix from LAPACK: `A = Rᴴ R`, `P A = L U`, or `A = Q R` if A is tall.

None squares the condition number (Golub and Van Loan, Matrix Computations, chapters 3 to 5).
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from einop._backends.base import Backend, Cost
from einop._direct.solver import (
    ROUNDING,
    Inversion,
    Singular,
    Solver,
    binary_scale,
    diagonal_shifts,
    diagonal_sign,
    has_hermitian_entries,
    scaled_copy,
)
from einop._support import threads
from einop._support.arrays import Array

_WORTH_THREADS = 3e9  # multiply-adds
_PANEL = 64  # columns that LAPACK reflects at once
_BLOCK_SOLVE_FROM = 3  # with several columns BLAS first copies the factors, which two do not repay


def dense_inversion(matrix: Array, regularize: bool) -> Inversion:
    """Factorise a square or tall matrix; `regularize` moves a singular one by a rounding error."""
    scale = binary_scale(matrix)
    if matrix.shape[0] > matrix.shape[1]:
        return Inversion(DenseQR(scaled_copy(matrix, scale)), scale)
    sign = diagonal_sign(matrix.diagonal())
    if sign and has_hermitian_entries(matrix):
        shifted = scaled_copy(matrix, sign * scale)
        shifted[np.diag_indices(len(matrix))] += regularize * diagonal_shifts(shifted.diagonal())
        if (triangle := cholesky_triangle(shifted)) is not None:
            return Inversion(DenseCholesky(triangle), sign * scale, is_definite=True)
        del shifted
    return Inversion(DenseLU(scaled_copy(matrix, scale), regularize), scale)


def perturbed_inversion(matrix: Array) -> Inversion:
    """For a matrix so singular that solves overflow: noise in every entry keeps them in range."""
    scale = binary_scale(matrix)
    moved = scaled_copy(matrix, scale)
    noise = np.random.default_rng(0).standard_normal(matrix.shape[::-1]).T
    noise *= 4 * ROUNDING / len(matrix) ** 0.5
    moved += noise
    is_tall = matrix.shape[0] > matrix.shape[1]
    return Inversion(DenseQR(moved) if is_tall else DenseLU(moved, regularize=True), scale)


def _threads_for(work: float) -> AbstractContextManager[Any]:
    """SciPy's threads compete with NumPy's, which spin on for a while after each product."""
    return nullcontext() if work > _WORTH_THREADS else threads.serial_blas()


def cholesky_triangle(matrix: Array) -> Array | None:
    """The upper R with `Rᴴ R = matrix`, which is overwritten; None if it is not definite."""
    with _threads_for(len(matrix) ** 3 / 6):
        triangle, failed = get_lapack_funcs("potrf", (matrix,))(matrix, overwrite_a=True)
    return None if failed else triangle


def triangular_solve(
    triangle: Array, block: Array, trans: int = 0, lower: bool = False, unit: bool = False
) -> Array:
    """Solve for each row with the triangle, its transpose (1) or its adjoint (2)."""
    solve = get_lapack_funcs("trtrs", (triangle,))
    options = {"trans": trans, "lower": lower, "unitdiag": unit}
    if len(block) >= _BLOCK_SOLVE_FROM:
        return solve(triangle, block.T, **options)[0].T
    return np.array([solve(triangle, row, **options)[0] for row in block]).reshape(block.shape)


class _DenseSolver(Solver):
    def __init__(self, triangle: Array, rows: int | None = None) -> None:
        self.triangle = triangle
        self.shape, self.dtype = (len(triangle), rows or len(triangle)), triangle.dtype

    @property
    def cost(self) -> Cost:
        return Cost(work=self.shape[0] * self.shape[1])

    def _lift_zero_pivots(self) -> None:
        """A pivot is zero if it is rounding error beside the rest of its own column."""
        for column in np.flatnonzero(np.abs(self.triangle.diagonal()) < ROUNDING):
            entries = self.triangle[: column + 1, column]
            least = ROUNDING * (np.abs(entries).max() or 1)
            entries[-1] = entries[-1] if abs(entries[-1]) >= least else least


class Triangular(_DenseSolver):
    """`R⁻¹`, for an upper triangle."""

    def _solve(self, block: Array, transposed: bool) -> Array:
        return triangular_solve(self.triangle, block, int(transposed))


class DenseCholesky(_DenseSolver):
    """`(Rᴴ R)⁻¹`."""

    def _solve(self, block: Array, transposed: bool) -> Array:
        if transposed:
            return self._solve(block.conj(), False).conj()
        return triangular_solve(self.triangle, triangular_solve(self.triangle, block, 2))


class DenseLU(_DenseSolver):
    """`U⁻¹ L⁻¹ P`. It overwrites `matrix`."""

    def __init__(self, matrix: Array, regularize: bool) -> None:
        with _threads_for(len(matrix) ** 3 / 3):
            factors, swaps, is_singular = get_lapack_funcs("getrf", (matrix,))(matrix, True)
        super().__init__(factors)
        if regularize:
            self._lift_zero_pivots()
        elif is_singular:
            raise Singular
        order = list(range(len(factors)))
        for row, other in enumerate(swaps.tolist()):
            order[row], order[other] = order[other], order[row]
        self.order, self.position = np.array(order), np.argsort(order)

    def _solve(self, block: Array, transposed: bool) -> Array:
        factors = self.triangle
        if transposed:
            half = triangular_solve(factors, block, 1)
            return triangular_solve(factors, half, 1, lower=True, unit=True).take(self.position, 1)
        half = triangular_solve(factors, block.take(self.order, 1), lower=True, unit=True)
        return triangular_solve(factors, half)


class Reflections(Backend):
    """The square unitary Q of `matrix = Q R`, as Householder reflections in the matrix's place."""

    def __init__(self, matrix: Array) -> None:
        (height, width), factorize = matrix.shape, get_lapack_funcs("geqrt", (matrix,))
        with _threads_for(height * width**2):
            vectors, blocks, _ = factorize(min(_PANEL, width), matrix, overwrite_a=True)
        self.triangle = np.tril(vectors[:width].T).T
        vectors[:width] -= self.triangle
        np.fill_diagonal(vectors, 1)
        self.shape, self.dtype, self.entries_held = (height, height), matrix.dtype, matrix.size
        # Q is the product of `I - V T Vᴴ` over the panels (Schreiber and Van Loan, 1989).
        self.panels = []
        for first in range(0, width, _PANEL):
            columns = slice(first, min(first + _PANEL, width))
            mix = np.triu(blocks[: columns.stop - first, columns])
            self.panels.append((slice(first, None), vectors[first:, columns], mix))

    @property
    def cost(self) -> Cost:
        return Cost(work=2 * self.entries_held)

    def _forward(self, block: Array) -> Array:
        block = block.copy()
        for rows, vectors, mix in reversed(self.panels):
            block[:, rows] -= (block[:, rows].conj() @ vectors).conj() @ mix.T @ vectors.T
        return block

    def _backward(self, block: Array) -> Array:
        block = block.copy()
        for rows, vectors, mix in self.panels:
            block[:, rows] -= ((block[:, rows] @ vectors @ mix).conj() @ vectors.T).conj()
        return block


class DenseQR(_DenseSolver):
    """`R⁻¹ Qᴴ`, with zero pivots moved by a rounding error. It overwrites `matrix`."""

    def __init__(self, matrix: Array) -> None:
        self.q = Reflections(matrix)
        super().__init__(self.q.triangle, len(matrix))
        self._lift_zero_pivots()

    def _solve(self, block: Array, transposed: bool) -> Array:
        width, height = self.shape
        if transposed:
            solved = triangular_solve(self.triangle, block, 1).conj()
            return self.q.forward(np.pad(solved, ((0, 0), (0, height - width)))).conj()
        return triangular_solve(self.triangle, self.q.adjoint(block)[:, :width])
