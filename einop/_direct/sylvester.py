"""The inverse of a shifted Kronecker sum or product, through a triangular form of each factor.

With `Aᵢ = Qᵢ Tᵢ Qᵢ⁻¹`, the sum is `(⊗ Qᵢ) (⊕ Tᵢ) (⊗ Qᵢ⁻¹)`, and the middle is triangular.
Diagonal forms make it a division (Lynch, Rice and Thomas, 1964). Schur forms make it a back
substitution (Bartels and Stewart, 1972; for more than two factors, Chen and Kressner, 2020; for a
product, Martin and Van Loan, 2006).
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from einop._backends.base import Cost
from einop._backends.composites.composite import Product
from einop._backends.dense import Dense
from einop._backends.diagonal import Diagonal
from einop._direct.graded import zero_share
from einop._direct.solver import (
    HARMLESS_CONDITION,
    ROUNDING,
    SHIFT,
    Inversion,
    Singular,
    Solver,
    binary_scale,
    has_hermitian_entries,
    norm_estimate,
    scaled_copy,
)
from einop._support.arrays import Array

_MOST_CONDITION = 30  # of all the eigenvector bases together; rounding errors grow by as much
_MOST_BALANCED_CONDITION = 1e10
_LAPACK_SIDE = 64  # LAPACK's Sylvester solver is unblocked, so longer modes are halved first


class _Form(NamedTuple):
    """`factor = basis @ middle @ inverse_basis`; `middle` is upper triangular, or a diagonal."""

    basis: Array
    middle: Array
    inverse_basis: Array

    def transposed(self) -> "_Form":
        """Reversing the order of a triangle's rows and columns keeps its transpose upper."""
        if self.middle.ndim == 1:
            return _Form(self.inverse_basis.T, self.middle, self.basis.T)
        parts = self.inverse_basis.T[:, ::-1], np.flip(self.middle.T), self.basis.T[::-1]
        return _Form(*map(np.ascontiguousarray, parts))


def schur_inversion(
    factors: Sequence[Array], shift: complex, is_sum: bool, rounding: float
) -> Inversion:
    """Factorise `shift * I` plus the Kronecker sum or product of these square ndarrays.

    It raises `Singular` if a relative change of `rounding` could make it so, unless that is zero.
    """
    inversion, condition = _in_forms(factors, shift, is_sum, is_judged=bool(rounding))
    if condition > HARMLESS_CONDITION:
        other, its_condition = _in_balanced_forms(factors, shift, is_sum)
        if its_condition < min(condition, _MOST_BALANCED_CONDITION):
            inversion, condition = other, its_condition
    of_forms = sum(zero_share(factor.shape, factor.dtype) for factor in factors)
    if not max(rounding, of_forms) * condition < 1:
        raise Singular
    return inversion


def _in_forms(
    factors: Sequence[Array], shift: complex, is_sum: bool, is_judged: bool = True
) -> tuple[Inversion, float]:
    """With its condition number, or with zero if that is not asked for."""
    scales = [binary_scale(factor) if factor.any() else 0.0 for factor in factors]
    scale = max(max(scales) if is_sum else math.prod(scales), abs(shift)) or 1.0
    if is_sum:
        scaled = [scaled_copy(factor, scale) for factor in factors]
    else:
        scaled = [factor / (size or 1) for factor, size in zip(factors, scales, strict=True)]
        scaled[0] *= math.prod(scales) / scale
    solver = (KroneckerSumSolver if is_sum else KroneckerSolver)(scaled, shift / scale)
    if not is_judged:
        return Inversion(solver, scale), 0.0
    norm = (sum if is_sum else math.prod)(norm_estimate(Dense(matrix)) for matrix in scaled)
    return Inversion(solver, scale), max(norm, abs(shift) / scale, 1) * norm_estimate(solver)


@np.errstate(all="ignore")
def _in_balanced_forms(
    factors: Sequence[Array], shift: complex, is_sum: bool
) -> tuple[Inversion, float]:
    """With the factor by which it swells rounding errors, in the user's units.

    The units swell them by their spread. That is harmless only if they swell the inverse as much,
    which those that balancing finds for a nearly triangular matrix do not (Watkins, 2006).
    """
    matrices, of_factors = zip(*map(_balanced, factors), strict=True)
    inner, condition = _in_forms(matrices, shift, is_sum)
    solver, units = inner.solver, functools.reduce(np.multiply.outer, of_factors).ravel()
    whole = Product([Diagonal(units), solver, Diagonal(1 / units)], solver.shape, solver.dtype)
    spread, growth = units.max() / units.min(), norm_estimate(whole) / norm_estimate(solver)
    loss = max(spread / growth, 1) if 0 < growth < math.inf else math.inf
    return Inversion(whole, inner.scale, spread=spread * spread), condition * loss


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """`D⁻¹ A D` and the diagonal of D, which takes out the units that A's variables are in."""
    balance = scipy.linalg.get_lapack_funcs("gebal", (matrix,))
    balanced, _, _, units, _ = balance(matrix, scale=1)
    return balanced, units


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


