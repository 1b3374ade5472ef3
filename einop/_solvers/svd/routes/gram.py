"""The route through the Gram matrix of the shorter side: the method of snapshots (Sirovich, 1987).

    AᴴA v = s² v,  u = A v / s.

It takes two reads in all, at the price of a squared condition number.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg

from einop._backends.base import Cost, Traits
from einop._krylov.convergence import least_wanted
from einop._krylov.iteration import StopReason
from einop._krylov.lanczos import NormalFactorization
from einop._krylov.start import cold_start
from einop._run import costs
from einop._run.monitor import CountingOperator, Monitor
from einop._run.planning import make_plan
from einop._run.request import Request
from einop._run.triplets import Triplets
from einop._solvers.svd import squares
from einop._support import threads
from einop._support.arrays import Array, are_safe_squares, double, times


def applies(operator: CountingOperator, request: Request) -> bool:
    # In memory, the smallest triplets have the inverse, which squares nothing.
    is_wanted = request.leaves_the_choice and (
        request.which == "largest" or operator.traits.streamed
    )
    return is_wanted and fits(operator.tall)


def fits(side: CountingOperator) -> bool:
    """Whether the Gram matrix is on offer, and within the budget together with LAPACK's copies."""
    nbytes = 4 * side.shape[1] ** 2 * double(side.dtype).itemsize
    return side.traits.gram and nbytes <= costs.basis_budget(side)


def cost(operator: CountingOperator, request: Request) -> float:
    tall = operator.tall
    if tall.traits.streamed:  # reads are what the user counts
        return 0.0
    solving = min(_direct_cost(tall, request.k), _iterative_cost(tall, request.k))
    return solving + (0 if tall.has_gram else costs.gram(tall))


def run(operator: CountingOperator, request: Request) -> Triplets | None:
    tall, k = operator.tall, request.k
    if not are_safe_squares(tall.gram.diagonal()):  # which bounds the rest
        return squares.lost(tall)
    is_largest = request.which == "largest"
    found = None
    if is_largest and _iterative_cost(tall, k) < _direct_cost(tall, k):
        found = _by_iteration(tall.gram, request)
    values, right, norm = found or _by_lapack(tall.gram, request)
    if not least_wanted(values, request.cutoff) > squares.least_share(tall.gram.dtype) * norm:
        return squares.lost(tall)
    return squares.from_right(tall, request, right, norm, "gram")


class GramOperator:
    """Stands for any matrix whose Gram matrix this is, as far as `normal` goes."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.shape, self.dtype = matrix, (len(matrix), len(matrix)), matrix.dtype
        self.cost, self.traits, self.monitor = Cost(len(matrix) ** 2 / 2), Traits(), Monitor()

    def normal(self, block: Array) -> Array:
        return times(block.conj().astype(self.dtype, copy=False), self.matrix).conj()


def _direct_cost(tall: CountingOperator, k: int) -> float:
    side = tall.shape[1]
    return costs.eigh(side, tall.dtype) * min(1, costs.SOME_OF_EIGH + 4 * k / side)


def _iterative_cost(tall: CountingOperator, k: int) -> float:
    """For a flat spectrum, since a falling one would not have come this way."""
    return 2 * costs.iteration(costs.GramMatrix.of(tall), k, 1)


def _by_iteration(matrix: Array, request: Request) -> tuple[Array, Array, float] | None:
    """The wanted values, their vectors in rows, and the norm; None if LAPACK is the better way."""
    operator = GramOperator(matrix)
    factorization = NormalFactorization(operator, matrix.dtype, request.rng)
    plan = make_plan(operator, request, matrix[0].nbytes)
    plan = replace(
        plan,
        least_share=squares.least_share(matrix.dtype),
        max_restarts=len(matrix) // plan.basis + 2,
        basis_for=lambda k: 3 * k if 8 * k <= len(matrix) else None,
    )
    wanted, stop_reason = cold_start(factorization, plan).run(operator.monitor)
    if stop_reason is not StopReason.CONVERGED:
        return None
    return wanted.values, factorization.right_vectors(wanted), factorization.norm


def _by_lapack(matrix: Array, request: Request) -> tuple[Array, Array, float]:
    is_largest = request.which == "largest"
    eigenvalues, vectors = eigenpairs(matrix, request.k if is_largest and not request.cutoff else 0)
    values, norm = np.sqrt(np.maximum(eigenvalues, 0)), math.sqrt(eigenvalues[-1])
    order = np.arange(len(values))[:: -1 if is_largest else 1]
    wanted = order[: request.count(values[order], norm)]
    return values[wanted], vectors.T[wanted], norm


def eigenpairs(matrix: Array, count: int = 0) -> tuple[Array, Array]:
    """In ascending order: at least the `count` largest, or with 0 all."""
    size = len(matrix)
    if count and 8 * count <= size:
        # SciPy's BLAS has its own threads, which would compete with NumPy's.
        with threads.serial_blas(), suppress(np.linalg.LinAlgError):
            subset = size - count, size - 1
            values, vectors = scipy.linalg.eigh(matrix, subset_by_index=subset, check_finite=False)
            if len(values) == count:  # bisection can come up short within a cluster
                return values, vectors
    return np.linalg.eigh(matrix)
