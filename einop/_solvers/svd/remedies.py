"""What the remedies of `_run.remedies` are for singular triplets."""

from dataclasses import replace

import numpy as np

from einop._backends.composites.nesting import is_factored
from einop._krylov.gram_schmidt import orthonormal
from einop._run.counting import CountingOperator
from einop._run.remedies import Remedies
from einop._run.swamping import (
    Deflated,
    Doubt,
    after,
    doubt_of,
    in_double,
    least_errors,
    with_entries,
)
from einop._run.triplets import Triplets, verified
from einop._run.units import shares_seen
from einop._solvers.svd import choice
from einop._solvers.svd.request import Request
from einop._support.arrays import Array, unit_rows
from einop._support.declined import Declined


def solve(operator: CountingOperator, request: Request) -> Triplets:
    """Verified triplets, each as accurate as if all rows and columns were like its own."""
    found = choice.solve(operator, request)
    with np.errstate(all="ignore"):
        return found if found.is_lazy else _Remedies(operator, request, found).remedied()


class _Remedies(Remedies[CountingOperator, Request, Triplets]):
    by_routes = staticmethod(choice.solve)

    def errors_of(self, operator: CountingOperator, request: Request, found: Triplets) -> Array:
        is_whole = len(found.values) == min(operator.shape)
        is_direct = found.method in ("exact", "gram") or found.errors is not None
        margin = 0 if is_whole or is_direct else request.bound(found)
        errors = least_errors(operator, found.residuals, found.norm, margin)
        return errors if found.errors is None else np.minimum(errors, found.errors)

    def doubt(self) -> Doubt | None:
        operator, found = self.operator, self.found

        def measured() -> tuple[Array, float]:
            return shares_seen(operator, found.left, found.right), found.norm

        return doubt_of(operator, found.values, self.errors, self.request.tolerance, measured)

    def remeasured(self) -> Triplets:
        return verified(self.operator, replace(self.found, errors=self.errors))

    def after_deflating(
        self, operator: CountingOperator, whole: Request, rest: Request, sure: int
    ) -> Triplets:
        found, rng = self.found, whole.rng
        # A product gives even the least entries of a vector their own digits.
        right = unit_rows(operator.adjoint(found.left[:sure].astype(operator.dtype)))
        left, right = (
            orthonormal(side, rng) for side in (unit_rows(operator.forward(right)), right)
        )
        outside = CountingOperator(Deflated(operator.backend, left, right), operator.monitor)
        more = solve(outside, replace(rest, is_deflated=True))
        both = replace(
            found,
            left=after(left, more.left, rng),
            values=np.concatenate([found.values[:sure], more.values]),
            right=after(right, more.right, rng),
            outcome=more.outcome,
            cutoff=None,
            errors=np.concatenate([self.errors[:sure], self.errors_of(outside, rest, more)]),
        )
        return verified(operator, both)

    def by_inverse(self, operator: CountingOperator, request: Request, doubt: Doubt) -> Triplets:
        has_run = self.found.method == "inverse" and not is_factored(operator.backend)
        if request.which == "largest" or (has_run and not request.inverse):
            raise Declined("the inverse would add nothing")
        return self._from_entries(operator, request, "auto")

    def is_by_cholesky(self, request: Request) -> bool:
        left, right = np.asarray(self.found.left), np.asarray(self.found.right)
        is_definite = left.shape == right.shape and np.allclose(left, right)
        return is_definite and self.found.method == "inverse" and not request.inverse

    def by_jacobi(self, operator: CountingOperator, request: Request) -> Triplets:
        return self._from_entries(operator, request, "exact")

    def _from_entries(self, operator: CountingOperator, request: Request, method: str) -> Triplets:
        matrix = in_double(CountingOperator(with_entries(operator), operator.monitor))
        tolerance = replace(request.tolerance, tol=None, dtype=matrix.dtype, noise=0.0)
        plain = Request(request.k, request.which, tolerance, request.rng, method)
        plain = replace(plain, cutoff=request.cutoff, guarantee=request.guarantee)
        found = choice.solve(matrix, plain)
        return replace(found, errors=self.errors_of(matrix, plain, found))
