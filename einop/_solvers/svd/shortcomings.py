"""Whether the triplets of a solve count as converged, and what the user is told if not."""

import math
from dataclasses import replace

import numpy as np

from einop._krylov.iteration import Outcome
from einop._run import swamping
from einop._run.solving import ConvergenceWarning
from einop._solvers.svd.request import Request
from einop._solvers.svd.triplets import Triplets
from einop._support.arrays import epsilon
from einop._support.wording import advice, argument, setting


def verdict(found: Triplets, request: Request, restarts: int) -> tuple[bool, UserWarning | None]:
    """Whether `found` meets the tolerance; and a warning if not, or only in single precision."""
    if request.accepts(found):
        return True, None
    in_single = replace(request, tolerance=replace(request.tolerance, dtype=np.dtype(np.float32)))
    if found.noise.is_single_precision and not request.tolerance.tol and in_single.accepts(found):
        return True, UserWarning(
            f"a part of this {request.tolerance.dtype} operator computes in single precision, so "
            f"svd solved it to that, with residuals up to {found.residuals.max():.0e}. Compute "
            "in double for more digits, or give the operator a single-precision dtype"
        )
    is_stopped = found.outcome is Outcome.STOPPED
    return False, None if is_stopped else _shortcoming(found, request, restarts)


def _shortcoming(triplets: Triplets, request: Request, restarts: int) -> ConvergenceWarning:
    worst, bound = triplets.residuals.max(initial=0), request.bound(triplets)
    state = f"the largest residual is {worst:.1e}, above the tolerance of {bound:.1e}"
    if worst <= bound:
        state = "the residuals are small, but the search for missed values is unfinished"
    digits = None
    if triplets.outcome is Outcome.SWAMPED:
        state, remedy = f"the largest residual is {worst:.1e}", swamping.CAUSE
    elif triplets.outcome is Outcome.TOO_SLOW:
        lacks_inverse = request.which == "smallest" and not request.inverse
        helps = "a solve as inverse=, " if lacks_inverse else ""
        helps = advice(
            f"{helps}a looser tol, or a larger basis_size and max_restarts", "a looser --tol"
        )
        remedy = (
            "the iteration was so slow that it could not finish, since the gaps between the wanted "
            f"values are tiny relative to the norm. Give {helps}"
        )
    elif triplets.noise.level > 30 * epsilon(request.tolerance.dtype):
        digits = math.floor(-math.log10(max(triplets.noise.level, worst / (triplets.norm or 1))))
        source = "the solves of inverse=" if request.inverse else "the operator's products"
        remedy = (
            f"{source} are only good to about {digits} digits, so pass "
            f"{argument('tol')}=1e-{max(digits - 1, 1):02} or more, or make them more accurate"
        )
    elif request.method == "lanczos":
        remedy = f"{advice('raise basis_size, or ')}use {setting('method', 'ritz')}"
    elif triplets.outcome is Outcome.OUT_OF_RESTARTS:
        remedy = advice(
            "raise max_restarts or basis_size, or pass this result as start= to go on",
            "raise --tol, or give --checkpoint and run it again to go on",
        )
    else:
        remedy = f"rounding error allows no smaller residual; raise {argument('tol')}"
    warning = ConvergenceWarning(f"svd did not converge in {restarts} restarts: {state}; {remedy}")
    warning._digits, warning._is_too_slow = digits, triplets.outcome is Outcome.TOO_SLOW
    return warning
