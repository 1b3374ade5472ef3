"""Least squares with `low <= x <= high`: its units, and the verdict on x."""

import math
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._krylov.iteration import Outcome
from einop._krylov.systems.bounded import Descent, length
from einop._krylov.systems.calls import Calls
from einop._run.counting import CountingOperator
from einop._run.dot_test import examine
from einop._run.systems.lockstep import Run, groups, in_lockstep
from einop._run.units import HEAVY, MANY_SAMPLES, filled, harmless_spread, line_norms, spread
from einop._solvers.systems.lstsq.problem import Problem, Solution
from einop._support import memory
from einop._support.arrays import Array, epsilon, frobenius, row_norms

_ALIKE = 10  # a spread of lines that is not worth the products which would measure it
_FALLING = 0.99  # of the residual, in a round
_DEPTHS, _CACHED = (8, 40), 2**16  # of kept steps; and entries, over which they cost little
_SMALL = 1e11  # rows times columns cubed: about the work of an active-set method
_STEPS_AN_UNKNOWN = 10  # by when an iteration has cost as much as that


def solve_bounded(
    problem: Problem,
    penalty: Backend | None,
    targets: Array,
    start: Array | None,
    low: Array,
    high: Array,
) -> list[Solution]:
    """Measured solutions, with the bounds and the start in the units of the targets."""
    stack = _Stack(problem, penalty)
    start = np.zeros((len(targets), problem.operator.shape[1])) if start is None else start
    given = targets, *np.broadcast_arrays(start, low, high)
    return [
        solution
        for group in groups(problem.operator, len(targets))
        for solution in _solved_together(stack, [rows[group] for rows in given])
    ]