class _SolverInForms(Solver):
    """An inverse that is triangular in the factors' bases. Zero eigenvalues move by a rounding."""

    join: np.ufunc

    def __init__(self, factors: Sequence[Array], shift: complex) -> None:
        are_hermitian = [has_hermitian_entries(factor) for factor in factors]
        condition = _MOST_CONDITION ** (1 / max(1, are_hermitian.count(False)))
        forms = [_form(*pair, condition) for pair in zip(factors, are_hermitian, strict=True)]
        self.forms = {False: forms, True: [form.transposed() for form in forms]}
        self.sizes, self.shift = [len(factor) for factor in factors], shift
        self.shape, self.dtype = (math.prod(self.sizes),) * 2, np.result_type(*factors, shift)
        triangular = [mode for mode, form in enumerate(forms) if form.middle.ndim == 2]
        self.triangular = sorted(triangular, key=self.sizes.__getitem__)
        if not triangular:
            values = functools.reduce(self.join.outer, [form.middle for form in forms])
            self.pivots = _lifted(values.ravel() + shift)

    @property
    def cost(self) -> Cost:
        return Cost(work=2 * self.shape[0] * sum(self.sizes))

    def _solve(self, block: Array, transposed: bool) -> Array:
        forms, solved = self.forms[transposed], np.empty_like(block)
        for row, vector in zip(solved, block, strict=True):
            vector = _mode_products([form.inverse_basis for form in forms], vector)
            vector = self._substituted(forms, vector) if self.triangular else vector / self.pivots
            vector = _mode_products([form.basis for form in forms], vector)
            row[:] = vector if self.dtype.kind == "c" else vector.real
        return solved

    @abstractmethod
    def _substituted(self, forms: Sequence[_Form], vector: Array) -> Array: ...


class KroneckerSolver(_SolverInForms):
    """`(shift I + A ⊗ B ⊗ ...)⁻¹`."""

    join = np.multiply

    def _substituted(self, forms: Sequence[_Form], vector: Array) -> Array:
        triangles = [
            np.diag(form.middle) if form.middle.ndim == 1 else form.middle for form in forms
        ]
        dtype = np.result_type(vector, self.shift, *triangles)
        return _solve_stein(triangles, 1, self.shift, vector.astype(dtype))


class KroneckerSumSolver(_SolverInForms):
    """`(shift I + A ⊕ B ⊕ ...)⁻¹`."""

    join = np.add

    def _substituted(self, forms: Sequence[_Form], vector: Array) -> Array:
        diagonals = [form.middle for form in forms if form.middle.ndim == 1]
        shifts = functools.reduce(np.add.outer, diagonals, np.array([self.shift])).ravel()
        dtype = np.result_type(vector, shifts, *(form.middle for form in forms))
        triangles = [forms[mode].middle.astype(dtype, copy=False) for mode in self.triangular]
        last = range(-len(triangles), 0)
        tensor = np.moveaxis(vector.reshape(self.sizes), self.triangular, last)
        tensor = np.ascontiguousarray(tensor, dtype)
        systems = tensor.reshape(len(shifts), *map(len, triangles))
        if len(triangles) == 1:
            _solve_shifted(triangles[0], shifts, systems)
        else:
            for shift, system in zip(shifts, systems, strict=True):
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


def _solve_stein(
    triangles: Sequence[Array], weight: complex, shift: complex, vector: Array
) -> Array:
    """The solution for `shift I` plus `weight` times the triangles' Kronecker product."""
    first, *others = triangles
    if not others:
        matrix = np.multiply(weight, first, dtype=vector.dtype)
        np.fill_diagonal(matrix, _lifted(matrix.diagonal() + shift))
        return scipy.linalg.solve_triangular(matrix, vector, check_finite=False)
    slices = vector.reshape(len(first), -1).copy()
    for i in reversed(range(len(first))):
        known = weight * _mode_products(others, first[i, i + 1 :] @ slices[i + 1 :])
        slices[i] = _solve_stein(others, weight * first[i, i], shift, slices[i] - known)
    return slices.ravel()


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
