"""The hybrid method (O'Leary and Simmons, 1981): one bidiagonalization serves every damping.

The Krylov space does not depend on the damping, so the rule that chooses it works on the small
projected problem. Cross-validation also needs a trace over the whole space, and takes it from a
second run, begun from random signs (Golub and von Matt, 1997).
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from einop._krylov.damping import Fit, Projection, by_cross_validation, by_discrepancy
from einop._krylov.iteration import Outcome
from einop._krylov.recurrence import GolubKahanRecurrence
from einop._run.deadline import Deadline
from einop._solvers.systems.lstsq.lsmr import lsmr
from einop._solvers.systems.lstsq.problem import Problem, Solution
from einop._support import memory
from einop._support.arrays import Array, epsilon

_GROWTH = 1.08  # of the steps, between checks
# A gradient of so much, times the damping and the residual, errs by its square in the residual.
_ROUGH, _SETTLED = 3e-3, 1e-4
_STEPS_TO_SEE_PAST_A_GAP = 100
_STEPS_TO_STALL = 2000


@dataclass
class _Run:
    form: Projection = field(default_factory=Projection)
    basis: list[Array] = field(default_factory=list)
    damp: float = 0.0
    is_chosen: bool = False
    outcome: Outcome = Outcome.RUNNING
    shortfall: float = math.inf
    least_residuals: dict[int, float] = field(default_factory=dict)


def least_damping(problem: Problem) -> float:
    """With less, cross-validation would fit the noise by the rounding errors of the products."""
    return max(problem.zero, math.sqrt(epsilon(problem.operator.dtype)) * problem.norm)


class Hybrid:
    def __init__(self, problem: Problem, targets: Array) -> None:
        self.problem, self.targets = problem, targets
        self.runs = [_Run() for _ in targets]
        self.probe = _Run() if problem.damp == "gcv" else None
        self.has_bases = True
        self.height = np.count_nonzero(problem.lines[0]) if self.probe else 0

    def solve(self, deadline: Deadline) -> list[Solution]:
        """Unmeasured solutions: from the bases if they fit the budget, or else by a second pass."""
        self._bidiagonalize(deadline)
        runs, problem = self.runs, self.problem
        if self.has_bases:
            return [Solution(self._combined(run), run.damp, run.outcome, run.form) for run in runs]
        # A run that fell short gets as far again, and no farther.
        is_short = any(run.outcome is not Outcome.CONVERGED for run in runs)
        again = problem.deadline(max(run.form.steps for run in runs) if is_short else math.inf)
        monitor = problem.operator.monitor
        if was_stopped := monitor.stopped:  # the user still gets the x that had been reached
            monitor.stopped, monitor.callback = False, None
        solutions = lsmr(problem, self.targets, [run.damp for run in runs], again)
        monitor.stopped |= was_stopped
        for run, solution in zip(runs, solutions, strict=True):
            solution.form = run.form
            solution.outcome = solution.outcome if run.outcome is Outcome.CONVERGED else run.outcome
        return solutions

    def _bidiagonalize(self, deadline: Deadline) -> None:
        problem, start, active, due = self.problem, self.targets, self.runs, 1.0
        if self.probe:
            signs = problem.rng.choice([-1, 1], (1, start.shape[1])).astype(start.dtype)
            signs *= problem.lines[0] > 0  # a row of zeros is no datum
            start, active = np.concatenate([start, signs]), [*active, self.probe]
        recurrence, room = GolubKahanRecurrence(problem.operator, start), memory.budget()
        for run, alpha in zip(active, recurrence.alphas, strict=True):
            run.form.entries.append(alpha)
        for steps in itertools.count(1):
            for run, vector in zip(active, recurrence.right, strict=True):
                if self.has_bases and run is not self.probe:
                    run.basis.append(vector.copy())
                    room -= vector.nbytes
            if self.has_bases and room < 0:
                self.has_bases = False
                for run in self.runs:
                    run.basis.clear()
            recurrence.step()
            for run, alpha, beta in zip(active, recurrence.alphas, recurrence.betas, strict=True):
                problem.norm = max(problem.norm, math.hypot(run.form.entries[-1], beta))
                run.form.entries.extend((beta, alpha))
            if steps < min(due, deadline.steps):
                continue
            due = _GROWTH * steps + 1
            self._check(deadline, steps)
            running = (run for run in self.runs if run.outcome is Outcome.RUNNING)
            if self.probe and all(run.is_chosen for run in running):
                self.probe.outcome = Outcome.CONVERGED
            goes_on = [run.outcome is Outcome.RUNNING for run in active]
            if not (active := list(itertools.compress(active, goes_on))):
                return
            recurrence.keep(goes_on)

    def _check(self, deadline: Deadline, steps: int) -> None:
        problem = self.problem
        runs = [run for run in self.runs if run.outcome is Outcome.RUNNING]
        fits = [self._judge(run) for run in runs]
        slopes = [fit.gradient / (problem.norm or 1) / (fit.residual or 1) for fit in fits]
        shortfall = max(run.shortfall for run in runs)
        is_stopped = problem.operator.monitor.tell(
            [fit.residual for fit in fits], slopes, shortfall
        )
        if is_stopped or deadline.has_passed(steps, shortfall):
            for run in runs:
                if run.outcome is Outcome.RUNNING:
                    run.outcome = Outcome.STOPPED if is_stopped else Outcome.TOO_SLOW

    def _judge(self, run: _Run) -> Fit:
        """Choose the run's damping if it can be, and end the run once it has done its part."""
        problem = self.problem
        if not (problem.norm and run.form.entries[0]):  # b lies outside the range of A
            run.outcome = Outcome.CONVERGED
            return Fit(1.0, 0.0)
        is_sure = run.is_chosen or self._choose(run)
        fit = run.form.fit(run.damp or problem.zero)
        run.is_chosen = is_sure and self._is_within(_SETTLED, fit, run.damp)
        run.shortfall = (
            min(fit.gradient / problem.norm / (fit.residual or 1), fit.residual) / problem.aim
        )
        if run.is_chosen and (run.shortfall <= 1 or not self.has_bases):
            run.outcome = Outcome.CONVERGED
        elif not run.damp and self._has_stalled(run, fit.residual):
            run.outcome = Outcome.TOO_SLOW
        return fit

    def _choose(self, run: _Run) -> bool:
        """Set the best damping so far; False if more steps may show a better one elsewhere."""
        problem, form = self.problem, run.form
        if self.probe is None:
            assert problem.noise
            found = by_discrepancy(
                lambda damp: form.fit(damp).residual, problem.noise, problem.zero, problem.norm
            )
            run.damp = found or 0.0
            return True
        probe = self.probe.form

        def measure(damp: float) -> tuple[float, float] | None:
            fit = form.fit(damp)
            if not all(self._is_within(_ROUGH, each, damp) for each in (fit, probe.fit(damp))):
                return None
            return fit.residual, self.height * probe.solved(damp)[0][0]

        least = least_damping(problem)
        run.damp, is_sure = by_cross_validation(measure, least, problem.norm)
        is_early = form.steps < _STEPS_TO_SEE_PAST_A_GAP and measure(least) is None
        return is_sure and not is_early

    def _is_within(self, share: float, fit: Fit, damp: float) -> bool:
        allowed = max(share * damp, self.problem.aim * self.problem.norm) * fit.residual
        return fit.gradient <= allowed or (fit.residual <= self.problem.aim and not damp)

    def _has_stalled(self, run: _Run, residual: float) -> bool:
        """Whether the undamped residual falls too slowly ever to reach the noise."""
        steps, noise = run.form.steps, self.problem.noise
        run.least_residuals[steps] = residual
        if steps < _STEPS_TO_STALL or not noise:
            return False
        halfway = min(least for at, least in run.least_residuals.items() if 2 * at <= steps)
        doublings = max(math.log2(self.problem.deadline().steps / steps), 0) + 3
        return doublings * math.log(halfway / residual) < math.log(residual / noise)

    def _combined(self, run: _Run) -> Array:
        x = np.zeros_like(run.basis[0])
        if self.problem.norm:
            weights = run.form.solved(run.damp or self.problem.zero)[1]
            for weight, vector in zip(weights.tolist(), run.basis, strict=True):
                x += weight * vector
        return x
