"""What the remedies of `_run.remedies` are for eigenpairs."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from einop._direct.assembly import has_entries
from einop._krylov.gram_schmidt import orthonormal
from einop._krylov.start import estimate_norm
from einop._run.counting import HermitianOperator, common_dtype
from einop._run.remedies import Remedies
from einop._run.swamping import Deflated, Doubt, after, doubt_of, least_errors, with_entries
from einop._run.units import shares_seen, weighted
from einop._solvers.eigh import choice
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._solvers.eigh.routes import exact, shift_invert
from einop._support.arrays import Array, unit_rows
from einop._support.declined import Declined


def solve(operator: HermitianOperator, request: Request) -> Eigenpairs:
    """Verified eigenpairs, each as accurate as if all rows and columns were like its own."""
    return _Remedies(operator, request, _first_attempt(operator, request)).remedied()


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


class _Remedies(Remedies[HermitianOperator, Request, Eigenpairs]):
    by_routes = staticmethod(choice.solve)

    def errors_of(self, operator: HermitianOperator, request: Request, found: Eigenpairs) -> Array:
        return _errors(operator, request, found)

    def first_doubt(self) -> Doubt | None:
        doubt, request = self.doubt(), self.request
        if not request.inner.is_graded or request.is_settled_by(self.found):
            return doubt
        norm = self.found.norm / request.mass_norm
        return Doubt(self.errors, np.full(len(self.errors), True), norm, 1, True, False)

    def doubt(self) -> Doubt | None:
        operator, request, found = self.operator, self.request, self.found

        def measured() -> tuple[Array, float]:
            if request.mass is None:
                return shares_seen(operator, found.right, found.right), found.norm
            # In the units that give the mass a unit diagonal, the pencil is much like one operator.
            scales = request.mass.scales
            scaled = weighted(operator.precise, *[scales / scales.max()] * 2)
            norm = estimate_norm(scaled, request.rng, steps=1) * scales.max() ** 2
            return shares_seen(scaled, *[found.right / scales] * 2), norm / request.mass_norm

        return doubt_of(operator, abs(found.values), self.errors, request.tolerance, measured)

    def remeasured(self) -> Eigenpairs:
        return _remeasured(self.operator, self.request, self.found, self.errors)

    def after_deflating(
        self, operator: HermitianOperator, whole: Request, rest: Request, sure: int
    ) -> Eigenpairs:
        if whole.mass or whole.near is not None:
            raise Declined("only the ends of a plain spectrum can be projected out")
        found, rng = self.found, whole.rng
        # A product gives even the least entries of a vector their own digits.
        first = orthonormal(
            unit_rows(operator.forward(found.right[:sure].astype(operator.dtype))), rng
        )
        backend = Deflated(operator.backend, first, first)
        outside = HermitianOperator(backend, operator.monitor)
        away = {"largest": -2, "smallest": 2, "magnitude": 0}[whole.which]
        backend.value = away * estimate_norm(outside, rng)
        more = solve(outside, rest)
        errors = np.concatenate([self.errors[:sure], _errors(outside, rest, more)])
        known = errors, np.concatenate([found.values[:sure], more.values])
        vectors = after(first, more.right, rng)
        return verified(operator, whole, vectors, found.norm, found.method, more.outcome, *known)

    def by_inverse(self, operator: HermitianOperator, request: Request, doubt: Doubt) -> Eigenpairs:
        if request.mass:
            request.mass.form()
        request = replace(request, inverse=None, norm_seen=doubt.norm_seen * request.mass_norm)
        return _from_entries(operator, request, shift_invert.beside_heavy_lines)

    def is_by_cholesky(self, request: Request) -> bool:
        is_plain = request.which == "smallest" and not (request.mass or request.inverse)
        is_definite = request.near is None and self.found.values[0] > 0
        return bool(is_plain and is_definite and self.found.method == "inverse")

    def by_jacobi(self, operator: HermitianOperator, request: Request) -> Eigenpairs:
        return _from_entries(operator, request, functools.partial(exact.run, needs_digits=True))


def _remeasured(
    operator: HermitianOperator, request: Request, found: Eigenpairs, errors: Array | None
) -> Eigenpairs:
    vectors = found.right * request.mass_norm**0.5
    return verified(operator, request, vectors, found.norm, found.method, found.outcome, errors)


def _errors(operator: HermitianOperator, request: Request, found: Eigenpairs) -> Array:
    if found.errors is not None:
        return found.errors
    norm, margin = found.norm / request.mass_norm, request.bounds(found).min() / request.mass_norm
    if (largest := abs(found.values).max()) > norm:  # a light mass has set the iteration's scale
        norm, margin = largest, max(margin, request.tolerance.nominal * largest)
    return least_errors(operator, found.value_errors, norm, margin * (found.method != "exact"))


def _from_entries(
    operator: HermitianOperator,
    request: Request,
    route: Callable[[HermitianOperator, Request], Eigenpairs],
) -> Eigenpairs:
    matrix = HermitianOperator(with_entries(operator), operator.monitor).precise
    dtype = common_dtype([request.mass.operator.backend] if request.mass else [], matrix.dtype)
    tolerance = replace(request.tolerance, tol=None, dtype=dtype, noise=0.0)
    found = route(matrix, request := replace(request, tolerance=tolerance))
    return replace(found, errors=_errors(matrix, request, found))
