"""The inverse of a Kronecker sum, through a triangular or diagonal form of each factor.

With `Aᵢ = Qᵢ Tᵢ Qᵢ⁻¹`, the sum is `(⊗ Qᵢ) (⊕ Tᵢ) (⊗ Qᵢ⁻¹)`, and the middle is triangular.
Diagonal forms make it a division (Lynch, Rice and Thomas, 1964). Schur forms make it a back
substitution (Bartels and Stewart, 1972; for more than two factors, Chen and Kressner, 2020).
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from einop._backends.base import Cost
from einop._direct.solver import (
    ROUNDING,
    SHIFT,
    Inversion,
    Singular,
    Solver,
    binary_scale,
    has_hermitian_entries,
    scaled_copy,
)
from einop._support.arrays import Array

_MOST_CONDITION = 30  # of all the eigenvector bases together; rounding errors grow by as much
_LAPACK_SIDE = 64  # LAPACK's Sylvester solver is unblocked, so longer modes are halved first


class _Form(NamedTuple):
    """`factor = basis @ middle @ inverse_basis`; `middle` is upper triangular, or a diagonal."""

    basis: Array
    middle: Array
    inverse_basis: Array

    @property
    def eigenvalues(self) -> Array:
        return self.middle if self.middle.ndim == 1 else self.middle.diagonal()

    def transposed(self) -> "_Form":
        """Reversing the order of a triangle's rows and columns keeps its transpose upper."""
        if self.middle.ndim == 1:
            return _Form(self.inverse_basis.T, self.middle, self.basis.T)
        parts = self.inverse_basis.T[:, ::-1], np.flip(self.middle.T), self.basis.T[::-1]
        return _Form(*map(np.ascontiguousarray, parts))


def kronsum_inversion(factors: Sequence[Array], shift: complex, regularize: bool) -> Inversion:
    """Factorise `shift * I` plus the Kronecker sum of these square ndarrays."""
    scale = max((binary_scale(p) for p in (*factors, np.array([shift])) if p.any()), default=1.0)
    matrices = [scaled_copy(factor, scale) for factor in factors]
    dtype = np.result_type(*matrices, shift)
    are_hermitian = [has_hermitian_entries(matrix) for matrix in matrices]
    condition = _MOST_CONDITION ** (1 / max(1, are_hermitian.count(False)))
    forms = [_form(*pair, condition) for pair in zip(matrices, are_hermitian, strict=True)]
    sums = functools.reduce(np.add.outer, [form.eigenvalues for form in forms]) + shift / scale
    if not regularize and np.abs(sums).min() <= ROUNDING * np.abs(sums).max():
        raise Singular
    return Inversion(KroneckerSumSolver(forms, shift / scale, dtype), scale)


def _form(matrix: Array, hermitian: bool, most_condition: float) -> _Form:
    if hermitian:
        values, vectors = np.linalg.eigh(matrix)
        return _Form(vectors, values, vectors.conj().T)
    triangle, basis = scipy.linalg.schur(matrix, check_finite=False)
    if triangle.diagonal(-1).any():  # a real matrix with complex eigenvalues
        triangle, basis = scipy.linalg.rsf2csf(triangle, basis, check_finite=False)
    triangle = np.triu(triangle)
    if np.abs(np.triu(triangle, 1)).max(initial=0) <= SHIFT:  # a normal matrix
        return _Form(basis, triangle.diagonal().copy(), basis.conj().T)
    values, vectors = np.linalg.eig(triangle)
    spread = np.linalg.svd(vectors, compute_uv=False)
    if spread[0] <= most_condition * spread[-1]:
        return _Form(basis @ vectors, values, np.linalg.solve(vectors, basis.conj().T))
    return _Form(basis, triangle, basis.conj().T)


