"""Deciding whether accurate triplets are the extreme ones.

The run's own steps are asked first (`guarantee`), since that costs nothing. If they cannot bound
the chance of a miss, and a few more would not help, a probe can (`probe`). The accepted chance is
shared among both tests and all Krylov sequences, so that by the union bound it holds for the run.
"""

import math

import numpy as np

from einop._krylov.convergence import Threshold
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.guarantee.probe import nothing_was_missed
from einop._krylov.guarantee.start_record import Boundary, StartRecord
from einop._krylov.plan import Plan

_LIKELY_SHARE = 0.9  # of the accepted chance, for whatever is likely to settle the matter
_PATIENCE = 0.25  # of the steps so far: about what a probe costs
_NEARLY_FULL = 1.2  # a space within this factor of the basis is quicker to fill than to probe


class Certification:
    """Follows the Krylov sequences of one run."""

    def __init__(self, factorization: Factorization, plan: Plan) -> None:
        self.factorization, self.plan = factorization, plan
        self.misses = self.earlier_steps = 0  # of the sequences before this one
        self.begin(None)

    def begin(self, start: StartRecord | None) -> None:
        """A new sequence, with no record unless it began at random."""
        self.start, self.began_at_random = start, start is not None
        self._patient_until: float | None = None

    def boundary(self, ritz: Ritz, k: int) -> Boundary:
        plan, norm = self.plan, self.factorization.norm
        sign = 1 if plan.which == "largest" else -1
        if isinstance(plan.cutoff, Threshold):
            edge = plan.cutoff.lenient(norm, 0.5)
            margin = 2 * abs(edge - plan.cutoff.value)
            if sign * (ritz.values[k - 1] - edge) > -margin:  # or else none reaches it
                return Boundary(edge, margin, sign)
        margin = max(plan.tolerance.bound(ritz.values[:k], norm), plan.tolerance.attainable * norm)
        return Boundary(float(ritz.values[k - 1]) + sign * margin, margin, sign)

    def doubt(
        self, ritz: Ritz, k: int, aim: float, steps: int, basis: int, may_probe: bool
    ) -> float:
        """Zero if the k accurate triplets are the extreme ones, and infinite if one seems missed.

        Otherwise, the factor that further steps must gain before that can be settled.
        """
        factorization, boundary = self.factorization, self.boundary(ritz, k)
        if boundary.value <= 0 or not self._is_needed(ritz, k, boundary):
            return 0.0
        for_own_steps, for_probe = self._accepted_chances()
        has_found_nothing = bool(ritz.is_locked[:k].all())
        chance = math.inf
        if self.start:
            converged = k if has_found_nothing else converged_count(ritz, k, aim)
            chance = self.start.chance_of_a_miss(factorization, ritz, converged, boundary)
        if chance <= for_own_steps:
            return 0.0
        doubt = min(chance / for_own_steps, 1e300)
        if has_found_nothing and (self.start or steps < 10 * self.misses):
            return doubt  # it will either find what the probe saw, or reach a bound of its own

        self._patient_until = self._patient_until or steps + 1 + int(_PATIENCE * steps)
        is_patient = steps < self._patient_until
        # A Ritz value that may yet cross the boundary is quicker to settle than to probe for.
        rivals = k + np.flatnonzero(~ritz.is_locked[k:])
        if len(rivals) and (is_patient or has_found_nothing):
            reach = max(-float(boundary.beyond(ritz.values[rivals[0]])), boundary.margin / 2)
            unsettled = ritz.residuals[rivals[0]] / (
                min(aim, reach) if has_found_nothing else reach
            )
            if unsettled > 1:
                return min(float(unsettled), doubt)
        bound_is_near = is_patient and factorization.width > 1 and math.isfinite(chance)
        space = factorization.operator.shape[1] - factorization.locked
        fills_sooner = space <= min(basis, _NEARLY_FULL * factorization.active)
        if bound_is_near or fills_sooner or not may_probe:
            return doubt

        width = 1 if self.misses else factorization.width
        most_steps = max(100, 4 * (self.earlier_steps + steps))
        is_sure = nothing_was_missed(factorization, ritz, boundary, for_probe, width, most_steps)
        return 0.0 if is_sure else math.inf

    def _accepted_chances(self) -> tuple[float, float]:
        """For this sequence's own steps, and for its probe."""
        later = (1 - _LIKELY_SHARE) / (self.misses * (self.misses + 1) or 1)  # sums to that share
        chance = self.plan.tolerance.chance * (later if self.misses else _LIKELY_SHARE)
        likely, unlikely = _LIKELY_SHARE * chance, (1 - _LIKELY_SHARE) * chance
        # One vector cannot rule out a copy of a value that it has found itself.
        needs_probe = self.factorization.width == 1 and not self.factorization.locked
        return (unlikely, likely) if needs_probe else (likely, unlikely)

    def _is_needed(self, ritz: Ritz, k: int, boundary: Boundary) -> bool:
        if self.plan.guarantee != "if suspect":
            return self.plan.guarantee == "always"
        has_copies = (np.abs(np.diff(ritz.values[:k])) <= 100 * boundary.margin).any()
        is_invariant = ritz.residuals[-1] <= boundary.margin  # so something lay outside the space
        is_plain = self.began_at_random and not self.factorization.locked
        return bool(has_copies or is_invariant or not is_plain)


def converged_count(ritz: Ritz, k: int, aim: float) -> int:
    """The k wanted triplets, and some more that have converged right behind them."""
    return k + int(np.cumprod(ritz.residuals[k : 2 * k + 8] <= aim).sum())
