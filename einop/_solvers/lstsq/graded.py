"""Least squares by products, where some rows or columns are far lighter than others.

LSMR's usual tests are then met before it has seen the light lines. So it runs until the gradient is
small beside *their* size, and again on the true residual until x stands still. Columns that differ
much are first made alike, which would change what least norm means. A trial with a known solution
shows whether there is a null space for that to matter in, and whether any line was left unseen.
"""

import math
from dataclasses import replace

import numpy as np

from einop._backends.composites.composite import identity
from einop._backends.composites.weighted import Weighted
from einop._krylov.iteration import Outcome
from einop._run.counting import CountingOperator
from einop._run.monitor import log
from einop._run.units import FEW_SAMPLES, MANY_SAMPLES, filled, line_norms, spread
from einop._solvers.lstsq.lsmr import Stop, lsmr
from einop._solvers.lstsq.problem import Problem, Solution, stacked
from einop._support.arrays import Array, epsilon, frobenius, random_block, row_norms

_WORTH_SCALING = 300  # the heaviest line over the lightest
_MOST_PASSES = 6
_TINY = 1e-300


def solve_graded(
    problem: Problem, damp: float, targets: Array, start: Array | None, steps: float
) -> list[Solution]:
    """Unmeasured solutions, whose outcome says whether they are right."""
    operator, (rows, cols) = problem.operator.precise, problem.lines
    height, width = np.count_nonzero(rows), np.count_nonzero(cols)
    # Weights on the rows change nothing if every equation can be met.
    may_weigh = not damp and height <= width and spread(rows) > _WORTH_SCALING
    apart = max(spread(np.hypot(cols, damp)), spread(rows) * may_weigh)
    if apart <= _WORTH_SCALING:
        units = [filled(np.hypot(cols, damp)), filled(line_norms(operator, 1, divisors=rows))]
        return _in_scales(problem, damp, None, units, targets, start, steps)
    tolerance = problem.tolerance
    tol = max(tolerance.nominal / apart, min(tolerance.nominal, tolerance.default))
    problem = replace(problem, tolerance=replace(tolerance, tol=tol))
    # A heavy row makes its columns look heavy, so they are also measured with the rows made alike.
    rows = line_norms(operator, 0, MANY_SAMPLES)
    plain, relative = (line_norms(operator, 1, MANY_SAMPLES, over) for over in (None, rows))
    units = [filled(np.hypot(plain, damp)), filled(relative)]
    if may_weigh:
        weighted = _weighted(operator, 1 / filled(rows), None)
        alike = replace(problem, operator=weighted, rows=1.0 * (rows > 0), cols=relative)
        wanted = targets / filled(rows) * (rows > 0)
        scales = units[1] if height == width and spread(relative) > _WORTH_SCALING else None
        found = _in_scales(alike, 0.0, scales, units, wanted, start, steps)
        misses = wanted - weighted.forward(np.array([solution.x for solution in found]))
        is_met = all(
            (
                row_norms(misses * weights) <= problem.bearable / 10 * row_norms(wanted * weights)
            ).all()
            for weights in (1, rows)
        )
        if found[0].outcome is not Outcome.SWAMPED and (
            is_met or found[0].outcome is not Outcome.CONVERGED
        ):
            return found
    for scales in [None] if height < width else [units[0], units[1] * units[0].max()]:
        found = _in_scales(problem, damp, scales, units, targets, start, steps)
        if all(solution.outcome is not Outcome.SWAMPED for solution in found):
            break
    return found


def _weighted(
    operator: CountingOperator, rows: Array | None, cols: Array | None
) -> CountingOperator:
    real = np.finfo(operator.dtype).dtype
    weights = (None if side is None else side.astype(real) for side in (rows, cols))
    return CountingOperator(Weighted(operator.backend, *weights), operator.monitor).in_dtype(
        operator.dtype
    )


def _in_scales(
    problem: Problem,
    damp: float,
    scales: Array | None,
    units: list[Array],
    targets: Array,
    start: Array | None,
    steps: float,
) -> list[Solution]:
    is_alike = np.zeros(problem.operator.shape[1], bool)
    is_stiff = spread(units[0]) > _WORTH_SCALING
    while True:
        system = _System(problem, damp, scales, steps)
        found = system.solved(targets, start)
        is_solved = all(solution.outcome is Outcome.CONVERGED for solution in found)
        if not is_solved or (scales is None and system.sees_every_line and not is_stiff):
            return found
        losses, are_null = zip(*(system.trial(targets, found, side) for side in units), strict=True)
        lost = np.max(losses, axis=0) / problem.bearable
        if scales is None or not all(are_null) or not (lost[~is_alike] > 1).any():
            outcome = Outcome.CONVERGED if all(are_null) else Outcome.SWAMPED
            return [replace(solution, outcome=outcome) for solution in found]
        # The least norm is the user's once the unknowns of the null space have one scale.
        log.debug("solving again, with one scale for %d dependent columns", (lost > 1).sum())
        is_alike = np.full(len(lost), True) if is_alike.any() else lost > 1e-2
        scales = np.where(is_alike, scales[is_alike].max(), scales)


