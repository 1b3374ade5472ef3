"""Which route a least-squares solve takes, and the corrections that follow an iteration."""

import math
from contextlib import nullcontext

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import identity, scaled
from einop._backends.composites.stack import Stack
from einop._krylov.iteration import Outcome
from einop._krylov.start import estimate_norm
from einop._run.counting import CountingOperator
from einop._run.monitor import log
from einop._solvers.lstsq.direct import direct_route, filtered
from einop._solvers.lstsq.hybrid import Hybrid
from einop._solvers.lstsq.lsmr import lsmr
from einop._solvers.lstsq.problem import Problem, Solution
from einop._support import memory, threads
from einop._support.arrays import Array, frobenius

_CORRECTIONS = 4
_VECTORS_A_TARGET = 6


def solve(problem: Problem, targets: Array, start: Array | None = None) -> list[Solution]:
    """A measured solution for each row of `targets`, taken in groups that fit the budget."""
    operator = problem.operator
    direct = direct_route(operator, len(targets))
    steps = direct.steps if direct else math.inf
    if operator.monitor.callback and not steps:  # the user wants to watch, and perhaps to stop it
        steps = min(operator.shape)
    row_bytes = _VECTORS_A_TARGET * sum(operator.shape) * operator.dtype.itemsize
    width, solutions = max(1, memory.budget() // row_bytes), []
    for first in range(0, len(targets), width):
        rows, found = slice(first, first + width), None
        if steps:
            is_threaded = operator.traits.threaded and not operator.traits.gram
            with threads.serial_blas() if is_threaded else nullcontext():
                found = _iterated(
                    problem, targets[rows], None if start is None else start[rows], steps
                )
        if direct and not (found and all(map(_is_settled, found))):
            log.debug("taking %s", direct.name)
            found, steps = filtered(problem, direct.decompose(), targets[rows]), 0
            problem.measure(targets[rows], found)
        solutions += found or []
    return solutions


def _is_settled(solution: Solution) -> bool:
    has_converged = solution.outcome is Outcome.CONVERGED and solution.shortfall <= 1
    return has_converged or solution.outcome is Outcome.STOPPED


def stacked(operator: CountingOperator, penalty: Backend, damp: float) -> CountingOperator:
    """`[A; damp L]`, whose plain least-squares problem is the penalised one."""
    stack = Stack([operator.backend, scaled(penalty, damp)])
    return CountingOperator(stack, operator.monitor).in_dtype(operator.dtype)


def _iterated(
    problem: Problem, targets: Array, start: Array | None, steps: float
) -> list[Solution]:
    narrow = targets.astype(problem.operator.dtype, copy=False)
    if problem.noise or problem.damp == "gcv":
        solutions = Hybrid(problem, narrow).solve(problem.deadline(steps))
    elif start is None:
        solutions = lsmr(problem, narrow, [problem.damp] * len(targets), problem.deadline(steps))
    else:
        problem.norm = problem.norm or estimate_norm(problem.operator, problem.rng, steps=2)
        solutions = [Solution(x, problem.damp) for x in start]
    residuals = problem.measure(targets, solutions)
    for solution, target, residual in zip(solutions, targets, residuals, strict=True):
        _correct(problem, solution, target, residual, steps)
    return solutions


def _correct(
    problem: Problem, solution: Solution, target: Array, residual: Array, steps: float
) -> None:
    """Solve again for what is left, where a start or rounding has left x short of the tolerance."""
    operator, damp = problem.operator, solution.damp
    stack = stacked(operator, identity(operator.shape[1], operator.dtype), damp) if damp else None
    for attempt in range(_CORRECTIONS):
        if solution.outcome is not Outcome.CONVERGED or solution.shortfall <= 1:
            return
        log.debug("correcting an x that misses the tolerance %.1g times", solution.shortfall)
        whole = np.concatenate([residual, -damp * solution.x]) if damp else residual
        # The tolerance is relative to the residual alone, without the damping's share.
        strictness = 2 * math.hypot(1, damp * frobenius(solution.x[None]) / solution.residual)
        whole = whole[None].astype(operator.dtype)
        (change,) = lsmr(problem, whole, [0.0], problem.deadline(steps), stack, strictness)
        before = solution.shortfall
        solution.x, solution.outcome = solution.x + change.x, change.outcome
        (residual,) = problem.measure(target[None], [solution])
        if attempt and solution.shortfall > before / 2:
            return
