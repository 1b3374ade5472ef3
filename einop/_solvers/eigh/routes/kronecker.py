"""The route for a Kronecker product or sum, whose eigenvectors are products of its factors' own.

If `A x = a x` and `B y = b y`, then `x ⊗ y` has the value `a b` in `A ⊗ B`, and `a + b` in `A ⊕ B`.
"""

import functools

import numpy as np

from einop._backends.base import Backend
from einop._direct.factorized import are_balanced, shifted_kronsum
from einop._direct.graded import accurate_eigh
from einop._run.counting import CountingOperator, HermitianOperator
from einop._run.monitor import Monitor
from einop._run.solving import Declined
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._support.arrays import Array, double, epsilon, frobenius, outer_rows

NAME = "the Kronecker factors"


def objection(operator: HermitianOperator, request: Request) -> str | None:
    if request.mass or request.inverse:
        return "they say nothing of mass= or inverse="
    return None if has_factors(operator.backend) else "there are none, or one is too long to form"


def has_factors(backend: Backend) -> bool:
    if not backend.traits.kronecker_factors:
        return shifted_kronsum(backend) is not None
    factors = backend.kronecker_factors()
    return all(own.shape[0] == own.shape[1] for own in factors) and are_balanced(factors)


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    table, bases, zeros = decomposed(operator.backend, is_rounded=False)
    norm = float(abs(table).max())
    wanted = request.order(table.ravel(), norm)[: request.k]
    vectors = outer_rows(bases, np.column_stack(np.unravel_index(wanted, table.shape)))
    return verified(operator, request, vectors, norm, "kronecker", errors=zeros.ravel()[wanted])


def decomposed(backend: Backend, is_rounded: bool = True) -> tuple[Array, list[Array], Array]:
    """Every eigenvalue, with an axis for each factor, and each factor's eigenvectors in rows.

    Last comes the size up to which each value is zero, if the entries are taken as `is_rounded`.
    """
    factors, shift = shifted_kronsum(backend) or (backend.kronecker_factors(), None)
    values, bases, zeros = [], [], []
    for factor in factors:
        matrix = CountingOperator(factor, Monitor()).precise.formed().astype(double(factor.dtype))
        if frobenius(matrix - matrix.conj().T) > 100 * epsilon(factor.dtype) * frobenius(matrix):
            raise Declined("a factor is not Hermitian by itself")
        hermitian = matrix / 2 + matrix.conj().T / 2
        spectrum, vectors, zero = accurate_eigh(hermitian, factor.dtype if is_rounded else None)
        values.append(spectrum)
        bases.append(vectors.T)
        zeros.append(zero)
    if shift is None:
        table = functools.reduce(np.multiply.outer, values)
        are_zeros = (abs(spectrum) <= zero for spectrum, zero in zip(values, zeros, strict=True))
        return table, bases, abs(table) * functools.reduce(np.logical_or.outer, are_zeros)
    # A sum may cancel, and leave only the rounding of its terms.
    rounding = 4 * epsilon(backend.dtype if is_rounded else float)
    zeros = [zero + rounding * abs(spectrum) for spectrum, zero in zip(values, zeros, strict=True)]
    table = functools.reduce(np.add.outer, values) + shift.real
    return table, bases, functools.reduce(np.add.outer, zeros)
