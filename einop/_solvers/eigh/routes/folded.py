"""The route for values within the spectrum, by products alone (Wang and Zunger, 1994).

The eigenvalues of A closest to a point are the smallest of `(A - near)²`. That takes many more
steps than an inverse does, and it mixes the vectors of values that lie equally far on either side.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._krylov.basis import Basis
from einop._krylov.iteration import Iteration
from einop._krylov.lanczos import Lanczos
from einop._krylov.protocol import Product
from einop._krylov.start import estimate_norm
from einop._krylov.target import Target
from einop._krylov.transform import Transform
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.driving import iterate
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._solvers.eigh.routes import exact, shift_invert
from einop._support.arrays import Array, double, epsilon

NAME = "Lanczos on (A - near)²"

_UNMIXING_LOSS = 30


@dataclass(frozen=True)
class _Folded(Transform):
    """θ = (distance / scale)², where the values are the distances from `near`."""

    scale: float
    norm_of_a: float

    def values(self, thetas: Any) -> Any:
        return self.scale * np.sqrt(np.maximum(thetas, 0))

    def thetas(self, values: Any) -> Any:
        return (values / self.scale) * abs(values / self.scale)

    def gains(self, thetas: Array, theta_norm: float) -> Array:
        return np.sqrt(np.maximum(thetas, epsilon(float) * theta_norm)) / self.scale

    def norm(self, theta_norm: float) -> float:
        return self.norm_of_a


def objection(operator: HermitianOperator, request: Request) -> str | None:
    return "an end of the spectrum is wanted" if request.near is None else None


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    assert request.near is not None
    near, norm = request.near, estimate_norm(operator, request.rng)
    over_mass = norm / request.mass_norm
    scale = (over_mass + abs(near)) or 1.0
    plain = request.pencil_product(operator)

    def shifted(block: Array) -> Array:
        return (plain(block) - near * block) / scale

    tolerance = request.tolerance.shared_by(_UNMIXING_LOSS)
    target = Target(request.k, "smallest", tolerance, transform=_Folded(scale, over_mass), floor=0)
    price = operator.in_dtype(double(operator.dtype))
    lanczos = Lanczos(
        lambda block: shifted(shifted(block)),
        price.shape[0],
        price.dtype,
        request.rng,
        request.inner,
    )
    to_come = functools.partial(request.cost_to_come, operator, products=2)
    rivals = shift_invert.rivals(shift_invert.Shifts(operator, request), to_come)
    rivals += exact.rivals(operator, request, to_come)
    iteration = iterate(price, lanczos, target, request, rivals=rivals)
    found = _unmixed(operator, request, shifted, iteration, norm)
    if request.is_settled_by(found) or not costs.is_last_resort(operator):
        return found
    return exact.run(operator, request)


def _unmixed(
    operator: HermitianOperator,
    request: Request,
    shifted: Product,
    iteration: Iteration,
    norm: float,
) -> Eigenpairs:
    """The residual of a mixture is its counterpart, and the two span the true eigenvectors."""
    size, k, vectors = operator.shape[0], request.k, iteration.vectors()
    basis = Basis(size, vectors.dtype, request.rng, request.inner)
    basis.reserve(2 * k)
    basis.extend(vectors)

    def ritz_pairs() -> tuple[Array, Array]:
        images = shifted(basis.vectors)
        projected = request.inner.weigh(basis.vectors).conj() @ images.T
        values, turn = np.linalg.eigh(projected / 2 + projected.conj().T / 2)
        rows = turn.T @ basis.vectors
        return rows, turn.T @ images - values[:, None] * rows

    rows, misfits = ritz_pairs()
    _, weights, counterparts = np.linalg.svd(misfits, full_matrices=False)
    least = max(request.tolerance.nominal / 20, request.tolerance.attainable)
    if (weights > least).any() and k < size:
        basis.extend(counterparts[weights > least])
        rows, misfits = ritz_pairs()
    found = verified(operator, request, rows, norm, "folded", iteration.outcome)
    shortfalls = np.maximum(found.residuals / request.bounds(found, is_final=True), 1)
    # A counterpart may also be an accurate vector from far away, as on a heavy line.
    reach = 2 * (iteration.check.values[-1] + math.sqrt(epsilon(float)) * iteration.check.norm)
    shortfalls[
        abs(found.values - request.near) > max(reach, 2 * iteration.check.residuals.max())
    ] = np.inf
    return found.take(np.sort(np.argsort(shortfalls, kind="stable")[:k]))
