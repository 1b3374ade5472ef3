"""When to check a Krylov sequence for convergence."""

import math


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
