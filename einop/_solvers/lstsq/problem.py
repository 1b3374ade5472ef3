"""What the user asked of `lstsq`, checked and flattened, and the solutions that answer it.

Each right-hand side is a row of length one, or zero. Its x is scaled back at the very end.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import scaled
from einop._backends.composites.stack import Stack
from einop._krylov.iteration import Outcome
from einop._krylov.tolerance import FOUR_DIGITS, Tolerance
from einop._run.counting import CountingOperator
from einop._run.planning import patience_in
from einop._run.units import HEAVY, harmless_spread, line_norms, spread, tiers_of
from einop._solvers.lstsq.damping import Projection, Spectrum
from einop._support.arrays import Array, epsilon, row_norms

_EXTENSIONS = 3
_WIDE_GAP = 100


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
    rows: Array | None = None
    cols: Array | None = None
    """The estimated lengths of the lines, once they are known."""
    tiers: float = 1.0
    """The gap between blocks that share their lines, as in a saddle point."""

    @property
    def given_damp(self) -> float | None:
        """None if a rule is to choose it."""
        return None if self.noise or isinstance(self.damp, str) else self.damp

    @property
    def lines(self) -> tuple[Array, Array]:
        self.rows = line_norms(self.operator, 0) if self.rows is None else self.rows
        return self.rows, self._cols()

    def _cols(self) -> Array:
        self.cols = line_norms(self.operator, 1) if self.cols is None else self.cols
        return self.cols

    def is_graded(self, damp: float) -> bool:
        """Whether light lines that help to decide x could hide behind heavy ones."""
        harmless = harmless_spread(self.tolerance.nominal) / 3  # a residual adds to the error
        if damp * harmless >= self._cols().max():
            return False
        lines = (np.sort(np.maximum(side[side > 0], damp)) for side in self.lines)
        short, long = sorted(lines, key=len)
        if not len(short):
            return False
        # The long side has lines to spare, so a few light ones that trail off decide nothing.
        deciding = long[min(len(long) - len(short), len(long) // 4) :]
        gap = (long[1:] / long[:-1]).max(initial=1)
        apart = max(spread(short), spread(deciding), gap)
        if apart < HEAVY and len(long) <= 2 * len(short):
            self.tiers = min(tiers_of(self.operator), short[-1] / damp if damp else math.inf)
        return bool(max(apart, self.tiers) > harmless)

    @property
    def bulk(self) -> float:
        """The size of the lighter lines over the heaviest, leaving out any that trail off."""
        shares = [1 / self.tiers]
        for sizes in (np.sort(side[side > 0]) for side in self.lines if side.any()):
            gaps = np.append(sizes[1:] / sizes[:-1], [1.0])
            below = np.argmax(gaps > _WIDE_GAP) if gaps.max() > _WIDE_GAP else len(sizes)
            shares.append(sizes[min(below, (len(sizes) - 1) // 2)] / sizes[-1])
        return float(min(shares))

    @property
    def bearable(self) -> float:
        """The relative error of an x that rounding keeps from the tolerance, and that is right."""
        return max(self.tolerance.nominal, 100 * self.tolerance.default, FOUR_DIGITS)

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
        return self.tolerance.attainable * self.norm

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
        allowed = norm * (tol * lengths + rounding)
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


def stacked(operator: CountingOperator, penalty: Backend, damp: float) -> CountingOperator:
    """`[A; damp L]`, whose plain least-squares problem is the penalised one."""
    stack = Stack([operator.backend, scaled(penalty, damp)])
    return CountingOperator(stack, operator.monitor).in_dtype(operator.dtype)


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
