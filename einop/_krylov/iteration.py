"""The restart loop: expand, check, restart, and at last show that nothing was missed.

On Golub-Kahan, with a block of one and Ritz restarts, it is the paper's Algorithm 3. Small
residuals show that values are true, but not that they are the extreme ones. So the loop ends only
when `guarantee` bounds the chance of a miss. Failing that, it locks what has converged and begins
another Krylov sequence (Lehoucq and Sorensen, 1996).
"""

import enum
import math
from collections.abc import Iterator
from typing import Any

from einop._krylov.cutoffs import Threshold
from einop._krylov.factorization import Factorization
from einop._krylov.guarantee.certification import Certification, Verdict
from einop._krylov.guarantee.start_record import StartRecord
from einop._krylov.plan import Plan
from einop._krylov.restart import ritz_restart
from einop._krylov.schedule import Schedule
from einop._krylov.target import Check, Target
from einop._support.arrays import Array

_RESTARTS_PER_GROWTH = 10
# Of the spare vectors. The same share every time can stall on a cluster that it happens to cut.
_KEPT_SHARES = 0.4, 0.4, 0.4, 0.6, 0.3, 0.75
_SPARE_SEQUENCES = 10  # past k, so many more can only be chasing errors in the products
_WIDENING = 1.5  # of the block after each miss: the last block may be that much wider than needed


class Outcome(enum.Enum):
    RUNNING = enum.auto()
    CONVERGED = enum.auto()
    OUT_OF_RESTARTS = enum.auto()
    TOO_SLOW = enum.auto()
    """The rate of convergence says that the run cannot finish."""
    STOPPED = enum.auto()
    UNCERTAIN = enum.auto()
    """Every search for missed values seemed to find one."""
    SWAMPED = enum.auto()
    """The residuals are small beside the norm, but a few heavy lines have made the norm."""


