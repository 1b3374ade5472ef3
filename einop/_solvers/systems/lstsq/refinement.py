"""LSMR with iterative refinement, for lines of very different sizes (Björck, 1996, section 2.9).

Its usual tests are met before it has seen the light lines. So it runs until the gradient is small
beside *their* size, and then again on the true residual, until x stands still.
"""

import math

import numpy as np

from einop._backends.composites.composite import identity
from einop._krylov.iteration import Outcome
from einop._krylov.systems.lsmr import Stop
from einop._run.units import line_norms, spread, weighted
from einop._solvers.systems.lstsq.lsmr import lsmr
from einop._solvers.systems.lstsq.problem import Problem, Solution, stacked
from einop._support.arrays import Array, epsilon, frobenius, random_block, row_norms

_MOST_PASSES = 6
_TINY = 1e-300
_OTHER_DIGITS = 0.7


class Refinement:
    """Solves with `[A; damp I]`, its columns over `scales`. The unknowns y are x times those.

    A change of x is measured in each of the `units`.
    """

    def __init__(
        self, problem: Problem, damp: float, scales: Array | None, units: list[Array]
    ) -> None:
        self.problem, self.damp, self.units = problem, damp, units
        operator, (rows, cols) = problem.operator.precise, problem.lines
        width = operator.shape[1]
        if damp:
            operator = stacked(operator, identity(width, operator.dtype), damp)
            rows, cols = np.append(rows, np.full(width, damp)), np.hypot(cols, damp)
        if scales is not None:
            operator = weighted(operator, None, 1 / scales)
            rows, cols = line_norms(operator, 0), cols / scales
        self.scales = np.ones(width) if scales is None else scales
        self.scaled, self.rows = (
            Problem(operator, problem.tolerance, problem.rng, keeps_basis=False),
            rows,
        )
        self.heavy = float(max(rows.max(), cols.max()))
        self.light = float(min(side.max() / spread(side) for side in (rows, cols))) / problem.tiers
        self.rounding = max(4 * epsilon(operator.dtype), problem.tolerance.noise)
        self.sees_every_line = True
        """Whether the rounding of the last gradient lay below what the lightest line adds to it."""

    def solved(self, targets: Array, start: Array | None) -> list[Solution]:
        operator, tol = self.scaled.operator, self.problem.tolerance.nominal
        targets = np.pad(targets, ((0, 0), (0, operator.shape[0] - targets.shape[1])))
        y = np.zeros((len(targets), operator.shape[1]), operator.dtype)
        y += 0 if start is None else start * self.scales
        outcomes = np.full(len(y), Outcome.CONVERGED, object)
        changes = np.where(targets.any(axis=1), math.inf, 0)
        active = np.flatnonzero(changes)
        for _ in range(_MOST_PASSES):
            if not len(active):
                break
            corrections, outcomes[active] = self._corrections(targets[active], y[active])
            y[active] += corrections
            before, changes[active] = changes[active], self._changes(corrections, y[active])
            is_settling = (tol < changes[active]) & (changes[active] < before / 2)
            active = active[is_settling & (outcomes[active] == Outcome.CONVERGED)]
        outcomes[(outcomes == Outcome.CONVERGED) & (changes > self.problem.bearable)] = (
            Outcome.SWAMPED
        )
        x = (y / self.scales).astype(operator.dtype)
        return list(map(Solution, x, [self.damp] * len(x), outcomes))

    def _changes(self, corrections: Array, y: Array) -> Array:
        weights = (units / self.scales for units in self.units)
        shares = (
            row_norms(corrections * each) / np.maximum(row_norms(y * each), _TINY)
            for each in weights
        )
        return np.max(list(shares), axis=0)

    def _corrections(self, targets: Array, y: Array) -> tuple[Array, list[Outcome]]:
        operator = self.scaled.operator
        residuals = (targets - operator.forward(y)) * (self.rows > 0)
        lengths = np.maximum(row_norms(residuals), _TINY)
        residuals /= lengths[:, None]
        stops = list(map(self._stop, y, residuals, lengths.tolist(), row_norms(targets).tolist()))
        deadline = self.problem.deadline()
        found = lsmr(
            self.scaled,
            residuals.astype(operator.dtype),
            [0.0] * len(y),
            deadline,
            stops,
        )
        corrections = np.array([solution.x for solution in found]) * lengths[:, None]
        return corrections, [solution.outcome for solution in found]

    def _stop(self, y: Array, residual: Array, length: float, of_target: float) -> Stop:
        """For a correction to y. Its residual had this length, and now has length one."""
        tol, light = self.problem.tolerance.nominal, self.light
        weights = (units / self.scales for units in (1, self.scales, *self.units))
        size = min(frobenius(y * each) / float(each.max()) for each in weights)
        size = size or length / self.heavy
        # The gradient is lost in the rounding of the rows on which the residual lies.
        noise = self.rounding * frobenius(self.rows * residual)
        if y.any():
            self.sees_every_line = noise / light * length <= self.problem.bearable * light * size
        lost = Stop(max(noise / self.heavy, _TINY), self.rounding)
        return Stop(
            tol, tol * of_target / length, max(tol * size / length * light * light, _TINY), lost
        )

    def repeats(self, targets: Array, start: Array | None, found: list[Solution]) -> bool:
        """Whether other rounding errors leave x as it is. They may move it along a null space."""
        again = self.solved(
            _OTHER_DIGITS * targets, None if start is None else _OTHER_DIGITS * start
        )
        y, other = (
            np.array([solution.x for solution in each]) * self.scales for each in (found, again)
        )
        return bool((self._changes(other / _OTHER_DIGITS - y, y) <= self.problem.bearable).all())

    def trial(
        self, targets: Array, found: list[Solution], choices: list[Array]
    ) -> tuple[Array, bool]:
        """What a solve loses of a known change of size one, and whether A sends that to zero.

        Each entry of the change is as small as a typical one of x is in any of these units.
        """
        problem, operator = self.problem, self.problem.operator.precise
        index = np.argmax([frobenius(solution.x * choices[0]) for solution in found])
        x, target = found[index].x, targets[index]
        units = np.max(
            [each / (frobenius(x * each) / math.sqrt(len(x)) or 1) for each in choices], axis=0
        )
        known = random_block(problem.rng, 1, len(x), operator.dtype) / units
        known = (known * (problem.lines[1] > 0)).astype(operator.dtype)
        changed = target + operator.forward(known)
        (again,) = self.solved(
            np.hstack([changed, self.damp * known]) if self.damp else changed, x[None]
        )
        lost = x + known - again.x
        rows = line_norms(operator, 0, divisors=units) / problem.tiers
        is_null = (abs(operator.forward(lost)[0]) <= 10 * problem.bearable * rows)[rows > 0].all()
        return abs(lost[0]) * units, bool(is_null and again.outcome is Outcome.CONVERGED)
