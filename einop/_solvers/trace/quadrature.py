"""`zᴴ f(A) z` by Lanczos quadrature (Ubaru, Chen and Saad, 2017), with a bound on its error.

A short run can seem to have converged before it has seen an extreme eigenvalue at which f is large,
or undefined. It can also step over a narrow feature of f. So one longer run first finds the ends of
the spectrum, and the steps that resolve f between them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from einop._krylov.jacobi import Jacobi, jacobi_matrices
from einop._krylov.recurrence import lanczos_steps
from einop._run.counting import HermitianOperator
from einop._solvers.trace.hutchinson import FEWEST_PROBES, Forms
from einop._support.arrays import Array, epsilon, frobenius, random_block, row_norms, unit_rows

_FEWEST_STEPS, _MOST_STEPS = 8, 1000
_POINTS_SWEPT = 1000  # so a feature of f shows if it is wider than about a 500th of the spectrum
_CREDIBLE_WEIGHT = 1e-2  # of one eigenvalue's
_GROWTH = 1.25
_CHANCE = 1e-4
_SHARE_OF_ERROR = 0.1
_CLOSE_ENOUGH = 0.1  # of the size of f, between an end that was seen and one that is certain
_ROUNDINGS = 20


class SpectralFunction:
    """The user's f, which is given zero for any eigenvalue that is zero to rounding."""

    def __init__(self, function: Callable[[Array], Any], operator: HermitianOperator) -> None:
        self.function = function
        # Rounded entries can leave a semidefinite matrix with a negative value. A positive one is
        # believed as far as the arithmetic goes.
        self.below = _ROUNDINGS * epsilon(operator.backend.dtype)
        self.above = _ROUNDINGS * epsilon(operator.precise.dtype) / 10

    def unchecked(self, values: Array) -> Array:
        images = np.asarray(self.function(values.copy()))
        if images.shape != values.shape or images.dtype.kind not in "biufc":
            raise ValueError(
                f"f must map an array of eigenvalues to an array of as many numbers, and for "
                f"{len(values)} it gave shape {images.shape} and dtype {images.dtype}"
            )
        return images.astype(np.result_type(images, float))

    def snapped(self, values: Array, norm: float) -> Array:
        return np.where((-self.below * norm <= values) & (values <= self.above * norm), 0, values)

    def __call__(self, values: Array, norm: float) -> Array:
        values = self.snapped(values, norm)
        images = self.unchecked(values)
        if (is_bad := ~np.isfinite(images)).any():
            value = values[is_bad].min()
            kind = "singular" if not value else "not positive definite" if value < 0 else ""
            raise ValueError(
                f"f gives {images[is_bad][0]} at {value:.3g}, which is within the operator's "
                f"spectrum{kind and f', so the operator is {kind}'}. Shift or scale it, or give an "
                "f that is finite there"
            )
        return images


class Quadrature:
    """Its values and errors are all for vectors of length one, and for A over `unit`."""

    def __init__(
        self,
        operator: HermitianOperator,
        function: SpectralFunction,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        self.operator, self.function, self.tol, self.rng = operator, function, tol, rng
        self.unit = operator.rough_norm or 1.0
        scout = self._scout()
        nodes, vectors = scout.eigenpairs()
        self._checked(nodes[vectors[0] ** 2 * operator.shape[0] > _CREDIBLE_WEIGHT])
        self.allowed, self.steps = self._allowed(scout), min(_FEWEST_STEPS, len(scout))
        while self.steps < len(scout) and not self._resolves(scout.first(self.steps), self.allowed):
            self.steps = min(math.ceil(_GROWTH * self.steps), len(scout))
        self.least_error = self._swept_error(scout.first(self.steps))

    def _product(self, block: Array) -> Array:
        image = self.operator.in_double(block)
        image *= 1 / self.unit
        return image

    def _checked(self, nodes: Array) -> Array:
        return self.function(self.unit * nodes, self.unit * max(map(abs, self.ends)))

    def _f(self, nodes: Array) -> Array:
        """A node in a gap of the spectrum may be outside f's domain, if it weighs nothing."""
        norm = self.unit * max(map(abs, self.ends))
        images = self.function.unchecked(self.function.snapped(self.unit * nodes, norm))
        is_finite = np.isfinite(images)
        return np.where(is_finite, images, 1e3 * abs(images[is_finite]).max(initial=self.size_of_f))

    def _swept_error(self, run: Jacobi) -> float:
        return run.quadrature(self._f, self.ends, max(_POINTS_SWEPT // len(run), 4))[1]

    def _resolves(self, run: Jacobi, allowed: float) -> bool:
        return (
            run.quadrature(self._f, self.ends)[1] <= allowed and self._swept_error(run) <= allowed
        )

    def _allowed(self, run: Jacobi) -> float:
        """A small share of the error that the probes will leave, or of the tolerance if less."""
        nodes, vectors = run.eigenpairs()
        weights, images = vectors[0] ** 2, self._f(nodes)
        mean = weights @ images
        spread = frobenius(np.sqrt(weights) * (images - mean))
        sampling = spread * math.sqrt(2 / (run.dimension * FEWEST_PROBES))
        error = max(min(self.tol * abs(mean), sampling), min(self.tol, 1e-2) * sampling)
        return float(max(_SHARE_OF_ERROR * error, 1e3 * epsilon(float) * abs(images).max()))

    def _scout(self) -> Jacobi:
        """A run that goes on until it has found the spectrum's ends, and resolves f between."""
        size = self.operator.shape[0]
        start = random_block(self.rng, 1, size, np.result_type(self.operator.dtype, float))
        for (run,) in jacobi_matrices(self._product, start, self.rng, _GROWTH, _FEWEST_STEPS):
            self.ends = run.end(-1), run.end(1)
            seen = self._checked(np.array(self.ends))
            within = abs(self.function.unchecked(self.unit * np.linspace(*self.ends, 10)))
            self.size_of_f = float(np.r_[abs(seen), within[np.isfinite(within)]].max())
            bounds = run.bound(-1, _CHANCE), run.bound(1, _CHANCE)
            beyond = self.function.unchecked(self.unit * np.array(bounds))
            is_narrow = bounds[1] - bounds[0] <= 2 * (self.ends[1] - self.ends[0])
            is_alike = (abs(beyond - seen) <= _CLOSE_ENOUGH * self.size_of_f).all()
            if has_ends := is_narrow and is_alike:
                self.ends = bounds
            if len(run) >= min(_MOST_STEPS, 3 * size) or run.is_exhausted:
                break
            if has_ends and self._resolves(run, self._allowed(run)):
                break
        return run

    def forms(self, block: Array) -> Forms:
        start = unit_rows(block.astype(np.result_type(block, float)))
        squares = row_norms(block) ** 2
        for runs in jacobi_matrices(self._product, start, self.rng, _GROWTH, first=self.steps):
            rules = (run.quadrature(self._f, self.ends) for run in runs)
            values, errors = map(np.array, zip(*rules, strict=True))
            is_last = max(map(len, runs)) >= _MOST_STEPS or all(run.is_exhausted for run in runs)
            if errors.mean() <= self.allowed or is_last:
                break
        errors = np.maximum(errors, [self.least_error * (not run.is_exhausted) for run in runs])
        return Forms(
            squares * values,
            float(squares @ errors),
            lambda: self._images(start, runs).astype(block.dtype),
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
