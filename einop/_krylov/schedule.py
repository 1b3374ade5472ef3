"""When to check a Krylov sequence for convergence, and how long it has to go."""

import math


class Schedule:
    """Spaces the convergence checks, each a dense SVD, to cost little beside the steps."""

    def __init__(self) -> None:
        self.steps = self.next_check = 0
        self.remaining = math.inf  # the steps to go, at the rate between the last two checks
        self._shortfalls = [(0, math.inf)]  # with the steps at which each was seen

    def checked(self, shortfall: float, check_cost: float, is_accurate: bool) -> None:
        """Set the next check, given the factor still to gain and what a check costs in steps.

        Once the values are accurate, that factor is the guarantee's, which soon falls as well.
        """
        then, before = self._shortfalls[-1]
        self.remaining = math.inf
        if 1 < shortfall < before < math.inf:
            rate = math.log(before / shortfall) / max(self.steps - then, 1)
            self.remaining = math.log(shortfall) / rate
        # Convergence speeds up, so go only part of the way. Without a forecast, balance the
        # checks against the steps that the last one may come too late by.
        balanced = min(2 * math.sqrt(self.steps * check_cost), self.steps + 2 * check_cost)
        if is_accurate and math.isinf(self.remaining):
            balanced /= 3
        gap = min(0.6 * self.remaining + check_cost / 2, balanced)
        # No residual gains more than a few digits a step, however the last ones went.
        digits = math.log10(min(max(shortfall, 1), 1e16))
        gap = max(gap, min(digits / 2, max(10 * check_cost, self.steps / 8)))
        self.next_check = self.steps + max(1, int(gap))
        self._shortfalls.append((self.steps, shortfall))

    def remaining_in_the_long_run(self) -> float:
        """The steps to go at the rate of the later half of the run."""
        half = self.steps / 2
        before = min(shortfall for steps, shortfall in self._shortfalls if steps <= half)
        best = max(min(shortfall for _, shortfall in self._shortfalls), 1)
        return half * math.log(best) / math.log(before / best) if best < before else math.inf

    def foreseen(self, by_long_run: bool) -> float:
        """The steps to come that a rival's cost is weighed against: the one rule for handing over.

        Convergence speeds up, so a forecast is too long, and an early one far too long. After a
        restart, or with no basis, only the rate of the long run tells much.
        """
        if by_long_run:
            return min(0.5 * self.remaining_in_the_long_run(), 3 * self.steps)
        return min(0.6 * self.remaining, 2 * self.steps)
