"""`zᴴ f(A) z` by Lanczos quadrature (Ubaru, Chen and Saad, 2017), with a bound on its error.

The error has three parts: how far the Gauss rule is from others that the same run allows, what
rounding in the nodes does to f, and whatever lies at an end of the spectrum that has no bound yet.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from einop._direct.definite import ROUNDINGS
from einop._krylov.jacobi import Jacobi, jacobi_matrices, stray_of_run
from einop._krylov.recurrence import lanczos_steps
from einop._run.counting import HermitianOperator
from einop._run.units import line_norms, signature_spread, spread
from einop._solvers.functions.estimate import Goal
from einop._solvers.functions.function import SpectralFunction
from einop._solvers.functions.hutchinson import Forms
from einop._solvers.functions.probes import FEWEST_PROBES
from einop._solvers.functions.scout import FEWEST_STEPS, GROWTH, Scout
from einop._support.arrays import Array, epsilon, frobenius, random_block, row_norms, unit_rows
from einop._support.caching import cached_property

_MOST_STEPS = 1000
_POINTS_SWEPT = 1000  # so a feature of f shows if it is wider than about a 500th of the spectrum
_CREDIBLE_WEIGHT = 1e-2  # of one eigenvalue's
_SHARE_OF_ERROR = 0.1
_LOOSE = 1e-2
_ROW_SAMPLES = 8
_GRADED = "the operator's rows differ much in size. Rescale the unknowns, if you can"
_NOISY = (
    "f is sensitive to the rounding of {} products at the small eigenvalues. Compute in a higher "
    "precision, or give a looser tol"
)


@dataclass(eq=False)
class Quadrature:
    """Its nodes are those of A over `unit`, and its errors are for vectors of length one."""

    operator: HermitianOperator
    function: SpectralFunction
    goal: Goal
    rng: np.random.Generator
    least: float = -math.inf
    """A known bound on the eigenvalues."""
    scales: Array | None = None
    """With these as D, the rules are for `D⁻¹ A D⁻¹`."""
    scales_probes: bool = False
    """Whether the forms are those of `D⁻¹ z`."""
    look_around: Callable[[int], None] = lambda _: None
    """Gets the steps that the scout has needed so far, and may raise."""

    def __post_init__(self) -> None:
        operator = self.operator
        self.unit = (operator.rough_norm or 1.0) if self.scales is None else 1.0
        self.has_zero = False
        """Whether f is not finite at a Ritz value that is zero to rounding."""
        self.is_noisy = False
        """Whether rounding in the nodes has used up the tolerance of some forms."""
        dtype = np.result_type(operator.dtype, float)
        start = random_block(self.rng, 1, operator.shape[0], dtype)
        of_nodes = SpectralFunction(lambda nodes: self.function(self.unit * nodes))
        self.scout = Scout(self._product, start, self.rng, of_nodes, self.least / self.unit)
        self._look(_MOST_STEPS)

    def _product(self, block: Array) -> Array:
        if self.scales is not None:
            return self.operator.in_double(block / self.scales) / self.scales
        return self.operator.in_unit(block)

    # The scout, and the steps that it shows to be needed.

    def look_further(self, most_steps: int | None = None) -> None:
        """By default, for as many products as a round of the longest probes would take."""
        if not (self.has_zero or self.scout.run.is_exhausted or self.scout.is_tight()):
            self._look(most_steps or FEWEST_PROBES * _MOST_STEPS)

    def _look(self, most_steps: int) -> None:
        scout = self.scout
        while True:
            scout.advance()
            self.look_around(len(scout.run))
            self._check(np.array(scout.seen))
            is_last = len(scout.run) >= min(most_steps, 3 * self.operator.shape[0])
            is_last = is_last or self.has_zero or scout.run.is_exhausted
            if not (is_last or scout.is_tight()):
                continue
            low, high = scout.end(0), scout.end(1)
            self.has_ends = low is not None and high is not None
            self.ends = (
                scout.seen[0] if low is None else low,
                scout.seen[1] if high is None else high,
            )
            self.features = scout.features(self._f, self._zero)
            self.run = scout.run.first(math.ceil(GROWTH * _MOST_STEPS))
            self.rule = self.run.quadrature(self._f, self.ends)
            self.allowed = self._allowed(self.goal)
            if is_last or len(scout.run) >= _MOST_STEPS:
                break
            if self.rule.error <= self.allowed and self._swept_error(self.run) <= self.allowed:
                break
        self._check(self.rule.nodes[self.rule.weights * self.run.dimension > _CREDIBLE_WEIGHT])
        self.swamped = self._swamped()
        self.steps, self.least_error = self._fewest_steps(self.allowed)

    def _check(self, nodes: Array) -> None:
        """Raise if f is not finite on these, except where rounding may be to blame."""
        values = self._eigenvalues(nodes)
        if not values.all() and not self.function.allows_zero:
            self.has_zero, values = True, values[values != 0]
        if len(values):
            self.function.checked(values)

    def _allowed(self, goal: Goal) -> float:
        """A small share of the error that the probes will leave, or of the tolerance if less."""
        mean, _, nodes, weights = self.rule
        images = self._f(nodes)
        deviation = frobenius(np.sqrt(weights) * (images - mean))
        sampling = deviation * math.sqrt(2 / (self.run.dimension * FEWEST_PROBES))
        error = max(min(self._per_unit(goal, mean), sampling), min(goal.tol, _LOOSE) * sampling)
        return float(max(_SHARE_OF_ERROR * error, 1e3 * epsilon(float) * abs(images).max()))

    def _per_unit(self, goal: Goal, mean: complex) -> float:
        """The error that it allows in the form of a unit vector."""
        return goal._replace(atol=goal.atol / self.run.dimension).error(mean)

    def _fewest_steps(self, allowed: float) -> tuple[int, float]:
        """Those that resolve f, or else all; and the error that they leave."""
        steps = min(FEWEST_STEPS, len(self.run))
        while True:
            run, is_last = self.run.first(steps), steps == len(self.run)
            if is_last or run.quadrature(self._f, self.ends).error <= allowed:
                error = self._swept_error(run)
                if is_last or error <= allowed:
                    return steps, error
            steps = min(math.ceil(GROWTH * steps), len(self.run))

    @property
    def surcharge(self) -> float:
        """The steps over those that a loose tolerance takes."""
        loose = self._allowed(Goal(_LOOSE))
        return self.steps / self._fewest_steps(loose)[0] if loose > 2 * self.allowed else 1.0

    def _swept_error(self, run: Jacobi) -> float:
        sweeps = max(_POINTS_SWEPT // len(run), 4)
        return run.quadrature(self._f, self.ends, sweeps, self.features).error

    def relax(self, bias: float) -> int:
        """Allow this error in the form of a vector of signs, and give the steps that then do."""
        self.allowed = max(self.allowed, bias / self.run.dimension)
        self.steps, self.least_error = self._fewest_steps(self.allowed)
        return self.steps

    # Rounding.

    @property
    def _zero(self) -> float:
        """A positive node is believed as far as the arithmetic goes."""
        return 2 * epsilon(self.operator.precise.dtype) * self.scout.norm

    @property
    def _below_zero(self) -> float:
        """Rounded entries, or a long run, can give a semidefinite matrix a negative value."""
        in_entries = ROUNDINGS * epsilon(self.operator.backend.dtype)
        return max(in_entries, stray_of_run(len(self.scout.run))) * self.scout.norm

    @property
    def _noise(self) -> float:
        """In a node. A user's single-precision errors mostly cancel along one eigenvector."""
        return max(self._zero / 8, 4 * epsilon(float) * self.scout.norm)

    def _eigenvalues(self, nodes: Array) -> Array:
        return np.where((-self._below_zero <= nodes) & (nodes <= self._zero), 0, self.unit * nodes)

    def _f(self, nodes: Array) -> Array:
        """A node in a gap of the spectrum may be outside f's domain, if it weighs nothing."""
        images = self.function(self._eigenvalues(nodes))
        if (is_finite := np.isfinite(images)).all():
            return images
        largest = abs(images[is_finite]).max(initial=self.scout.size_of_f)
        return np.where(is_finite, images, 1e3 * largest)

    def _rounding(self, nodes: Array, weights: Array) -> float:
        values = self._eigenvalues(nodes)
        counts = (values != 0) & (weights > 1e-30)
        changes = self.function.change(values[counts], self.unit * self._noise)
        return float(weights[counts] @ changes)

    @cached_property
    def is_graded(self) -> bool:
        """Whether a value that is rounding error beside the norm may yet be no zero."""
        if self.scales is not None or self.least > 0:
            return self.scales is None
        return spread(line_norms(self.operator, 0, _ROW_SAMPLES), _ROW_SAMPLES) > 2

    @property
    def _looks_graded(self) -> bool:
        """A coarser test, which takes no further product."""
        return self.scales is None and signature_spread(self.operator) > 2

    def _swamped(self) -> float:
        """The error from the values that the heavy rows of a graded operator may hide near zero."""
        reach = max(self._below_zero, self._zero + 10 * self._noise)
        if self.has_zero:
            return math.inf
        if self.ends[0] > reach or self.ends[1] < -reach:
            return 0.0
        above = self._zero + 10 * self._noise
        is_near = (-reach <= self.rule.nodes) & (self.rule.nodes <= above)
        weight, zero = self.rule.weights[is_near].sum(), np.zeros(1)
        if self.function.allows_zero and not self.scout.run.is_exhausted:
            weight = max(weight, self.scout.run.most_weight(zero)[0])
        error = weight and weight * self.function.variation_near_zero(self.unit * reach)
        counts = self._looks_graded if error <= self.allowed else self.is_graded
        return error if counts else 0.0

    # What is known before any probe.

    @property
    def bias(self) -> float:
        """The least error that probes can reach, relative to the value."""
        error = self.least_error + self.swamped + self._rounding(*self.rule[2:])
        if not self.has_ends:
            return math.inf
        return 0.0 if error <= self.allowed else error / (abs(self.rule.value) or 1e-300)

    @property
    def is_enough(self) -> bool:
        size = abs(self.rule.value) or 1e-300
        wanted = self._per_unit(self.goal, size) / size
        return self.bias <= max(wanted / 2, epsilon(self.operator.dtype))

    @property
    def lacks_only_ends(self) -> bool:
        return self.least_error + self.swamped <= self.allowed

    @property
    def presumes_no_negatives(self) -> bool:
        """Whether f is undefined below zero, where the scout has not ruled out an eigenvalue."""
        low = self.scout.bounds[0]
        if low > self._below_zero or self.function.allows_negatives:
            return False
        return low < -self._below_zero or (self._looks_graded and self.is_graded)

    def shortcoming(self) -> str | None:
        """What limits the accuracy, if not a lack of products."""
        if self.swamped > max(self.least_error, self.allowed):
            return f"rounding hides the small eigenvalues, since {_GRADED}"
        if self.has_ends:
            return _NOISY.format(self.operator.precise.dtype) if self.is_noisy else None
        side = self.scout.end(0) is not None
        seen, bound = (self.unit * ends[side] for ends in (self.scout.seen, self.scout.bounds))
        doubt = ", so the operator may be singular or not positive definite" * (bound <= 0 < seen)
        advice = f"Also, {_GRADED}" if self.is_graded else "Shift the operator, or give its entries"
        return (
            f"{len(self.scout.run):,} steps have not reached the {'high' if side else 'low'} end "
            f"of the spectrum, where f may be unbounded. That end lies between {seen:.2g} and "
            f"{bound:.2g}{doubt}. {advice}"
        )

    # The probes.

    def forms(self, block: Array) -> Forms:
        scales = self.scales if self.scales_probes and self.scales is not None else 1.0
        start = np.divide(block, scales, dtype=np.result_type(block, float))
        squares, start = row_norms(start) ** 2, unit_rows(start)
        for runs in jacobi_matrices(self._product, start, self.rng, GROWTH, first=self.steps):
            rules = [run.quadrature(self._f, self.ends) for run in runs]
            values, errors, nodes, weights = zip(*rules, strict=True)
            is_last = max(map(len, runs)) >= _MOST_STEPS or all(run.is_exhausted for run in runs)
            if np.mean(errors) <= self.allowed or is_last:
                break
        least = [0 if run.is_exhausted else self.least_error for run in runs]
        masses = np.concatenate([part * mass for part, mass in zip(weights, squares, strict=True)])
        share = masses / (squares.sum() or 1)
        lasting = self._rounding(np.concatenate(nodes), share) + self.swamped
        wanted = self._per_unit(self.goal, squares @ values / (squares.sum() or 1))
        self.is_noisy |= lasting > wanted / 2 > 0
        bias = squares @ np.maximum(errors, least) + squares.sum() * lasting
        return Forms(
            squares * np.array(values),
            float(bias) if self.has_ends and lasting < math.inf else math.inf,
            lambda: unit_rows(self._images(start, runs) / scales).astype(block.dtype),
        )

    def _images(self, start: Array, runs: list[Jacobi]) -> Array:
        """A multiple of `f(A) z`, from a second pass of the same runs."""
        weights = np.zeros((len(runs), max(map(len, runs))))
        for row, run in zip(weights, runs, strict=True):
            nodes, vectors = run.eigenpairs()
            row[: len(run)] = vectors @ (self._f(nodes).real * vectors[0])
        total = np.zeros_like(start)
        steps = lanczos_steps(self._product, start, start[:0], self.rng)
        for column, step in zip(unit_rows(weights).T, steps, strict=False):
            total += column[:, None] * step.vectors
        return total