class _System:
    """`[A; damp I]` with its columns over `scales`. Its unknowns y are x times those."""

    def __init__(self, problem: Problem, damp: float, scales: Array | None, steps: float) -> None:
        self.original, self.damp, self.steps = problem, damp, steps
        self.tol = problem.tolerance.nominal
        operator, (rows, cols) = problem.operator.precise, problem.lines
        width, self.height = operator.shape[1], operator.shape[0]
        self.scales = np.ones(width) if scales is None else scales
        if damp:
            operator = stacked(operator, identity(width, operator.dtype), damp)
            rows, cols = np.append(rows, np.full(width, damp)), np.hypot(cols, damp)
        if scales is not None:
            operator = _weighted(operator, None, 1 / scales)
            rows, cols = line_norms(operator, 0), cols / scales
        self.operator, self.rows = operator, rows
        self.problem = Problem(operator, problem.tolerance, problem.rng)
        self.heavy = float(max(rows.max(), cols.max()))
        self.light = min(side.max() / spread(side, FEW_SAMPLES) for side in (rows, cols))
        self.rounding = max(4 * epsilon(operator.dtype), problem.tolerance.noise)
        self.sees_every_line = True

    def solved(self, targets: Array, start: Array | None) -> list[Solution]:
        operator = self.operator
        targets = np.pad(targets, ((0, 0), (0, operator.shape[0] - targets.shape[1])))
        y = np.zeros((len(targets), operator.shape[1]), operator.dtype)
        y += 0 if start is None else start * self.scales
        outcomes, changes = [Outcome.CONVERGED] * len(y), np.full(len(y), math.inf)
        active = np.flatnonzero(targets.any(axis=1))
        for _ in range(_MOST_PASSES):
            if not len(active):
                break
            residuals = (targets[active] - operator.forward(y[active])) * (self.rows > 0)
            lengths = np.maximum(row_norms(residuals), _TINY)
            stops = list(map(self._stop, y[active], residuals, lengths, row_norms(targets[active])))
            units = (residuals / lengths[:, None]).astype(operator.dtype)
            found = lsmr(
                self.problem, units, [0.0] * len(units), self.original.deadline(self.steps), stops
            )
            corrections = np.array([solution.x for solution in found]) * lengths[:, None]
            y[active] += corrections
            before = changes[active]
            changes[active] = row_norms(corrections) / np.maximum(row_norms(y[active]), _TINY)
            in_user_units = row_norms(corrections / self.scales) > self.tol * row_norms(
                y[active] / self.scales
            )
            for index, solution in zip(active, found, strict=True):
                outcomes[index] = solution.outcome
            goes_on = ((changes[active] > self.tol) | in_user_units) & (
                changes[active] < before / 2
            )
            active = active[goes_on & [solution.outcome is Outcome.CONVERGED for solution in found]]
        is_restless = (changes > self.original.bearable) & targets.any(axis=1)
        return [
            Solution(
                (row / self.scales).astype(operator.dtype),
                self.damp,
                Outcome.SWAMPED if moves and outcome is Outcome.CONVERGED else outcome,
            )
            for row, outcome, moves in zip(y, outcomes, is_restless, strict=True)
        ]

    def _stop(self, y: Array, residual: Array, length: float, whole: float) -> Stop:
        """For a correction to y, whose residual has this length, and whose target a `whole` one."""
        size = min(frobenius(y), self.scales.min() * frobenius(y / self.scales))
        size = size or length / self.heavy
        # The gradient is lost in the rounding of the rows on which the residual lies.
        seen = frobenius(self.rows * (residual / length))
        floor = self.rounding * seen * length
        if y.any():
            self.sees_every_line = floor / self.light <= self.original.bearable * self.light * size
        aims = self.tol, self.tol * whole / length, self.tol * size / length * self.light**2
        floors = self.rounding * seen / self.heavy, self.rounding
        return Stop(*np.maximum(aims, _TINY).tolist(), Stop(*np.maximum(floors, _TINY).tolist()))

    def trial(self, targets: Array, found: list[Solution], units: Array) -> tuple[Array, bool]:
        """What a solve loses of a known change of size one, and whether A sends that to zero."""
        problem, operator = self.original, self.original.operator.precise
        index = int(np.argmax([frobenius(solution.x * units) for solution in found]))
        x = found[index].x
        size = frobenius(x * units) / math.sqrt(len(x)) or 1.0
        known = (
            random_block(problem.rng, 1, len(x), operator.dtype)
            * (problem.lines[1] > 0)
            * size
            / units
        )
        image = operator.forward(known.astype(operator.dtype))
        if self.damp:  # which shrinks the change, so undo that in the rows that it adds
            image = np.hstack([image, self.damp * known])
        whole = np.pad(targets[index], (0, image.shape[1] - self.height)) + image
        (again,) = self.solved(whole, x[None])
        lost = x + known - again.x
        if again.outcome is not Outcome.CONVERGED:
            return np.zeros(len(x)), False
        rows = line_norms(operator, 0, divisors=units) * size
        misfits = abs(operator.forward(lost.astype(operator.dtype))[0])
        is_null = (misfits <= 10 * problem.bearable * rows)[rows > 0].all()
        return abs(lost[0]) * units / size, bool(is_null)
