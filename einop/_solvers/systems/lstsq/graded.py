"""Least squares by products, where some rows or columns are far lighter than others.

Each function changes the problem in one way that leaves its answer, and hands it to the next. The
last step is `refinement`, which does not stop before it has seen the light lines.
"""

from dataclasses import dataclass, replace

import numpy as np

from einop._krylov.iteration import Outcome
from einop._run.monitor import log
from einop._run.units import HEAVY, MANY_SAMPLES, filled, line_norms, spread, weighted
from einop._solvers.systems.lstsq.problem import Problem, Solution
from einop._solvers.systems.lstsq.refinement import Refinement
from einop._support.arrays import Array, epsilon, row_norms

# As powers of the precision: a gap between rows that products cannot span, and two that they can.
_WIDE_GAP, _NARROW_GAPS = -0.5, (-0.3, -0.4)


@dataclass(frozen=True)
class Task:
    problem: Problem
    damp: float
    targets: Array
    start: Array | None
    measures: tuple[Array, ...] = ()
    """Units of the unknowns in which x must be right too, whatever becomes of the problem."""

    def with_rows_times(self, weights: Array) -> "Task":
        operator = weighted(self.problem.operator.precise, weights, None)
        problem = replace(self.problem, operator=operator, rows=None, cols=None, known={})
        return replace(self, problem=problem, targets=self.targets * weights)


def solve_graded(task: Task) -> list[Solution]:
    """Unmeasured solutions, whose outcome says whether they are right.

    Past some weight, heavy rows are simply constraints, and x stays the same (Van Loan, 1985). So a
    gap that is too wide is narrowed, twice, to see that x does stay.
    """
    rows, rounding = task.problem.lines[0], epsilon(task.problem.operator.precise.dtype)
    cols = filled(task.problem.lines[1])
    task = replace(task, measures=(cols / cols.max(),))
    sizes = np.sort(rows[rows > 0])
    gaps = sizes[1:] / np.maximum(sizes[:-1], task.damp)
    if (gap := gaps.max(initial=1)) <= rounding**_WIDE_GAP:
        return _with_lines_alike(task)
    is_heavy = rows > sizes[np.argmax(gaps)]
    # Rows that a heavy column makes heavy have light entries too, which narrowing would lose.
    if spread(task.with_rows_times(is_heavy / rows.max()).problem.lines[1]) > HEAVY:
        return _with_lines_alike(task)
    narrowed = (np.where(is_heavy, rounding**power / gap, 1) for power in _NARROW_GAPS)
    before, found = (_with_lines_alike(task.with_rows_times(weights)) for weights in narrowed)
    x, earlier = (np.array([solution.x for solution in each]) for each in (found, before))
    stays = all(
        (row_norms((x - earlier) * units) <= task.problem.bearable * row_norms(x * units)).all()
        for units in (1, *task.measures)
    )
    is_settled = stays and _all_are(Outcome.CONVERGED, before + found)
    return found if is_settled or task.problem.operator.monitor.stopped else _with_lines_alike(task)


def _all_are(outcome: Outcome, solutions: list[Solution]) -> bool:
    return all(solution.outcome is outcome for solution in solutions)


def _is_swamped(solutions: list[Solution]) -> bool:
    return any(solution.outcome is Outcome.SWAMPED for solution in solutions)


