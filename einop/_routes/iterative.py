"""Routes that run the iteration on the operator itself."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from einop._krylov.bidiagonalization import Bidiagonalization
from einop._krylov.deflation import RELIABLE_RANGE, Deflated
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.iteration import Iteration, Plan, StopReason
from einop._krylov.normal import NormalFactorization
from einop._krylov.start import cold_start, warm_start
from einop._routes.completion import completed
from einop._routes.monitor import CountingOperator, OutOfRange
from einop._routes.planning import make_plan
from einop._routes.request import Request
from einop._routes.triplets import Triplets, verified
from einop._support import memory, threads
from einop._support.arrays import Array, double, epsilon

_REFINING_RESTARTS = 100
_LONG_SIDE = 10_000


def two_sided(operator: CountingOperator, request: Request) -> Triplets:
    """The paper's algorithms. From the shorter side, since the longer has false zeros."""
    tall = operator.tall
    factorization = Bidiagonalization(tall, request.rng)
    plan = make_plan(tall, request, sum(tall.shape) * tall.dtype.itemsize)
    wanted, stop_reason = _run(tall, factorization, plan, request)
    method = request.method if request.method in ("lanczos", "harmonic") else "ritz"
    return _verified(tall, factorization, wanted, method, stop_reason)


def refined(operator: CountingOperator, request: Request, nearly: Triplets) -> Triplets:
    """Polish the right triplets, which rounding or squaring left short of the tolerance."""
    tall = operator.tall
    factorization = Bidiagonalization(tall, request.rng)
    tolerance = replace(request.tolerance, margin=0.3)
    polish = Request(request.k, request.which, tolerance, request.rng, block_size=request.k)
    plan = make_plan(tall, polish, sum(tall.shape) * tall.dtype.itemsize)
    allowed = _REFINING_RESTARTS
    if request.max_restarts is not None:
        allowed = min(allowed, request.max_restarts - operator.monitor.restarts)
    plan = replace(plan, max_restarts=allowed, copies_to_doubt=request.k + 1)

    factorization.norm = nearly.norm
    factorization.seed(nearly.flipped_if(tall.flipped).right)
    wanted, stop_reason = Iteration(factorization, plan).run(operator.monitor)
    method = "ritz" if nearly.method == "gram" else nearly.method
    polished = _verified(tall, factorization, wanted, method, stop_reason)
    return min(polished, nearly, key=lambda triplets: triplets.residuals.max())


def _verified(
    operator: CountingOperator,
    factorization: Bidiagonalization,
    wanted: Ritz,
    method: str,
    stop_reason: StopReason,
) -> Triplets:
    left, right = factorization.left_vectors(wanted), factorization.right_vectors(wanted)
    factorization.release()
    return verified(
        operator, Triplets(left, wanted.values, right, factorization.norm, method, stop_reason)
    )


def squaring_pays(operator: CountingOperator) -> bool:
    """A hidden operator's products may be dear, and squaring risks spending them in vain.

    The risk is worth it only in double precision, and to be rid of a much longer side's basis.
    """
    long, short = operator.tall.shape
    is_slender = long >= max(3 * short, _LONG_SIDE) and operator.dtype == double(operator.dtype)
    return operator.cost.work is not None or is_slender


def one_sided(operator: CountingOperator, request: Request) -> Triplets:
    """The iteration on AᴴA, which holds one side's basis and can fuse its two products."""
    lazy = stays_lazy(operator, request.k)
    side = operator.tall if lazy or request.which == "smallest" else _fused_side(operator, request)
    if request.checkpoint and request.checkpoint.is_two_sided and not lazy:
        raise OutOfRange  # as the run being resumed found out
    # Reads dominate a stream, so it can afford the digits that squaring will take.
    dtype = double(side.dtype) if side.cost.streamed else side.dtype
    factorization = NormalFactorization(side, dtype, request.rng)
    plan = make_plan(side, request, side.shape[1] * dtype.itemsize)
    with threads.serial_blas() if side.cost.threaded else nullcontext():
        wanted, stop_reason = _run(side, factorization, plan, request)
        values, right, norm = wanted.values, factorization.right_vectors(wanted), factorization.norm
        factorization.release()
        if lazy and request.which == "largest" and stop_reason is StopReason.CONVERGED:
            right, stop_reason = _by_deflation(side, plan, request, values, right)
        elif stop_reason is StopReason.CONVERGED:
            refuse_if_lost_in_squares(values, norm, dtype)
        triplets = from_right(side, request, right, norm, "ritz")
    return replace(triplets, stop_reason=stop_reason)


def from_right(
    side: CountingOperator, request: Request, right: Array, norm: float, method: str
) -> Triplets:
    """Verified triplets from the wanted right vectors of `side`, most extreme first."""
    largest_first = right if request.which == "largest" else right[::-1]
    lazy = stays_lazy(side, request.k)
    return completed(side, largest_first, norm, method, lazy).sorted(request.which)


def refuse_if_lost_in_squares(values: Array, norm: float, dtype: np.dtype) -> None:
    """Near rounding error in AᴴA, small residuals do not show that values are the extreme ones."""
    if not values.min() > (1e3 * epsilon(dtype)) ** 0.5 * norm:
        raise OutOfRange


def stays_lazy(operator: CountingOperator, k: int) -> bool:
    """Whether the long side is to be left where the data is."""
    nbytes = 2 * k * max(operator.shape) * operator.dtype.itemsize
    return nbytes > memory.budget() and operator.tall.backend.lazy_forward is not None


def _fused_side(operator: CountingOperator, request: Request) -> CountingOperator:
    """The shorter side, unless only the longer gets both products from one read."""
    tall = operator.tall
    if tall.cost.fused or not tall.T.cost.fused:
        return tall
    cost, length = tall.T.cost, tall.shape[0]
    basis = 2 * request.k + 8 * cost.width
    is_affordable = basis * length * 8 <= memory.budget()
    is_cheap = cost.streamed or basis * length <= 2 * (cost.work or 0)
    return tall.T if is_affordable and is_cheap else tall


def _by_deflation(
    side: CountingOperator, plan: Plan, request: Request, values: Array, right: Array
) -> tuple[Array, StopReason]:
    """Recover values far below the largest, by projecting out those above and starting again."""
    norm, found, stop_reason = values[0], right[:0], StopReason.CONVERGED
    while stop_reason is StopReason.CONVERGED and values[-1] < RELIABLE_RANGE * values[0]:
        found = np.concatenate([found, right[values >= RELIABLE_RANGE * values[0]]])
        factorization = NormalFactorization(Deflated(side, None, found), right.dtype, request.rng)
        iteration = cold_start(factorization, replace(plan, k=request.k - len(found)))
        wanted, stop_reason = iteration.run(side.monitor)
        values, right = wanted.values, factorization.right_vectors(wanted)
        if values[0] <= 100 * epsilon(right.dtype) * norm:
            raise OutOfRange
    return np.concatenate([found, right]), stop_reason


def _run(
    side: CountingOperator, factorization: Factorization, plan: Plan, request: Request
) -> tuple[Ritz, StopReason]:
    checkpoint, start = request.checkpoint, request.start
    iteration = checkpoint.resume(side, factorization, plan) if checkpoint else None
    if iteration is None and start:
        iteration = warm_start(factorization, plan, start.on(side), start.spread)
    iteration = iteration or cold_start(factorization, plan)
    if checkpoint:
        return iteration.run(side.monitor, checkpoint.saver(side))
    return iteration.run(side.monitor)
