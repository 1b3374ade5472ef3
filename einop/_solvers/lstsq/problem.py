"""What the user asked of `lstsq`, checked and flattened, and the solutions that answer it.

Each right-hand side is a row of length one, or zero. Its x is scaled back at the very end.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator
from einop._run.planning import patience_in
from einop._solvers.lstsq.damping import Projection, Spectrum
from einop._support.arrays import Array, epsilon, row_norms

_EXTENSIONS = 3


@dataclass
class Solution:
    x: Array
    damp: float
    outcome: Outcome = Outcome.CONVERGED
    form: Spectrum | Projection | None = None
    """The small problem that it came from, for plots."""
    residual: float = math.inf
    shortfall: float = math.inf
    """The factor by which it misses the tolerance. This and `residual` are measured."""


@dataclass
class Problem:
    operator: CountingOperator
    tolerance: Tolerance
    rng: np.random.Generator
    damp: float | Literal["gcv"] = 0.0
    noise: float | None = None
    norm: float = 0.0
    """A lower bound on ‖A‖₂, which every product may raise."""
    unpenalised_norm: float = math.inf
    """If the operator is the stack of A and a penalty, ‖A‖₂: a heavy penalty must not hide A."""

    @property
    def aim(self) -> float:
        """The estimate at which to stop, so that the measurement stays within the tolerance."""
        tolerance = self.tolerance
        return max(
            tolerance.margin * tolerance.nominal, 4 * epsilon(tolerance.dtype), tolerance.noise
        )

    @property
    def zero(self) -> float:
        """The singular value, or the damping, that rounding cannot tell from none."""
        return max(self.tolerance.attainable * self.scale, 10 * epsilon(float) * self.norm)

    @property
    def scale(self) -> float:
        """The norm to which the tolerance is relative."""
        return min(self.norm, self.unpenalised_norm)

    def measure(self, targets: Array, solutions: list[Solution]) -> Array:
        """Round each x as the user gets it, and note how good it is; return the residuals."""
        operator, tol = self.operator.precise, self.tolerance.nominal
        rounded = np.array([own.x for own in solutions], self.operator.dtype)
        x = rounded.astype(operator.dtype, copy=False)
        residuals = targets - operator.forward(x)
        damps = np.array([own.damp for own in solutions])[:, None]
        gradients = row_norms(
            operator.adjoint(residuals.astype(operator.dtype, copy=False)) - damps * (damps * x)
        )
        lengths, norm = row_norms(residuals), self.norm
        # A small residual is mostly the rounding error of x, which no step can remove.
        share = max(10 * epsilon(self.operator.dtype), 20 * epsilon(float))
        rounding = np.minimum(share * (norm * row_norms(x) + 1), tol)
        allowed = self.scale * tol * lengths + np.minimum(norm * rounding, self.scale * tol**0.5)
        shortfalls = np.minimum(
            gradients / np.maximum(allowed, np.finfo(float).tiny), lengths / tol
        )
        for own, *facts in zip(
            solutions, rounded, lengths.tolist(), shortfalls.tolist(), strict=True
        ):
            own.x, own.residual, own.shortfall = facts
        return residuals

    def is_above_noise(self, solution: Solution) -> bool:
        is_set = self.noise is not None
        return is_set and solution.residual > 1.001 * (self.noise or 0) + self.tolerance.nominal

    def deadline(self, steps: float = math.inf) -> "Deadline":
        """At so many steps, or else the usual one."""
        usual = patience_in(min(self.operator.shape))
        return Deadline(usual, _EXTENSIONS) if steps >= usual else Deadline(math.ceil(steps), 0)


@dataclass
class Deadline:
    """The steps after which a run is given up. They double while it is close to finishing."""

    steps: int
    extensions: int
    halfway: float = math.inf
    """The shortfall at half as many."""

    def has_passed(self, steps: int, shortfall: float) -> bool:
        if 2 * steps <= self.steps:
            self.halfway = shortfall
        if steps < self.steps:
            return False
        if not (self.extensions and self.halfway > shortfall**1.5):
            return True
        self.steps, self.extensions, self.halfway = 2 * self.steps, self.extensions - 1, shortfall
        return False
