"""The restart loop: expand, check, restart, and at last show that nothing was missed.

With a block of one and Ritz restarts it is the paper's Algorithm 3. Small residuals show that
triplets are true, but not that they are the extreme ones. So the loop ends only when
`certification` bounds the chance of a miss. Failing that, it locks what has converged and begins
another Krylov sequence (Lehoucq and Sorensen, 1996).
"""

import enum
import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from einop._krylov.convergence import Schedule, Threshold, least_wanted
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.guarantee.certification import Certification, converged_count
from einop._krylov.guarantee.start_record import StartRecord
from einop._krylov.plan import Plan
from einop._krylov.restart import ritz_restart
from einop._support.arrays import Array, double

_RESTARTS_PER_GROWTH = 10
# Of the spare vectors. The same share every time can stall on a cluster that it happens to cut.
_KEPT_SHARES = 0.4, 0.4, 0.4, 0.6, 0.3, 0.75
_SPARE_SEQUENCES = 10  # past k, so many more can only be chasing errors in the products


class StopReason(enum.Enum):
    CONVERGED = enum.auto()
    OUT_OF_RESTARTS = enum.auto()
    STOPPED = enum.auto()
    OUT_OF_RANGE = enum.auto()
    """The wanted values do not survive squaring."""
    OUTGROWN = enum.auto()
    """The cutoff wants more triplets than the plan provides for."""
    UNCERTAIN = enum.auto()
    """Every search for missed values seemed to find one."""


class Observer(Protocol):
    def restarted(self) -> None: ...

    def checked(self, wanted: Ritz, aim: float, shortfall: float) -> bool:
        """Take note of the best triplets so far; True stops the run."""


