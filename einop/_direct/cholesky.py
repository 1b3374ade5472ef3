"""A factor F with `Fᴴ F = W`, and its inverse, for a Hermitian positive definite W.

W is first scaled to a unit diagonal, `W = D S D`, so that the tests of symmetry and definiteness
do not depend on its units (van der Sluis, 1969). With `P S Pᵀ = Rᴴ R` for a fill-reducing order P,
the factor is `Pᵀ R P D`.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.composite import Product, ScaledPermuted, reordered, widened
from einop._backends.composites.kronecker import Kronecker
from einop._backends.composites.ranks import rank_bound
from einop._backends.dense import Dense
from einop._backends.diagonal import Diagonal
from einop._backends.sparse import Sparse
from einop._direct.assembly import assembled
from einop._direct.dense_solvers import Triangular, cholesky_triangle
from einop._direct.inverse import is_lost
from einop._direct.invertible import Invertible, Solves
from einop._direct.solver import (
    Guard,
    Inversion,
    Singular,
    binary_scale,
    has_hermitian_entries,
    norm_estimate,
)
from einop._direct.sparse_solvers import SparseLU
from einop._direct.spectra import spectrum_in_units
from einop._support.arrays import Array, double, epsilon
from einop._support.declined import Declined


def cholesky_factor(backend: Backend, guard: Guard) -> Backend:
    """F for a square backend, in the same dtype."""
    if (rank := rank_bound(backend)) < backend.shape[0]:
        raise _refusal(
            f"the way it is built gives it a rank of at most {rank:,} of {backend.shape[0]:,}"
        )
    factor, phase = _up_to_phase(backend, backend.dtype, guard)
    if abs(phase - 1) > _tolerance(backend.dtype):
        raise _refusal("its diagonal is not real and positive")
    return widened(factor, backend.dtype)


def _up_to_phase(backend: Backend, whole: np.dtype, guard: Guard) -> tuple[Backend, complex]:
    """`backend = phase * Fᴴ F`. The phases of a Kronecker product's factors may cancel.

    F is as precise as the `whole`, though a part need be Hermitian only to its own precision.
    """
    dtype = np.result_type(backend.dtype, np.finfo(whole).dtype)
    if isinstance(backend, Kronecker) and all(f.shape[0] == f.shape[1] for f in backend.factors):
        factors, phases = zip(
            *(_up_to_phase(f, dtype, guard) for f in backend.factors), strict=True
        )
        return Kronecker(factors), math.prod(phases)
    if isinstance(backend, ScaledPermuted) and backend.scale and backend.keeps_symmetry:
        factor, phase = _up_to_phase(backend.inner, dtype, guard)
        phase *= backend.scale / abs(backend.scale)
        scaled = replace(backend, inner=factor, scale=math.sqrt(abs(backend.scale)))
        return scaled, phase.conjugate() if backend.conjugate else phase
    if isinstance(backend, Diagonal):
        roots, phase = _diagonal_roots(backend.weights, backend.dtype)
        return Diagonal(roots.astype(dtype)), phase
    if backend.traits.hidden:
        raise ValueError(
            "cholesky needs the operator's entries, and a callable or a LinearOperator hides "
            "them; give a matrix, or form one with to_dense()"
        )
    with suppress(Declined):
        return _by_spectrum(backend, dtype)
    matrix = assembled(backend, guard)
    roots, phase = _diagonal_roots(matrix.diagonal(), backend.dtype)
    factorize = _sparse if scipy.sparse.issparse(matrix) else _dense
    factor, solver = factorize(matrix, roots, phase, dtype, _tolerance(backend.dtype), guard)
    # A semidefinite matrix can get through on a pivot that is only rounding error.
    unit = Product([factor, Diagonal(1 / roots)], factor.shape, solver.dtype)
    root_condition = min(norm_estimate(unit) * norm_estimate(solver), 1e100)
    if is_lost(root_condition**2, dtype):
        raise _refusal(f"it is singular to the precision of {dtype}")
    inverse = Product([Diagonal(1 / roots), solver], solver.shape, solver.dtype)
    return Invertible(factor, Solves(Inversion(inverse, 1), dtype), is_inverse=False), phase


def _by_spectrum(backend: Backend, dtype: np.dtype) -> tuple[Backend, complex]:
    """The Hermitian root of S, times D, where `W = D S D` and S has an exact spectrum."""
    rows, spectrum, cols = spectrum_in_units(backend, is_normal=True)
    if spectrum.is_zero.any():
        raise _refusal(f"it is singular to the precision of {dtype}")
    (_, phase), values = _diagonal_roots(rows, dtype), spectrum.values
    if abs(values / abs(values) - values[0] / abs(values[0])).max() > _tolerance(dtype):
        raise _indefinite()
    roots, shape = np.sqrt(abs(values)), backend.shape
    factor, inverse = (
        Solves(Inversion(Product(factors, shape, double(dtype)), 1), dtype, kind)
        for kind, factors in (
            ("root", [spectrum.operator(roots), Diagonal(cols)]),
            ("inverse", [Diagonal(1 / cols), spectrum.operator(1 / roots)]),
        )
    )
    return Invertible(factor, inverse, is_inverse=False), phase * (
        values[0] / abs(values[0])
    ).item()


def _diagonal_roots(diagonal: Array, dtype: np.dtype) -> tuple[Array, complex]:
    """The roots of a diagonal's magnitudes, and the phase that all its entries share."""
    diagonal = diagonal.astype(double(dtype))
    binary_scale(diagonal)  # which refuses NaN
    sizes = np.abs(diagonal)
    if not sizes.all():
        raise _refusal("its diagonal has a zero")
    phases = diagonal / sizes
    if np.abs(phases - phases[0]).max() > _tolerance(dtype):
        raise _refusal("its diagonal is not real and positive")
    return np.sqrt(sizes), phases[0].item()


