"""Which route a least-squares solve takes, and the corrections that follow an iteration."""

import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from einop._backends.composites.composite import identity
from einop._krylov.iteration import Outcome
from einop._krylov.start import estimate_norm
from einop._run.monitor import log
from einop._solvers.lstsq.direct import Direct, direct_route, filtered
from einop._solvers.lstsq.graded import Task, solve_graded
from einop._solvers.lstsq.hybrid import Hybrid, least_damping
from einop._solvers.lstsq.lsmr import Stop, lsmr
from einop._solvers.lstsq.problem import Problem, Solution, stacked
from einop._support import memory, threads
from einop._support.arrays import Array, frobenius

_CORRECTIONS = 4
_MOVED = 1e-2
_HIDDEN_BULK = 1e-2
_VECTORS_A_TARGET = 6


def solve(problem: Problem, targets: Array, start: Array | None = None) -> list[Solution]:
    """A measured solution for each row of `targets`, taken in groups that fit the budget."""
    operator = problem.operator
    direct, steps, is_graded = _planned(problem, len(targets))
    iterate = _iterated_if_graded if is_graded else _iterated
    row_bytes = _VECTORS_A_TARGET * sum(operator.shape) * operator.dtype.itemsize
    width, solutions = max(1, memory.budget() // row_bytes), []
    for first in range(0, len(targets), width):
        rows, found = slice(first, first + width), None
        if steps:
            is_threaded = operator.traits.threaded and not operator.traits.gram
            with threads.serial_blas() if is_threaded else nullcontext():
                found = iterate(
                    problem, targets[rows], None if start is None else start[rows], steps
                )
        if direct and not (found and all(map(_is_settled, found))):
            log.debug("taking %s", direct.name)
            found, steps = filtered(problem, direct.decompose(), targets[rows]), 0
            _measure_as_right(problem, targets[rows], found)
        solutions += found or []
    return solutions


def _planned(problem: Problem, count: int) -> tuple[Direct | None, float, bool]:
    """Any direct route, the steps that may come before it, and whether those meet light lines."""
    operator, damp = problem.operator, problem.given_damp
    is_watched = operator.monitor.callback is not None  # and perhaps to be stopped
    direct = direct_route(operator, count)
    if direct and not (direct.steps or is_watched):
        return direct, 0, False
    if is_graded := problem.is_graded(damp or 0.0):
        direct = direct_route(operator, count, is_graded)
    if not direct:
        return None, math.inf, is_graded
    # A rule's search goes down from heavy damping, and may not get past the heavy lines.
    is_hard_to_choose = is_graded and damp is None and problem.bulk < _HIDDEN_BULK
    steps = 0 if is_hard_to_choose else direct.steps
    return direct, steps or is_watched * min(operator.shape), is_graded


def _measure_as_right(problem: Problem, targets: Array, solutions: list[Solution]) -> None:
    """A gradient cannot confirm these, since the rounding of an exact x may swell it."""
    problem.measure(targets, solutions)
    for solution in solutions:
        if solution.outcome is Outcome.CONVERGED and not problem.tolerance.noise:
            solution.shortfall = 0.0


def _iterated_if_graded(
    problem: Problem, targets: Array, start: Array | None, steps: float
) -> list[Solution]:
    heaviest = max(float(side.max()) for side in problem.lines)
    if (damp := problem.given_damp) is not None:
        solutions = solve_graded(Task(problem, damp, targets, start, steps))
        problem.norm = max(problem.norm, heaviest)
        _measure_as_right(problem, targets, solutions)
        return solutions
    search, is_hidden = problem, problem.bulk < _HIDDEN_BULK
    if is_hidden:
        precise = problem.operator.precise
        tolerance = replace(problem.tolerance, tol=0, dtype=precise.dtype)
        search = replace(problem, operator=precise, tolerance=tolerance)
        solutions = Hybrid(search, targets.astype(precise.dtype)).solve(problem.deadline(steps))
        problem.norm = search.norm
        problem.measure(targets, solutions)
    else:
        solutions = _iterated(problem, targets, None, steps)
    light = problem.bulk * heaviest
    for index, (chosen, target) in enumerate(zip(solutions, targets[:, None], strict=True)):
        if chosen.outcome is Outcome.CONVERGED and (is_hidden or problem.is_graded(chosen.damp)):
            (found,) = solve_graded(Task(problem, chosen.damp, target, chosen.x[None], steps))
            _measure_as_right(problem, target, [found])
            # The rule that chose the damping went by the residual, so it must have had that right.
            is_moved = abs(found.residual - chosen.residual) > _MOVED * chosen.residual
            has_seen_all = max(100 * least_damping(search), chosen.damp) < light
            is_misled = is_moved or (problem.damp == "gcv" and is_hidden and not has_seen_all)
            outcome = Outcome.SWAMPED if is_misled else found.outcome
            solutions[index] = replace(found, form=chosen.form, outcome=outcome)
    return solutions


def _is_settled(solution: Solution) -> bool:
    has_converged = solution.outcome is Outcome.CONVERGED and solution.shortfall <= 1
    return has_converged or solution.outcome is Outcome.STOPPED


def _iterated(
    problem: Problem, targets: Array, start: Array | None, steps: float
) -> list[Solution]:
    narrow = targets.astype(problem.operator.dtype, copy=False)
    if (damp := problem.given_damp) is None:
        solutions = Hybrid(problem, narrow).solve(problem.deadline(steps))
    elif start is None:
        solutions = lsmr(problem, narrow, [damp] * len(targets), problem.deadline(steps))
    else:
        problem.norm = problem.norm or estimate_norm(problem.operator, problem.rng, steps=2)
        solutions = [Solution(x, damp) for x in start]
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
        stop = Stop(problem.aim / strictness, problem.aim)
        (change,) = lsmr(problem, whole, [0.0], problem.deadline(steps), [stop], stack)
        before = solution.shortfall
        solution.x, solution.outcome = solution.x + change.x, change.outcome
        (residual,) = problem.measure(target[None], [solution])
        if attempt and solution.shortfall > before / 2:
            return
