"""What follows every route: a check of a user's products, and more digits where some are lacking.

Triplets that rounding or squaring left short of the tolerance start a block Golub-Kahan run of
their own width. Their errors lie in the bulk of the spectrum, so a few steps remove them.
"""

from dataclasses import replace

import numpy as np

from einop._backends.streams.passes import changed
from einop._krylov.golub_kahan import GolubKahan
from einop._krylov.iteration import Iteration, Outcome
from einop._run import dot_test
from einop._run.counting import CountingOperator
from einop._run.driving import finish
from einop._run.monitor import log
from einop._run.planning import make_plan
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes.two_sided import ritz_triplets
from einop._solvers.svd.triplets import Triplets, rounded
from einop._support.arrays import frobenius

_MOST_RESTARTS = 100
_FAR_OFF = 10  # times the tolerance: such errors may have put the values out of order as well


def refined(operator: CountingOperator, request: Request, found: Triplets) -> Triplets:
    """`found`, or better triplets."""
    if operator.traits.hidden and not request.is_deflated:
        found = _with_products_checked(operator, request, found)
    is_lazy = not all(isinstance(side, np.ndarray) for side in (found.left, found.right))
    if is_lazy or request.is_settled_by(found) or found.outcome is not Outcome.CONVERGED:
        return found

    tall, k = operator.tall, len(found.values)
    if tall.traits.streamed:
        _require_repeatable(tall, found, request)
    tolerance = replace(request.tolerance, margin=0.3)
    factorization = GolubKahan(tall.precise, request.rng)
    polish = Request(k, request.which, tolerance, request.rng, block_size=k)
    plan = make_plan(tall, factorization, polish, tall.monitor)
    allowed = _MOST_RESTARTS
    if request.max_restarts is not None:
        allowed = min(allowed, request.max_restarts - operator.monitor.restarts)
    usual = max(tolerance.nominal, tolerance.default) * found.norm
    is_far_off = found.residuals.max() > _FAR_OFF * usual
    plan = replace(plan, max_restarts=allowed, guarantee=request.guarantee and bool(is_far_off))

    factorization.norm = 0.0 if is_far_off and request.which == "largest" else found.norm
    factorization.seed(found.flipped_if(tall.flipped).right)
    log.debug("refining triplets whose residuals reach %.1e", found.residuals.max())
    iteration = Iteration(factorization, polish.target(), plan)
    finish(iteration, operator.monitor)
    method = "ritz" if found.method == "gram" else found.method
    polished = rounded(tall, ritz_triplets(tall.precise, factorization, iteration, method))
    polished = replace(polished, noise=found.noise, cutoff=None if is_far_off else found.cutoff)
    is_better = polished.residuals.max() < found.residuals.max()
    is_finished = polished.outcome in (Outcome.CONVERGED, Outcome.STOPPED)
    return polished if is_better and is_finished else found


def _require_repeatable(tall: CountingOperator, found: Triplets, request: Request) -> None:
    """Raise if what keeps the residuals up is data that changes from one read to the next."""
    vector = found.take(slice(1)).flipped_if(tall.flipped).right
    change = frobenius(tall.forward(vector) - tall.forward(vector))
    if change > max(request.bound(found), request.tolerance.working_precision * found.norm):
        raise changed(change / found.norm)


def _with_products_checked(
    operator: CountingOperator, request: Request, found: Triplets
) -> Triplets:
    """Raise if the adjoint is wrong where it matters, or else note the noise in the products."""
    bound = max(request.bound(found), request.tolerance.attainable * found.norm)
    if request.method == "lanczos" and not request.is_met_by(found):
        return found  # it has had its steps
    left, right = np.asarray(found.left), np.asarray(found.right)
    if request.is_met_by(found) and dot_test.passes_dot_test(
        operator, left, found.values, right, bound + 3 * found.residuals
    ):
        return found
    return replace(found, noise=dot_test.noise_at(operator, left, right, found.norm, bound))
