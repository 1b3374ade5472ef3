"""Inverses of a sparse matrix from SuperLU.

A definite or diagonally dominant matrix needs no pivoting (Higham, Accuracy and Stability of
Numerical Algorithms, chapters 9 and 10), so it can take a symmetric ordering, which fills in
about half as much. A tall or very singular one goes through the augmented system
`[[w I, A], [Aᴴ, -δ I]]` (Björck, Numerical Methods for Least Squares Problems, section 2.5).
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from einop._backends.base import Cost
from einop._direct import fill
from einop._direct.dense_solvers import dense_inversion
from einop._direct.solver import (
    ROUNDING,
    SHIFT,
    Guard,
    Inversion,
    Singular,
    Solver,
    binary_scale,
    diagonal_shifts,
    diagonal_sign,
    has_hermitian_entries,
)
from einop._support import memory
from einop._support.arrays import Array, double, random_block, row_norms, unit_rows

WEIGHTS = 3e-2, 1e-5, 1e-8, 1e-12  # each serves singular values within a few decades of itself
_SMALL_BYTES = 64 * memory.MIB
_DENSE_BYTES = 512 * memory.MIB
_TINY_SIDE = 48  # LAPACK has then finished before SciPy has set up a sparse matrix
_GROWTH = 1.5  # SuperLU enlarges its arrays by half at a time
_DENSE_ROW_SCALE = 2.0**-24
_WORKSPACE_VECTORS = 50
_QUICK_WORK = 1e11  # multiply-adds within a band, of which a better order spares the most
_MOST_ENTRIES = 2**31 - 1  # SuperLU indexes each factor with 32 bits


def sparse_inversions(
    matrix: Any, regularize: bool, guard: Guard, allowed: float = SHIFT
) -> Iterator[Inversion]:
    """Factorisations of a square or tall matrix, each dearer and more robust than the last.

    One without pivots will do if it has the `allowed` backward error.
    """
    matrix, scale = scaled_csc(matrix)
    rows, cols = matrix.shape
    if fills_in(matrix):
        guard(3 * rows * cols * matrix.dtype.itemsize, 0)
        dense = dense_inversion(matrix.toarray(), regularize)
        yield Inversion(dense.solver, dense.scale * scale, dense.is_definite)
    elif rows == cols:
        with suppress(Singular):
            yield _square(matrix, scale, regularize, guard, allowed)
    if regularize:
        solvers = _augmented_solvers(matrix, guard)
        yield from (Inversion(solver, scale, augmented=solver) for solver in solvers)


def _augmented_solvers(matrix: Any, guard: Guard) -> Iterator["Augmented"]:
    """Those whose damping would blur small values come last."""
    postponed = []
    for weight in WEIGHTS:
        with suppress(Singular):
            solver = Augmented(matrix, weight, guard)
            if solver.blurs_values():
                postponed.append(weight)
            else:
                yield solver
            del solver
    yield from (Augmented(matrix, weight, guard) for weight in reversed(postponed))


def scaled_csc(matrix: Any) -> tuple[Any, float]:
    """A canonical copy in double precision with entries of size one, and the scale taken out."""
    matrix = scipy.sparse.csc_matrix(matrix, dtype=double(matrix.dtype), copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    scale = binary_scale(matrix.data)
    matrix.data /= scale
    return matrix, scale


def _square(matrix: Any, scale: float, regularize: bool, guard: Guard, allowed: float) -> Inversion:
    size, diagonal = matrix.shape[0], matrix.diagonal()
    magnitudes = abs(matrix)
    is_dominant = any(
        ((2 + SHIFT / 2) * np.abs(diagonal) >= magnitudes.sum(axis).A1).all() for axis in (0, 1)
    )
    sign = diagonal_sign(diagonal)
    if sign and has_hermitian_entries(matrix):
        shifts = scipy.sparse.diags(regularize * diagonal_shifts(diagonal), format="csc")
        shifted = sign * matrix + shifts
        with suppress(Singular):
            solver = SparseLU(shifted, guard, pivots=False, copies=1 if is_dominant else 2)
            is_definite = is_dominant or solver.has_positive_pivots()
            if is_definite or solver.is_stable(allowed):
                return Inversion(solver, sign * scale, is_definite)
            del solver
    with suppress(Singular):
        return Inversion(SparseLU(matrix, guard, pivots=not is_dominant), scale)
    if not regularize:
        raise Singular
    # Few nudges are near the least, so that a large null space is no cluster in the inverse.
    nudges = ROUNDING * (2 + 14 * np.random.default_rng(0).power(4, size))
    return Inversion(SparseLU(matrix + scipy.sparse.diags(nudges, format="csc"), guard), scale)


def fills_in(matrix: Any) -> bool:
    """Whether sparse factors would be so full that LAPACK's dense ones come sooner."""
    rows, cols = matrix.shape
    if max(rows, cols) <= _TINY_SIDE:
        return True
    is_treelike = matrix.nnz < 6 * rows  # a wide envelope then need not mean much fill
    if is_treelike or rows * cols * matrix.dtype.itemsize > min(_DENSE_BYTES, memory.limit() / 8):
        return False
    dense_work = cols**3 / 3 if rows == cols else 2 * rows * cols**2
    square = matrix if rows == cols else augmented_matrix(matrix, 1)
    return bool(np.square(fill.envelope(square)).sum() > dense_work / 4)