class Iteration:
    """Expands a seeded factorization until it holds the target."""

    check: Check
    """The latest, which holds the result once the run has ended."""

    def __init__(self, factorization: Factorization, target: Target, plan: Plan) -> None:
        self.factorization, self.target, self.plan = factorization, target, plan
        self.block, self.basis = plan.block, plan.basis
        self.outcome = Outcome.RUNNING
        self.restarts = self._seeded_at = self._grown_at = 0
        self.schedule, self.certification = Schedule(), Certification(factorization, target, plan)
        self._earlier_restarts = 0  # those before a checkpoint

    def seed_at_random(self) -> None:
        """Begin a Krylov sequence outside the locked vectors."""
        weights = self.factorization.seed(self.factorization.random_block(self.block))
        self._begin_sequence(StartRecord(weights))

    def _begin_sequence(self, start: StartRecord | None) -> None:
        self.certification.begin(start)
        self.schedule, self._seeded_at, self._grown_at = Schedule(), self.restarts, self.restarts

    def steps(self) -> Iterator[Check | None]:
        """Run to an `outcome`, yielding None after each step, and each check as it is made.

        At any yield the caller may save the `state`. At a check it may also raise `basis`, or
        call `stop` and leave.
        """
        while self.outcome is Outcome.RUNNING:
            yield from self._expand_until_due()
            self.check = self.target.check(self.factorization)
            yield self.check
            verdict, distance = self._judge(may_probe=True)
            if verdict is Verdict.CERTIFIED:
                self.outcome = Outcome.CONVERGED
            elif verdict is Verdict.MISSED:
                self._search_afresh()
            else:
                self._go_on(distance)

    def stop(self) -> None:
        """End the run at the latest check, with no further product."""
        is_certified = self._judge(may_probe=False)[0] is Verdict.CERTIFIED
        self.outcome = Outcome.CONVERGED if is_certified else Outcome.STOPPED

    @property
    def is_full(self) -> bool:
        return self.factorization.active + self.factorization.width > self.basis

    @property
    def is_accurate(self) -> bool:
        """Whether the wanted values are as accurate as they need be, or can be made."""
        is_last = self.is_full or not self.plan.fixed_steps
        return (self.check.shortfall <= 1 and is_last) or not self.factorization.width

    def vectors(self) -> Array:
        """The wanted right vectors of the latest check, as a new array."""
        return self.factorization.right.combined(self.check.wanted.right)

    def foreseen_count(self) -> int:
        """How many values the cutoff is likely to want, which may be more than have shown."""
        start, check = self.certification.start, self.check
        if not (start and isinstance(self.target.cutoff, Threshold)):
            return check.k
        boundaries = self.target.boundaries(check)
        past = sum(start.count_past(self.factorization, check.ritz, edge) for edge in boundaries)
        return max(check.k, min(int(past / 2), self.target.cutoff.cap))

    def _expand_until_due(self) -> Iterator[None]:
        """Take steps until a check is due, or the basis is full."""
        factorization, schedule, k = self.factorization, self.schedule, self.target.k
        # Until there is a forecast, look only when the wanted values can have begun to settle.
        first = k + min(int(self.plan.check_cost(k)), k + 8)
        factorization.reserve(factorization.locked + self.basis, self.block)
        while factorization.width and not self.is_full:
            factorization.expand()
            schedule.steps += 1
            yield
            if schedule.steps >= schedule.next_check and factorization.size >= first:
                break

    def _judge(self, may_probe: bool) -> tuple[Verdict, float]:
        """Whether the run is over, and if undecided the factor that it has still to gain."""
        if not self.factorization.width:
            return Verdict.CERTIFIED, 0.0
        if self.is_accurate:
            return self.certification.certify(
                self.check, self.schedule.steps, self.basis, may_probe
            )
        verdict = Verdict.MISSED if self._should_search_now() else Verdict.UNDECIDED
        return verdict, self.check.shortfall

    def _should_search_now(self) -> bool:
        """Whether to look for more copies before the other values have converged."""
        if self.plan.fixed_steps or not self.target.may_hide_copies(self.check, self.block):
            return False
        room = self.factorization.dimension - self.factorization.size
        return min(self.schedule.remaining, room / self.block) > self.schedule.steps

    def _search_afresh(self) -> None:
        """Lock what has converged, and look for the missed value in a new sequence."""
        check, plan, certification = self.check, self.plan, self.certification
        if plan.fixed_steps or certification.misses >= check.k + _SPARE_SEQUENCES:
            self.outcome = Outcome.UNCERTAIN
            return
        self.factorization.lock(check.first(check.converged_count))
        # A sequence finds no more copies of a value than its block is wide.
        self.block = max(self.block, min(int(_WIDENING**certification.misses), plan.widest_block))
        self.basis = max(self.basis, min(self.target.k + 12 * self.block, plan.largest_basis))
        certification.misses += 1
        certification.earlier_steps += self.schedule.steps
        # A wider block begins at random, since its own steps may then spare it another probe.
        if certification.lead is None or self.block > 1:
            self.seed_at_random()
        else:
            self.factorization.seed(certification.lead)
            self._begin_sequence(None)

    def _go_on(self, distance: float) -> None:
        """Make ready for more steps, with a restart if the basis is full."""
        factorization, check = self.factorization, self.check
        # The smallest values, and their aims with them, may fall far yet. With room for the whole
        # space they are worth full orthogonality. Restarts hand errors on, so allow ever less.
        if self.target.which != "smallest" or self.basis < factorization.dimension:
            cycles = 1 + self.restarts - self._seeded_at
            factorization.tolerate(check.aims[: check.k].min() / math.sqrt(cycles))
        self.schedule.checked(distance, self.plan.check_cost(factorization.size), self.is_accurate)
        if not self.is_full:
            return
        if self.restarts >= self.plan.max_restarts:
            self.outcome = Outcome.OUT_OF_RESTARTS
        elif self._is_too_slow():
            self.outcome = Outcome.TOO_SLOW
        else:
            self._restart()

    def _is_too_slow(self) -> bool:
        steps, plan = self.schedule.steps, self.plan
        if steps < plan.patience:
            return False
        by_restarts = (plan.max_restarts - self.restarts) * self.basis / self.block
        return self.schedule.remaining_in_the_long_run() > min(plan.most_steps - steps, by_restarts)

    def _restart(self) -> None:
        factorization, plan, ritz = self.factorization, self.plan, self.check.ritz
        width = factorization.width
        needed = max(1, int((~ritz.is_locked[: self.check.k]).sum()))
        share = _KEPT_SHARES[(self._earlier_restarts + self.restarts) % len(_KEPT_SHARES)]
        new = max(1, round((self.basis - needed) * (1 - share) / width)) * width
        keep = min(max(needed, self.basis - new), self.basis - width, factorization.active)
        start = self.certification.start
        if start and not (plan.restart is ritz_restart and start.follow(factorization, ritz, keep)):
            self.certification.start = None
        plan.restart(factorization, ritz, keep)
        self.restarts += 1
        # A doubling makes each step dearer, and saves few of them unless the run is badly stuck.
        if self.restarts - self._grown_at >= max(_RESTARTS_PER_GROWTH, self.basis // 2):
            self._grown_at = self.restarts
            self.basis = max(self.basis, min(2 * self.basis, plan.largest_basis))

    def state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """The arrays and facts that `restore` needs. Values are stored as A's, not as θ."""
        to_values = self.target.transform.values
        arrays, of_factorization = self.factorization.state(to_values)
        numbers: dict[str, Any] = {
            "basis": self.basis,
            "misses": self.certification.misses,
            "steps": self.schedule.steps,
            "restarts": self._earlier_restarts + self.restarts,
        }
        if start := self.certification.start:
            arrays["start"], numbers["start_layout"] = start.flattened(to_values)
        facts = {"block": self.block, "factorization": of_factorization, "iteration": numbers}
        return arrays, {**facts, "rng": self.factorization.rng.bit_generator.state}

    def restore(self, arrays: dict[str, Array], facts: dict[str, Any]) -> None:
        """Go on from a `state`. Format 1 has no record of the start, and then needs the probe."""
        to_thetas, numbers = self.target.transform.thetas, facts["iteration"]
        self.factorization.restore(arrays, facts["factorization"], to_thetas)
        self.factorization.rng.bit_generator.state = facts["rng"]
        self.block = self.factorization.width or self.block
        self.basis = max(numbers["basis"], self.plan.basis, self.target.k + self.block)
        self.schedule.steps = numbers.get("steps", 0)
        self._earlier_restarts = numbers.get("restarts", 0)
        self.certification.misses = numbers.get("misses", 0)
        if "start" in arrays:
            start = StartRecord.from_flattened(arrays["start"], numbers["start_layout"], to_thetas)
            self.certification.begin(start)
