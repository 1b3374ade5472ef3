"""When a triplet is accurate, how many are wanted, and when to look.

A triplet has converged when `max(‖A v - s u‖, ‖Aᴴ u - s v‖) <= tol ‖A‖₂`. A singular value then
lies within that residual of s (Golub and Van Loan, Matrix Computations, section 8.6).
"""

import functools
import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from einop._krylov.protocol import Which
from einop._support.arrays import Array, double, epsilon

_FOUR_DIGITS = 1e-4
_THREE_DIGITS = 1e-3


@dataclass(frozen=True)
class Tolerance:
    """The residual that counts as converged, from the user's `tol`."""

    tol: float | None
    dtype: np.dtype
    longer_side: int
    margin: float = 0.9
    chance: float = 1e-4
    """The accepted probability that a value beyond those returned was missed."""

    @functools.cached_property
    def default(self) -> float:
        return 1e-10 if epsilon(self.dtype) < 1e-10 else 1e-5

    @functools.cached_property
    def nominal(self) -> float:
        """The tolerance relative to ‖A‖₂, before any tightening."""
        return self.default if self.tol is None else self.tol or self.working_precision

    @functools.cached_property
    def working_precision(self) -> float:
        """What rounding alone may leave in a measured residual, relative to ‖A‖₂."""
        return epsilon(self.dtype) * max(100, 2 * math.sqrt(self.longer_side))

    @functools.cached_property
    def attainable(self) -> float:
        """The relative residual below which no further work is of use."""
        return min(self.working_precision, self.default)

    def _asked(self, values: Array, norm: float) -> float:
        if self.tol is None:
            return min(self.nominal * norm, _FOUR_DIGITS * float(values.min(initial=math.inf)))
        return self.tol * norm

    def bound(self, values: Array, norm: float) -> float:
        """The most that a measured residual may be."""
        floor = min(self.nominal, self.working_precision) * norm
        return max(self._asked(values, norm), floor)

    def accepted(self, values: Array, norm: float) -> float:
        """The same once no more can be done: a sum of n equal terms errs by n / 4 roundings."""
        summing = min(self.default, epsilon(self.dtype) * self.longer_side / 2) * norm
        return max(self.bound(values, norm), 0 if self.tol else summing)

    def aim(self, values: Array, norm: float) -> float:
        """The estimate at which to stop, so that the measurement stays within `bound`."""
        rounding = epsilon(self.dtype) * norm
        return max(self.margin * self._asked(values, norm) - 20 * rounding, 4 * rounding)

    def aim_in_double(self, values: Array, norm: float) -> float:
        """The same for arithmetic in double precision, which single-precision data may need.

        Values far below the norm are otherwise lost in its rounding, though the data holds them.
        """
        aim = self.aim(values, norm)
        if self.tol or self.dtype == double(self.dtype):
            return aim
        least = values[values > epsilon(self.dtype) * norm].min(initial=math.inf)
        return min(aim, _THREE_DIGITS * float(least))


@dataclass(frozen=True)
class Threshold:
    """Wants every value that reaches `value`, give or take some slack for the errors in them."""

    value: float
    which: Which
    slack: float
    """A share of ‖A‖₂."""
    most_slack: float = _FOUR_DIGITS
    """A share of `value`, which bounds that, so that a small threshold keeps its meaning."""
    rounding: float = 0.0
    """The share of ‖A‖₂ that a zero may come out as."""

    def lenient(self, norm: float, share: float = 1.0) -> float:
        """The threshold, moved inward by a share of the slack."""
        slack = min(self.slack * norm, self.most_slack * self.value)
        if self.which == "largest":
            return self.value - share * slack
        return self.value + share * max(slack, self.rounding * norm)

    def reached_by(self, values: Array, norm: float, errors: Array | float = 0.0) -> int:
        """How many of the most extreme values it takes to include all that may reach it."""
        sign = 1 if self.which == "largest" else -1
        reaching = np.flatnonzero(sign * (values - self.lenient(norm)) + errors >= 0)
        return int(reaching.max(initial=-1)) + 1

    def count(self, values: Array, norm: float) -> int:
        """How many of the most extreme values are wanted; more than all, if that is not known."""
        reached = self.reached_by(values, norm)
        return reached + 1 if reached == len(values) else max(reached, 1)


@dataclass(frozen=True)
class Energy:
    """Wants the fewest values whose squares make up `share` of the square of `total`."""

    total: float
    share: float

    def count(self, values: Array, norm: float) -> int:
        return int(np.searchsorted(np.cumsum((values / self.total) ** 2), self.share)) + 1


@dataclass(frozen=True)
class Stage:
    """Wants up to k of the largest values, but none below `share` of the first."""

    k: int
    share: float

    def count(self, values: Array, norm: float) -> int:
        return int((values[: self.k] >= self.share * values[0]).sum())


Cutoff: TypeAlias = Threshold | Energy | Stage


def least_wanted(values: Array, cutoff: Cutoff | None) -> float:
    """The least value that must be told from those below it."""
    return min(float(values.min()), cutoff.value if isinstance(cutoff, Threshold) else math.inf)


class Schedule:
    """Spaces the convergence checks, each a dense SVD, to cost little beside the steps."""

    def __init__(self) -> None:
        self.steps = self.next_check = 0
        self.remaining = math.inf  # the steps to go, at the rate between the last two checks
        self._last = 0, math.inf

    def checked(self, shortfall: float, check_cost: float) -> None:
        """Set the next check, given the factor still to gain and what a check costs in steps."""
        then, before = self._last
        self.remaining = math.inf
        if 1 < shortfall < before < math.inf:
            rate = math.log(before / shortfall) / max(self.steps - then, 1)
            self.remaining = math.log(shortfall) / rate
        # Convergence speeds up, so go only part of the way. Without a forecast, balance the
        # checks against the steps that the last one may come too late by.
        balanced = min(2 * math.sqrt(self.steps * check_cost), self.steps + 2 * check_cost)
        gap = min(0.6 * self.remaining + check_cost / 2, balanced)
        # No residual gains more than a few digits a step, however the last ones went.
        digits = math.log10(min(max(shortfall, 1), 1e16))
        gap = max(gap, min(digits / 2, 10 * check_cost))
        self.next_check = self.steps + max(1, int(gap))
        self._last = self.steps, shortfall
