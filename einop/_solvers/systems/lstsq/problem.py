"""What the user asked of `lstsq`, checked and flattened, and the solutions that answer it.

Each right-hand side is a row of length one, or zero. Its x is scaled back at the very end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import scaled
from einop._backends.composites.stack import Stack
from einop._krylov.damping import Form
from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Product
from einop._krylov.tolerance import FOUR_DIGITS, Tolerance
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.deadline import Deadline
from einop._run.planning import patience_in
from einop._run.units import HEAVY, filled, harmless_spread, line_norms, spread, tiers_of
from einop._support.arrays import Array, epsilon, row_norms
from einop._support.declined import Declined

_EXTENSIONS = 3
_WIDE_GAP = 100
_REFINEMENTS, _MOST_REFINEMENTS = 3, 10  # each takes off up to sixteen decades


@dataclass
class Solution:
    x: Array
    damp: float
    outcome: Outcome = Outcome.CONVERGED
    form: Form | Callable[[], Form] | None = None
    """For plots: the small problem that it came from, or a way to make one."""
    residual: float = math.inf
    shortfall: float = math.inf
    """The factor by which it misses the tolerance. This and `residual` are measured."""
    is_direct: bool = False


@dataclass
class Problem:
    operator: CountingOperator
    tolerance: Tolerance
    rng: np.random.Generator
    damp: float | Literal["gcv"] = 0.0
    noise: float | None = None
    preconditioner: Product | None = None
    keeps_basis: bool = True
    is_determined: bool = False
    """Whether its structure shows that A has no null space."""
    norm: float = 0.0
    """A lower bound on ‖A‖₂, which every product may raise."""
    rows: Array | None = None
    cols: Array | None = None
    """The estimated lengths of the lines, once they are known."""
    tiers: float = 1.0
    """The gap between blocks that share their lines, as in a saddle point."""
    known: dict[str, Any] = field(default_factory=dict)
    """What `once` has found."""
    look_around: Callable[[Deadline], None] | None = None
    """Lets a direct route take over from an iteration."""

    def once(self, name: str, find: Callable[[], Any]) -> Any:
        """What is dear, such as a factorisation, is neither made nor refused twice."""
        if name not in self.known:
            try:
                self.known[name] = find()
            except Declined as reason:
                self.known[name] = Declined(*reason.args)
        if isinstance(self.known[name], Declined):
            raise Declined(*self.known[name].args)
        return self.known[name]

    @property
    def given_damp(self) -> float | None:
        """None if a rule is to choose it."""
        return None if self.noise or isinstance(self.damp, str) else self.damp

    @property
    def lines(self) -> tuple[Array, Array]:
        self.rows = line_norms(self.operator, 0) if self.rows is None else self.rows
        return self.rows, self._cols()

    def _cols(self) -> Array:
        self.cols = line_norms(self.operator, 1) if self.cols is None else self.cols
        return self.cols

    def is_graded(self, damp: float) -> bool:
        """Whether light lines that help to decide x could hide behind heavy ones."""
        harmless = harmless_spread(self.tolerance.nominal) / 3  # a residual adds to the error
        if damp * harmless >= self._cols().max():
            return False
        return bool(self.once(f"spread at {damp}", lambda: self._spread(damp)) > harmless)

    def _spread(self, damp: float) -> float:
        lines = (np.sort(np.maximum(side[side > 0], damp)) for side in self.lines)
        short, long = sorted(lines, key=len)
        if not len(short):
            return 1.0
        # The long side has lines to spare, so a few light ones that trail off decide nothing.
        deciding = long[min(len(long) - len(short), len(long) // 4) :]
        gap = (long[1:] / long[:-1]).max(initial=1)
        apart = max(spread(short), spread(deciding), gap)
        if apart < HEAVY and len(long) <= 2 * len(short):
            self.tiers = min(tiers_of(self.operator), short[-1] / damp if damp else math.inf)
        return float(max(apart, self.tiers))

    @property
    def bulk(self) -> float:
        """The size of the lighter lines over the heaviest, leaving out any that trail off."""
        shares = [1 / self.tiers]
        for sizes in (np.sort(side[side > 0]) for side in self.lines if side.any()):
            gaps = np.append(sizes[1:] / sizes[:-1], [1.0])
            below = np.argmax(gaps > _WIDE_GAP) if gaps.max() > _WIDE_GAP else len(sizes)
            shares.append(sizes[min(below, (len(sizes) - 1) // 2)] / sizes[-1])
        return float(min(shares))

    @property
    def bearable(self) -> float:
        """The relative error of an x that rounding keeps from the tolerance, and that is right."""
        return max(self.tolerance.nominal, 100 * self.tolerance.default, FOUR_DIGITS)

    @property
    def aim(self) -> float:
        """The estimate at which to stop, so that the measurement stays within the tolerance."""
        tolerance = self.tolerance
        return max(
            tolerance.margin * tolerance.nominal, 4 * epsilon(tolerance.dtype), tolerance.noise
        )

    @property
    def zero(self) -> float:
        """The singular value, or the damping, that rounding cannot tell from none."""
        return self.tolerance.attainable * self.norm

    def measure(self, targets: Array, solutions: list[Solution]) -> Array:
        """Round each x as the user gets it, and note how good it is; return the residuals."""
        operator, tol = self.operator.precise, self.tolerance.nominal
        rounded = np.array([solution.x for solution in solutions], self.operator.dtype)
        x = rounded.astype(operator.dtype, copy=False)
        residuals = targets - operator.forward(x)
        damps = np.array([solution.damp for solution in solutions])[:, None]
        gradients = row_norms(
            operator.adjoint(residuals.astype(operator.dtype, copy=False)) - damps * (damps * x)
        )
        lengths, norm = row_norms(residuals), self.norm
        # A small residual is mostly the rounding error of x, which no step can remove.
        share = max(10 * epsilon(self.operator.dtype), 20 * epsilon(float))
        rounding = np.minimum(share * (norm * row_norms(x) + 1), tol)
        allowed = norm * (tol * lengths + rounding)
        shortfalls = np.minimum(
            gradients / np.maximum(allowed, np.finfo(float).tiny), lengths / tol
        )
        for solution, *facts in zip(
            solutions, rounded, lengths.tolist(), shortfalls.tolist(), strict=True
        ):
            solution.x, solution.residual, solution.shortfall = facts
        return residuals

    def measured_as_right(self, targets: Array, solutions: list[Solution]) -> list[Solution]:
        """A gradient cannot confirm these, since the rounding of an exact x may swell it."""
        self.measure(targets, solutions)
        for solution in solutions:
            if solution.outcome is Outcome.CONVERGED and not self.tolerance.noise:
                solution.shortfall = 0.0
        return solutions

    def refine(self, targets: Array, x: Array, correction: Callable[[Array], Array]) -> Array:
        """Correct x in place from its residuals, and give the last relative change of each row.

        A heavy entry of b leaves its rounding on the light unknowns, and the residual shows that.
        A change counts in the user's units, and in those of like columns.
        """
        operator, (rows, cols) = self.operator.precise, self.lines
        columns = np.ones(1), cols, line_norms(operator, 1, divisors=rows)
        choices = [units / units.max() for units in map(filled, columns)]
        for count in range(1, 1 + _MOST_REFINEMENTS):
            x += (step := correction(targets - operator.forward(x.astype(operator.dtype))))
            sizes = ((row_norms(step * units), row_norms(x * units)) for units in choices)
            changes = np.max([moved / np.maximum(size, 1e-300) for moved, size in sizes], axis=0)
            if count >= _REFINEMENTS and changes.max() <= self.tolerance.default:
                break
        return changes

    def is_above_noise(self, solution: Solution) -> bool:
        is_set = self.noise is not None
        return is_set and solution.residual > 1.001 * (self.noise or 0) + self.tolerance.nominal

    def deadline(self, steps: float = math.inf) -> Deadline:
        """At so many steps, or else the usual one."""
        usual = patience_in(min(self.operator.shape))
        if steps < usual:
            return Deadline(math.ceil(steps), 0)
        return Deadline(usual, _EXTENSIONS, self.look_around)


@dataclass(frozen=True)
class Request:
    """Some of a problem's right-hand sides, and a start for each."""

    problem: Problem
    targets: Array
    start: Array | None

    @property
    def step_cost(self) -> float:
        operator = self.problem.operator
        return len(self.targets) * costs.step(operator, 1, 5 * sum(operator.shape))

    def is_settled_by(self, found: list[Solution]) -> bool:
        """Nothing improves on an SVD."""
        return all(
            solution.is_direct
            or solution.outcome is Outcome.STOPPED
            or (solution.outcome is Outcome.CONVERGED and solution.shortfall <= 1)
            for solution in found
        )

    def shortfall(self, found: list[Solution]) -> float:
        return max(solution.shortfall for solution in found)


def stacked(operator: CountingOperator, penalty: Backend, damp: float) -> CountingOperator:
    """`[A; damp L]`, whose plain least-squares problem is the penalised one."""
    stack = Stack([operator.backend, scaled(penalty, damp)])
    return CountingOperator(stack, operator.monitor).in_dtype(operator.dtype)
