"""What the user asked of `eigh`, checked and flattened, and the eigenpairs that answer it."""

from dataclasses import dataclass, field, replace

import numpy as np

from einop._krylov.inner_product import EUCLIDEAN, InnerProduct
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.protocol import Product
from einop._krylov.tolerance import FOUR_DIGITS
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.driving import steps_to_come
from einop._run.mass import Mass
from einop._run.options import Options
from einop._run.triplets import Triplets
from einop._support.arrays import Array, double, row_norms
from einop._support.signs import normalise_signs


@dataclass(frozen=True)
class Eigenpairs(Triplets):
    """The most wanted first, with their signs. `right` has the vectors, and `left` is the same."""

    residual_errors: Array = field(default_factory=lambda: np.zeros(0))
    """Bounds on those of the values that follow from the residuals, which a mass changes."""

    @property
    def value_errors(self) -> Array:
        return self.residual_errors if self.errors is None else self.errors


@dataclass(frozen=True)
class Request(Options):
    near: float | None = None
    """If it is given, the values closest to it are wanted, whatever `which` says."""
    mass: Mass | None = None

    @property
    def inner(self) -> InnerProduct:
        return self.mass.inner if self.mass else EUCLIDEAN

    @property
    def mass_norm(self) -> float:
        return self.mass.norm if self.mass else 1.0

    def pencil_product(self, operator: HermitianOperator) -> Product:
        """`M⁻¹ A` in double precision, whose eigenpairs are the wanted ones."""
        if (mass := self.mass) is None:
            return operator.in_double
        return lambda block: mass.solve(operator.in_double(block)) / mass.norm

    def product_price(self, operator: HermitianOperator, block: int = 1) -> float:
        return costs.both_products(operator, block) + (block * self.mass.price if self.mass else 0)

    def cost_to_come(self, operator: HermitianOperator, run: Iteration, products: int = 1) -> float:
        """That of the rest of a run whose steps take so many pencil products."""
        step = costs.step(operator, run.block, run.factorization.size * operator.shape[0])
        step += products * self.product_price(operator, run.block)
        return steps_to_come(run) * (step - costs.both_products(operator, run.block))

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

    def wanted(self, values: Array, norm: float) -> Array:
        """The indices of the wanted ones among all values; with a cutoff, and of the next."""
        order = self.order(values, norm)
        if not self.cutoff:
            return order[: self.k]
        return order[: min(self.count(values[order], norm / self.mass_norm) + 1, self.cutoff.cap)]

    def bounds(self, found: Triplets, is_final: bool = False) -> Array:
        bound = self.tolerance.accepted if is_final else self.tolerance.bound
        sizes = abs(found.values) * self.mass_norm
        bounds = [bound(size, found.norm + (size if self.mass else 0)) for size in sizes]
        return np.maximum(bounds, np.finfo(float).tiny)

    def is_settled_by(self, found: Triplets) -> bool:
        """After the user's solve, any other route would be slower by far."""
        return bool(self.inverse) or super().is_settled_by(found)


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
    bounds = residuals
    if request.mass:  # in the units that give the mass a unit diagonal
        scales = request.mass.scales
        bounds = row_norms(images * scales) * row_norms(exact / scales) / request.mass_norm
    if errors is not None and estimates is not None:
        errors = errors + 2 * abs(quotients / request.mass_norm - estimates)
    found = Eigenpairs(vectors, values, vectors, norm, method, outcome, residuals)
    found = replace(found, errors=errors, residual_errors=bounds)
    ties = min(residuals.max(), request.tolerance.default * norm / 4) / request.mass_norm
    has_digits = errors is not None and (errors <= request.tolerance.default * abs(values)).all()
    return found.take(request.order(values, 0 if has_digits else norm, ties))