class Iteration:
    """Expands a seeded factorization until the wanted triplets have converged."""

    def __init__(self, factorization: Factorization, plan: Plan) -> None:
        self.factorization, self.plan = factorization, plan
        self.block, self.basis = plan.block, plan.basis
        self.restarts = self._grown_at = 0
        self.schedule, self.certification = Schedule(), Certification(factorization, plan)
        self._earlier_restarts = 0  # those before a checkpoint

    def seed_at_random(self) -> None:
        """Begin a Krylov sequence outside the locked vectors."""
        weights = self.factorization.seed(self.factorization.random_block(self.block))
        self.certification.begin(StartRecord(weights))
        self.schedule, self._grown_at = Schedule(), self.restarts

    def run(
        self, observer: Observer, save: Callable[["Iteration", bool], None] | None = None
    ) -> tuple[Ritz, StopReason]:
        """The best triplets, and why the run ended.

        `save` gets each resumable state, and whether the user is stopping the run at it.
        """
        factorization, plan = self.factorization, self.plan
        while True:
            if not self._expand_until_due(save):
                return Ritz(*[np.zeros(0)] * len(Ritz._fields)), StopReason.OUT_OF_RANGE
            ritz = factorization.ritz(plan.which)
            k = plan.cutoff.count(ritz.values, factorization.norm) if plan.cutoff else plan.k
            wanted = ritz.take(slice(k))
            aim = self._aim(wanted.values)
            shortfall = float(wanted.residuals.max()) / aim if k <= len(ritz.values) else math.inf
            should_stop = True  # as it is if the user's callback raises
            try:
                should_stop = observer.checked(wanted, aim, shortfall)
            finally:
                if should_stop and save:
                    save(self, True)

            is_done = not factorization.width or (plan.fixed_steps and self._is_full)
            is_accurate = shortfall <= 1 and not plan.fixed_steps
            if is_done or is_accurate:
                if least_wanted(wanted.values, plan.cutoff) < plan.least_share * factorization.norm:
                    return wanted, StopReason.OUT_OF_RANGE
                steps, may_probe = self.schedule.steps, not should_stop
                if not is_done:
                    shortfall = self.certification.doubt(ritz, k, aim, steps, self.basis, may_probe)
                if is_done or not shortfall:
                    return wanted, StopReason.CONVERGED
            if should_stop:
                return wanted, StopReason.STOPPED
            if is_accurate and math.isinf(shortfall):
                if self.certification.misses >= k + _SPARE_SEQUENCES:
                    return wanted, StopReason.UNCERTAIN
                self._search_afresh(ritz.take(slice(converged_count(ritz, k, aim))))
                continue

            if plan.cutoff and not self._make_room(ritz, k):
                return wanted, StopReason.OUTGROWN
            self._relax_orthogonality(wanted, aim)
            if self._is_full:
                if self.restarts >= plan.max_restarts:
                    return wanted, StopReason.OUT_OF_RESTARTS
                self._restart(ritz, k)
                observer.restarted()
            self.schedule.checked(shortfall, plan.check_cost(len(ritz.values)))

    def _aim(self, values: Array) -> float:
        tolerance, dtype = self.plan.tolerance, self.factorization.dtype
        has_digits_to_spare = dtype == double(dtype) and self.plan.which == "largest"
        aim = tolerance.aim_in_double if has_digits_to_spare else tolerance.aim
        return max(aim(values, self.factorization.norm), float(np.finfo(float).tiny))

    def _expand_until_due(self, save: Callable[["Iteration", bool], None] | None) -> bool:
        """Take steps until a check is due, or the basis is full; False if out of range."""
        factorization, schedule = self.factorization, self.schedule
        capacity = factorization.locked + self.basis
        # Until there is a forecast, look only when the wanted values can have begun to settle.
        first = self.plan.k + min(int(self.plan.check_cost(self.plan.k)), self.plan.k + 8)
        factorization.reserve(capacity, self.block)
        while factorization.width and factorization.size + factorization.width <= capacity:
            if not factorization.expand():
                return False
            schedule.steps += 1
            if save:
                save(self, False)
            if schedule.steps >= schedule.next_check and factorization.size >= first:
                break
        return True

    @property
    def _is_full(self) -> bool:
        return self.factorization.active + self.factorization.width > self.basis

    def _relax_orthogonality(self, wanted: Ritz, aim: float) -> None:
        # The smallest values, and the aim with them, may fall far yet. With room for the whole
        # space they are worth the full price. Restarts hand their errors on, so allow ever less.
        if self.plan.which == "largest" or self.basis < self.factorization.operator.shape[1]:
            allowance = aim / math.sqrt(1 + self.restarts)
            self.factorization.tolerate(allowance, float(wanted.values.min()))

    def _search_afresh(self, converged: Ritz) -> None:
        """A sequence finds no more copies of a value than its block is wide, so widen it."""
        self.factorization.lock(converged)
        self.block = max(self.block, min(2**self.certification.misses, self.plan.widest_block))
        self.certification.misses += 1
        self.certification.earlier_steps += self.schedule.steps
        self.basis = max(self.basis, min(self.plan.k + 12 * self.block, self.plan.largest_basis))
        self.seed_at_random()

    def _make_room(self, ritz: Ritz, k: int) -> bool:
        """Enlarge the basis for the k that the cutoff wants by now."""
        if (start := self.certification.start) and isinstance(self.plan.cutoff, Threshold):
            boundary = self.certification.boundary(ritz, min(k, len(ritz.values)))
            k = max(k, int(start.directions_past(self.factorization, ritz, boundary) / 2))
        needed = self.plan.basis_for(k) if self._is_full or k > self.basis else self.basis
        self.basis = max(self.basis, needed or 0)
        return needed is not None

    def _restart(self, ritz: Ritz, k: int) -> None:
        factorization, plan = self.factorization, self.plan
        width = factorization.width
        needed = max(1, int((~ritz.is_locked[:k]).sum()))
        share = _KEPT_SHARES[(self._earlier_restarts + self.restarts) % len(_KEPT_SHARES)]
        new = max(1, round((self.basis - needed) * (1 - share) / width)) * width
        keep = min(max(needed, self.basis - new), self.basis - width, factorization.active)
        start = self.certification.start
        if start and not (
            plan.restart is ritz_restart and start.restarted(factorization, ritz, keep)
        ):
            self.certification.start = None
        plan.restart(factorization, ritz, keep)
        self.restarts += 1
        # Each doubling makes a step dearer, so the next must wait longer to be worth it.
        if self.restarts - self._grown_at >= max(_RESTARTS_PER_GROWTH, self.basis // 8):
            self._grown_at = self.restarts
            self.basis = max(self.basis, min(2 * self.basis, plan.largest_basis))

    def state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Arrays and numbers that are, with the factorization's own, all that `restore` needs."""
        start = self.certification.start
        numbers: dict[str, Any] = {
            "basis": self.basis,
            "misses": self.certification.misses,
            "steps": self.schedule.steps,
            "restarts": self._earlier_restarts + self.restarts,
        }
        if start is None:
            return {}, numbers
        flat, numbers["start_layout"] = start.flattened()
        return {"start": flat}, numbers

    def restore(self, arrays: dict[str, Array], numbers: dict[str, Any]) -> None:
        """Without a record of the start, as in format 1, the probe gives the guarantee."""
        self.block = self.factorization.width or self.block
        self.basis = max(numbers["basis"], self.plan.basis, self.plan.k + self.block)
        self.schedule.steps = numbers.get("steps", 0)
        self._earlier_restarts = numbers.get("restarts", 0)
        self.certification.misses = numbers.get("misses", 0)
        if "start" in arrays:
            start = StartRecord.from_flattened(arrays["start"], numbers["start_layout"])
            self.certification.begin(start)
