"""The route through Lanczos on A itself, for the ends of the spectrum.

It needs only products. Where the wanted values lie so close together that the steps to come would
cost more than a factorisation, it hands over, and its values tell that where to shift.
"""

from dataclasses import replace

from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.start import estimate_norm
from einop._run.counting import HermitianOperator
from einop._run.driving import finish
from einop._run.monitor import log
from einop._run.planning import make_plan
from einop._run.solving import beside_own_threads
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._solvers.eigh.routes import shift_invert
from einop._solvers.eigh.running import begin, pencil_product, race, ritz_vectors
from einop._solvers.eigh.target import SignedTarget
from einop._support.arrays import double

NAME = "Lanczos on A"

_MOST_REFINING_RESTARTS = 100


def objection(operator: HermitianOperator, request: Request) -> str | None:
    return None if request.near is None else "the wanted values lie within the spectrum"


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    # The lean towards positive values and the margin add up, so each gets a part of the tolerance.
    tolerance = request.tolerance.shared_by(4 if request.which == "magnitude" else 1)
    norm = estimate_norm(operator, request.rng) if request.mass else 0.0
    over_mass = norm / request.mass_norm if request.mass else None
    target = SignedTarget(request.k, request.which, tolerance, norm_over_mass=over_mass)
    with beside_own_threads(operator):
        iteration = begin(operator, operator, request, pencil_product(operator, request), target)
        if found := race(operator, request, iteration, shift_invert.rivals(operator, request)):
            return found
    vectors, norm = ritz_vectors(iteration), norm or iteration.check.norm
    iteration.factorization.release()
    found = verified(operator, request, vectors, norm, "lanczos", iteration.outcome)
    if found.outcome is not Outcome.CONVERGED:
        return found
    return found if request.is_met_by(found) else _refined(operator, request, found, iteration)


def _refined(
    operator: HermitianOperator, request: Request, found: Eigenpairs, first: Iteration
) -> Eigenpairs:
    """What rounding left in the vectors lies in the bulk, so a few block steps remove it."""
    log.debug("refining eigenpairs whose residuals reach %.1e", found.residuals.max())
    product = pencil_product(operator, request) if request.mass else operator.in_double
    lanczos = Lanczos(
        product, operator.shape[0], double(operator.dtype), request.rng, request.inner
    )
    lanczos.norm = first.factorization.norm
    options = replace(request, which="largest", block_size=request.k)
    plan = make_plan(operator, lanczos, options, operator.monitor)
    plan = replace(plan, max_restarts=_MOST_REFINING_RESTARTS, guarantee=False)
    target = replace(first.target, tolerance=replace(request.tolerance, margin=0.3))
    lanczos.seed(found.vectors)
    iteration = Iteration(lanczos, target, plan)
    finish(iteration, operator.monitor)
    better = verified(operator, request, ritz_vectors(iteration), found.norm, found.method)
    return min(found, better, key=lambda own: (own.residuals / request.bounds(own)).max())
