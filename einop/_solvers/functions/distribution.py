"""Sums over a spectrum that is known exactly, or by the Gauss rules of some Lanczos runs."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from einop._direct.definite import ROUNDINGS
from einop._direct.spectra import ExactSpectrum
from einop._krylov.functions.interpolation import rough_points
from einop._krylov.jacobi import Jacobi, stray_of_run
from einop._run.counting import HermitianOperator
from einop._run.units import signature_spread
from einop._solvers.functions.estimate import Total
from einop._solvers.functions.function import SpectralFunction
from einop._solvers.functions.hutchinson import deviation
from einop._solvers.functions.scout import CHANCE
from einop._support.arrays import Array, epsilon
from einop._support.caching import cached_property

_SWEPT_RUNS, _SWEEPS, _FEATURES = 3, 4, 4


class Distribution(Protocol):
    size: int
    nodes: Array
    weights: Array
    """They sum to one."""

    def count(self, low: float, high: float) -> Total: ...

    def trace(self, function: SpectralFunction) -> Total: ...


class Eigenvalues:
    def __init__(self, spectrum: ExactSpectrum, dtype: np.dtype) -> None:
        self.spectrum, self.dtype, self.size = spectrum, dtype, len(spectrum.values)
        self.nodes = spectrum.values.real
        self.weights = np.broadcast_to(1 / self.size, self.size)

    def count(self, low: float, high: float) -> Total:
        """A value that lies at an end, to rounding, counts."""
        errors = self.spectrum.errors + 4 * epsilon(float) * abs(self.nodes)
        return Total(int(((low - errors <= self.nodes) & (self.nodes <= high + errors)).sum()))

    def trace(self, function: SpectralFunction) -> Total:
        return Total(function.total(function.arguments(self.spectrum, self.dtype)))


class GaussRules:
    """From runs on A over its `rough_norm`. It keeps nothing of the operator."""

    def __init__(self, operator: HermitianOperator, runs: list[Jacobi]) -> None:
        self.runs, self.size, self.unit = runs, operator.shape[0], operator.rough_norm or 1.0
        rules = [(nodes, vectors[0] ** 2) for nodes, vectors in map(Jacobi.eigenpairs, runs)]
        nodes, weights = map(np.concatenate, zip(*rules, strict=True))
        self.nodes, self.weights = self.unit * nodes, weights / len(runs)
        self._run_of = np.repeat(np.arange(len(runs)), list(map(len, runs)))
        norm, inexact = float(abs(self.nodes).max()), operator.traits.inexact
        self._noise = norm * max(epsilon(operator.precise.dtype) / 2, 4 * epsilon(float), inexact)
        self._stray = norm * max(ROUNDINGS * epsilon(operator.dtype), stray_of_run(len(runs[0])))
        self._stray = max(self._stray, self._noise)
        self._rounding = max(ROUNDINGS * epsilon(float), operator.rounding)
        self._is_graded = signature_spread(operator) > 2

    def _total(self, images: Array, bias: float) -> Total:
        """From f at the nodes, and the error of a rule."""
        sums = np.zeros(len(self.runs), images.dtype)
        np.add.at(sums, self._run_of, len(self.runs) * self.weights * images)
        noise = deviation(sums) / math.sqrt(len(sums)) if len(sums) > 1 else math.inf
        bias += self._rounding * float(self.weights @ abs(images))
        return Total(self.size * sums.mean().item(), self.size * (noise + bias))

    def count(self, low: float, high: float) -> Total:
        """At each end a rule errs by no more than an eigenvalue there may weigh (Markov, 1884)."""
        ends = np.array([end for end in (low, high) if math.isfinite(end)])
        unfinished = [run for run in self.runs if not run.is_exhausted]
        weights = (run.first(len(run) - 1).most_weight(ends / self.unit) for run in unfinished)
        bias = sum(np.nan_to_num(weight).sum() for weight in weights) / len(self.runs)
        if self._is_graded:  # the light rows may make values that rounding does not tell apart
            bias += self.weights @ (abs(self.nodes[:, None] - ends) <= self._stray).any(axis=1)
        is_within = (low - self._stray <= self.nodes) & (self.nodes <= high + self._stray)
        return self._total(is_within.astype(float), float(bias))

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """Bounds on the nodes' spectrum. Every run would have to miss an eigenvalue past them."""
        chance = CHANCE ** (1 / len(self.runs)) / 4

        def bound(run: Jacobi, sign: int) -> float:
            return run.end(sign) if run.is_exhausted else run.bound(sign, chance)

        return min(bound(run, -1) for run in self.runs), max(bound(run, 1) for run in self.runs)

    def trace(self, function: SpectralFunction) -> Total:
        def arguments(values: Array) -> Array:
            values = function.lifted(values, self._stray)
            return np.where(abs(values) <= self._noise, 0, values)

        values = arguments(self.nodes)
        is_credible = self.weights * len(self.runs) * self.size > 1e-2
        function.checked(np.r_[values.min(), values.max(), values[is_credible]])
        largest = abs(images := function(values))[np.isfinite(images)].max()

        def f(nodes: Array) -> Array:
            """A node in a gap of the spectrum may be outside f's domain, if it weighs nothing."""
            images = function.tried(arguments(self.unit * nodes))
            return np.where(np.isfinite(images), images, 1e3 * largest)

        low, high = self._ends
        if low <= 0 <= values.min() and not (function.allows_negatives and function.allows_zero):
            low = 0 if function.allows_zero else 2 * self._noise / self.unit
        if not np.isfinite(function.tried(self.unit * np.array([low, high]))).all():
            return self._total(f(self.nodes / self.unit), math.inf)
        errors = self._errors(f, (low, high))
        rounding = self.weights @ np.nan_to_num(
            function.change(values, self._noise) * (values != 0)
        )
        if self._is_graded and not values.all():
            rounding += self.weights[values == 0].sum() * function.variation_near_zero(self._stray)
        return self._total(f(self.nodes / self.unit), float(np.mean(errors) + rounding))

    def _errors(self, f: Callable[[Array], Array], ends: tuple[float, float]) -> list[float]:
        """Of each rule. The dearer look between the nodes is taken for only a few."""
        unfinished = [run for run in self.runs if not run.is_exhausted]
        if not unfinished:
            return [0.0]
        points = rough_points(f, *ends)
        nearest = self.nodes[: len(self.runs[0])] / self.unit
        missed = abs(f(points) - np.interp(points, nearest, f(nearest)))
        features = points[
            np.argsort(-missed * unfinished[0].most_weight(points))[:_FEATURES]
        ].tolist()
        swept = [
            run.quadrature(f, ends, _SWEEPS, features).error for run in unfinished[:_SWEPT_RUNS]
        ]
        others = (run.quadrature(f, ends).error for run in unfinished[_SWEPT_RUNS:])
        return swept + [max(error, float(np.mean(swept))) for error in others]
