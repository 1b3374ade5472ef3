"""The route through Lanczos on AᴴA, for the largest triplets.

It holds one side's basis, and can take both products from one read. Where the observed rate says
that the Gram matrix would pay, it forms that and goes on with the same basis.
"""

from dataclasses import replace

import numpy as np

from einop._krylov.cutoffs import Stage
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.transform import RELIABLE_SPREAD, Square, deflated
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.driving import finish
from einop._run.monitor import log
from einop._run.planning import best_block
from einop._run.solving import Declined, beside_own_threads
from einop._solvers.svd import spot_check, squares
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes import gram
from einop._solvers.svd.running import begin, checks
from einop._solvers.svd.triplets import Triplets
from einop._support.arrays import Array, are_safe_squares, double, epsilon

NAME = "Lanczos on AᴴA"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if request.method not in ("auto", "ritz") or request.inverse:
        return "another method was asked for"
    if squares.stays_lazy(operator, request.k):  # no other iteration can leave it so
        return None
    if request.method == "ritz" and not operator.traits.streamed:
        return "the paper's algorithm was asked for"
    # A run that is resumed on both sides has found out that the squares do not serve.
    has_failed = not request.may_square or (request.checkpoint and request.checkpoint.is_two_sided)
    return "squaring would harm the values" if request.which == "smallest" or has_failed else None


def cost(operator: CountingOperator, request: Request) -> float:
    return _cost_on(_side(operator, request), request.k)


def run(operator: CountingOperator, request: Request) -> Triplets:
    side = _side(operator, request)
    # Reads dominate a stream, so it can afford the digits that squaring will take.
    dtype = double(side.dtype) if side.traits.streamed else side.dtype
    square = Square(side.normal, dtype)
    factorization = Lanczos(square.product, side.shape[1], dtype, request.rng)
    may_switch = request.allows_shortcuts and not side.traits.streamed and gram.fits(side)
    method, target = "ritz", request.target(square)
    if side.traits.hidden:
        chance = (1 - spot_check.SHARE_OF_CHANCE) * request.tolerance.chance
        target = replace(target, tolerance=replace(request.tolerance, chance=chance))
    with beside_own_threads(side):
        iteration = begin(side, factorization, request, target)
        request = replace(request, cutoff=iteration.target.cutoff)
        for check in checks(side, iteration, request):
            if iteration.is_accurate:
                if not _needs_stages(side, iteration):
                    squares.require_resolved(check.values, request.cutoff, check.norm, dtype)
                elif check.values[-1] <= squares.least_share(dtype) * check.norm:
                    break  # nothing can be certified beside values that are rounding error
            elif may_switch and _gram_pays(side, iteration):
                log.debug("forming the Gram matrix: at this rate it pays for itself")
                may_switch = False
                if are_safe_squares(side.gram.diagonal()):
                    square.normal, method = gram.product_with(side.gram), "gram"
        right, outcome = factorization.right.combined(check.wanted.right), iteration.outcome
        prediction = None
        if spot_check.pays(side, iteration):
            prediction = spot_check.predicted(factorization, check.wanted, request.tolerance)
        factorization.release()
        if _needs_stages(side, iteration) and outcome in (Outcome.CONVERGED, Outcome.RUNNING):
            right, outcome = _in_stages(side, iteration, right)
        found = squares.from_right(side, request, right, check.norm, method, prediction)
    return replace(found, outcome=outcome)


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


def _gram_pays(side: CountingOperator, iteration: Iteration) -> bool:
    """Whether the steps that the rate forecasts would save more than the matrix costs to form."""
    block, schedule = iteration.block, iteration.schedule
    saving = costs.both_products(side, block)
    saving -= costs.both_products(costs.gram_matrix(side, width=4), block)
    # Convergence speeds up, so a forecast is too long, and an early one far too long.
    remaining = min(0.6 * schedule.remaining, 2 * schedule.steps)
    return remaining * saving > costs.gram(side)


def _needs_stages(side: CountingOperator, iteration: Iteration) -> bool:
    """Whether the values are too far apart to square, and yet the long side must stay lazy."""
    values = iteration.check.values
    is_lazy = iteration.target.which == "largest" and squares.stays_lazy(side, len(values))
    return is_lazy and RELIABLE_SPREAD * values[-1] < values[0]


def _in_stages(side: CountingOperator, first: Iteration, right: Array) -> tuple[Array, Outcome]:
    """Recover values far below the largest, by projecting out those above and starting again."""
    values, dtype, dimension = first.check.values, right.dtype, side.shape[1]
    is_sure = (RELIABLE_SPREAD * values >= values[0]) & (first.outcome is Outcome.CONVERGED)
    found = right[is_sure]
    while k := len(right) - len(found):
        square = Square(deflated(side.normal, found, found), dtype)
        factorization = Lanczos(square.product, dimension, dtype, first.factorization.rng)
        target = replace(first.target, k=k, cutoff=Stage(k, RELIABLE_SPREAD), transform=square)
        basis = max(first.plan.basis, min(2 * k + first.plan.block, dimension))
        stage = Iteration(factorization, target, replace(first.plan, basis=basis))
        stage.seed_at_random()
        check = finish(stage, side.monitor)
        if not check.values[0] > 100 * epsilon(dtype) * first.check.norm:
            raise Declined("some of the wanted values are zero to rounding")
        # No stage follows one that falls short.
        kept = check.wanted if stage.outcome is Outcome.CONVERGED else check.ritz.take(slice(k))
        found = np.concatenate([found, factorization.right.combined(kept.right)])
    return found, stage.outcome
