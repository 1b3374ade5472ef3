"""The route through Lanczos on AᴴA, for the largest triplets.

It holds one side's basis, and can take both products from one read. Where the observed rate says
that the Gram matrix would pay, it forms that and goes on with the same basis.
"""

import functools
import math
from dataclasses import replace

from einop._krylov.cutoffs import Stage
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.target import Target
from einop._krylov.transform import RELIABLE_SPREAD, Square
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.driving import iterate, steps_to_come
from einop._run.planning import best_block
from einop._run.routes import Rival
from einop._run.solving import beside_product_threads
from einop._run.stages import Stages, extend
from einop._run.triplets import Triplets
from einop._solvers.svd import spot_check, squares
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes import exact, gram
from einop._support.arrays import Array, are_safe_squares, double, epsilon
from einop._support.declined import Declined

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
    images = spot_check.Images.if_they_fit(side, request)
    normal = side.in_dtype(dtype).squares(images.normal if images else None)
    square = Square(normal, dtype)
    lanczos = Lanczos(square.product, side.shape[1], dtype, request.rng)
    target = request.target(square)
    if side.traits.hidden:
        chance = (1 - spot_check.SHARE_OF_CHANCE) * request.tolerance.chance
        target = replace(target, tolerance=replace(request.tolerance, chance=chance))
    request = replace(request, cutoff=target.cutoff)

    def is_lost_in_rounding(iteration: Iteration) -> bool:
        """Nothing can be certified beside such values. Unless stages follow, it raises."""
        check = iteration.check
        if iteration.is_accurate and not _needs_stages(side, iteration):
            squares.require_resolved(check.values, request.cutoff, check.norm, dtype)
        return iteration.is_accurate and check.values[-1] <= squares.least_share(dtype) * check.norm

    def through_gram(_: Iteration) -> None:
        if are_safe_squares(side.gram.diagonal()):
            square.normal = gram.product_with(side.gram)

    rivals = exact.when_outgrown(side, request)
    if request.allows_shortcuts and not side.traits.streamed and gram.fits(side):
        rivals.insert(0, Rival(gram.NAME, functools.partial(_gram_pays, side), through_gram))
    with beside_product_threads(side):
        run = iterate(side, lanczos, target, request, rivals=rivals, watch=is_lost_in_rounding)
        right, outcome, prediction = run.vectors(), run.outcome, None
        if spot_check.pays(side, run):
            prediction = spot_check.predicted(lanczos, run.check.wanted, request.tolerance, images)
        lanczos.release()
        if _needs_stages(side, run) and outcome in (Outcome.CONVERGED, Outcome.RUNNING):
            right, outcome = _in_stages(side, request, run, right)
        method = "ritz" if square.normal is normal else "gram"
        found = squares.from_right(side, request, right, run.check.norm, method, prediction)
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
    saving = costs.both_products(side, iteration.block)
    saving -= costs.both_products(costs.gram_matrix(side, width=4), iteration.block)
    return costs.gram(side) < steps_to_come(iteration) * saving < math.inf


def _needs_stages(side: CountingOperator, iteration: Iteration) -> bool:
    """Whether the values are too far apart to square, and yet the long side must stay lazy."""
    values = iteration.check.values
    is_lazy = iteration.target.which == "largest" and squares.stays_lazy(side, len(values))
    return is_lazy and RELIABLE_SPREAD * values[-1] < values[0]


def _in_stages(
    side: CountingOperator, request: Request, first: Iteration, right: Array
) -> tuple[Array, Outcome]:
    """Recover values far below the largest, by projecting out those above and starting again."""
    price, values = side.in_dtype(right.dtype), first.check.values
    square = Square(price.squares(), right.dtype)
    stages = Stages(side, replace(request, k=len(right), cutoff=None), price, square.product)
    if first.outcome is Outcome.CONVERGED:
        extend(stages.right, right[RELIABLE_SPREAD * values >= values[0]])

    def target_of(k: int) -> Target:
        require_nonzero()
        return replace(first.target, k=k, cutoff=Stage(k, RELIABLE_SPREAD), transform=square)

    def require_nonzero() -> None:
        if not (stages.values > 100 * epsilon(right.dtype) * first.check.norm).all():
            raise Declined("some of the wanted values are zero to rounding")

    stages.find(target_of)
    require_nonzero()
    return stages.right.vectors, stages.outcome
