"""The restart loop. With a block of one and Ritz restarts, the paper's Algorithm 3."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from einop._krylov.convergence import Schedule, Tolerance, most_copies, shortfall
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.protocol import Which
from einop._krylov.restart import ritz_restart

_RESTARTS_PER_GROWTH = 10
_KEPT_SHARE = 0.4
_SMALLEST_VISIBLE_GAP = 1e-4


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
    step_cost: float
    restart: Callable[[Factorization, Ritz, int], None] = ritz_restart
    copies_to_doubt: int = 2
    """So many copies of a value, found by one Krylov sequence, call for another sequence."""
    fixed_steps: bool = False
    """Algorithm 2: fill the basis once, whatever the residuals say."""


class StopReason(enum.Enum):
    CONVERGED = enum.auto()
    OUT_OF_RESTARTS = enum.auto()
    STOPPED = enum.auto()


class Observer(Protocol):
    def restarted(self) -> None: ...

    def checked(self, wanted: Ritz, aim: float, shortfall: float) -> bool:
        """Take note of the best triplets so far; True stops the run."""


class Iteration:
    """Expands a seeded factorization until the wanted triplets have converged."""

    def __init__(self, factorization: Factorization, plan: Plan, start_noise: float = 1.0) -> None:
        self.factorization, self.plan = factorization, plan
        self.basis = plan.basis
        self.restarts = 0
        self.copies_to_doubt = plan.copies_to_doubt
        self.start_noise = start_noise  # how strongly the start holds every other direction

    def run(
        self, observer: Observer, save: Callable[["Iteration", bool], None] = lambda *_: None
    ) -> tuple[Ritz, StopReason]:
        """The k best triplets, and why the run ended.

        `save` gets each resumable state, and whether the user is stopping the run at it.
        """
        factorization, plan = self.factorization, self.plan
        schedule = Schedule(plan.step_cost)
        while True:
            if factorization.width and not self._is_full:
                factorization.reserve(factorization.locked + self.basis, plan.block)
                factorization.expand()
                save(self, False)
            is_due = schedule.step() and factorization.size >= plan.k
            if factorization.width and not (is_due or self._is_full):
                continue

            ritz = factorization.ritz(plan.which)
            wanted = ritz.take(slice(plan.k))
            aim = plan.tolerance.aim(wanted.values, factorization.norm)
            # The smallest values, and the aim with them, may fall far yet. With room for the
            # whole space they are worth the full price.
            if plan.which == "largest" or self.basis < factorization.operator.shape[1]:
                factorization.tolerate(aim, float(wanted.values.min()))
            behind = shortfall(ritz, plan.k, aim, plan.block) if factorization.width else 0.0
            schedule.checked(behind, factorization.active, plan.block)
            should_stop = True  # as it is if the user's callback raises
            try:
                should_stop = observer.checked(wanted, aim, behind)
            finally:
                if should_stop:
                    save(self, True)

            if not factorization.width or (plan.fixed_steps and self._is_full):
                return wanted, StopReason.CONVERGED
            is_accurate = behind <= 1 and not plan.fixed_steps
            if is_accurate and not self._may_have_missed(ritz, aim):
                return wanted, StopReason.CONVERGED
            if should_stop:
                return wanted, StopReason.STOPPED
            if is_accurate:
                self._search_afresh(wanted)
                schedule = Schedule(plan.step_cost)
            elif self._is_full:
                if self.restarts >= plan.max_restarts:
                    return wanted, StopReason.OUT_OF_RESTARTS
                self._restart(ritz)
                observer.restarted()

    @property
    def _is_full(self) -> bool:
        return self.factorization.active + self.factorization.width > self.basis

    def _may_have_missed(self, ritz: Ritz, aim: float) -> bool:
        """Whether small residuals may be hiding a value that this sequence cannot see."""
        k = self.plan.k
        visible = self.start_noise * _SMALLEST_VISIBLE_GAP * ritz.values[k - 1]
        if self.start_noise < 1 and visible < aim:
            return True
        # A breakdown shows that the space was invariant, so that something lay outside it.
        doubt = 1 if self.factorization.broke_down else self.copies_to_doubt
        return most_copies(ritz, k, aim, self.plan.block) >= doubt

    def _search_afresh(self, converged: Ritz) -> None:
        self.factorization.lock(converged)
        self.factorization.seed(self.factorization.random_block(self.plan.block))
        self.copies_to_doubt, self.start_noise = self.plan.block, 1.0

    def _restart(self, ritz: Ritz) -> None:
        width, active = self.factorization.width, self.factorization.active
        needed = max(1, int((~ritz.is_locked[: self.plan.k]).sum()))
        spare = self.basis - needed
        new = max(1, round(spare * (1 - _KEPT_SHARE) / width)) * width
        keep = min(max(needed, self.basis - new), self.basis - width, active)
        self.plan.restart(self.factorization, ritz, keep)
        self.restarts += 1
        if self.restarts % _RESTARTS_PER_GROWTH == 0:
            self.basis = max(self.basis, min(2 * self.basis, self.plan.largest_basis))

    def numbers(self) -> dict[str, Any]:
        """With the factorization's own state, all that `restore` needs."""
        return {name: getattr(self, name) for name in ("basis", "copies_to_doubt", "start_noise")}

    def restore(self, numbers: dict[str, Any]) -> None:
        for name in self.numbers():
            setattr(self, name, numbers[name])
        self.basis = max(self.basis, self.plan.basis)
