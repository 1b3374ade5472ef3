"""A solve in any units: the usual routes, and then remedies for values that they left swamped."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from einop._backends.composites.nesting import is_factored
from einop._krylov.gram_schmidt import orthonormal
from einop._krylov.iteration import Outcome
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.solving import Declined
from einop._run.swamping import (
    REMEDIABLE,
    Deflated,
    Doubt,
    after,
    doubt_of,
    in_double,
    least_errors,
    with_entries,
)
from einop._run.units import shares_seen
from einop._solvers.svd import choice
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes import exact
from einop._solvers.svd.triplets import Triplets, verified
from einop._support.arrays import Array, unit_rows


def solve(operator: CountingOperator, request: Request) -> Triplets:
    """Verified triplets, each as accurate as if all rows and columns were like its own."""
    first = found = choice.solve(operator, request)
    is_lazy = not all(isinstance(side, np.ndarray) for side in (found.left, found.right))
    is_by_jacobi = found.method == "exact" and exact.gives_digits(operator, request)
    if is_lazy or is_by_jacobi or found.outcome not in REMEDIABLE:
        return found
    with np.errstate(all="ignore"):
        errors = _errors(operator, request, found)
        doubt = _doubt(operator, request, found, errors)
        for remedy in (_densely_if_small, _more_tightly, _by_inverse, _in_stages, _densely):
            if not doubt or operator.monitor.stopped:
                break
            tolerance = doubt.tightened(request.tolerance, operator.precise.dtype)
            finer = replace(request, tolerance=tolerance, start=None, checkpoint=None)
            with suppress(Declined):
                better = remedy(in_double(operator), finer, found, doubt)
                if request.accepts(better):
                    found, errors = better, _errors(operator, finer, better)
                    is_final = remedy in (_densely, _densely_if_small)
                    doubt = None if is_final else _doubt(operator, request, found, errors)
        if found is not first:
            found = verified(operator, replace(found, errors=errors))
    return replace(found, outcome=Outcome.SWAMPED) if doubt and doubt.is_wrong else found


def _errors(operator: CountingOperator, request: Request, found: Triplets) -> Array:
    has_no_margin = found.method in ("exact", "gram", "inverse") or len(found.values) == min(
        operator.shape
    )
    errors = least_errors(
        operator, found.residuals, found.norm, 0 if has_no_margin else request.bound(found)
    )
    return errors if found.errors is None else np.minimum(errors, found.errors)


def _doubt(
    operator: CountingOperator, request: Request, found: Triplets, errors: Array
) -> Doubt | None:
    def measured() -> tuple[Array, float]:
        return shares_seen(operator, found.left, found.right), found.norm

    return doubt_of(operator, found.values, errors, request.tolerance, measured)


def _densely_if_small(
    operator: CountingOperator, request: Request, found: Triplets, doubt: Doubt
) -> Triplets:
    if not doubt.is_cheap_densely(operator) or request.method != "auto":
        raise Declined("the matrix is not small, or another method was asked for")
    return _densely(operator, request, found, doubt._replace(is_wrong=True))


def _more_tightly(
    operator: CountingOperator, request: Request, found: Triplets, doubt: Doubt
) -> Triplets:
    if found.outcome is not Outcome.CONVERGED or not (request.inverse or doubt.is_within_reach):
        raise Declined("rounding allows no smaller residual")
    return choice.solve(operator, replace(request, norm_seen=doubt.norm_seen))


def _by_inverse(
    operator: CountingOperator, request: Request, found: Triplets, doubt: Doubt
) -> Triplets:
    has_run = found.method == "inverse" and not (request.inverse or is_factored(operator.backend))
    if request.which == "largest" or has_run or not doubt.is_wrong:
        raise Declined("the inverse would add nothing")
    return _from_entries(operator, request, "auto")


def _in_stages(
    operator: CountingOperator, request: Request, found: Triplets, doubt: Doubt
) -> Triplets:
    """The values that come before the swamped ones are projected out, and so is their rounding."""
    sure = int(np.argmax(doubt.is_swamped))
    if request.which == "smallest" or not (sure and doubt.is_wrong):
        raise Declined("no larger value comes first")
    # A product gives even the least entries of a vector their own digits.
    right = unit_rows(operator.adjoint(found.left[:sure].astype(operator.dtype)))
    left, right = (
        orthonormal(side, request.rng) for side in (unit_rows(operator.forward(right)), right)
    )
    rest = CountingOperator(Deflated(operator.backend, left, right), operator.monitor)
    usual = replace(request.tolerance, tol=None)
    request = replace(
        request, k=len(found.values) - sure, tolerance=usual, cutoff=None, is_deflated=True
    )
    more = solve(rest, request)
    both = replace(
        found,
        left=after(left, more.left, request.rng),
        values=np.concatenate([found.values[:sure], more.values]),
        right=after(right, more.right, request.rng),
        outcome=more.outcome,
        cutoff=None,
        errors=np.concatenate([doubt.errors[:sure], _errors(rest, request, more)]),
    )
    return verified(operator, both)


def _densely(
    operator: CountingOperator, request: Request, found: Triplets, doubt: Doubt
) -> Triplets:
    if not (doubt.is_wrong and min(operator.shape) <= costs.LARGEST_BASIS and exact.fits(operator)):
        raise Declined("Jacobi's method would take too long")
    return _from_entries(operator, request, "exact")


def _from_entries(operator: CountingOperator, request: Request, method: str) -> Triplets:
    matrix = in_double(CountingOperator(with_entries(operator), operator.monitor))
    tolerance = replace(request.tolerance, tol=None, dtype=matrix.dtype, noise=0.0)
    plain = Request(request.k, request.which, tolerance, request.rng, method, cutoff=request.cutoff)
    found = choice.solve(matrix, replace(plain, guarantee=request.guarantee))
    return replace(found, errors=_errors(matrix, plain, found))
