"""Solves in which the values decide how many triplets are wanted: `error=` and `threshold=`.

Most routes follow the request's cutoff as the values come in, so that one run is enough. Where a
route does not, k grows from one run to the next, and each starts from the triplets of the last.
"""

import math
from dataclasses import replace

import numpy as np

from einop._backends.base import unit_blocks
from einop._direct.graded import zero_share
from einop._krylov.cutoffs import NO_CAP, Energy, Threshold
from einop._krylov.iteration import Outcome
from einop._run.counting import CountingOperator, finite
from einop._run.options import Start
from einop._run.swamping import SWAMPED_SHARE
from einop._run.triplets import Triplets
from einop._run.units import is_graded, sensitivities, shares_seen
from einop._solvers.svd.remedies import solve
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes import exact, gram, inverse
from einop._support.arrays import Array, epsilon, frobenius
from einop._support.threads import with_all_of_blas
from einop._support.wording import argument


def solve_to_threshold(
    operator: CountingOperator,
    request: Request,
    threshold: float,
    rounding: float | None = None,
    cap: int = NO_CAP,
) -> Triplets:
    """Every triplet whose value reaches `threshold`, up to the `cap`.

    `rounding` is the share of the norm that a zero can be, if the operator's dtype does not tell.
    """
    tolerance, rounding = request.tolerance, rounding or zero_share(operator.shape, operator.dtype)
    zero = max(min(tolerance.attainable, max(8 * epsilon(tolerance.dtype), 1e-12)), rounding)
    strict = Threshold(threshold, request.which, tolerance.attainable, cap=cap)
    # The routes look further, by what their values may be off, and the measured residuals decide.
    slack = max(4 * tolerance.attainable, 2 * tolerance.nominal, 1e-10)
    wider = replace(strict, slack=slack, rounding=4 * zero)
    if not _may_take_all_for_zero(operator, request):
        request = replace(
            request, cutoff=replace(wider, most_slack=0.5) if tolerance.tol else wider
        )
    while True:
        found = solve(operator, request)
        if threshold and threshold < rounding * found.norm and not is_graded(operator):
            raise below_rounding(threshold, rounding * found.norm)
        is_zero = are_zero(operator, found, rounding, zero)
        errors = found.value_errors * ~is_zero
        count, reached = len(errors), strict.reached_by(found.values * ~is_zero, found.norm, errors)
        is_whole = reached < count or count >= min(cap, *operator.shape) or found.cutoff is not None
        if found.outcome is not Outcome.CONVERGED:
            return found.take(slice(reached))
        is_hidden = 0 < threshold < rounding * found.norm and found.errors is None
        if is_whole and not is_hidden:
            return found.take(slice(reached))
        if is_hidden and request.cutoff is None:
            raise below_rounding(threshold, rounding * found.norm)
        # A route that stopped at the cutoff once would stop there again.
        request = replace(request, cutoff=None) if count < request.k or is_hidden else request
        request = _grown(operator, request, 2 * count, found, cap)


def below_rounding(threshold: float, least: float) -> ValueError:
    return ValueError(
        f"{argument('threshold')}={threshold:g} is below {least:.1e}, up to which rounding "
        "cannot tell a singular value from zero; raise it, or give 0 for the values that are zero"
    )


def _may_take_all_for_zero(operator: CountingOperator, request: Request) -> bool:
    """Beside a heavy line, an iteration that followed the cutoff would find no end of zeros."""
    is_iterated = request.which == "smallest" and inverse.objection(operator, request)
    return bool(is_iterated and is_graded(operator))


def are_zero(operator: CountingOperator, found: Triplets, rounding: float, most: float) -> Array:
    """Which values are zero to rounding, or up to the `most` share of the norm, to their errors."""
    is_zero = found.values <= np.minimum(most * found.norm, 10 * found.value_errors)
    is_small = found.values <= rounding * found.norm
    if (is_small & ~is_zero).any() and found.errors is not None:
        # Entries are rounded each by a share of itself, so a heavy line leaves the light ones be.
        shares = shares_seen(operator, found.left, found.right)
        seen = np.maximum(shares * found.norm, sensitivities(operator, found.left, found.right))
        is_small &= (shares >= SWAMPED_SHARE) | (found.values <= rounding * seen)
    return is_zero | is_small


