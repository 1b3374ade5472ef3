"""The route through the Gram matrix of the shorter side: the method of snapshots (Sirovich, 1987).

    AᴴA v = s² v,  u = A v / s.

It takes two reads in all, at the price of a squared condition number.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg

from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.protocol import Product
from einop._krylov.transform import Square
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.driving import iterate
from einop._run.monitor import Monitor
from einop._run.triplets import Triplets
from einop._solvers.svd import squares
from einop._solvers.svd.request import NEEDS_ITERATION, Request
from einop._support import threads
from einop._support.arrays import Array, are_safe_squares, double, times

NAME = "the Gram matrix"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if not request.allows_gram(operator):
        return NEEDS_ITERATION
    if request.which == "smallest" and not operator.traits.streamed:
        return "squaring would harm the smallest values"
    return None if fits(operator.tall) else "it is not on offer, or would not fit the budget"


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


def run(operator: CountingOperator, request: Request) -> Triplets:
    tall, k = operator.tall, request.k
    request = replace(request, basis_size=None, start=None)  # the user's are for an iteration on A
    tall.monitor.bar.draw(0, "forming the Gram matrix")
    if not are_safe_squares(tall.gram.diagonal()):  # which bounds the rest
        raise squares.lost("its entries overflow or underflow")
    found = None
    if request.which == "largest" and _iterative_cost(tall, k) < _direct_cost(tall, k):
        found = _by_iteration(tall, request)
    values, right, norm = found or _by_lapack(tall.gram, request)
    squares.require_resolved(values, request.cutoff, norm, tall.gram.dtype)
    tall.monitor.bar.draw(0.5, "verifying")
    return squares.from_right(tall, request, right, norm, "gram")


def product_with(matrix: Array) -> Product:
    """That of a Hermitian matrix, which keeps the dtype of the block."""

    def product(block: Array) -> Array:
        image = times(block.conj().astype(matrix.dtype, copy=False), matrix).conj()
        return image.astype(block.dtype, copy=False)

    return product


def _direct_cost(tall: CountingOperator, k: int) -> float:
    side = tall.shape[1]
    return costs.eigh(side, tall.dtype) * min(1, costs.SOME_OF_EIGH + 4 * k / side)


def _iterative_cost(tall: CountingOperator, k: int) -> float:
    """For a flat spectrum, since a falling one would not have come this way."""
    return 2 * costs.iteration(costs.gram_matrix(tall), k, 1)


def _by_iteration(tall: CountingOperator, request: Request) -> tuple[Array, Array, float] | None:
    """The wanted values, their vectors in rows, and the norm; None if LAPACK is the better way."""
    side, dtype = tall.shape[1], tall.gram.dtype
    square = Square(product_with(tall.gram), dtype)
    lanczos = Lanczos(square.product, side, dtype, request.rng)
    request, price = (
        replace(request, max_restarts=side // (2 * request.k + 36) + 2),
        costs.gram_matrix(tall),
    )

    def wants_many(iteration: Iteration) -> bool:
        check = iteration.check
        if iteration.is_accurate:
            squares.require_resolved(check.values, request.cutoff, check.norm, dtype)
        return not iteration.is_accurate and 8 * iteration.foreseen_count() > max(
            side, 8 * request.k
        )

    unreported = CountingOperator(tall.backend, Monitor())  # these steps are no work on A
    run = iterate(
        unreported, lanczos, request.target(square), request, price=price, watch=wants_many
    )
    has_converged = run.outcome is Outcome.CONVERGED
    return (run.check.values, run.vectors(), run.check.norm) if has_converged else None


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
