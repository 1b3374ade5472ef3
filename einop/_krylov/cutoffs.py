"""Rules by which the values themselves decide how many of them are wanted."""

import sys
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from einop._krylov.protocol import Which
from einop._krylov.tolerance import FOUR_DIGITS
from einop._support.arrays import Array

FIRST_COUNT = 10
"""The guess at how many values a cutoff wants, before any is known."""
NO_CAP = sys.maxsize


@dataclass(frozen=True)
class Threshold:
    """Wants every value that reaches `value`, give or take some slack for the errors in them."""

    value: float
    which: Which
    slack: float
    """A share of ‖A‖₂."""
    most_slack: float = FOUR_DIGITS
    """A share of `value`, which bounds that, so that a small threshold keeps its meaning."""
    rounding: float = 0.0
    """The share of ‖A‖₂ that a zero may come out as."""
    cap: int = NO_CAP
    is_signed: bool = False
    """Whether zero may lie at any end, as among eigenvalues."""

    def lenient(self, norm: float, share: float = 1.0) -> float:
        """The threshold, moved inward by a share of the slack."""
        slack = min(self.slack * norm, self.most_slack * abs(self.value))
        if self.which == "smallest" or self.is_signed:
            slack = max(slack, self.rounding * norm)
        return self.value + share * slack * (1 if self.which == "smallest" else -1)

    def reached_by(self, values: Array, norm: float, errors: Array | float = 0.0) -> int:
        """How many of the most extreme values it takes to include all that may reach it."""
        sign = -1 if self.which == "smallest" else 1
        values = abs(values) if self.which == "magnitude" else values
        reaching = np.flatnonzero(sign * (values - self.lenient(norm)) + errors >= 0)
        return min(int(reaching.max(initial=-1)) + 1, self.cap)

    def count(self, values: Array, norm: float) -> int:
        """How many of the most extreme values are wanted; more than all, if that is not known."""
        reached = self.reached_by(values, norm)
        return min(reached + 1 if reached == len(values) else max(reached, 1), self.cap)


@dataclass(frozen=True)
class Energy:
    """Wants the fewest values whose squares make up `share` of the square of `total`."""

    total: float
    share: float
    cap: int = NO_CAP

    def count(self, values: Array, norm: float) -> int:
        shares = np.cumsum((values / self.total) ** 2)
        return min(int(np.searchsorted(shares, self.share)) + 1, self.cap)


@dataclass(frozen=True)
class Stage:
    """Wants up to `cap` positive values, but only those within a factor `spread` of the first."""

    cap: int
    spread: float

    def count(self, values: Array, norm: float) -> int:
        head, first = values[: self.cap], values[0]
        return int(((head >= first / self.spread) & (head <= first * self.spread)).sum())


Cutoff: TypeAlias = Threshold | Energy | Stage
