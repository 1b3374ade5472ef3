"""What the iterating routes share: how a run begins, and when it hands over to another route."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.protocol import Product
from einop._krylov.start import warm_start
from einop._krylov.target import Check, Target
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.driving import checks
from einop._run.monitor import log
from einop._run.planning import make_plan
from einop._run.solving import Declined
from einop._solvers.eigh.request import Eigenpairs, Request
from einop._solvers.eigh.routes import exact
from einop._support.arrays import Array, double


class Rival(NamedTuple):
    """A route whose price does not depend on the gaps in the spectrum."""

    name: str
    costs_less_than: Callable[[float], bool]
    run: Callable[[Check], Eigenpairs]


def pencil_product(operator: HermitianOperator, request: Request) -> Product:
    """`M⁻¹ A`, whose eigenpairs are the wanted ones."""
    if (mass := request.mass) is None:
        return operator.by_symmetry
    return lambda block: mass.solve(operator.in_double(block)) / mass.norm


def product_price(operator: HermitianOperator, request: Request, block: int = 1) -> float:
    """That of `pencil_product`."""
    return costs.both_products(operator, block) + (
        block * request.mass.price if request.mass else 0
    )


def begin(
    price: costs.Priced,
    operator: HermitianOperator,
    request: Request,
    product: Product,
    target: Target,
) -> Iteration:
    """Lanczos on `product`, seeded from the request's start or at random.

    It runs in the dtype of `price`, or with a mass in double precision.
    """
    dtype = double(price.dtype) if request.mass else price.dtype
    lanczos = Lanczos(product, operator.shape[0], dtype, request.rng, request.inner)
    # With signs, neither end of a spectrum is the harder by nature. Among squares, zero is.
    options = replace(request, k=target.k, which="smallest" if target.floor == 0 else "largest")
    iteration = Iteration(lanczos, target, make_plan(price, lanczos, options, operator.monitor))
    if request.start is None:
        iteration.seed_at_random()
    else:
        warm_start(iteration, request.start)
    return iteration


def ritz_vectors(iteration: Iteration) -> Array:
    return iteration.factorization.right.combined(iteration.check.wanted.right)


def race(
    operator: HermitianOperator,
    request: Request,
    iteration: Iteration,
    rivals: list[Rival],
    products: int = 1,
) -> Eigenpairs | None:
    """Run to an outcome, and return None; or the eigenpairs of a rival that has become cheaper.

    The dense eigensolver is always one. A step takes so many `products`.
    """
    if exact.is_last_resort(operator):
        dense = Rival(
            exact.NAME,
            lambda price: exact.price(operator) < price,
            lambda _: exact.run(operator, request),
        )
        rivals = [*rivals, dense]
    for _ in checks(iteration, operator.monitor):
        if rivals and not (iteration.is_accurate or operator.monitor.stopped):
            to_come = _steps_to_come(iteration) * _step_price(
                operator, request, iteration, products
            )
            due = [rival for rival in rivals if rival.costs_less_than(to_come)]
            rivals = [rival for rival in rivals if rival not in due]
            if found := _first_to_settle(due, request, iteration.check):
                return found
    has_ended_well = iteration.outcome in (Outcome.CONVERGED, Outcome.STOPPED)
    return None if has_ended_well else _first_to_settle(rivals, request, iteration.check)


def _steps_to_come(iteration: Iteration) -> float:
    """Convergence speeds up, so a forecast is too long, and an early one far too long."""
    schedule = iteration.schedule
    return min(0.5 * schedule.remaining_in_the_long_run(), 3 * schedule.steps)


def _step_price(
    operator: HermitianOperator, request: Request, iteration: Iteration, products: int
) -> float:
    block, entries = iteration.block, iteration.factorization.size * operator.shape[0]
    rest = costs.step(operator, block, entries) - costs.both_products(operator, block)
    return rest + products * product_price(operator, request, block)


def _first_to_settle(rivals: list[Rival], request: Request, check: Check) -> Eigenpairs | None:
    for rival in rivals:
        log.debug("handing over to %s, which is now the cheaper way", rival.name)
        try:
            if request.is_settled_by(found := rival.run(check)):
                return found
        except Declined as reason:
            log.debug("leaving %s: %s", rival.name, reason)
    return None
