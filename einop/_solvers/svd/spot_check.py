"""Verifying k triplets with five products, where each is a call to a user's function.

The products with the basis, if they are kept, give `A v` for each Ritz vector, and Lanczos predicts
`AᴴA v`. Let the rows of E be the errors that these predictions would leave in the residuals. For a
Gaussian g, `‖gᵀE‖` is at least `‖E‖₂` times the size of a Gaussian number, so the sum of four such
squares is rarely far below `‖E‖₂²`: for x small, `P(χ²₄ < x) <= x² / 8`.
"""

import math
from dataclasses import dataclass

import numpy as np

from einop._backends.base import Backend
from einop._krylov.factorization import Ritz
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.tolerance import Tolerance
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.monitor import log
from einop._run.options import Options
from einop._support import memory
from einop._support.arrays import Array, double, epsilon, frobenius, unit_rows

SHARE_OF_CHANCE = 0.01
"""Of the guarantee's chance, what is set aside for errors that the combinations understate."""
_COMBINATIONS = 4
_KEPT_BYTES = 32 * memory.MIB  # to write and read more takes as long as the FFTs that it would save
_ROUNDINGS = 40  # predictions must be right to rounding, since they are reported as residuals


def _understatement(chance: float) -> float:
    """`‖E‖₂` exceeds the norm of all four `gᵀE` by this factor only with this chance."""
    return (8 * chance) ** -0.25


def pays(operator: CountingOperator, run: Iteration) -> bool:
    """Whether it saves calls, and the tolerance leaves room for what four cannot rule out."""
    if not operator.traits.hidden or operator.dtype != double(operator.dtype):
        return False
    # Restarts and locking blur the predictions, and come only in runs too long to gain much.
    if run.outcome is not Outcome.CONVERGED or run.restarts or run.factorization.locked:
        return False
    tolerance, k = run.target.tolerance, len(run.check.values)
    room = (1 - tolerance.margin) * tolerance.nominal
    doubt = _understatement(SHARE_OF_CHANCE * tolerance.chance) * _ROUNDINGS * epsilon(float)
    width = operator.cost.width
    return math.ceil(_COMBINATIONS / width) < math.ceil(k / width) and doubt < room


class Images:
    """A times the first vectors of the basis, as many as there is room for."""

    def __init__(self, backend: Backend, capacity: int) -> None:
        self.backend, self.count = backend, 0
        self.rows = np.empty((capacity, backend.shape[0]), backend.dtype)

    @classmethod
    def if_they_fit(cls, operator: CountingOperator, options: Options) -> "Images | None":
        """None where a run is unlikely to end with all of its images, or to gain by them."""
        is_plain = operator.traits.hidden and operator.dtype == operator.backend.dtype
        if not is_plain or operator.cost.width > 1 or options.start or options.checkpoint:
            return None
        capacity = min(_KEPT_BYTES, memory.budget()) // (
            operator.shape[0] * operator.dtype.itemsize
        )
        may_pay = options.k > _COMBINATIONS and operator.dtype == double(operator.dtype)
        fits = capacity >= costs.steps(options.k, 1)
        return cls(operator.backend, min(capacity, operator.shape[1])) if may_pay and fits else None

    def normal(self, block: Array) -> Array:
        first, self.count = self.count, self.count + len(block)
        if self.count > len(self.rows):
            return self.backend.normal(block)
        self.rows[first : self.count], back = self.backend.round_trip(block)
        return back


@dataclass(frozen=True)
class Prediction:
    """`AᴴA v` for each of some Ritz vectors, as the iteration has it."""

    backs: Array
    values: Array
    norm: float
    room: float
    """By how much the predicted residuals may be wrong, and still meet the tolerance."""
    chance: float
    rng: np.random.Generator
    kept: Array | None = None
    """`A v` for each, as a sum of the products that were kept."""

    def images(self, operator: CountingOperator, right: Array) -> Array:
        """A times each row. One product shows whether the function is as linear as it must be."""
        if self.kept is not None:
            weights = unit_rows(self.rng.standard_normal((1, len(right))))
            error = frobenius(operator.forward(weights @ right) - weights @ self.kept)
            if error <= _ROUNDINGS * epsilon(float) * self.norm:
                return self.kept
        return operator.forward(right)

    def confirmed(self, operator: CountingOperator, images: Array) -> Array:
        """Aᴴ times each of `images`: the prediction if it holds, and else the products."""
        weights = self.rng.standard_normal((_COMBINATIONS, len(images))) / self.values
        error = frobenius(operator.adjoint(weights @ images) - weights @ self.backs)
        is_rounding = error <= math.sqrt(_COMBINATIONS) * _ROUNDINGS * epsilon(float) * self.norm
        if is_rounding and _understatement(self.chance) * error <= self.room:
            return self.backs
        log.debug("verifying every triplet: combinations of them are off by %.1e", error)
        return operator.adjoint(images)


def predicted(
    lanczos: Lanczos, ritz: Ritz, tolerance: Tolerance, images: Images | None
) -> Prediction:
    values, norm = np.sqrt(ritz.values), math.sqrt(lanczos.norm)
    room = tolerance.bound(values, norm) - float((ritz.residuals / values).max())
    chance = SHARE_OF_CHANCE * tolerance.chance
    has_all = images and lanczos.size <= len(images.rows)
    kept = ritz.right @ images.rows[: lanczos.size] if images and has_all else None
    return Prediction(lanczos.images(ritz.right), values, norm, room, chance, lanczos.rng, kept)
