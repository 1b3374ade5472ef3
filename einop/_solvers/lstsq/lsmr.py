"""LSMR (Fong and Saunders, 2011): MINRES on the normal equations, through Golub-Kahan.

Two rotations a step turn the bidiagonal matrix, and then its transpose, into triangles. So x and
its two directions have short recurrences, and `‖Aᴴ r - damp² x‖` falls at every step.
"""

import itertools
import math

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


class _Run:
    """The recurrences for one right-hand side, with the names of the paper."""

    def __init__(self, alpha: float, beta: float, v: Array, damp: float) -> None:
        self.form = Projection()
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

    def slope(self, norm: float, aim: float) -> float:
        """`‖Aᴴ r - damp² x‖ / (‖A‖ ‖r‖)`, or a little less while it is far above the aim."""
        slope = abs(self.zeta_bar) / (norm or 1) / (self.residual or 1)
        if slope > aim or not (self.solution.damp and self.residual):
            return slope
        # The residual of the recurrence includes the damping's share.
        share = self.solution.damp * frobenius(self.solution.x[None]) / self.residual
        return slope / math.sqrt(max(1 - share**2, _LEAST_SHARE))


def lsmr(
    problem: Problem,
    targets: Array,
    damps: list[float],
    deadline: Deadline,
    stack: CountingOperator | None = None,
    strictness: float = 1.0,
) -> list[Solution]:
    """Unmeasured solutions, for the problem's operator or a `stack` of that and more rows.

    All right-hand sides share each product. The aim for the slope is divided by `strictness`.
    """
    recurrence = GolubKahanRecurrence(stack or problem.operator, targets)
    everyone = runs = list(map(_Run, recurrence.alphas, recurrence.betas, recurrence.right, damps))
    monitor, aim = problem.operator.monitor, problem.aim
    outcome, spare = Outcome.TOO_SLOW, np.empty_like(recurrence.right[0])
    for steps in itertools.count():
        if stack is None:
            problem.norm = max(problem.norm, *[run.norm for run in runs])
        slopes = [strictness * run.slope(problem.scale, aim) for run in runs]
        errors = [min(slope, run.residual) for slope, run in zip(slopes, runs, strict=True)]
        if min(errors) <= aim:
            for run in itertools.compress(runs, [error <= aim for error in errors]):
                run.solution.outcome = Outcome.CONVERGED
            goes_on = [error > aim for error in errors]
            runs = list(itertools.compress(runs, goes_on))
            slopes = list(itertools.compress(slopes, goes_on))
            recurrence.keep(goes_on)
        if not runs or deadline.has_passed(steps, max(errors) / aim):
            break
        is_due = steps and (monitor.callback or not steps % _STEPS_A_REPORT)
        if is_due and monitor.tell([run.residual for run in runs], slopes, max(errors) / aim):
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
