"""Deciding whether accurate values are the extreme ones.

The run's own steps are asked first (`start_record`), since that costs nothing. If they cannot
bound the chance of a miss, and a few more would not help, a probe can (`probe`). The accepted
chance is shared among both tests and all Krylov sequences, so that by the union bound it holds for
the run. Two ends need no share each: a value missed at one must slip past the test at that one.
"""

import enum
import math

import numpy as np

from einop._krylov.factorization import Factorization
from einop._krylov.guarantee.probe import probe
from einop._krylov.guarantee.start_record import StartRecord
from einop._krylov.plan import Plan
from einop._krylov.target import Boundary, Check, Target
from einop._support.arrays import Array

_LIKELY_SHARE = 0.9  # of the accepted chance, for whatever is likely to settle the matter
_PATIENCE = 0.25  # of the steps so far: about what a probe costs
_NEARLY_FULL = 1.2  # a space within this factor of the basis is quicker to fill than to probe
_OUT_OF_REACH = 1e300  # a distance that no number of steps covers


class Verdict(enum.Enum):
    CERTIFIED = enum.auto()
    """Nothing was missed, but for the accepted chance."""
    MISSED = enum.auto()
    """The probe saw a value past the boundary, or could not rule one out."""
    UNDECIDED = enum.auto()
    """More steps are needed."""


class Certification:
    """Follows the Krylov sequences of one run."""

    def __init__(self, factorization: Factorization, target: Target, plan: Plan) -> None:
        self.factorization, self.target, self.plan = factorization, target, plan
        self.misses = self.earlier_steps = 0  # of the sequences before this one
        self._cleared: list[Boundary] = []  # one end may be settled while the other is not
        self.begin(None)

    def begin(self, start: StartRecord | None) -> None:
        """Take note of a new sequence, which has no record unless it began at random."""
        self.start = start
        self.lead: Array | None = None  # towards the value that its probe saw
        self._patient_until: float | None = None

    def certify(
        self, check: Check, steps: int, basis: int, may_probe: bool
    ) -> tuple[Verdict, float]:
        """Judge a check whose wanted values are accurate, after so many steps of this sequence.

        Beside an UNDECIDED verdict stands the factor that further steps have to gain.
        """
        factorization = self.factorization
        for_steps, for_probe = self._accepted_chances()
        # For each boundary, how far the sequence is from settling it unaided.
        distances = {
            boundary: min(self._chance_by_steps(check, boundary) / for_steps, _OUT_OF_REACH)
            for boundary in self.target.boundaries(check)
            if self._is_needed(boundary)
        }
        unsettled = {boundary: far for boundary, far in distances.items() if far > 1}
        self._cleared += distances.keys() - unsettled.keys()
        if not unsettled:
            return Verdict.CERTIFIED, 0.0

        may_go_on = not self.plan.fixed_steps
        for boundary, distance in unsettled.items() if may_go_on else ():
            if (wait := self._worth_waiting_for(check, boundary, distance, steps)) is not None:
                return Verdict.UNDECIDED, wait
        space = factorization.dimension - factorization.locked
        is_nearly_full = space <= min(basis, _NEARLY_FULL * factorization.active)
        if (may_go_on and is_nearly_full) or not may_probe:
            return Verdict.UNDECIDED, max(unsettled.values())

        width = min(self.plan.block, factorization.width)
        most_steps = max(100, 4 * (self.earlier_steps + steps))
        for boundary in unsettled:
            finding = probe(factorization, check.ritz, boundary, for_probe, width, most_steps)
            if not finding.is_clear:
                self.lead = finding.lead
                return Verdict.MISSED, 0.0
            self._cleared.append(boundary)
        return Verdict.CERTIFIED, 0.0

    def _accepted_chances(self) -> tuple[float, float]:
        """The chance of a miss that is accepted from this sequence's steps, and from its probe."""
        later = (1 - _LIKELY_SHARE) / (self.misses * (self.misses + 1) or 1)  # sums to that share
        chance = self.target.tolerance.chance * (later if self.misses else _LIKELY_SHARE)
        likely, unlikely = _LIKELY_SHARE * chance, (1 - _LIKELY_SHARE) * chance
        # One vector cannot rule out a copy of a value that it has found itself.
        needs_probe = self.factorization.width == 1 and not self.factorization.locked
        return (unlikely, likely) if needs_probe else (likely, unlikely)

    def _is_needed(self, boundary: Boundary) -> bool:
        # Only the zero operator sends a random vector to zero.
        if not (self.plan.guarantee and self.factorization.norm):
            return False
        at_this_end = (cleared for cleared in self._cleared if cleared.sign == boundary.sign)
        return not any(cleared.beyond(boundary.value) >= 0 for cleared in at_this_end)

    def _chance_by_steps(self, check: Check, boundary: Boundary) -> float:
        if self.start is None:
            return math.inf
        converged = check.k if _has_found_nothing(check) else check.converged_count
        return self.start.chance_of_a_miss(self.factorization, check, converged, boundary)

    def _worth_waiting_for(
        self, check: Check, boundary: Boundary, distance: float, steps: int
    ) -> float | None:
        """The factor to gain if more steps are likely to beat a probe, or else None."""
        ritz, has_found_nothing = check.ritz, _has_found_nothing(check)
        if has_found_nothing and (self.start or steps < 10 * self.misses):
            return distance  # it will either find what the probe saw, or reach a bound of its own

        self._patient_until = self._patient_until or steps + 1 + int(_PATIENCE * steps)
        is_patient = steps < self._patient_until
        # A Ritz value that may yet cross the boundary is quicker to settle than to probe for.
        rivals = check.k + np.flatnonzero(~ritz.is_locked[check.k :])
        if len(rivals) and (is_patient or has_found_nothing):
            rival = rivals[np.argmax(boundary.beyond(ritz.values[rivals]))]
            reach = max(-float(boundary.beyond(ritz.values[rival])), boundary.margin / 2)
            enough = min(check.aims[rival], reach) if has_found_nothing else reach
            if ritz.residuals[rival] > enough:
                return min(float(ritz.residuals[rival] / enough), distance)
        bound_is_near = is_patient and self.factorization.width > 1 and distance < _OUT_OF_REACH
        return distance if bound_is_near else None


def _has_found_nothing(check: Check) -> bool:
    """Whether every wanted value comes from an earlier sequence."""
    return bool(check.ritz.is_locked[: check.k].all())
