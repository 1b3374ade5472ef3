"""Which route a solve takes. Every shortcut is verified, and the plain iteration backs it up."""

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress

from einop._krylov.iteration import StopReason
from einop._routes import direct, iterative
from einop._routes.inverse import inverse_pays, through_inverse
from einop._routes.kronecker import from_factors
from einop._routes.monitor import CountingOperator, OutOfRange
from einop._routes.request import Request
from einop._routes.triplets import Triplets

Route = Callable[[CountingOperator, Request], Triplets | None]


def solve(operator: CountingOperator, request: Request) -> Triplets:
    """The verified triplets, as accurate as they could be made."""
    if request.method in ("auto", "ritz") and iterative.stays_lazy(operator, request.k):
        return _without_long_side(operator, request)
    for shortcut in _shortcuts(operator, request):
        try:
            triplets = shortcut(operator, request)
        except OutOfRange:
            break  # the one route that could follow squares as well
        if triplets is None:
            continue
        if request.is_met_by(triplets) or triplets.stop_reason is not StopReason.CONVERGED:
            return triplets
        if shortcut in (direct.gram, iterative.one_sided, direct.exact):
            return _polished(operator, request, triplets)
    return _polished(operator, request, iterative.two_sided(operator, request))


def _shortcuts(operator: CountingOperator, request: Request) -> Iterator[Route]:
    cost, method = operator.cost, request.method
    if method == "exact":
        yield direct.exact
    elif method == "inverse" or request.inverse:
        yield through_inverse
    elif _has_free_choice(operator, request):
        if operator.backend.kronecker_factors():
            yield functools.partial(from_factors, solve=solve)
        if direct.exact_pays(operator, request.k):
            yield direct.exact
        if request.which == "smallest" and inverse_pays(operator):
            yield through_inverse
        if direct.gram_pays(operator, request):
            yield direct.gram
    may_square = method == "auto" or (method == "ritz" and cost.streamed)
    if may_square and request.which == "largest" and iterative.squaring_pays(operator):
        yield iterative.one_sided


def _has_free_choice(operator: CountingOperator, request: Request) -> bool:
    """Whether `"auto"` came without any option that only the iteration can honour."""
    options = (
        request.basis_size,
        request.block_size,
        request.max_restarts,
        request.start,
        request.checkpoint,
        operator.monitor.callback,
    )
    return request.method == "auto" and all(option is None for option in options)


def _polished(operator: CountingOperator, request: Request, triplets: Triplets) -> Triplets:
    tolerance = request.tolerance
    is_final = request.is_met_by(triplets) or triplets.stop_reason is not StopReason.CONVERGED
    attainable = min(tolerance.working_precision, 1e-5) * triplets.norm
    if is_final or request.method == "lanczos" or triplets.residuals.max() <= attainable:
        return triplets
    return iterative.refined(operator, request, triplets)


def _without_long_side(operator: CountingOperator, request: Request) -> Triplets:
    with suppress(OutOfRange):
        if _has_free_choice(operator, request) and direct.gram_pays(operator, request):
            triplets = direct.gram(operator, request)
            if request.is_met_by(triplets):
                return triplets
    try:
        return iterative.one_sided(operator, request)
    except OutOfRange:
        raise ValueError(
            "the long side is too large to gather, so the solve must work with AᴴA, and there "
            "the wanted values are lost: the data has NaN, infinite or extremely scaled entries, "
            "or some of these values are zero to rounding. Clean or rescale the data, lower k, "
            "or raise EINOP_BUDGET_MIB"
        ) from None
