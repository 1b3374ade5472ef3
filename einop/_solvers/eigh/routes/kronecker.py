"""The route for a Kronecker product or sum, whose eigenvectors are products of its factors' own.

If `A x = a x` and `B y = b y`, then `x ⊗ y` has the value `a b` in `A ⊗ B`, and `a + b` in `A ⊕ B`.
"""

import functools

import numpy as np

from einop._backends.base import Backend
from einop._backends.solvers.factorized import are_balanced, shifted_kronsum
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
    table, bases = decomposed(operator.backend)
    norm = float(abs(table).max())
    wanted = request.order(table.ravel(), norm)[: request.k]
    vectors = outer_rows(bases, np.column_stack(np.unravel_index(wanted, table.shape)))
    return verified(operator, request, vectors, norm, "kronecker")


def decomposed(backend: Backend) -> tuple[Array, list[Array]]:
    """Every eigenvalue, with an axis for each factor; and each factor's eigenvectors, in rows."""
    factors, shift = shifted_kronsum(backend) or (backend.kronecker_factors(), None)
    values, bases = [], []
    for factor in factors:
        matrix = CountingOperator(factor, Monitor()).precise.formed().astype(double(factor.dtype))
        if frobenius(matrix - matrix.conj().T) > 100 * epsilon(factor.dtype) * frobenius(matrix):
            raise Declined("a factor is not Hermitian by itself")
        own, vectors = np.linalg.eigh(matrix / 2 + matrix.conj().T / 2)
        values.append(own)
        bases.append(vectors.T)
    if shift is None:
        return functools.reduce(np.multiply.outer, values), bases
    return functools.reduce(np.add.outer, values) + shift.real, bases
