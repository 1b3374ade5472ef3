"""Rules by which the values themselves decide how many of them are wanted."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from einop._krylov.protocol import Which
from einop._krylov.tolerance import FOUR_DIGITS
from einop._support.arrays import Array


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
    """Wants up to k positive values, but only those within a factor `spread` of the first."""

    k: int
    spread: float

    def count(self, values: Array, norm: float) -> int:
        head, first = values[: self.k], values[0]
        return int(((head >= first / self.spread) & (head <= first * self.spread)).sum())


Cutoff: TypeAlias = Threshold | Energy | Stage