def _with_lines_alike(task: Task) -> list[Solution]:
    problem, damp = task.problem, task.damp
    operator, (rows, cols) = problem.operator.precise, problem.lines
    height, width = np.count_nonzero(rows), np.count_nonzero(cols)
    may_weigh = not damp and height <= width and spread(rows) > HEAVY
    apart = max(spread(np.hypot(cols, damp)), spread(rows) * may_weigh, problem.tiers)
    if apart <= HEAVY:
        return _of_least_norm(task, None, [filled(np.hypot(cols, damp))])
    tolerance = problem.tolerance
    # A large offset, as in a date, makes a column both heavy and nearly constant.
    tol = max(tolerance.nominal / apart, 8 * epsilon(tolerance.dtype))
    task = replace(task, problem=replace(problem, tolerance=replace(tolerance, tol=tol)))
    # A heavy row makes its columns look heavy, so they are also measured with the rows made alike.
    rows = line_norms(operator, 0, MANY_SAMPLES)
    plain, relative = (line_norms(operator, 1, MANY_SAMPLES, over) for over in (None, rows))
    units = [filled(np.hypot(plain, damp)), filled(relative) * plain.max()]
    if may_weigh:  # weights on the rows change nothing if every equation can be met
        alike = task.with_rows_times((rows > 0) / filled(rows))
        is_square = height == width and spread(relative) > HEAVY
        found = _of_least_norm(alike, filled(relative) if is_square else None, units)
        if not _is_swamped(found) and (
            not _all_are(Outcome.CONVERGED, found) or _is_met(alike, rows, found)
        ):
            return found
    for scales in [None] if height < width or problem.tiers > 1 else units:
        if not _is_swamped(found := _of_least_norm(task, scales, units)):
            break
    return found


def _is_met(task: Task, weights: Array, found: list[Solution]) -> bool:
    """Whether every equation is, both as it stands and with its weight."""
    misses = task.targets - task.problem.operator.forward(
        np.array([solution.x for solution in found])
    )
    allowed = task.problem.bearable / 10
    return all(
        (row_norms(misses * each) <= allowed * row_norms(task.targets * each)).all()
        for each in (1, weights)
    )


def _is_stationary(task: Task, found: list[Solution]) -> bool:
    """Whether each entry of the gradient is small beside its column, however light that is."""
    operator, x = task.problem.operator.precise, np.array([solution.x for solution in found])
    residuals = (task.targets - operator.forward(x)).astype(operator.dtype)
    gradients = operator.adjoint(residuals) - task.damp * (task.damp * x)
    sizes = np.outer(row_norms(task.targets), filled(task.problem.lines[1]))
    sizes += task.damp * (task.damp * row_norms(x))[:, None]
    return bool((abs(gradients) <= 10 * task.problem.bearable * sizes).all())


def _of_least_norm(task: Task, scales: Array | None, units: list[Array]) -> list[Solution]:
    """With the columns over `scales`, and judged in each of these `units` of the unknowns.

    Scales change what least norm means. A trial with a known solution shows whether there is a
    null space for that to matter in, and whether any line was left unseen.
    """
    is_alike = np.zeros(len(units[0]), bool)
    # A light row and a light column can make a value that is far below either.
    is_one_sided = min(map(spread, task.problem.lines)) <= HEAVY
    while True:
        system = Refinement(task.problem, task.damp, scales, [*units, *task.measures])
        found = system.solved(task.targets, task.start)
        is_plain = scales is None and is_one_sided and system.sees_every_line
        if is_plain or not _all_are(Outcome.CONVERGED, found):
            return found
        lost, sees_every_line = np.zeros(len(is_alike)), system.sees_every_line
        for count in range(len(units)):
            loss, is_null = system.trial(task.targets, found, units[: count + 1])
            if not is_null:
                return _as_swamped(found)
            lost = np.maximum(lost, loss / task.problem.bearable)
            if lost.max() <= 1 and sees_every_line:
                break
        if lost.max() <= 1:
            return found
        if scales is None or not (lost[~is_alike] > 1).any():
            is_sure = _is_stationary(task, found) and system.repeats(
                task.targets, task.start, found
            )
            return found if is_sure else _as_swamped(found)
        log.debug("solving again, with one scale for %d dependent columns", (lost > 1).sum())
        is_alike = np.full(len(lost), True) if is_alike.any() else lost > 1e-2
        scales = np.where(is_alike, scales[is_alike].max(), scales)


def _as_swamped(solutions: list[Solution]) -> list[Solution]:
    return [replace(solution, outcome=Outcome.SWAMPED) for solution in solutions]
