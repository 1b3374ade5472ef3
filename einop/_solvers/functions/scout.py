"""One long Lanczos run from a Gaussian start, which tells where the eigenvalues may lie.

A short run can seem to have converged before it has seen an eigenvalue at which f is large, or
undefined. So the quadrature relies on this run's bounds on the spectrum, not on its Ritz values.
"""

from collections.abc import Callable

import numpy as np

from einop._krylov.jacobi import jacobi_matrices
from einop._krylov.protocol import Product
from einop._solvers.functions.function import SpectralFunction
from einop._support.arrays import Array, epsilon

FEWEST_STEPS, GROWTH = 8, 1.25
CHANCE = 1e-4
_CLOSE_ENOUGH = 0.1  # of the size of f, between an end that was seen and one that is certain
_TOWARDS_ZERO = np.geomspace(1e-16, 1e-2, 600)  # of the norm; evenly spaced sweeps find the rest


class Scout:
    """For an operator of about unit size, with no eigenvalue below `least`."""

    def __init__(
        self,
        product: Product,
        start: Array,
        rng: np.random.Generator,
        function: SpectralFunction,
        least: float,
    ) -> None:
        self.function, self.least = function, least
        self._runs = jacobi_matrices(product, start, rng, GROWTH, FEWEST_STEPS)

    def advance(self) -> None:
        """Lengthen the run, and find its extreme Ritz values and the bounds beyond them."""
        (self.run,) = next(self._runs)
        self.seen = self.bounds = self.run.end(-1), self.run.end(1)
        if not self.run.is_exhausted:
            self.bounds = max(self.run.bound(-1, CHANCE), self.least), self.run.bound(1, CHANCE)
        self.norm = max(map(abs, self.seen))
        within = abs(self.function(np.linspace(*self.seen, 10)))
        self.size_of_f = float(within.max(where=np.isfinite(within), initial=0))

    def is_tight(self) -> bool:
        """Whether the bounds are so near the Ritz values that a longer run would gain little."""
        is_narrow = self.bounds[1] - self.bounds[0] <= 2 * (self.seen[1] - self.seen[0])
        return is_narrow and all(map(self._is_alike, self.seen, self.bounds))

    def _is_alike(self, seen: float, bound: float) -> bool:
        if seen * bound < 0 and not self.function.allows_zero:
            return False
        change = abs(self.function.at(bound) - self.function.at(seen))
        return change <= _CLOSE_ENOUGH * self.size_of_f

    def end(self, side: int) -> float | None:
        """A bound on the low (0) or high (1) end, up to which f is finite; None if there is none.

        Where f is bounded down to zero and undefined below, as a root is, the bound is zero. No run
        could prove that of a singular operator.
        """
        seen, bound, f = self.seen[side], self.bounds[side], self.function
        if not side and bound < 0 and not f.allows_negatives:
            if f.allows_zero:
                return min(seen, 0)
            bound = 100 * epsilon(float) * self.norm
            is_removable = np.isnan(f.at(0.0)) and self._is_alike(seen, bound)  # as in x log(x)
            return bound if is_removable else None
        if self._is_alike(seen, bound):
            return bound
        images = f(np.linspace(seen, bound, 32))
        is_monotone = abs(np.diff(images)).sum() <= 1.01 * abs(images[-1] - images[0]) < np.inf
        return bound if is_monotone and (seen * bound > 0 or f.allows_zero) else None

    def features(self, f: Callable[[Array], Array], zero: float) -> list[float]:
        """Where f peaks and jumps most near zero, among the points that may be eigenvalues."""
        points = self.norm * np.r_[-_TOWARDS_ZERO[::-1], _TOWARDS_ZERO]
        points = points[
            (self.bounds[0] < points) & (points < self.bounds[1]) & (abs(points) > zero)
        ]
        if len(points) < 2:
            return []
        departures = abs((images := f(points)) - images[-1])
        is_possible = self.run.may_hold(points, CHANCE)
        peak = np.argmax(departures * is_possible)
        jump = np.argmax(abs(np.diff(images)) * (is_possible[1:] | is_possible[:-1]))
        return [float(points[index]) for index in (peak, jump, jump + 1) if is_possible[index]]