def _dense(
    matrix: Array, roots: Array, phase: complex, dtype: np.dtype, asymmetry: float, guard: Guard
) -> tuple[Backend, Backend]:
    """F, and the inverse of `F D⁻¹`."""
    guard(3 * matrix.size * double(dtype).itemsize, len(matrix) ** 3 / 6)
    unit = np.divide(matrix, phase * roots, dtype=double(dtype), order="F")
    unit /= roots[:, None]
    binary_scale(unit)
    if not has_hermitian_entries(unit, asymmetry):
        raise _asymmetry()
    if (triangle := cholesky_triangle(unit)) is None:
        raise _indefinite()
    factor = (triangle * roots).astype(dtype, copy=False)
    if factor.dtype != triangle.dtype:  # the solves must undo the factor as it was rounded
        np.divide(factor, roots, out=triangle)
    return Dense(factor), Triangular(triangle)


def _sparse(
    matrix: Any, roots: Array, phase: complex, dtype: np.dtype, asymmetry: float, guard: Guard
) -> tuple[Backend, Backend]:
    """F, and the inverse of `F D⁻¹`."""
    diags = scipy.sparse.diags
    unit = scipy.sparse.csc_matrix(diags(1 / roots) @ matrix @ diags(1 / (phase * roots)))
    binary_scale(unit.data)
    if not has_hermitian_entries(unit, asymmetry):
        raise _asymmetry()
    try:
        whole = SparseLU(unit, guard, pivots=False, copies=3)
    except Singular:
        raise _indefinite() from None
    if not whole.has_positive_pivots():
        raise _indefinite()
    upper, position = whole.factors.U, whole.factors.perm_c.astype(np.intp)
    del whole
    triangle = (diags(upper.diagonal().real ** -0.5) @ upper).tocsr()
    factor = (triangle[position][:, position] @ diags(roots)).astype(dtype).tocsr()
    if factor.dtype != triangle.dtype:  # the solves must undo the factor as it was rounded
        order = np.argsort(position)
        triangle = (factor @ diags(1 / roots))[order][:, order]
    # SuperLU takes a lower triangle as it stands, and then solves with it faster than SciPy can.
    solver = SparseLU(triangle.T, None, pivots=False, ordering="NATURAL").T
    return Sparse(factor), reordered(solver, position, position)


def _tolerance(dtype: np.dtype) -> float:
    """The asymmetry that rounding may have left when the matrix was assembled."""
    return epsilon(dtype) ** 0.75


def _asymmetry() -> ValueError:
    return _refusal("it differs from its adjoint; if only by rounding, give (W + W.H) / 2")


def _indefinite() -> ValueError:
    return _refusal("it has an eigenvalue that is negative or zero")


def _refusal(cause: str) -> ValueError:
    return ValueError(f"the operator is not Hermitian positive definite: {cause}")
