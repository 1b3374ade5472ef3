"""`f(A)` for a Hermitian A with no exact spectrum: by Lanczos, or if that is long by a series."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from einop._backends.base import Backend, Traits
from einop._direct.definite import ROUNDINGS
from einop._direct.spectra import Diagonalized, ExactSpectrum, of_matrix
from einop._krylov.functions.chebyshev import Series, chebyshev_series
from einop._krylov.functions.interpolation import Ritz, rough_points
from einop._krylov.functions.runs import KeptRuns
from einop._krylov.jacobi import Jacobi
from einop._krylov.tolerance import FOUR_DIGITS
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.monitor import Monitor, log
from einop._run.shortcomings import SWAMPED
from einop._run.units import Units, spread
from einop._solvers.functions.function import NotFiniteThere, SpectralFunction
from einop._solvers.functions.lazy import LazyFunction
from einop._solvers.functions.scout import CHANCE, Scout
from einop._support.arrays import Array, double, epsilon, frobenius, random_block
from einop._support.caching import cached_property
from einop._support.declined import Declined

_FEWEST_STEPS, _MOST_STEPS = 8, 2 * costs.LARGEST_BASIS
_STEPS_BEFORE_SERIES = 100  # by then the ends of the spectrum are known to a hundredth
_SERIES_OVER_RUN = 3, 200  # a shorter one is not worth a scout, and before a longer the run may end
_LONGEST_SERIES = 2**21
_NO_DIGIT = 1e-2
_GRADED, _LIGHT_DIGITS = 1e4, 1e-6
_WIDEST_GROUP = 64


def diagonalized(
    spectrum: ExactSpectrum, function: SpectralFunction, given: np.dtype, dtype: np.dtype
) -> Diagonalized:
    """f of the operator that has this spectrum, and whose entries had the `given` dtype."""
    images = function.checked(function.arguments(spectrum, given))
    images = function.of_kind(images, dtype)
    errors = 4 * epsilon(given) * abs(images)
    return Diagonalized(spectrum._replace(values=images, errors=errors, has_true_tail=True), dtype)


class _Check(NamedTuple):
    """Of one run. Its errors and its size are those of f(A) times a unit vector."""

    weights: Array
    error: float
    size: float
    rounding: float
    allowed: float
    converged_share: float

    @property
    def shortfall(self) -> float:
        return self.error and self.error / (self.allowed or 1e-300)


class HermitianFunction(LazyFunction):
    """Its runs, and so its nodes, are in units of about the norm of A."""

    operator: HermitianOperator

    def __init__(
        self,
        backend: Backend,
        function: SpectralFunction,
        tol: float | None,
        dtype: np.dtype,
        operator: HermitianOperator | None = None,
    ) -> None:
        super().__init__(operator or HermitianOperator(backend, Monitor()), tol, dtype)
        self.function, self.unit = function, self.operator.rough_norm or 1.0
        self._reorthogonalizes = False
        self._surveyed: tuple[float, float, Array] = math.inf, -math.inf, np.zeros(0)

    def __reduce__(self) -> tuple[Any, ...]:
        return HermitianFunction, (self.operator.backend, self.function, self.tol, self.dtype)

    @property
    def kind(self) -> str:
        return self.function.name

    @property
    def traits(self) -> Traits:
        return replace(super().traits, hermitian=not self.function.is_complex)

    @property
    def _dense_cost(self) -> float:
        return costs.eigh(self.shape[0], self.operator.dtype)

    def _formed(self) -> Backend:
        given = self.operator.dtype
        spectrum = of_matrix(self.operator.formed(), given, given, is_normal=True, margin=1)
        return diagonalized(spectrum, self.function, given, double(self.dtype))

    def _iterated(self, block: Array, of_adjoint: bool) -> Iterator[Array]:
        """The first row goes alone, and shows how many runs fit in memory together."""
        is_split = block.dtype.kind == "c" and self.operator.dtype.kind != "c"
        room = costs.basis_budget(self.operator) // (2 * block[0].nbytes)
        done, width = 0, 1
        while done < len(block):
            group, spent = block[done : done + width], self.spent
            rows = _real_rows(group) if is_split else group
            parts, steps = self._in_parts(rows, room * (1 + is_split) // len(rows))
            images = parts[:, 0]
            if parts.shape[1] > 1:
                images = images + (-1j if of_adjoint else 1j) * parts[:, 1]
            yield (
                images[: len(group)] + 1j * images[len(group) :]
                if len(rows) > len(group)
                else images
            )
            done += len(group)
            if done < len(block):
                self.spend(0, (self.spent - spent) / len(group) * (len(block) - done))
                width = int(np.clip(room // (2 * steps), 1, _WIDEST_GROUP))

    def _in_parts(self, rows: Array, room: int) -> tuple[Array, int]:
        """The real part of f, and any imaginary one, times each row; and the steps that it took."""
        lengths = np.sqrt(np.vecdot(rows, rows).real)
        start = rows / np.where(lengths, lengths, 1)[:, None]
        runs = KeptRuns(self.operator.in_double, start, self.unit, room, self._reorthogonalizes)
        steps, before, next_series = _FEWEST_STEPS, (0, math.inf), _STEPS_BEFORE_SERIES
        while True:
            runs.advance(steps)
            checks = [
                self._check(run, is_empty)
                for run, is_empty in zip(runs.jacobis, lengths == 0, strict=True)
            ]
            worst, run = max(
                zip(checks, runs.jacobis, strict=True), key=lambda pair: pair[0].shortfall
            )
            if worst.shortfall <= 1:
                return self._combined(runs, checks) * lengths[:, None, None], runs.steps
            step_cost, check_cost = self._prices(runs)
            self.spend(check_cost + (runs.steps - before[0]) * step_cost)
            if self._gains_by_orthogonality(runs, worst):
                log.debug("starting again with an orthogonal basis, since Ritz values converge")
                self._reorthogonalizes = True
                return self._in_parts(rows, room)
            is_last = runs.steps >= _MOST_STEPS
            if is_last or (runs.steps >= next_series and worst.error > _NO_DIGIT * worst.size):
                next_series = 2 * runs.steps
                if series := self._series(
                    run, min(check.allowed for check in checks if check.size), is_last
                ):
                    del runs
                    self.spend(len(series.coefficients) * step_cost)
                    return series.applied(self.operator.in_double, start, self.unit) * lengths[
                        :, None, None
                    ], 2
            if is_last:
                raise Declined(
                    f"after {runs.steps:,} steps its error may be {worst.error / (worst.size or 1):.1e}, "
                    "since f is too steep or too rough where the eigenvalues are close together. "
                    "Give a looser tol or a smoother f, or shift the operator"
                )
            steps = _steps_to_next_check(
                before, (runs.steps, worst.shortfall), check_cost / step_cost
            )
            steps, before = min(steps, _MOST_STEPS - runs.steps), (runs.steps, worst.shortfall)

    def _prices(self, runs: KeptRuns) -> tuple[float, float]:
        """Of a step and of a check."""
        count, basis = len(runs.jacobis), runs.steps * self.shape[0] * runs.reorthogonalizes
        vectors = costs.VECTOR_STEP + costs.FULL_PASS * (8 * self.shape[0] + basis)
        check = 2 * costs.CHECK + costs.EIGH_SQUARE * runs.steps**2
        return costs.one_product(self.operator, count) + count * vectors, count * check

    def _gains_by_orthogonality(self, runs: KeptRuns, check: _Check) -> bool:
        """Each Ritz value that has converged comes back, and takes steps to find again."""
        if runs.reorthogonalizes or 2 * runs.steps > runs.room or check.shortfall < 1e3:
            return False
        return costs.pays_to_reorthogonalize(self.operator, check.converged_share, runs.steps)

    def _combined(self, runs: KeptRuns, checks: list[_Check]) -> Array:
        weights = np.zeros((len(checks), runs.steps), checks[0].weights.dtype)
        for row, check in zip(weights, checks, strict=True):
            self._require_digits(check.rounding / (check.size or 1))
            row[: len(check.weights)] = check.weights
        parts = weights.view(float).reshape(*weights.shape, -1).transpose(0, 2, 1)
        total, drifts = runs.combined(np.ascontiguousarray(parts))
        if any(drift > check.allowed for drift, check in zip(drifts, checks, strict=True)):
            raise Declined(
                "its basis did not fit in memory, and the operator gave other numbers in a second "
                "pass. Make its products repeatable, or raise EINOP_BUDGET_MIB"
            )
        return total

    # The error of a run.

    def _f(self, nodes: Array) -> Array:
        return self.function.tried(self.unit * nodes)

    def _check(self, run: Jacobi, is_empty: bool) -> _Check:
        kind = complex if self.function.is_complex else float
        if is_empty:
            return _Check(np.zeros(1, kind), 0.0, 0.0, 0.0, 0.0, 0.0)
        ritz = Ritz(run)
        values, noise = self._eigenvalues(ritz, len(run))
        images = self.function.of_kind(self._images(ritz, values, noise), np.dtype(kind)).astype(
            kind
        )
        changes = self.function.change(values, noise) + 4 * epsilon(float) * abs(images)
        size, rounding = (frobenius(ritz.vectors[0] * part) for part in (images, changes))
        allowed = max(self.accuracy * size, rounding)
        if rounding > size:
            self._require_digits(math.inf)
        error = self._error(ritz, images, changes, allowed) if math.isfinite(size) else math.inf
        share = float(np.mean(ritz.residuals <= 1e-3 * run.betas[-1]))
        weights = ritz.vectors @ (images * ritz.vectors[0]).view(float).reshape(len(run), -1)
        allowed = allowed if math.isfinite(allowed) else 0.0
        return _Check(weights.view(kind)[:, 0], error, size, rounding, allowed, share)

    def _eigenvalues(self, ritz: Ritz, steps: int) -> tuple[Array, float]:
        """The Ritz values, with zero for those that are so to rounding; and the noise in each."""
        norm = self.unit * max(ritz.norm, 1)
        noise = max(self.rounding / 4, 2 * epsilon(float)) * norm
        stray = max(
            ROUNDINGS * max(epsilon(self.operator.dtype), self.rounding), steps * epsilon(float)
        )
        values = self.function.lifted(self.unit * ritz.nodes, stray * norm)
        return np.where(abs(values) <= 2 * noise, 0, values), noise

    def _images(self, ritz: Ritz, values: Array, noise: float) -> Array:
        """A Ritz value in a gap of the spectrum may be outside f's domain, for a step."""
        images = self.function(values)
        if not np.isfinite(images).all():
            is_certain = self.unit * ritz.residuals <= noise
            is_certain[[0, -1]] = True
            try:
                self.function.checked(values[is_certain])
            except NotFiniteThere as error:
                if abs(error.value) <= ROUNDINGS * noise:
                    self._require_digits(math.inf)
                raise
        return images

    def _error(self, ritz: Ritz, images: Array, noise: Array, allowed: float) -> float:
        """From ever more points, as long as those so far leave it within what is `allowed`."""

        def at(points: Array) -> float:
            return ritz.error(images, noise, points, self._f(points))

        if (error := at(ritz.midpoints(4))) > allowed:
            return error
        points = np.r_[ritz.midpoints(), ritz.outskirts()]
        error = at(points)
        if error > allowed and not self.function.allows_zero:
            # A pole is far off for a random vector long before it is for every vector.
            is_within = (ritz.nodes[0] <= points) & (points <= ritz.nodes[-1])
            if (inside := at(points[is_within])) > allowed:
                return inside
            low, high = self._bounds(len(ritz.nodes))
            points = points.clip(low, high)
            error = at(points)
        if error > allowed or self.function.is_smooth:
            return error
        width = ritz.nodes[-1] - ritz.nodes[0] + ritz.residuals.max()
        possible = np.r_[ritz.nodes, points[ritz.most_weights(points) > 0]]
        low, high = (
            max(possible.min(), ritz.nodes[0] - width),
            min(possible.max(), ritz.nodes[-1] + width),
        )
        if low < self._surveyed[0] or high > self._surveyed[1]:
            margin = (high - low) / 20
            self._surveyed = (
                low - margin,
                high + margin,
                rough_points(self._f, low - margin, high + margin),
            )
        rough = self._surveyed[2]
        return max(error, at(rough[(points.min() <= rough) & (rough <= points.max())]))

    def _require_digits(self, share: float) -> None:
        """Rounding may be this share of the answer, unless only heavy rows make it so."""
        if share <= self.accuracy or self._spread < _GRADED:
            return
        is_swamped = share > FOUR_DIGITS or self._spread * self.rounding > _LIGHT_DIGITS
        if is_swamped or (self.is_formable and costs.is_cheap_by_jacobi(self.shape)):
            raise Declined(SWAMPED)

    @cached_property
    def _spread(self) -> float:
        return spread(Units.of(self.operator).diagonal)

    # The whole spectrum, whatever the vector.

    @cached_property
    def _scout(self) -> Scout:
        rng = np.random.default_rng(0)
        start = random_block(rng, 1, self.shape[0], double(self.operator.dtype))

        def product(block: Array) -> Array:
            return self.operator.in_double(block) / self.unit

        scout = Scout(product, start, rng, SpectralFunction(self._f), -math.inf)
        scout.advance()
        return scout

    def _bounds(self, steps: int) -> tuple[float, float]:
        """After up to about so many steps of the scout."""
        scout = self._scout
        while len(scout.run) < steps and not (scout.run.is_exhausted or scout.is_tight()):
            scout.advance()
        return scout.bounds

    def _series(self, run: Jacobi, allowed: float, is_last: bool) -> Series | None:
        """The run's own bounds foretell the scout's."""
        fewest, most = (share * len(run) for share in _SERIES_OVER_RUN)
        if not is_last:
            ends = run.bound(-1, CHANCE), run.bound(1, CHANCE)
            foreseen = chebyshev_series(self._f, ends, allowed, most)
            if foreseen is None or len(foreseen.coefficients) < fewest:
                return None
        ends = self._bounds(len(run) * (4 if is_last else 1))
        margin = ROUNDINGS * self.rounding * max(map(abs, ends))
        ends = ends[0] - margin, ends[1] + margin
        return chebyshev_series(self._f, ends, allowed, _LONGEST_SERIES if is_last else 2 * most)


def _real_rows(block: Array) -> Array:
    return np.concatenate([block.real, block.imag]) if block.imag.any() else block.real.copy()


def _steps_to_next_check(before: tuple[int, float], now: tuple[int, float], price: float) -> int:
    """From the steps and the shortfall at two checks, each of which costs so many steps."""
    steps = min(math.sqrt(2 * now[0] * price), now[0])
    if 1 < now[1] < before[1] < math.inf:
        rate = math.log(before[1] / now[1]) / (now[0] - before[0])
        steps = min(steps, max(math.log(now[1]) / rate, price / 2))
    return max(math.ceil(steps), 2)
