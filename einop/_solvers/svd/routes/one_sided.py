"""The route through Lanczos on AᴴA, for the largest triplets.

It holds one side's basis, and can take both products from one read. Where the observed rate says
that the Gram matrix would pay, it forms that and goes on with the same basis.
"""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from einop._krylov.convergence import Stage
from einop._krylov.deflation import RELIABLE_RANGE, Deflated
from einop._krylov.factorization import Ritz
from einop._krylov.iteration import Iteration, StopReason
from einop._krylov.lanczos import NormalFactorization
from einop._krylov.plan import Plan
from einop._krylov.start import cold_start
from einop._run import costs
from einop._run.monitor import CountingOperator
from einop._run.planning import best_block, make_plan
from einop._run.request import Request
from einop._run.running import begin, outgrown
from einop._run.triplets import Triplets
from einop._solvers.svd import squares
from einop._solvers.svd.routes import gram
from einop._support import threads
from einop._support.arrays import Array, are_safe_squares, double, epsilon


def applies(operator: CountingOperator, request: Request) -> bool:
    if request.method not in ("auto", "ritz") or request.inverse:
        return False
    if squares.stays_lazy(operator, request.k):
        return True
    # A run that is resumed on both sides has found out that the squares do not serve.
    if request.which == "smallest" or (request.checkpoint and request.checkpoint.is_two_sided):
        return False
    return request.method == "auto" or operator.traits.streamed


def cost(operator: CountingOperator, request: Request) -> float:
    return _cost_on(_side(operator, request), request.k)


def run(operator: CountingOperator, request: Request) -> Triplets | None:
    side, lazy = _side(operator, request), squares.stays_lazy(operator, request.k)
    if side.monitor.lost_in_squares and not lazy:
        return None
    # Reads dominate a stream, so it can afford the digits that squaring will take.
    dtype = double(side.dtype) if side.traits.streamed else side.dtype
    products = _GramSwitch(side, request)
    factorization = NormalFactorization(products, dtype, request.rng)
    plan = make_plan(side, request, side.shape[1] * dtype.itemsize)
    plan = replace(plan, least_share=squares.least_share(dtype))
    request = replace(request, cutoff=plan.cutoff)
    with threads.serial_blas() if side.traits.threaded else nullcontext():
        products.iteration, save = begin(side, factorization, plan, request)
        wanted, stop_reason = products.iteration.run(products, save)
        del products.iteration  # a cycle, which would keep the basis alive
        if stop_reason is StopReason.OUTGROWN:
            return outgrown(wanted, factorization.norm)
        if not len(wanted.values):
            return None
        right, norm = factorization.right_vectors(wanted), factorization.norm
        factorization.release()
        is_lazy = request.which == "largest" and squares.stays_lazy(side, len(right))
        is_graded = wanted.values[-1] < RELIABLE_RANGE * wanted.values[0]
        if is_lazy and is_graded and stop_reason in (StopReason.CONVERGED, StopReason.OUT_OF_RANGE):
            sure = right[: 0 if stop_reason is StopReason.OUT_OF_RANGE else len(right)]
            sure = sure[wanted.values[: len(sure)] >= RELIABLE_RANGE * wanted.values[0]]
            right, stop_reason = _by_deflation(
                side, replace(plan, k=len(right)), request, sure, norm
            )
        if stop_reason is StopReason.OUT_OF_RANGE:
            return None
        found = squares.from_right(side, request, right, norm, products.method)
    return found and replace(found, stop_reason=stop_reason)


def _cost_on(side: CountingOperator, k: int) -> float:
    return costs.iteration(side, k, best_block(side, k))


def _side(operator: CountingOperator, request: Request) -> CountingOperator:
    """The shorter side, unless the longer gains by taking both products from one read."""
    tall, k = operator.tall, request.k
    if tall.traits.fused or not tall.T.traits.fused or squares.stays_lazy(operator, k):
        return tall
    wide = tall.T
    basis_bytes = (2 * k + 8 * wide.cost.width) * wide.shape[1] * 8
    is_cheaper = wide.traits.streamed or _cost_on(wide, k) < _cost_on(tall, k)
    return wide if is_cheaper and basis_bytes <= costs.basis_budget(wide) else tall


class _GramSwitch:
    """Stands between the iteration and both its operator and its monitor."""

    iteration: Iteration

    def __init__(self, side: CountingOperator, request: Request) -> None:
        self.side, self.shape, self.dtype = side, side.shape, side.dtype
        self.normal, self.restarted = side.normal, side.monitor.restarted
        self.method = "ritz"
        self.may_switch = request.leaves_the_choice and not side.traits.streamed and gram.fits(side)

    def checked(self, wanted: Ritz, aim: float, shortfall: float) -> bool:
        if self.may_switch and shortfall > 1 and self._gram_pays():
            self.may_switch = False
            if are_safe_squares(self.side.gram.diagonal()):
                product = gram.GramOperator(self.side.gram).normal
                self.normal = lambda block: product(block).astype(block.dtype, copy=False)
                self.method = "gram"
        return self.side.monitor.checked(wanted, aim, shortfall)

    def _gram_pays(self) -> bool:
        side, block, schedule = self.side, self.iteration.block, self.iteration.schedule
        saving = costs.both_products(side, block)
        saving -= costs.both_products(costs.GramMatrix.of(side, width=4), block)
        # Convergence speeds up, so a forecast is too long, and an early one far too long.
        remaining = min(0.6 * schedule.remaining, 2 * schedule.steps)
        return remaining * saving > costs.gram(side)


def _by_deflation(
    side: CountingOperator, plan: Plan, request: Request, found: Array, norm: float
) -> tuple[Array, StopReason]:
    """Recover values far below the largest, by projecting out those above and starting again."""
    while k := plan.k - len(found):
        factorization = NormalFactorization(Deflated(side, None, found), found.dtype, request.rng)
        basis = max(plan.basis, min(2 * k + plan.block, side.shape[1]))
        stage = replace(plan, k=k, cutoff=Stage(k, RELIABLE_RANGE), basis=basis)
        wanted, stop_reason = cold_start(factorization, stage).run(side.monitor)
        if not wanted.values.max(initial=0) > 100 * epsilon(found.dtype) * norm:
            return found, StopReason.OUT_OF_RANGE
        if stop_reason is not StopReason.CONVERGED:
            wanted = factorization.ritz("largest").take(slice(k))
        found = np.concatenate([found, factorization.right_vectors(wanted)])
    return found, stop_reason
