"""The route through LAPACK's dense eigensolver, on the operator formed as a matrix."""

import numpy as np
import scipy.linalg

from einop._krylov.start import estimate_norm
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.solving import Declined
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._support import memory
from einop._support.arrays import Array, double
from einop._support.threads import with_all_of_blas

NAME = "the dense eigensolver"

_MATRICES = 6  # with LAPACK's copy, the vectors and the workspace


def objection(operator: HermitianOperator, request: Request) -> str | None:
    if request.has_callback or request.inverse:
        return "an option asks for an iteration"
    is_tiny = costs.is_tiny(operator.shape) and not operator.traits.hidden
    if not is_tiny and request.k < costs.EXACT_FROM_SHARE * operator.shape[0]:
        return "few of the eigenpairs are wanted"
    return None if fits(operator) else "the matrix would not fit"


def fits(operator: HermitianOperator) -> bool:
    """A stream is there because memory is short, so it is held to the budget."""
    return _bytes(operator) <= (
        memory.budget() if operator.traits.streamed else memory.limit() // 2
    )


def is_last_resort(operator: HermitianOperator) -> bool:
    """Whether it may stand in for a slow iteration, within the memory of that one's basis."""
    is_bearable = operator.shape[0] <= 2 * costs.LARGEST_BASIS
    return is_bearable and _bytes(operator) <= costs.basis_budget(operator)


def _bytes(operator: HermitianOperator) -> int:
    return _MATRICES * operator.shape[0] ** 2 * double(operator.dtype).itemsize


def price(operator: HermitianOperator) -> float:
    """Of forming the matrix, and finding all of its eigenpairs."""
    return costs.forming(operator) + costs.eigh(operator.shape[0], operator.dtype)


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    matrix, mass = hermitian_matrix(operator), request.mass
    if mass is None:
        values, vectors = with_all_of_blas(np.linalg.eigh, matrix)
        norm = float(abs(values).max())
    else:
        norm = estimate_norm(operator, request.rng)
        try:
            weights = hermitian_matrix(mass.operator) / mass.norm
            values, vectors = scipy.linalg.eigh(matrix / (norm or 1), weights, check_finite=False)
        except np.linalg.LinAlgError as error:
            raise Declined(str(error)) from None
        values *= norm / mass.norm
    wanted = request.order(values, norm)[: request.k]
    return verified(operator, request, vectors.T[wanted], norm, "exact")


def hermitian_matrix(operator: HermitianOperator) -> Array:
    """In double precision, and rid of the asymmetry that rounding left."""
    half = operator.precise.formed().astype(double(operator.dtype), copy=False) / 2
    return half + half.conj().T