def solve_to_error(
    operator: CountingOperator, request: Request, error: float, cap: int
) -> Triplets:
    """The fewest triplets that meet a relative Frobenius error, up to the `cap`."""
    space, total = min(operator.shape), _frobenius_norm(operator, request)
    error = max(error, request.tolerance.working_precision)
    # Subtracting squares cancels digits, which matters only if the choice of k hangs on them.
    doubt = 20 * epsilon(operator.dtype)
    if total:  # for an error too small for that, the first run gets as near as the squares allow
        request = replace(request, cutoff=Energy(total, 1 - max(error**2, 4 * doubt) + doubt, cap))
    if request.tolerance.tol is None and error < request.tolerance.nominal:
        request = replace(request, tolerance=replace(request.tolerance, tol=error))
    while True:
        found = solve(operator, request)
        count, shares = len(found.values), (found.values / (total or 1)) ** 2
        left_out = np.append(np.cumsum(shares[::-1])[-2::-1], [0.0])
        tail = max(0.0, 1 - float(shares.sum())) if count < space and total else 0.0
        is_close = np.abs(left_out + tail - error**2).min() <= doubt
        if count < space and total and is_close and error**2 <= 100 * doubt:
            tail = (_norm_outside(operator, found) / total) ** 2
        left_out += tail
        if tail <= error**2:
            return found.take(slice(min(int(np.argmax(left_out <= error**2)) + 1, cap)))
        if found.outcome is not Outcome.CONVERGED or count >= cap:
            return found.take(slice(cap))
        # No value still to come is larger than the last, which bounds how many are missing.
        missing = min((tail - error**2) / max(shares[-1], epsilon(float) ** 2), space)
        wanted = count + max(count, math.ceil(1.5 * missing))
        request = _grown(operator, replace(request, cutoff=None), wanted, found, cap)


def _grown(
    operator: CountingOperator, request: Request, k: int, found: Triplets, cap: int
) -> Request:
    """The request for at least k triplets, which begins where `found` ended if that helps."""
    space = min(operator.shape)
    if request.basis_size is not None and request.basis_size < space:
        room = request.basis_size - (request.block_size or 1)
        if room <= request.k:
            raise ValueError(
                f"more than {request.k} triplets are wanted, which is all that "
                f"basis_size={request.basis_size} has room for; raise it, or leave it out"
            )
        k = min(k, request.k + math.ceil((room - request.k) / 2))
    grown = replace(request, k=min(max(k, request.k + 1), space, cap))
    grown.require_room(operator, grown.k)
    # A start would tie "auto" to the iteration, so only a run of the iteration hands one on.
    if found.method in ("ritz", "davidson") and exact.objection(operator, grown):
        return replace(grown, start=Start.from_sides(found.left, found.right))
    return grown


def _frobenius_norm(operator: CountingOperator, request: Request) -> float:
    with np.errstate(all="ignore"):
        # The read that forms a stream's Gram matrix gives the norm too.
        if operator.traits.streamed and not gram.objection(operator, request):
            squares = operator.tall.gram.diagonal().real
            if 1e-250 < squares.max() < 1e250:
                return math.sqrt(squares.sum())
        total = with_all_of_blas(operator.backend.frobenius_norm)
    finite(np.array(total))
    operator.monitor.passes += operator.backend.reads(1)
    operator.monitor.products += min(operator.shape) if operator.traits.hidden else 0
    return total


def _norm_outside(operator: CountingOperator, triplets: Triplets) -> float:
    """The Frobenius norm of what `triplets` leave out, measured directly."""
    tall = operator.tall.precise
    right: Array = triplets.flipped_if(tall.flipped).right.astype(tall.dtype)
    outside = (block - (block @ right.conj().T) @ right for block in unit_blocks(tall.backend))
    return math.hypot(*(frobenius(tall.forward(block)) for block in outside))
