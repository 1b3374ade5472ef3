"""LSMR on all right-hand sides at once, until each has converged or its time is up."""

import itertools

import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.recurrence import GolubKahanRecurrence
from einop._krylov.systems.lsmr import Lsmr, Stop
from einop._run.counting import CountingOperator
from einop._run.deadline import Deadline
from einop._solvers.systems.lstsq.problem import Problem, Solution
from einop._support.arrays import Array

_STEPS_A_REPORT = 10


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
    everyone = runs = list(map(Lsmr, *firsts, damps, stops))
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
                run.outcome = Outcome.CONVERGED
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
        run.outcome = outcome
    return [Solution(run.x, run.damp, run.outcome, run.form) for run in everyone]