def augmented_matrix(matrix: Any, weight: float) -> Any:
    top, bottom = (scipy.sparse.identity(size) for size in matrix.shape)
    return scipy.sparse.bmat([[weight * top, matrix], [matrix.conj().T, -SHIFT * bottom]], "csc")


class SparseLU(Solver):
    """The inverse of a square CSC matrix. The `guard` is asked for `copies` of the factors."""

    def __init__(
        self,
        matrix: Any,
        guard: Guard | None,
        pivots: bool = True,
        copies: int = 1,
        ordering: str | None = None,
    ) -> None:
        self.matrix, self.pivots = matrix, pivots
        self.shape, self.dtype = matrix.shape, matrix.dtype
        # Minimum degree takes quadratic time over a dense row, which COLAMD sets aside.
        is_crowded = np.diff(matrix.indptr).max() > fill.crowded(self.shape[0])
        self.ordering = ordering or ("COLAMD" if pivots or is_crowded else "MMD_AT_PLUS_A")
        # SuperLU is unsafe on a matrix whose very pattern is singular.
        if not matrix.diagonal().all() and not (pivots and _has_full_pattern(matrix)):
            raise Singular
        if guard:
            self._check_size(guard, copies)
        try:
            self._factorize()
        except MemoryError:
            if guard:
                fill.note_too_large(matrix, self.ordering, pivots)
                self._check_size(guard, copies)
            raise

    def _check_size(self, guard: Guard, copies: int) -> None:
        """Count the fill only where cruder bounds leave it in doubt."""
        size, itemsize = self.shape[0], self.dtype.itemsize
        entry_bytes = (itemsize + 4) * (_GROWTH + copies - 1)
        if size**2 * entry_bytes <= _SMALL_BYTES:
            return
        if (known := fill.known_size(self.matrix, self.ordering, self.pivots)) is None:
            reach = (2 if self.pivots else 1) * fill.envelope(self.matrix)
            is_small = 2 * reach.sum() * entry_bytes <= min(memory.limit() / 4, 4 * _DENSE_BYTES)
            if is_small and np.square(reach).sum() <= _QUICK_WORK:
                return
        entries, work = known or fill.counted_size(self.matrix, self.ordering, self.pivots)
        guard(2 * entries * entry_bytes + _WORKSPACE_VECTORS * size * itemsize, work)
        if entries > _MOST_ENTRIES:
            guard(np.inf, np.inf)

    def _factorize(self) -> None:
        # With no pivots, narrow panels save a quarter of the time on a plane mesh.
        options = {} if self.pivots else {"SymmetricMode": True, "PanelSize": 6, "Relax": 6}
        # A dense row that became a pivot row early would fill in all the rest. Scaled down, it
        # is passed over for as long as any other row will do.
        matrix, self.row_scales = self.matrix, None
        if self.pivots and (is_dense := fill.dense_rows(matrix)).any():
            self.row_scales = np.where(is_dense, _DENSE_ROW_SCALE, 1)
            matrix = scipy.sparse.diags(self.row_scales, format="csc") @ matrix
        try:
            self.factors = splu(matrix, self.ordering, float(self.pivots), options=options)
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise Singular from None

    def __getstate__(self) -> dict[str, Any]:
        """SuperLU's factors cannot be pickled, so they are computed again."""
        return {name: value for name, value in vars(self).items() if name != "factors"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._factorize()

    @property
    def cost(self) -> Cost:
        return Cost(work=self.factors.nnz)

    def has_positive_pivots(self) -> bool:
        """For a Hermitian matrix, whether it is positive definite."""
        factors = self.factors
        is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        return is_symmetric and bool(factors.U.diagonal().real.min() > 0)

    def is_stable(self, allowed: float = SHIFT) -> bool:
        """Whether a trial solve has this backward error: by default, what pivoting would give."""
        target = random_block(np.random.default_rng(0), 1, self.shape[0], self.dtype)
        with np.errstate(all="ignore"):
            solution = self._solve(target, False)
            residual = (self.matrix @ solution.T).T - target
            in_each_row = np.abs(residual[0]) <= 100 * allowed * (
                abs(self.matrix) @ abs(solution[0])
            )
            in_norm = row_norms(residual)[0] <= allowed * row_norms(solution)[0] < np.inf
        return bool(in_norm and in_each_row.all())

    def _solve(self, block: Array, transposed: bool) -> Array:
        if self.row_scales is None:
            return self.factors.solve(block.T, "T" if transposed else "N").T
        # Iterative refinement wins back the digits that passing over dense rows may have cost.
        matrix = self.matrix.T if transposed else self.matrix
        solution = self._scaled_solve(block, transposed)
        residual = block - (matrix @ solution.T).T
        if (row_norms(residual) > SHIFT * row_norms(solution)).any():
            solution += self._scaled_solve(residual, transposed)
        return solution

    def _scaled_solve(self, block: Array, transposed: bool) -> Array:
        if transposed:
            return self.factors.solve(block.T, "T").T * self.row_scales
        return self.factors.solve((block * self.row_scales).T).T


def _has_full_pattern(matrix: Any) -> bool:
    from scipy.sparse.csgraph import structural_rank

    return bool(structural_rank(scipy.sparse.csr_matrix(matrix != 0)) == matrix.shape[0])


class Augmented(Solver):
    """Tikhonov's inverse `(AᴴA + w δ I)⁻¹ Aᴴ`, for any rank, with δ a few rounding errors."""

    def __init__(self, matrix: Any, weight: float, guard: Guard) -> None:
        rows, cols = matrix.shape
        self.matrix, self.weight = matrix, weight
        self.damping = (weight * SHIFT) ** 0.5
        self.system = SparseLU(augmented_matrix(matrix, weight), guard)
        self.shape, self.dtype = (cols, rows), matrix.dtype
        self.top, self.bottom = slice(rows), slice(rows, None)
        self.scales = np.ones(rows + cols)

    def with_columns(self, scales: Array) -> "Augmented":
        """That of `A diag(scales)`, by the same factors, with a δ for each column by its scale."""
        twin = copy.copy(self)
        twin.matrix = self.matrix @ scipy.sparse.diags(scales)
        twin.scales = np.concatenate([self.scales[self.top], scales])
        return twin

    @property
    def cost(self) -> Cost:
        return self.system.cost

    def _corner(self, block: Array, takes: slice, gives: slice) -> Array:
        padded = np.zeros((len(block), self.system.shape[0]), self.dtype)
        padded[:, takes] = block / self.scales[takes]
        return self.system.forward(padded)[:, gives] / self.scales[gives]

    def _solve(self, block: Array, transposed: bool) -> Array:
        if transposed:
            return self._corner(block.conj(), self.bottom, self.top).conj()
        return self._corner(block, self.top, self.bottom)

    def blurs_values(self) -> bool:
        """Whether A has values that are not zero, yet too small to stand out from the damping."""
        return 10 * SHIFT < self.least_value() < self.damping

    def least_value(self) -> float:
        """An upper bound, by inverse iteration."""
        vector = random_block(np.random.default_rng(0), 1, self.shape[0], self.dtype)
        with np.errstate(all="ignore"):
            for _ in range(2):
                vector = unit_rows(self.right_resolvent(vector))
        return float(np.linalg.norm(self.matrix @ vector[0]))

    def right_resolvent(self, block: Array) -> Array:
        """`(AᴴA + w δ I)⁻¹` times each row. Unlike A⁺, it is led by the null vectors of A."""
        return self._corner(block, self.bottom, self.bottom) / -self.weight

    def left_resolvent(self, block: Array) -> Array:
        """`(A Aᴴ + w δ I)⁻¹` times each row."""
        return self._corner(block, self.top, self.top) / SHIFT