class KroneckerSumSolver(Solver):
    """`(shift I + A ⊕ B ⊕ ...)⁻¹`, with zero eigenvalues moved by a rounding error."""

    def __init__(self, forms: Sequence[_Form], shift: complex, dtype: np.dtype) -> None:
        self.forms = {False: list(forms), True: [form.transposed() for form in forms]}
        self.sizes = [len(form.basis) for form in forms]
        self.shape, self.dtype = (math.prod(self.sizes),) * 2, dtype
        triangular = [mode for mode, form in enumerate(forms) if form.middle.ndim == 2]
        self.triangular = sorted(triangular, key=self.sizes.__getitem__)
        diagonals = [form.middle for form in forms if form.middle.ndim == 1]
        self.shifts = functools.reduce(np.add.outer, diagonals, np.array([shift])).ravel()
        if not triangular:
            self.shifts = _lifted(self.shifts)

    @property
    def cost(self) -> Cost:
        return Cost(work=2 * self.shape[0] * sum(self.sizes))

    def _solve(self, block: Array, transposed: bool) -> Array:
        forms, solved = self.forms[transposed], np.empty_like(block)
        for row, vector in zip(solved, block, strict=True):
            vector = _mode_products([form.inverse_basis for form in forms], vector)
            vector = self._substituted(forms, vector) if self.triangular else vector / self.shifts
            vector = _mode_products([form.basis for form in forms], vector)
            row[:] = vector if self.dtype.kind == "c" else vector.real
        return solved

    def _substituted(self, forms: Sequence[_Form], vector: Array) -> Array:
        dtype = np.result_type(vector, self.shifts, *(form.middle for form in forms))
        triangles = [forms[mode].middle.astype(dtype, copy=False) for mode in self.triangular]
        last = range(-len(triangles), 0)
        tensor = np.moveaxis(vector.reshape(self.sizes), self.triangular, last)
        tensor = np.ascontiguousarray(tensor, dtype)
        systems = tensor.reshape(len(self.shifts), *map(len, triangles))
        if len(triangles) == 1:
            _solve_shifted(triangles[0], self.shifts, systems)
        else:
            for shift, system in zip(self.shifts, systems, strict=True):
                _back_substitute(triangles, shift, system)
        return np.moveaxis(tensor, last, self.triangular).ravel()


def _lifted(pivots: Array) -> Array:
    return np.where(np.abs(pivots) < ROUNDING, ROUNDING, pivots)


def _mode_products(matrices: Sequence[Array], vector: Array) -> Array:
    """Their Kronecker product times `vector`. Each product moves its mode to the end."""
    for matrix in matrices:
        vector = vector.reshape(len(matrix), -1).T @ matrix.T
    return vector.ravel()


def _solve_shifted(triangle: Array, shifts: Array, rows: Array) -> None:
    """Overwrite each row with its solution for `triangle + shift I`, all shifts at once."""
    pivots = _lifted(np.add.outer(triangle.diagonal(), shifts))
    columns = np.ascontiguousarray(rows.T)
    for i in reversed(range(len(triangle))):
        columns[i] = (columns[i] - triangle[i, i + 1 :] @ columns[i + 1 :]) / pivots[i]
    rows[:] = columns.T


def _back_substitute(triangles: Sequence[Array], shift: complex, tensor: Array) -> None:
    """Overwrite `tensor` with its solution for `shift I` plus the triangles' Kronecker sum."""
    first, *others = triangles
    if len(others) > 1:
        slices = tensor.reshape(len(first), -1)
        for i in reversed(range(len(first))):
            slices[i] -= first[i, i + 1 :] @ slices[i + 1 :]
            _back_substitute(others, shift + first[i, i], tensor[i])
    else:
        _solve_sylvester(first + shift * np.eye(len(first)), others[0], tensor)


def _solve_sylvester(first: Array, second: Array, matrix: Array) -> None:
    """Overwrite C with the X for which `first X + X secondᵀ = C`."""
    if max(matrix.shape) <= _LAPACK_SIDE:
        solve = scipy.linalg.get_lapack_funcs("trsyl", (matrix,))
        solution, scale, _ = solve(first, second.conj(), matrix, tranb="C")
        matrix[:] = solution / scale
    elif len(first) < len(second):
        _solve_sylvester(second, first, matrix.T)
    else:
        head, tail = slice(len(first) // 2), slice(len(first) // 2, None)
        _solve_sylvester(first[tail, tail], second, matrix[tail])
        matrix[head] -= first[head, tail] @ matrix[tail]
        _solve_sylvester(first[head, head], second, matrix[head])
