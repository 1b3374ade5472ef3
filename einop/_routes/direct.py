"""Routes that form a matrix: the operator's own, or the Gram matrix of its shorter side."""

import math
from contextlib import suppress

import numpy as np
import scipy.linalg

from einop._backends.dense import Dense
from einop._krylov.normal import NormalFactorization
from einop._krylov.start import cold_start
from einop._routes.iterative import from_right, refuse_if_lost_in_squares
from einop._routes.monitor import CountingOperator, Monitor, finite
from einop._routes.planning import make_plan
from einop._routes.request import Request
from einop._routes.triplets import Triplets, verified
from einop._support import memory, threads
from einop._support.arrays import Array, double, small_svd, times

_LONGEST_GRAM_SIDE = 2048
_ALWAYS_EXACT_WORK = 128**3


def exact_bytes(operator: CountingOperator) -> int:
    """The matrix, LAPACK's copy of it, the vectors and the workspace."""
    entries = 4 * math.prod(operator.shape) + 6 * min(operator.shape) ** 2
    return entries * double(operator.dtype).itemsize


def exact_pays(operator: CountingOperator, k: int) -> bool:
    short, long = sorted(operator.shape)
    if operator.cost.work is None or operator.cost.streamed:
        return False
    is_tiny = long * short**2 <= _ALWAYS_EXACT_WORK and long * short <= _ALWAYS_EXACT_WORK // 64
    return is_tiny or (3 * k >= short and exact_bytes(operator) <= memory.limit() // 2)


def exact(operator: CountingOperator, request: Request) -> Triplets:
    memory.require(exact_bytes(operator), 'method="exact"', 'use method="auto"')
    tall = operator.tall
    left, values, right = small_svd(formed(tall))
    wanted = np.arange(request.k) if request.which == "largest" else -1 - np.arange(request.k)
    values = finite(values).astype(np.float64)
    triplets = Triplets(left.T[wanted], values[wanted], right[wanted].conj(), values[0], "exact")
    return verified(tall, triplets)


def formed(operator: CountingOperator) -> Array:
    """The matrix as a new ndarray, with its cost on the monitor."""
    is_probed = not (operator.cost.entries or operator.cost.streamed)
    operator.monitor.products += min(operator.shape) if is_probed else 0
    operator.monitor.passes += operator.backend.reads(min(operator.shape))
    with np.errstate(all="ignore"):
        return finite(operator.backend.to_matrix())


def gram_pays(operator: CountingOperator, request: Request) -> bool:
    tall = operator.tall
    short = tall.shape[1]
    nbytes = 4 * short**2 * double(tall.dtype).itemsize
    if not tall.cost.gram or short > _LONGEST_GRAM_SIDE or nbytes > memory.budget():
        return False
    # In memory, one read costs what some forty multiply-adds for each entry do.
    reads = 25 + request.k
    return tall.cost.streamed or (request.which == "largest" and short <= 40 * reads)


def gram(operator: CountingOperator, request: Request) -> Triplets:
    """Two reads in all, at the price of a squared condition number."""
    tall, k = operator.tall, request.k
    if request.which == "largest" and tall.shape[1] > 300 + 10 * k:
        values, right = _leading(tall.gram, request)
        norm = values[0]
    else:
        squares, vectors = _eigenpairs(tall.gram, k if request.which == "largest" else None)
        wanted = -1 - np.arange(k) if request.which == "largest" else np.arange(k)
        values, right = np.sqrt(np.maximum(squares[wanted], 0)), vectors.T[wanted]
        norm = math.sqrt(squares[-1])
    refuse_if_lost_in_squares(values, norm, tall.gram.dtype)
    return from_right(tall, request, right, norm, "gram")


def _eigenpairs(matrix: Array, count: int | None) -> tuple[Array, Array]:
    """In ascending order: at least the `count` largest, or all."""
    size = len(matrix)
    if count and 8 * count <= size:
        # SciPy's BLAS has its own threads, which would compete with NumPy's.
        with threads.serial_blas(), suppress(np.linalg.LinAlgError):
            squares, vectors = scipy.linalg.eigh(matrix, subset_by_index=(size - count, size - 1))
            if len(squares) == count:  # bisection can come up short within a cluster
                return squares, vectors
    return np.linalg.eigh(matrix)


class _GramOperator(Dense):
    """Stands for any matrix whose Gram matrix this is."""

    def normal(self, block: Array) -> Array:
        return times(block.conj(), self.matrix).conj()


def _leading(matrix: Array, request: Request) -> tuple[Array, Array]:
    """The leading eigenvectors by the iteration, which for a few is cheaper than LAPACK."""
    root = CountingOperator(_GramOperator(matrix), Monitor())
    factorization = NormalFactorization(root, matrix.dtype, request.rng)
    plan = make_plan(root, request, matrix[0].nbytes)
    wanted, _ = cold_start(factorization, plan).run(root.monitor)
    return wanted.values, factorization.right_vectors(wanted)
