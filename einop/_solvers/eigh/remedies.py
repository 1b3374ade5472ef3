"""A solve in any units: the usual routes, and then remedies for values that they left swamped."""

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from einop._direct.assembly import has_entries
from einop._krylov.gram_schmidt import orthonormal
from einop._krylov.iteration import Outcome
from einop._krylov.start import estimate_norm
from einop._run import costs
from einop._run.counting import HermitianOperator, common_dtype
from einop._run.solving import Declined
from einop._run.swamping import (
    REMEDIABLE,
    Deflated,
    Doubt,
    after,
    doubt_of,
    least_errors,
    with_entries,
)
from einop._run.units import shares_seen, weighted
from einop._solvers.eigh import choice
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._solvers.eigh.routes import exact, shift_invert
from einop._support.arrays import Array, unit_rows


def solve(operator: HermitianOperator, request: Request) -> Eigenpairs:
    """Verified eigenpairs, each as accurate as if all rows and columns were like its own."""
    first = found = _first_attempt(operator, request)
    is_by_jacobi = found.method == "exact" and costs.is_cheap_by_jacobi(operator.shape)
    if is_by_jacobi or found.outcome not in REMEDIABLE:
        return found
    errors = _errors(operator, request, found)
    doubt = _doubt(operator, request, found, errors)
    if request.mass and request.mass.is_graded and not request.is_settled_by(found):
        doubt = Doubt(
            errors, np.full(request.k, True), found.norm / request.mass_norm, 1, True, False
        )
    for remedy in (_densely_if_small, _more_tightly, _in_stages, _by_inverse, _densely):
        if not doubt or operator.monitor.stopped:
            break
        tolerance = doubt.tightened(request.tolerance, operator.precise.dtype)
        finer = replace(request, tolerance=tolerance, start=None)
        with suppress(Declined):
            better = remedy(operator.precise, finer, found, doubt)
            if request.is_met_by(better, is_final=True):
                found, errors = better, _errors(operator, finer, better)
                is_final = remedy in (_densely, _densely_if_small)
                doubt = None if is_final else _doubt(operator, request, found, errors)
    if found is not first:
        found = _remeasured(operator, request, found, errors)
    return replace(found, outcome=Outcome.SWAMPED) if doubt and doubt.is_wrong else found


def _first_attempt(operator: HermitianOperator, request: Request) -> Eigenpairs:
    """Squaring a pencil whose masses are far apart leaves no digit, so that wants the entries."""
    mass = request.mass
    is_squared = request.near is not None and not (request.inverse or has_entries(operator.backend))
    if not (is_squared and mass and mass.is_graded):
        return choice.solve(operator, request)
    try:
        mass.form()
        found = _from_entries(operator, request, solve)
    except Declined as reason:
        if not mass.is_massless.any():
            return choice.solve(operator, request)
        raise ValueError(
            f"with unknowns that have no mass, near= needs a factorisation, and {reason}; give A "
            "as a matrix, or your own solve as inverse="
        ) from None
    return _remeasured(operator, request, found, found.errors)


def _remeasured(
    operator: HermitianOperator, request: Request, found: Eigenpairs, errors: Array
) -> Eigenpairs:
    vectors = found.vectors * request.mass_norm**0.5
    return verified(operator, request, vectors, found.norm, found.method, found.outcome, errors)


def _errors(operator: HermitianOperator, request: Request, found: Eigenpairs) -> Array:
    if found.is_scale_invariant:
        return found.errors
    margin = 0.0 if found.method == "exact" else request.bounds(found).min() / request.mass_norm
    return least_errors(operator, found.errors, found.norm / request.mass_norm, margin)