def _solved_together(stack: "_Stack", given: list[Array]) -> list[Solution]:
    """A small problem on which the iteration is slow, or fails, goes to an active-set method."""
    problem, (count, width) = stack.problem, given[1].shape
    depth = min(int(np.clip(_CACHED // width, *_DEPTHS)), width)
    depth = max(min(depth, memory.budget() // (16 * width * count)), 2)
    runs = [_Bounded(stack, depth, *row) for row in zip(*given, strict=True)]
    monitor, entries = problem.operator.monitor, (stack.height + stack.added_rows) * width
    is_small = entries * width**2 <= _SMALL and 32 * entries <= memory.budget()
    steps = _STEPS_AN_UNKNOWN * max(width, _DEPTHS[1]) if is_small else math.inf
    in_lockstep(runs, stack.products, problem.deadline(steps), monitor)
    if is_small and not monitor.stopped and (failed := [run for run in runs if run.has_failed]):
        for run in failed:
            run.restart_from_active_set(problem.once("scaled stack", stack.formed))
        in_lockstep(failed, stack.products, problem.deadline(steps), monitor)
    return [run.solution() for run in runs]


def _power_of_two(sizes: Any) -> Any:
    """Scaling by these is exact, so that an x on its bound stays there."""
    return np.ldexp(0.5, np.frexp(sizes)[1])


def _row_spread(rows: Array, floor: float) -> float:
    """A few light rows that trail off, like rays that graze a picture, decide nothing."""
    rows = np.sort(np.maximum(rows[rows > 0], floor))
    return max(spread(rows[len(rows) // 4 :]), (rows[1:] / rows[:-1]).max(initial=1))


def _excess_of_columns(rows: Array, cols: Array, floor: float) -> float:
    """Heavy columns that outnumber the heavy rows nearly depend on each other, by this factor."""
    tails = np.hypot.accumulate(np.sort(rows[rows > 0]))[::-1][: len(cols)]
    return float((np.sort(cols)[::-1][: len(tails)] / np.maximum(tails, floor)).max(initial=1))


class _Stack:
    """`[A; damp L]` on double-precision blocks, with its columns divided by `scales`."""

    def __init__(self, problem: Problem, penalty: Backend | None) -> None:
        operator, (rows, cols) = problem.operator, problem.lines
        self.problem, self.damp, self.height = problem, problem.given_damp or 0.0, len(rows)
        self.penalty = None
        if penalty is not None:
            self.penalty = CountingOperator(penalty, operator.monitor.aside("penalty"))
            if penalty.traits.hidden:
                examine(self.penalty, problem.tolerance)
        self.added_rows = (penalty.shape[0] if penalty else len(cols)) if self.damp else 0
        weights = self.damp * (line_norms(self.penalty, 1) if self.penalty else 1)
        sizes = np.hypot(cols, weights)
        # Scaling scatters the values that damping has gathered, which costs steps.
        bearable = harmless_spread(problem.tolerance.default) if self.damp else _ALIKE
        self.is_scaled = spread(sizes) > bearable
        floor = float(np.median(weights))
        self.rows_apart = self.still_apart = _row_spread(rows, floor)
        """The spread of the rows, and the part of it that scaling the columns does not mend."""
        if self.is_scaled:
            if self.penalty:
                weights = self.damp * line_norms(self.penalty, 1, MANY_SAMPLES)
            sizes = filled(np.hypot(cols := line_norms(operator, 1, MANY_SAMPLES), weights))
            left = _row_spread(line_norms(operator, 0, divisors=sizes), np.median(weights / sizes))
            self.still_apart = max(left, _excess_of_columns(rows, cols, floor))
        self.scales = _power_of_two(sizes if self.is_scaled else sizes.max() or 1.0)
        self.shares = self.scales / self.scales.max()
        self.norm = frobenius(cols / self.scales) / math.sqrt(max(operator.shape)) / 2
        """A lower bound on the norm of the scaled A, which every product may raise."""
        self.whole_norm = 0.5
        """The same with the penalty."""
        apart = max(self.rows_apart, spread(sizes))
        is_graded = apart > HEAVY or self.rows_apart > harmless_spread(problem.tolerance.nominal)
        self.apart = apart if is_graded else 1.0
        """The factor by which a light line could hide behind the heavy ones."""
        self.stepper = operator.precise if self.apart > 1 else operator
        self.products = [self.precise_forward, self.precise_adjoint, self.adjoint, self.forward]

    def forward(self, block: Array, operator: CountingOperator | None = None) -> Array:
        operator, x = operator or self.stepper, block / self.scales
        images = operator.forward(x.astype(operator.dtype, copy=False)).astype(float, copy=False)
        if self.penalty:
            x = self.penalty.forward(x.astype(self._of_penalty(operator))).astype(float, copy=False)
        return np.concatenate([images, self.damp * x], axis=1) if self.damp else images

    def adjoint(self, block: Array, operator: CountingOperator | None = None) -> Array:
        """For rows no longer than one."""
        operator = operator or self.stepper
        top, rest = block[:, : self.height], block[:, self.height :]
        backs = operator.adjoint(top.astype(operator.dtype)).astype(float, copy=False) / self.scales
        shown = length(backs[0])
        if self.is_scaled:  # the tolerance must hold in the user's units too
            shown = max(min(shown, length(top[0])), length(backs[0] * self.shares))
        self.norm = max(self.norm, shown / (length(top[0]) or 1))
        if self.penalty:
            rest = self.penalty.adjoint(rest.astype(self._of_penalty(operator)))
        if self.damp:
            backs += self.damp / self.scales * rest.astype(float, copy=False)
        self.whole_norm = max(self.whole_norm, self.norm, length(backs[0]))
        return backs

    def precise_forward(self, block: Array) -> Array:
        return self.forward(block, self.problem.operator.precise)

    def precise_adjoint(self, block: Array) -> Array:
        return self.adjoint(block, self.problem.operator.precise)

    def _of_penalty(self, operator: CountingOperator) -> np.dtype:
        is_users = self.penalty and self.penalty.traits.hidden
        return (self.problem.operator if is_users else operator).dtype

    def formed(self) -> Array:
        parts = [self.problem.operator.precise.formed().astype(float)]
        if self.damp:
            below = self.penalty.precise.formed() if self.penalty else np.eye(self.added_rows)
            parts.append(self.damp * below.astype(float))
        return np.vstack(parts) / self.scales


class _Bounded(Run):
    """Rounds of descent, each from a measured residual, since the recurrences drift."""

    def __init__(
        self, stack: _Stack, depth: int, target: Array, start: Array, low: Array, high: Array
    ) -> None:
        self.stack, self.depth, self.dtype = stack, depth, stack.problem.operator.dtype
        low, high = (side.astype(self.dtype).astype(float) * stack.scales for side in (low, high))
        # A box far from zero makes the residual far longer than b.
        size = max(length(target), frobenius(np.clip(0, low, high)))
        self.unit = _power_of_two(size or 1.0)
        self.target = np.pad(target, (0, stack.added_rows)) / self.unit
        self.low, self.high = low / self.unit, high / self.unit
        self.x = start * bool(size) * stack.scales / self.unit  # no tolerance is relative to zero
        self.of_b, self.residual = length(target) / self.unit, -self.target

    @property
    def has_failed(self) -> bool:
        return self.outcome is not Outcome.CONVERGED or self.shortfall > 1

    def calls(self) -> Calls[None]:
        stack, slope, residual = self.stack, math.inf, math.inf
        while True:
            descent = yield from self._measured()
            to_gain = self._to_gain(descent, stack.apart)
            # A gradient that is only the rounding of x may hide small values, which r then shows.
            is_falling = length(descent.residual) < _FALLING * residual
            goes_on = is_falling or (to_gain > 1 and descent.slope < slope / 2)
            is_met = self._to_gain(descent, stack.apart, is_measured=False) <= 1
            if is_met or not goes_on or self.outcome != Outcome.RUNNING:
                break
            slope, residual = descent.slope, length(descent.residual)
            yield from self._descended(descent)
        is_cut_short = is_falling and not is_met
        self.shortfall = self._to_gain(descent, 1.0)
        if self.outcome is Outcome.RUNNING or (to_gain <= 1 and not is_cut_short):
            self.outcome = Outcome.SWAMPED if self._is_swamped(descent) else Outcome.CONVERGED

    def _measured(self) -> Calls[Descent]:
        """Round x as the user gets it, and set out from there."""
        stack, units = self.stack, self.unit / self.stack.scales
        self.x = (np.clip(self.x, self.low, self.high) * units).astype(self.dtype).astype(float)
        self.x /= units
        image = (yield stack.precise_forward, self.x) if self.x.any() else 0
        self.residual = image - self.target
        size = _power_of_two(length(self.residual)) * 2
        gradient = size * (yield stack.precise_adjoint, self.residual / size)
        return Descent(self.x, self.residual, gradient, self.low, self.high)

    def _descended(self, descent: Descent) -> Calls[None]:
        stack, margin = self.stack, self.stack.problem.tolerance.margin
        # Past this the gradient is rounding error, of which a part may lie in the null space.
        noise = max(4 * epsilon(stack.stepper.dtype), stack.problem.tolerance.noise)
        floor = noise * max(descent.slope, stack.norm * length(descent.residual) / 16)

        def is_done() -> bool:
            self.shortfall = self._to_gain(descent, stack.apart, is_measured=False)
            is_over = self.outcome is not Outcome.RUNNING or not descent.slope > floor
            return is_over or self.shortfall <= margin

        yield from descent.calls(stack.forward, stack.adjoint, self.depth, is_done)
        is_met = length(descent.residual) <= stack.problem.tolerance.nominal * self.of_b
        self.x = descent.x if is_met or self.shortfall > 1 else descent.smooth_x

    def _to_gain(self, descent: Descent, apart: float, is_measured: bool = True) -> float:
        """The factor by which x misses a tolerance that is `apart` times tighter."""
        stack, size = self.stack, length(descent.residual)
        tol, norm, whole = stack.problem.tolerance.nominal / apart, stack.norm, stack.whole_norm
        share = max(10 * epsilon(self.dtype), 20 * epsilon(float))
        rounding = whole * min(share * (whole * length(descent.x) + 1), tol)
        allowed = norm * tol * size + min(rounding, norm * stack.problem.bearable) * is_measured
        self.told = size / (self.of_b or 1), descent.slope / (norm * size or 1)
        by_residual = size / (tol * self.of_b) if tol * self.of_b else math.inf
        return min(descent.slope / max(allowed, np.finfo(float).tiny), by_residual)

    def _is_swamped(self, descent: Descent) -> bool:
        """Whether an error that only the light rows would show could hide in this gradient."""
        stack, residual = self.stack, length(self.residual)
        size = stack.whole_norm * length(self.x) + residual
        rounding = epsilon(stack.stepper.dtype) * size
        is_in_doubt = descent.free | (abs(descent.gradient) <= 10 * rounding)
        if stack.apart == 1 or not (is_in_doubt & (self.low < self.high)).any():
            return False
        # A few heavy entries of b or of the scaled x make rounding errors that hide the rest.
        entries = (abs(self.target) + abs(self.residual))[: stack.height]
        light = np.quantile(entries[entries > 0], 0.25) if entries.any() else size
        apart = size / (light * math.sqrt(stack.height) or 1)
        apart = min(max(apart, stack.still_apart), stack.rows_apart)
        error = min((descent.slope + rounding) * apart, residual + rounding) * apart
        return apart > _ALIKE and error > stack.problem.bearable * size

    def restart_from_active_set(self, matrix: Array) -> None:
        import scipy.optimize

        x, is_open = self.x, self.low < self.high
        target, box = self.target - matrix @ (x * ~is_open), (self.low[is_open], self.high[is_open])
        found = scipy.optimize.lsq_linear(
            matrix[:, is_open], target, box, "bvls", epsilon(float), max_iter=10 * len(x)
        )
        x[is_open] = np.choose(found.active_mask.astype(int) + 1, [box[0], found.x, box[1]])
        self.outcome = Outcome.RUNNING

    def solution(self) -> Solution:
        stack = self.stack
        x = (self.x * (self.unit / stack.scales)).astype(self.dtype)
        residual = float(self.unit * row_norms(self.residual[None, : stack.height])[0])
        return Solution(x, stack.damp, self.outcome, residual=residual, shortfall=self.shortfall)
