"""Every eigenpair past a threshold.

Most routes follow the request's cutoff as the values come in. Where one does not, k grows from one
run to the next.
"""

from collections.abc import Callable
from dataclasses import replace

from einop._krylov.cutoffs import FIRST_COUNT, Threshold
from einop._krylov.iteration import Outcome
from einop._run.counting import HermitianOperator
from einop._run.options import Start
from einop._run.units import is_graded
from einop._solvers.eigh.request import Eigenpairs, Request
from einop._support.arrays import epsilon


def past_threshold(
    solve: Callable[[HermitianOperator, Request], Eigenpairs],
    operator: HermitianOperator,
    request: Request,
    threshold: float,
) -> Eigenpairs:
    """Those that reach it within their own errors, but no more than the request's k."""
    finite = (~request.mass.is_massless).sum() if request.mass else operator.shape[0]
    tolerance, cap = request.tolerance, min(request.k, int(finite))
    strict = wider = Threshold(threshold, request.which, slack=0, cap=cap, is_signed=True)
    # Beside a heavy line, every light value would be within rounding of the threshold.
    if not (request.inner.is_graded or is_graded(operator)):
        zero = max(4 * epsilon(tolerance.dtype), tolerance.noise)
        strict = replace(strict, slack=tolerance.attainable, rounding=zero)
        slack = max(4 * tolerance.attainable, 2 * tolerance.nominal)
        wider = replace(strict, slack=slack, rounding=4 * max(zero, tolerance.attainable))
        request = replace(
            request, cutoff=replace(wider, most_slack=0.5) if tolerance.tol else wider
        )
    request = replace(request, k=min(FIRST_COUNT, cap))
    while True:
        request.require_room(operator, request.k)
        found = solve(operator, request)
        count, norm = len(found.values), found.norm / request.mass_norm
        reached = strict.reached_by(found.values, norm, found.value_errors)
        if (
            reached < count
            or count >= cap
            or found.cutoff
            or found.outcome is not Outcome.CONVERGED
        ):
            return found.take(slice(reached))
        if count < request.k:  # a route that stopped at the cutoff once would stop there again
            request = replace(request, k=count + 1, cutoff=None)
        else:
            start = Start(None, found.right) if found.method == "davidson" else None
            request = replace(request, k=min(2 * count, cap), start=start)