def _doubt(
    operator: HermitianOperator, request: Request, found: Eigenpairs, errors: Array
) -> Doubt | None:
    def measured() -> tuple[Array, float]:
        if request.mass is None:
            return shares_seen(operator, found.vectors, found.vectors), found.norm
        # In the units that give the mass a unit diagonal, the pencil is much like one operator.
        scales = request.mass.scales
        scaled = weighted(operator.precise, *[scales / scales.max()] * 2)
        norm = estimate_norm(scaled, request.rng, steps=1) * scales.max() ** 2 / request.mass_norm
        return shares_seen(scaled, found.vectors / scales, found.vectors / scales), norm

    return doubt_of(operator, abs(found.values), errors, request.tolerance, measured)


def _densely_if_small(
    operator: HermitianOperator, request: Request, found: Eigenpairs, doubt: Doubt
) -> Eigenpairs:
    if not doubt.is_cheap_densely(operator):
        raise Declined("the matrix is not small")
    return _densely(operator, request, found, doubt._replace(is_wrong=True))


def _more_tightly(
    operator: HermitianOperator, request: Request, found: Eigenpairs, doubt: Doubt
) -> Eigenpairs:
    if found.outcome is not Outcome.CONVERGED or not (request.inverse or doubt.is_within_reach):
        raise Declined("rounding allows no smaller residual")
    return choice.solve(operator, replace(request, norm_seen=doubt.norm_seen * request.mass_norm))


def _in_stages(
    operator: HermitianOperator, request: Request, found: Eigenpairs, doubt: Doubt
) -> Eigenpairs:
    """The values that come before the swamped ones are projected out, and so is their rounding."""
    sure = int(np.argmax(doubt.is_swamped))
    are_heavy = abs(found.values[:sure]) > abs(found.values[sure])
    if request.mass or request.near is not None or not (doubt.is_wrong and are_heavy.any()):
        raise Declined("no larger value comes first")
    # A product gives even the least entries of a vector their own digits.
    first = operator.forward(found.vectors[:sure].astype(operator.dtype))
    first = orthonormal(unit_rows(first), request.rng)
    backend = Deflated(operator.backend, first, first)
    rest = HermitianOperator(backend, operator.monitor)
    away = {"largest": -2, "smallest": 2, "magnitude": 0}[request.which]
    backend.value = away * estimate_norm(rest, request.rng)
    usual = replace(request.tolerance, tol=None)
    others = replace(request, k=request.k - sure, tolerance=usual)
    more = solve(rest, others)
    errors = [doubt.errors[:sure], _errors(rest, others, more)]
    vectors = after(first, more.vectors, request.rng)
    known = np.concatenate(errors), np.concatenate([found.values[:sure], more.values])
    return verified(operator, request, vectors, found.norm, found.method, more.outcome, *known)


def _by_inverse(
    operator: HermitianOperator, request: Request, found: Eigenpairs, doubt: Doubt
) -> Eigenpairs:
    if not doubt.is_wrong:
        raise Declined("a factorisation would add little")
    if request.mass:
        request.mass.form()
    request = replace(request, inverse=None, norm_seen=doubt.norm_seen * request.mass_norm)
    return _from_entries(operator, request, shift_invert.beside_heavy_lines)


def _densely(
    operator: HermitianOperator, request: Request, found: Eigenpairs, doubt: Doubt
) -> Eigenpairs:
    if not (doubt.is_wrong and operator.shape[0] <= costs.LARGEST_BASIS and exact.fits(operator)):
        raise Declined("Jacobi's method would take too long")
    return _from_entries(operator, request, functools.partial(exact.run, needs_digits=True))


def _from_entries(
    operator: HermitianOperator,
    request: Request,
    route: Callable[[HermitianOperator, Request], Eigenpairs],
) -> Eigenpairs:
    matrix = HermitianOperator(with_entries(operator), operator.monitor).precise
    dtype = (
        common_dtype([request.mass.operator.backend], matrix.dtype)
        if request.mass
        else matrix.dtype
    )
    tolerance = replace(request.tolerance, tol=None, dtype=dtype, noise=0.0)
    found = route(matrix, request := replace(request, tolerance=tolerance))
    return replace(found, errors=_errors(matrix, request, found), is_scale_invariant=True)
