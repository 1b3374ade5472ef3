"""The restart loop: expand, check, restart, and at last show that nothing was missed.

With a block of one and Ritz restarts it is the paper's Algorithm 3. Small residuals show that
triplets are true, but not that they are the extreme ones. So the loop ends only when `guarantee`
or `probe` bounds the chance of a miss. Failing that, it locks what has converged and begins
another Krylov sequence (Lehoucq and Sorensen, 1996).
"""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from einop._krylov.convergence import Cutoff, Schedule, Threshold, Tolerance
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.guarantee import Boundary, StartRecord
from einop._krylov.probe import nothing_was_missed
from einop._krylov.protocol import Which
from einop._krylov.restart import ritz_restart
from einop._support.arrays import Array

_RESTARTS_PER_GROWTH = 10
# Of the spare vectors. The same share every time can stall on a cluster that it happens to cut.
_KEPT_SHARES = 0.4, 0.4, 0.4, 0.6, 0.3, 0.75
_SPARE_SEQUENCES = 10  # past k, so many more can only be chasing errors in the products


@dataclass(frozen=True)
class Plan:
    """What to find, and with how much."""

    k: int
    which: Which
    tolerance: Tolerance
    block: int
    basis: int
    largest_basis: int
    max_restarts: int
    check_cost: Callable[[int], float]
    """What a convergence check on a basis of some size costs, in steps."""
    widest_block: int = 1
    """For the sequences that follow a miss."""
    restart: Callable[[Factorization, Ritz, int], None] = ritz_restart
    guarantee: Literal["always", "if suspect", "never"] = "always"
    fixed_steps: bool = False
    """Algorithm 2: fill the basis once, whatever the residuals say."""
    least_share: float = 0.0
    """Of the norm: a wanted value below it is lost in rounding error, which ends the run."""
    cutoff: Cutoff | None = None
    """Sets k from the values, as they come."""
    basis_for: Callable[[int], int | None] = lambda k: None
    """The basis that a larger k needs, or None if the iteration is no longer the way to it."""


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
        self.restarts = self.misses = 0
        self.schedule = Schedule()
        self.start: StartRecord | None = None  # None unless the sequence began at random
        self._probe_from: int | None = None  # the step at which waiting for a free bound ends
        self._expansions = 0
        self._earlier_restarts = 0  # those before a checkpoint

    def seed_at_random(self) -> None:
        """Begin a Krylov sequence outside the locked vectors."""
        factorization = self.factorization
        self.start = StartRecord(factorization.seed(factorization.random_block(self.block)))
        self.schedule, self._probe_from = Schedule(), None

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
            aim = max(plan.tolerance.aim(wanted.values, factorization.norm), np.finfo(float).tiny)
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
                if wanted.values.min() < plan.least_share * factorization.norm:
                    return wanted, StopReason.OUT_OF_RANGE
                shortfall = 0.0 if is_done else self._doubt(ritz, k, aim, not should_stop)
                if not shortfall:
                    return wanted, StopReason.CONVERGED
            if should_stop:
                return wanted, StopReason.STOPPED
            if is_accurate and math.isinf(shortfall):
                if self.misses >= k + _SPARE_SEQUENCES:
                    return wanted, StopReason.UNCERTAIN
                self._search_afresh(ritz.take(slice(_converged(ritz, k, aim))))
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
            self._expansions += 1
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

    def _boundary(self, ritz: Ritz, k: int) -> Boundary:
        plan, norm = self.plan, self.factorization.norm
        sign = 1 if plan.which == "largest" else -1
        if isinstance(plan.cutoff, Threshold):
            edge = plan.cutoff.lenient(norm, 0.5)
            margin = 2 * abs(edge - plan.cutoff.value)
            if sign * (ritz.values[k - 1] - edge) > -margin:  # or else none reaches it
                return Boundary(edge, margin, sign)
        margin = max(plan.tolerance.bound(ritz.values[:k], norm), plan.tolerance.attainable * norm)
        return Boundary(float(ritz.values[k - 1]) + sign * margin, margin, sign)

    def _doubt(self, ritz: Ritz, k: int, aim: float, may_probe: bool) -> float:
        """Zero if the k accurate triplets are the extreme ones, and infinite if one seems missed.

        Otherwise, the factor that further steps must gain before that can be settled.
        """
        factorization, plan = self.factorization, self.plan
        boundary = self._boundary(ritz, k)
        if boundary.value <= 0 or not self._needs_guarantee(ritz, k, boundary):
            return 0.0
        # Both tests share the accepted chance, and the later sequences a tenth of it.
        share = 0.1 / (self.misses * (self.misses + 1)) if self.misses else 0.9
        for_own_steps = 0.1 if self.block == 1 and not factorization.locked else 0.9
        allowed = plan.tolerance.chance * share * for_own_steps
        is_alone = bool(ritz.is_locked[:k].all())  # this sequence has found nothing yet
        chance = math.inf
        if self.start:
            converged = k if is_alone else _converged(ritz, k, aim)
            chance = self.start.chance_of_a_miss(factorization, ritz, converged, boundary)
        if chance <= allowed:
            return 0.0
        doubt = min(chance / allowed, 1e300)
        if is_alone and (self.start or self.schedule.steps < 10 * self.misses):
            return doubt  # it will either find what the probe saw, or reach a bound of its own

        if self._probe_from is None:
            self._probe_from = self.schedule.steps + 1 + self.schedule.steps // 4
        is_patient = self.schedule.steps < self._probe_from

        # A Ritz value that may yet cross the boundary is quicker to settle than to probe for.
        rivals = k + np.flatnonzero(~ritz.is_locked[k:])
        if len(rivals) and (is_patient or is_alone):
            reach = max(-float(boundary.beyond(ritz.values[rivals[0]])), boundary.margin / 2)
            unsettled = float(ritz.residuals[rivals[0]]) / (min(aim, reach) if is_alone else reach)
            if unsettled > 1:
                return min(unsettled, doubt)
        bound_is_near = is_patient and factorization.width > 1 and math.isfinite(chance)
        space = factorization.operator.shape[1] - factorization.locked
        fills_sooner = self.basis >= space and space <= 1.2 * factorization.active
        if bound_is_near or fills_sooner or not may_probe:
            return doubt
        width = factorization.width if self.misses == 0 else 1
        allowed *= (1 - for_own_steps) / for_own_steps
        is_sure = nothing_was_missed(
            factorization, ritz, boundary, allowed, width, self._probe_steps
        )
        return 0.0 if is_sure else math.inf

    @property
    def _probe_steps(self) -> int:
        return max(100, 4 * self._expansions)

    def _needs_guarantee(self, ritz: Ritz, k: int, boundary: Boundary) -> bool:
        if self.plan.guarantee != "if suspect":
            return self.plan.guarantee == "always"
        has_copies = (np.abs(np.diff(ritz.values[:k])) <= 100 * boundary.margin).any()
        is_invariant = ritz.residuals[-1] <= boundary.margin  # so something lay outside the space
        is_random = self.start is not None or self.restarts > 0
        return bool(has_copies or is_invariant or self.factorization.locked or not is_random)

    def _search_afresh(self, converged: Ritz) -> None:
        """A sequence finds no more copies of a value than its block is wide, so double it."""
        self.factorization.lock(converged)
        self.misses += 1
        self.block = max(self.block, min(2 ** (self.misses - 1), self.plan.widest_block))
        self.basis = max(self.basis, min(self.plan.k + 12 * self.block, self.plan.largest_basis))
        self.seed_at_random()

    def _make_room(self, ritz: Ritz, k: int) -> bool:
        """Enlarge the basis for the k that the cutoff wants by now."""
        if self.start and isinstance(self.plan.cutoff, Threshold):
            boundary = self._boundary(ritz, min(k, len(ritz.values)))
            k = max(k, int(self.start.directions_past(self.factorization, ritz, boundary) / 2))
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
        if self.start and not (
            plan.restart is ritz_restart and self.start.restarted(factorization, ritz, keep)
        ):
            self.start = None
        plan.restart(factorization, ritz, keep)
        self.restarts += 1
        if self.restarts % _RESTARTS_PER_GROWTH == 0:
            self.basis = max(self.basis, min(2 * self.basis, plan.largest_basis))

    def state(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """Arrays and numbers that are, with the factorization's own, all that `restore` needs."""
        numbers: dict[str, Any] = {"basis": self.basis, "misses": self.misses}
        numbers |= {
            "steps": self.schedule.steps,
            "restarts": self._earlier_restarts + self.restarts,
        }
        if self.start is None:
            return {}, numbers
        flat, numbers["start_layout"] = self.start.flattened()
        return {"start": flat}, numbers

    def restore(self, arrays: dict[str, Array], numbers: dict[str, Any]) -> None:
        """Without a record of the start, as in format 1, the probe gives the guarantee."""
        self.block = self.factorization.width or self.block
        self.basis = max(numbers["basis"], self.plan.basis, self.plan.k + self.block)
        self.misses, self.schedule.steps = numbers.get("misses", 0), numbers.get("steps", 0)
        self._expansions, self._earlier_restarts = self.schedule.steps, numbers.get("restarts", 0)
        if "start" in arrays:
            self.start = StartRecord.from_flattened(arrays["start"], numbers["start_layout"])


def _converged(ritz: Ritz, k: int, aim: float) -> int:
    """The k wanted triplets, and up to as many more that have converged right behind them."""
    return k + int(np.cumprod(ritz.residuals[k : 2 * k + 8] <= aim).sum())
