"""What the user asked of `eigh`, checked and flattened, and the eigenpairs that answer it."""

from dataclasses import dataclass, replace

import numpy as np

from einop._backends.base import Backend
from einop._krylov.inner_product import EUCLIDEAN, InnerProduct
from einop._krylov.iteration import Outcome
from einop._krylov.tolerance import FOUR_DIGITS
from einop._run.counting import HermitianOperator
from einop._run.options import Options
from einop._solvers.eigh.mass import Mass
from einop._support.arrays import Array, double, row_norms
from einop._support.signs import normalise_signs


@dataclass(frozen=True)
class Eigenpairs:
    """The most wanted first, with the vectors in rows, and residuals measured on the operator."""

    values: Array
    vectors: Array
    residuals: Array
    norm: float
    """A lower bound on ‖A‖₂."""
    method: str
    outcome: Outcome
    errors: Array
    """Bounds on those of the values."""
    is_scale_invariant: bool = False
    """Whether they come from a route that no heavy line harms, and not from the residuals."""

    def take(self, chosen: Array) -> "Eigenpairs":
        names = "values", "vectors", "residuals", "errors"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})


@dataclass(frozen=True)
class Request(Options):
    near: float | None = None
    """If it is given, the values closest to it are wanted, whatever `which` says."""
    mass: Mass | None = None
    inverse: Backend | None = None
    start: Array | None = None
    has_callback: bool = False

    @property
    def inner(self) -> InnerProduct:
        return self.mass.inner if self.mass else EUCLIDEAN

    @property
    def mass_norm(self) -> float:
        return self.mass.norm if self.mass else 1.0

    def order(self, values: Array, norm: float, errors: float = 0.0) -> Array:
        """The most wanted first. Of values that tie within their errors, the larger is.

        A `norm` of zero says that each value has digits of its own.
        """
        if self.near is None and self.which != "magnitude":
            return np.argsort(values if self.which == "smallest" else -values, kind="stable")
        rounding = self.tolerance.attainable * max(norm / self.mass_norm, abs(values).max())
        # A point far outside the values would round their differences away.
        offsets = values - (
            0 if self.near is None else np.clip(self.near, *np.sort(values)[[0, -1]])
        )
        # A huge entry swells the norm, but must not tie values that have digits of their own.
        digits = FOUR_DIGITS if norm else self.tolerance.default
        leans = np.sign(offsets) * np.minimum(max(errors, rounding / 8), digits * abs(offsets))
        ranks = -abs(offsets) if self.near is None else abs(offsets)
        return np.argsort(ranks - leans, kind="stable")

    def bounds(self, found: Eigenpairs, is_final: bool = False) -> Array:
        """The most that each residual may be; once no more can be done, with rounding allowed."""
        bound = self.tolerance.accepted if is_final else self.tolerance.bound
        sizes = abs(found.values) * self.mass_norm
        bounds = [bound(size, found.norm + (size if self.mass else 0)) for size in sizes]
        return np.maximum(bounds, np.finfo(float).tiny)

    def is_met_by(self, found: Eigenpairs, is_final: bool = False) -> bool:
        is_accurate = (found.residuals <= self.bounds(found, is_final)).all()
        return bool(is_accurate and found.outcome is Outcome.CONVERGED)

    def is_settled_by(self, found: Eigenpairs) -> bool:
        """Whether further work would be of no use, or is not wanted."""
        if found.outcome is not Outcome.CONVERGED:
            return found.outcome is Outcome.STOPPED
        is_rounding = found.residuals.max() <= self.tolerance.attainable * found.norm
        return bool(is_rounding) or self.is_met_by(found, is_final=True)


def verified(
    operator: HermitianOperator,
    request: Request,
    vectors: Array,
    norm: float,
    method: str,
    outcome: Outcome = Outcome.CONVERGED,
    errors: Array | None = None,
    estimates: Array | None = None,
) -> Eigenpairs:
    """The eigenpairs with these vectors, which are orthonormal in `request.inner`, in order.

    They are measured as the user gets them: rounded, and with their signs fixed. A route that no
    heavy line harms gives the `errors` of its values; and with `estimates` of them, any gap to
    those is added.
    """
    dtype, root = request.tolerance.dtype, request.mass_norm**0.5
    vectors = vectors / root
    normalise_signs(vectors, request.tolerance.tol)
    vectors = vectors.astype(dtype, copy=False)
    exact = vectors.astype(double(dtype)) * root
    images, weighed = operator.in_double(exact), request.inner.weigh(exact)
    quotients = np.vecdot(exact, images).real / np.vecdot(exact, weighed).real
    values = (quotients / request.mass_norm).astype(vectors.real.dtype).astype(float)
    images -= (values * request.mass_norm)[:, None] * weighed
    residuals = row_norms(images) / row_norms(exact)
    norm = norm if request.mass else max(norm, abs(values).max())
    is_scale_invariant = errors is not None
    if errors is None and request.mass:  # in the units that give the mass a unit diagonal
        scales = request.mass.scales
        errors = row_norms(images * scales) * row_norms(exact / scales) / request.mass_norm
    errors = residuals if errors is None else errors
    if estimates is not None:
        errors = errors + 2 * abs(quotients / request.mass_norm - estimates)
    found = Eigenpairs(
        values, vectors, residuals, norm, method, outcome, errors, is_scale_invariant
    )
    ties = min(residuals.max(), request.tolerance.default * norm / 4) / request.mass_norm
    has_digits = is_scale_invariant and (errors <= request.tolerance.default * abs(values)).all()
    return found.take(request.order(values, 0 if has_digits else norm, ties))
