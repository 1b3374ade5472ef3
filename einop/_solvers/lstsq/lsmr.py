"""LSMR (Fong and Saunders, 2011): MINRES on the normal equations, through Golub-Kahan.

Two rotations a step turn the bidiagonal matrix, and then its transpose, into triangles. So x and
its two directions have short recurrences, and `‖Aᴴ r - damp² x‖` falls at every step.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.recurrence import GolubKahanRecurrence
from einop._run.counting import CountingOperator
from einop._solvers.lstsq.damping import Projection
from einop._solvers.lstsq.problem import Deadline, Problem, Solution
from einop._support.arrays import Array, frobenius

_STEPS_KEPT_FOR_PLOTS = 2000
_STEPS_A_REPORT = 10
_LEAST_SHARE = 1e-4  # of a squared residual: any less is lost in subtracting


class Stop(NamedTuple):
    """A run ends once its slope or its residual is this small, and its gradient too."""

    slope: float
    """`‖Aᴴ r - damp² x‖ / (‖A‖ ‖r‖)`."""
    residual: float
    gradient: float = math.inf
    """`‖Aᴴ r - damp² x‖`."""
    rounding: "Stop | None" = None
    """Where it ends in any case, since it would only go on to fit rounding errors."""

    def shortfall(self, slope: float, residual: float, gradient: float) -> float:
        """The factor that a run has still to gain."""
        usual = min(slope / self.slope, residual / self.residual)
        if self.rounding is None:
            return usual
        wanted = max(usual, gradient / self.gradient)
        return min(wanted, self.rounding.shortfall(slope, residual, gradient))


class _Run:
    """The recurrences for one right-hand side, with the names of the paper."""

    def __init__(self, alpha: float, beta: float, v: Array, damp: float, stop: Stop) -> None:
        self.form, self.stop = Projection(), stop
        self.form.entries.append(alpha)
        self.solution = Solution(np.zeros_like(v), damp, Outcome.RUNNING, self.form)
        self.h, self.h_bar = v.copy(), np.zeros_like(v)
        self.alpha, self.alpha_bar, self.zeta_bar, self.phi_bar = alpha, alpha, alpha * beta, beta
        self.rho = self.rho_bar = self.c_bar = 1.0
        self.s_bar = self.damped = self.excess = self.mean = 0.0
        self.steps = 0
        self.norm, self.residual = alpha, beta

    def step(self, alpha: float, beta: float, v: Array, spare: Array) -> None:
        damp = self.solution.damp
        alpha_hat = math.hypot(self.alpha_bar, damp)
        rho = math.hypot(alpha_hat, beta)
        theta, theta_bar = beta / rho * alpha, self.s_bar * rho
        rho_bar = math.hypot(self.c_bar * rho, theta)
        self.c_bar, self.s_bar = self.c_bar * rho / rho_bar, theta / rho_bar

        self.h_bar *= -(theta_bar / self.rho) * (rho / self.rho_bar)
        self.h_bar += self.h
        self.solution.x += np.multiply(
            self.h_bar, self.c_bar * self.zeta_bar / rho / rho_bar, out=spare
        )
        self.h *= -theta / rho
        self.h += v

        # x mixes the last one with LSQR's, whose residual is the least, and so has this much more.
        self.damped = math.hypot(self.damped, damp / alpha_hat * self.phi_bar)
        self.excess = self.s_bar**2 * math.hypot(self.excess, self.alpha_bar / rho * self.phi_bar)
        self.phi_bar *= self.alpha_bar / alpha_hat * beta / rho
        self.residual = math.hypot(self.phi_bar, self.damped, self.excess)

        # Two lower bounds on the norm of the bidiagonal matrix: a column, and the mean entry.
        self.steps += 1
        self.mean += (self.alpha + beta - self.mean) / (self.steps + 1)
        self.norm = max(self.norm, math.hypot(self.alpha, beta), self.mean)
        self.alpha, self.alpha_bar, self.zeta_bar = (
            alpha,
            alpha_hat / rho * alpha,
            -self.s_bar * self.zeta_bar,
        )
        self.rho, self.rho_bar = rho, rho_bar
        if self.steps <= _STEPS_KEPT_FOR_PLOTS:
            self.form.entries.extend((beta, alpha))

    def slope(self, norm: float) -> float:
        """That of `Stop`, or a little less while it is far above the aim."""
        slope = abs(self.zeta_bar) / (norm or 1) / (self.residual or 1)
        if slope > self.stop.slope or not (self.solution.damp and self.residual):
            return slope
        # The residual of the recurrence includes the damping's share.
        share = self.solution.damp * frobenius(self.solution.x[None]) / self.residual
        return slope / math.sqrt(max(1 - share**2, _LEAST_SHARE))


def lsmr(
    problem: Problem,
    targets: Array,
    damps: list[float],
    deadline: Deadline,
    stops: list[Stop] | None = None,
    stack: CountingOperator | None = None,
) -> list[Solution]:
    """Unmeasured solutions, for the problem's operator or a `stack` of that and more rows.

    All right-hand sides share each product. By default they stop at the problem's aim.
    """
    recurrence = GolubKahanRecurrence(stack or problem.operator, targets)
    stops = stops or [Stop(problem.aim, problem.aim)] * len(targets)
    firsts = recurrence.alphas, recurrence.betas, recurrence.right
    everyone = runs = list(map(_Run, *firsts, damps, stops))
    monitor = problem.operator.monitor
    outcome, spare = Outcome.TOO_SLOW, np.empty_like(recurrence.right[0])
    for steps in itertools.count():
        if stack is None:
            problem.norm = max(problem.norm, *[run.norm for run in runs])
        slopes = [run.slope(problem.norm) for run in runs]
        shortfalls = [
            run.stop.shortfall(slope, run.residual, abs(run.zeta_bar))
            for run, slope in zip(runs, slopes, strict=True)
        ]
        if min(shortfalls) <= 1:
            goes_on = [shortfall > 1 for shortfall in shortfalls]
            for run in itertools.compress(runs, np.logical_not(goes_on)):
                run.solution.outcome = Outcome.CONVERGED
            runs = list(itertools.compress(runs, goes_on))
            slopes = list(itertools.compress(slopes, goes_on))
            recurrence.keep(goes_on)
        if not runs or deadline.has_passed(steps, max(shortfalls)):
            break
        is_due = steps and (monitor.callback or not steps % _STEPS_A_REPORT)
        if is_due and monitor.tell([run.residual for run in runs], slopes, max(shortfalls)):
            outcome = Outcome.STOPPED
            break
        recurrence.step()
        for run, alpha, beta, v in zip(
            runs, recurrence.alphas, recurrence.betas, recurrence.right, strict=True
        ):
            run.step(alpha, beta, v, spare)
    for run in runs:
        run.solution.outcome = outcome
    return [run.solution for run in everyone]
