"""What follows every route: a check of a user's products, and any digits that are lacking."""

from dataclasses import replace

from einop._backends.streams.passes import changed
from einop._krylov.golub_kahan import GolubKahan
from einop._krylov.iteration import Outcome
from einop._run import dot_test
from einop._run.counting import CountingOperator
from einop._run.driving import polish
from einop._run.monitor import log
from einop._run.triplets import Triplets, rounded
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes.two_sided import ritz_triplets
from einop._support.arrays import frobenius

_FAR_OFF = 10  # times the tolerance: such errors may have put the values out of order as well


def refined(operator: CountingOperator, request: Request, found: Triplets) -> Triplets:
    """`found`, or better triplets."""
    if operator.traits.hidden and not request.is_deflated:
        found = _with_products_checked(operator, request, found)
    if found.is_lazy or request.is_settled_by(found) or found.outcome is not Outcome.CONVERGED:
        return found

    tall, tolerance = operator.tall, request.tolerance
    if tall.traits.streamed:
        _require_repeatable(tall, found, request)
    usual = max(tolerance.nominal, tolerance.default) * found.norm
    is_far_off = bool(found.residuals.max() > _FAR_OFF * usual)
    factorization = GolubKahan(tall.precise, request.rng)
    factorization.norm = 0.0 if is_far_off and request.which == "largest" else found.norm
    log.debug("refining triplets whose residuals reach %.1e", found.residuals.max())
    right, guarantee = found.flipped_if(tall.flipped).right, request.guarantee and is_far_off
    iteration = polish(tall, factorization, request.target(), request, right, guarantee)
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
    if request.is_met_by(found):
        if dot_test.has_adjoint_residuals(operator, found, request):
            return found
    elif request.method == "lanczos":
        return found  # it has had its steps
    return replace(found, noise=dot_test.noise_at(operator, found, request))
