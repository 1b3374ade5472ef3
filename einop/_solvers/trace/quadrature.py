"""`zᴴ f(A) z` by Lanczos quadrature (Ubaru, Chen and Saad, 2017), with a bound on its error.

A short run can seem to have converged before it has seen an extreme eigenvalue at which f is large,
or undefined. So one longer run first finds the ends of the spectrum, and every rule is compared
with the two that have a node there.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from einop._krylov.jacobi import Jacobi, jacobi_matrices
from einop._krylov.recurrence import lanczos_steps
from einop._run.counting import HermitianOperator
from einop._solvers.trace.hutchinson import FEWEST_PROBES, Forms
from einop._support.arrays import Array, epsilon, random_block, row_norms, unit_rows

MOST_STEPS = 1000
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

    def __call__(self, values: Array, norm: float) -> Array:
        values = np.where((-self.below * norm <= values) & (values <= self.above * norm), 0, values)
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
    def __init__(
        self,
        operator: HermitianOperator,
        function: SpectralFunction,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        self.operator, self.function, self.rng = operator, function, rng
        self.unit = float(row_norms(operator.signature[1]).max()) or 1.0
        size, scout = operator.shape[0], self._scout()
        nodes, vectors = scout.eigenpairs()
        weights, images = vectors[0] ** 2, self._f(nodes)
        mean = weights @ images
        spread = row_norms((np.sqrt(weights) * (images - mean))[None])[0]
        # All for a unit vector. Probes will leave about this error, or whatever is asked if less.
        sampling = spread * math.sqrt(2 / (size * FEWEST_PROBES))
        error = max(min(tol * abs(mean), sampling), min(tol, 1e-2) * sampling)
        self.allowed = max(_SHARE_OF_ERROR * error, 1e3 * epsilon(float) * abs(images).max())
        self.steps = 2
        while self.steps < len(scout) and self._rule(scout.first(self.steps))[1] > self.allowed:
            self.steps = math.ceil(_GROWTH * self.steps)

    def _product(self, block: Array) -> Array:
        image = self.operator.in_double(block)
        image *= 1 / self.unit
        return image

    def _f(self, nodes: Array) -> Array:
        return self.function(self.unit * nodes, self.unit * max(map(abs, self.ends)))

    def _rule(self, run: Jacobi) -> tuple[complex, float]:
        return run.quadrature(self._f, self.ends)

    def _scout(self) -> Jacobi:
        """A run that goes on until f is much the same at the ends that it sees and just beyond."""
        size = self.operator.shape[0]
        start = random_block(self.rng, 1, size, np.result_type(self.operator.dtype, float))
        for (run,) in jacobi_matrices(self._product, start, self.rng, _GROWTH):
            self.ends = run.end(-1), run.end(1)
            seen = self._f(np.array([self.ends[0], run.alphas[0], self.ends[1]]))
            bounds = run.bound(-1, _CHANCE), run.bound(1, _CHANCE)
            beyond = self.function.unchecked(self.unit * np.array(bounds))
            is_narrow = bounds[1] - bounds[0] <= 2 * (self.ends[1] - self.ends[0])
            if is_narrow and (abs(beyond - seen[::2]) <= _CLOSE_ENOUGH * abs(seen).max()).all():
                self.ends = bounds
                break
            if len(run) >= min(MOST_STEPS, 3 * size) or run.is_exhausted:
                break
        return run

    def forms(self, block: Array) -> Forms:
        start = unit_rows(block.astype(np.result_type(block, float)))
        squares = row_norms(block) ** 2
        for runs in jacobi_matrices(self._product, start, self.rng, _GROWTH, first=self.steps):
            values, errors = map(np.array, zip(*map(self._rule, runs), strict=True))
            is_last = max(map(len, runs)) >= MOST_STEPS or all(run.is_exhausted for run in runs)
            if errors.mean() <= self.allowed or is_last:
                break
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
