"""When triplets are accurate, when they are the right ones, and when to look."""

import math
from dataclasses import dataclass

import numpy as np

from einop._krylov.factorization import Ritz
from einop._support.arrays import Array, epsilon

_FOUR_DIGITS = 1e-4
_CHANCE_OF_A_MISS = 1e-6


@dataclass(frozen=True)
class Tolerance:
    """The residual that counts as converged, from the user's `tol`."""

    tol: float | None
    dtype: np.dtype
    longer_side: int
    margin: float = 0.9

    @property
    def nominal(self) -> float:
        """The tolerance relative to ‖A‖₂, before any tightening."""
        if self.tol is None:
            return 1e-10 if epsilon(self.dtype) < 1e-10 else 1e-5
        return self.tol or self.working_precision

    @property
    def working_precision(self) -> float:
        """What rounding alone may leave in a measured residual, relative to ‖A‖₂."""
        return epsilon(self.dtype) * max(100, 2 * math.sqrt(self.longer_side))

    def _asked(self, values: Array, norm: float) -> float:
        if self.tol is None:
            return min(self.nominal * norm, _FOUR_DIGITS * float(values.min()))
        return self.tol * norm

    def bound(self, values: Array, norm: float) -> float:
        """The most that a measured residual may be."""
        floor = min(self.nominal, self.working_precision) * norm
        return max(self._asked(values, norm), floor)

    def aim(self, values: Array, norm: float) -> float:
        """The estimate at which to stop, so that the measurement stays within `bound`."""
        rounding = epsilon(self.dtype) * norm
        return max(self.margin * self._asked(values, norm) - 20 * rounding, 4 * rounding)


def shortfall(ritz: Ritz, k: int, aim: float, width: int) -> float:
    """The factor by which the worst residual is too large; converged at 1 or less.

    Locked triplets may not be the extreme ones. So where one is the last wanted, the next
    active triplet must settle too, well enough to show that nothing hides behind it.
    """
    aim = max(aim, float(np.finfo(float).tiny))
    worst = float(ritz.residuals[:k].max()) / aim
    if not ritz.is_locked[k - 1]:
        return worst
    rivals = k + np.flatnonzero(~ritz.is_locked[k:])
    if not len(rivals):
        return math.inf
    gap = abs(float(ritz.values[rivals[0]] - ritz.values[k - 1]))
    enough = max(aim, gap * min(1e-2, _CHANCE_OF_A_MISS ** (1 / width)))
    return max(worst, float(ritz.residuals[rivals[0]]) / enough)


def most_copies(ritz: Ritz, k: int, aim: float, width: int) -> int:
    """The most copies of one value that this Krylov sequence found ahead of the k-th value.

    A sequence finds no more copies than its block is wide, so at that count there may be
    others. More copies of the k-th value itself would change nothing.
    """
    values = ritz.values[:k]
    ahead = values[(np.abs(values - values[-1]) > aim) & ~ritz.is_locked[:k]]
    if not len(ahead):
        return 0
    # Values a little apart can pass for one too, less easily the wider the block.
    apart = np.abs(np.diff(ahead)) > aim * max(4, 1e4 ** (1 / max(width, 2)))
    return int(np.bincount(np.cumsum([0, *apart])).max())


class Schedule:
    """Spaces the convergence checks, each an SVD, so that they cost little beside the steps."""

    _ENTRY_READS_PER_PROJECTED_ENTRY = 500
    _STEPS_OVER_CHECKS = 30
    _COSTLY_FROM = 150

    def __init__(self, step_cost: float) -> None:
        self.step_cost = step_cost  # in reads of one tensor entry
        self.steps = self.next_check = 0
        self.last = 0, math.inf

    def step(self) -> bool:
        """Count one step, and say whether a check is due."""
        self.steps += 1
        return self.steps >= self.next_check

    def checked(self, shortfall: float, size: int, width: int) -> None:
        """Set the next check well before the present rate would reach the goal."""
        then, before = self.last
        remaining = math.inf
        if 1 < shortfall < before < math.inf:
            remaining = math.log(shortfall) / math.log(before / shortfall) * (self.steps - then)
        check_cost = self._ENTRY_READS_PER_PROJECTED_ENTRY * (size + 30) ** 2
        affordable = self._STEPS_OVER_CHECKS * check_cost / self.step_cost
        gap = min(remaining / 2, self.steps / 4)
        if size > self._COSTLY_FROM:
            gap = min(max(remaining / 2, 0.1 * size / width), 0.5 * size / width)
        self.next_check = self.steps + max(1, int(min(gap, affordable)))
        self.last = self.steps, shortfall
