"""`f(A)` for a Hermitian A with no exact spectrum: by Lanczos, or if that is long by a series."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Traits
from einop._direct.spectra import Diagonalized, ExactSpectrum, of_matrix
from einop._krylov.functions.chebyshev import chebyshev_series
from einop._krylov.functions.runs import KeptRuns
from einop._krylov.jacobi import Jacobi
from einop._run import costs
from einop._run.counting import HermitianOperator, in_user_precision
from einop._run.monitor import Monitor, log
from einop._solvers.functions.function import SpectralFunction
from einop._solvers.functions.judge import Check, Judge
from einop._solvers.functions.lazy import TOO_LONG, LazyFunction
from einop._solvers.functions.scout import CHANCE
from einop._support.arrays import (
    Array,
    double,
    epsilon,
    frobenius,
    row_norms,
    unit_rows,
)
from einop._support.declined import Declined

_FEWEST_STEPS, _MOST_STEPS = 8, 2 * costs.LARGEST_BASIS
_STEPS_BEFORE_SERIES = 100  # by then the ends of the spectrum are known to a hundredth
_SERIES_OVER_RUN = 3, 200  # a shorter one is not worth a scout, and before a longer the run may end
_LONGEST_SERIES = 2**21
_NO_DIGIT = 1e-2
_WIDEST_GROUP = 64


def diagonalized(
    spectrum: ExactSpectrum, function: SpectralFunction, given: np.dtype, dtype: np.dtype
) -> Diagonalized:
    """f of the operator that has this spectrum, and whose entries had the `given` dtype."""
    images = function.checked(values := function.arguments(spectrum, given))
    if function.is_smooth:
        changes = function.change(values, spectrum.errors * (values != 0))
        if changes.max() > abs(images).max() / 10:
            raise ValueError(TOO_LONG)
    images = function.of_kind(images, dtype)
    errors = 4 * epsilon(given) * abs(images)
    return Diagonalized(spectrum._replace(values=images, errors=errors, has_true_tail=True), dtype)


class HermitianFunction(LazyFunction):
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
        self.function = function
        self.judge = Judge(self.operator, function, self.accuracy)
        self._reorthogonalizes = False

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
        room = costs.basis_budget(self.operator) // (2 * block[0].nbytes)
        done, width = 0, 1
        while done < len(block):
            group, spent, before = block[done : done + width], self.spent, self.products
            yield self._of_group(group, room // len(group), -1j if of_adjoint else 1j)
            if (done := done + len(group)) < len(block):
                self.spend(0, (self.spent - spent) / len(group) * (len(block) - done))
                width = np.clip(
                    room * len(group) // (2 * (self.products - before)), 1, _WIDEST_GROUP
                )

    def _of_group(self, group: Array, room: int, phase: complex) -> Array:
        """A real operator's runs stay real, whatever the vectors and f are."""
        parts = [group]
        if group.dtype.kind == "c" and self.operator.dtype.kind != "c":
            parts = [group.real, group.imag] if group.imag.any() else [group.real]
        rows = np.concatenate(parts)
        lengths = row_norms(rows)
        sums = self._sums(
            unit_rows(rows), room * 2 // len(parts) if rows.dtype != group.dtype else room
        )
        images = sums[:, 0] + phase * sums[:, 1] if sums.shape[1] > 1 else sums[:, 0]
        images = images * lengths[:, None]
        return images[: len(group)] + 1j * images[len(group) :] if len(parts) > 1 else images

    def _sums(self, start: Array, room: int) -> Array:
        """For each row, the real part of f times it, and any imaginary part times it."""
        judge, is_empty = self.judge, row_norms(start) == 0
        runs = KeptRuns(self._product, start, judge.unit, room, self._reorthogonalizes)
        steps, before, next_series = _FEWEST_STEPS, (0, math.inf), _STEPS_BEFORE_SERIES
        while True:
            runs.advance(steps)
            pairs = zip(runs.jacobis, is_empty, strict=True)
            checks = [
                Check(np.zeros(1, judge.dtype)) if empty else judge.check(run)
                for run, empty in pairs
            ]
            index = int(np.argmax([check.shortfall for check in checks]))
            if (worst := checks[index]).shortfall <= 1:
                return self._combined(runs, checks)
            step_cost, check_cost = self._prices(runs)
            self.spend(check_cost + (runs.steps - before[0]) * step_cost)
            to_come = _steps_to_come(before, (runs.steps, worst.shortfall))
            if to_come > runs.steps and self._gains_by_orthogonality(runs, worst):
                log.debug("starting again with an orthogonal basis, since Ritz values converge")
                self._reorthogonalizes = True
                del runs
                return self._sums(start, room)
            is_last = runs.steps >= _MOST_STEPS
            if is_last or (runs.steps >= next_series and worst.error > _NO_DIGIT * worst.size):
                next_series = 2 * runs.steps
                if (
                    sums := self._by_series(start, runs.jacobis[index], worst, step_cost)
                ) is not None:
                    return sums
            if is_last:
                raise Declined(
                    f"{runs.steps:,} steps are too few, since f is too steep or too rough where "
                    "the eigenvalues are close together. Give a looser tol or a smoother f, or "
                    "shift the operator"
                )
            # So that the checks cost about as much as the steps that may be taken in vain.
            price = check_cost / step_cost
            gap = min(math.sqrt(2 * runs.steps * price), max(to_come, price / 2), runs.steps)
            steps = min(max(math.ceil(gap), 2), _MOST_STEPS - runs.steps)
            before = runs.steps, worst.shortfall

    def _product(self, block: Array) -> Array:
        return in_user_precision(self.operator.by_symmetry, self.operator.backend, block)

    @property
    def products(self) -> int:
        return self.operator.monitor.products

    def _prices(self, runs: KeptRuns) -> tuple[float, float]:
        """Of a step and of a check."""
        count, basis = len(runs.jacobis), runs.steps * self.shape[0] * runs.reorthogonalizes
        vectors = costs.VECTOR_STEP + costs.FULL_PASS * (8 * self.shape[0] + basis)
        check = 2 * costs.CHECK + costs.EIGH_SQUARE * runs.steps**2
        return costs.one_product(self.operator, count) + count * vectors, count * check

    def _gains_by_orthogonality(self, runs: KeptRuns, check: Check) -> bool:
        """Each Ritz value that has converged comes back, and takes steps to find again."""
        is_open = not runs.reorthogonalizes and 2 * runs.steps <= runs.room
        return is_open and costs.pays_to_reorthogonalize(
            self.operator, check.converged_share, runs.steps
        )

    def _combined(self, runs: KeptRuns, checks: list[Check]) -> Array:
        weights = np.zeros((len(checks), runs.steps), self.judge.dtype)
        for row, check in zip(weights, checks, strict=True):
            self.judge.require_digits(check.rounding / (check.size or 1))
            row[: len(check.weights)] = check.weights
        parts = weights.view(float).reshape(*weights.shape, -1).transpose(0, 2, 1)
        sums, drifts = runs.combined(np.ascontiguousarray(parts))
        if any(drift > check.allowed for drift, check in zip(drifts, checks, strict=True)):
            raise Declined(
                "its basis did not fit in memory, and the operator gave other numbers in a second "
                "pass. Make its products repeatable, or raise EINOP_BUDGET_MIB"
            )
        return sums

    def _by_series(self, start: Array, run: Jacobi, check: Check, step_cost: float) -> Array | None:
        """None unless the run is far from its end. Its own bounds foretell the scout's."""
        judge, allowed, is_last = self.judge, check.allowed, len(run) >= _MOST_STEPS
        fewest, most = (share * len(run) for share in _SERIES_OVER_RUN)
        series_on = functools.partial(chebyshev_series, judge.f, rounding=check.rounding)
        if not is_last:
            foreseen = series_on((run.bound(-1, CHANCE), run.bound(1, CHANCE)), allowed, most)
            if foreseen is None or len(foreseen.coefficients) < fewest:
                return None
        ends = judge.bounds(len(run) * (4 if is_last else 1))
        judge.require_digits(check.rounding / (check.size or 1))
        while series := series_on(ends, allowed, _LONGEST_SERIES if is_last else 2 * most):
            self.spend(len(series.coefficients) * step_cost)
            sums = series.applied(self._product, start, judge.unit)
            sizes = [frobenius(part) for part, row in zip(sums, start, strict=True) if row.any()]
            # The run may have overrated the size of the answer.
            if (wanted := max(self.accuracy * min(sizes), check.rounding)) >= allowed / 2:
                return sums
            allowed = wanted
        return None


def _steps_to_come(before: tuple[int, float], now: tuple[int, float]) -> float:
    """From the steps and the shortfall at two checks."""
    if not now[1] < before[1] < math.inf:
        return math.inf
    return (now[0] - before[0]) * math.log(now[1]) / math.log(before[1] / now[1])
