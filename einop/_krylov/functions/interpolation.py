"""The error of the Lanczos approximation to `f(A) b`, which interpolates f at the Ritz values.

With the Ritz pairs (θ, s) of a run and its next vector q, for a unit b,

    f(A) b - Q f(T) e₁ = g(A) q,  where  g(λ) = β Σ s[0] s[-1] (f(θ) - f(λ)) / (θ - λ).

That needs no orthogonality. So the error is at most the largest |g| over the spectrum, and f is
looked at wherever an eigenvalue may lie, and not only at the Ritz values. One at λ has a weight of
at most `1 / |p(λ)|` in b, for the run's last polynomial p.
"""

from collections.abc import Callable

import numpy as np

from einop._krylov.jacobi import Jacobi
from einop._support.arrays import Array, epsilon

_LOST_WEIGHT = 4 * epsilon(float)  # b's own rounding gives an eigenvector as much
_BEYOND = np.r_[np.geomspace(1e-15, 1e-6, 12), np.geomspace(2e-6, 1e2, 100)]  # of the norm
_TOWARDS_ZERO = np.geomspace(2 * epsilon(float), 1, 32)
_MOST_MIDPOINTS = 64
_CELLS, _POINTS_A_CELL = 192, 256


class Ritz:
    """The Ritz pairs of a run, as they bear on functions."""

    def __init__(self, run: Jacobi) -> None:
        self.nodes, self.vectors = run.eigenpairs()
        self.norm = float(max(abs(self.nodes[[0, -1]]).max(), run.betas[-1]))
        self.residuals = run.betas[-1] * abs(self.vectors[-1])
        self._terms = run.betas[-1] * self.vectors[0] * self.vectors[-1]
        self._log_scale = float(np.log(run.betas).sum())

    def midpoints(self, most: int = _MOST_MIDPOINTS) -> Array:
        after = np.unique(np.linspace(0, len(self.nodes) - 1, most).astype(int))[1:]
        return np.r_[self.nodes[after - 1] + self.nodes[after], self.nodes[:2].sum()] / 2

    def outskirts(self) -> Array:
        """Points past both ends, and towards zero, where functions tend to be rough."""
        beyond, small = self.norm * _BEYOND, self.norm * _TOWARDS_ZERO
        return np.r_[self.nodes[0] - beyond, self.nodes[-1] + beyond, -small, 0, small]

    def most_weights(self, points: Array) -> Array:
        """In b, of an eigenvector at each; zero where that is only rounding error."""
        logarithms = np.log(abs(self.nodes - points[:, None])).sum(axis=1)
        weights = np.exp(self._log_scale - logarithms)
        return np.where(weights < _LOST_WEIGHT, 0, weights)

    def error(self, images: Array, noise: Array, points: Array, at_points: Array) -> float:
        """The largest |g| at these points, from f there and at the nodes, where it has this noise.

        A point at which f is NaN is outside its domain, and is presumed to be no eigenvalue.
        """
        weights = self.most_weights(points)
        counts = (weights > 0) & (weights < np.inf) & ~np.isnan(at_points)
        quotients, at_points = self._terms / (self.nodes - points[counts, None]), at_points[counts]
        of_nodes = quotients @ images
        differences = abs(of_nodes - quotients.sum(axis=1) * at_points)
        # Where f is far larger than at the nodes, rounding swamps the sum that multiplies it.
        sizes = np.fmin(differences, abs(of_nodes) + weights[counts] * abs(at_points))
        return float(np.nan_to_num(sizes - abs(quotients) @ noise, nan=np.inf).max(initial=0))


def rough_points(function: Callable[[Array], Array], low: float, high: float) -> Array:
    """In each of some cells, the point of a fine grid at which f is farthest from its chord."""
    count, size = _CELLS * _POINTS_A_CELL, max(abs(low), abs(high), 1e-290)
    small = size * np.exp(np.linspace(np.log(epsilon(float)), 0, count // 4))
    grids = [np.linspace(low, high, count)]
    grids += [sign * small for sign, end in ((-1, -low), (1, high)) if end > 0]
    points = np.concatenate(grids).reshape(-1, _POINTS_A_CELL)
    points = points[((low <= points) & (points <= high)).any(axis=1)].clip(low, high)
    images = function(points.ravel()).reshape(points.shape)
    slopes = (images[:, -1:] - images[:, :1]) / (points[:, -1:] - points[:, :1])
    departures = abs(images - images[:, :1] - slopes * (points - points[:, :1]))
    departures[np.isnan(departures)] = 0
    return points[np.arange(len(points)), departures.argmax(axis=1)]
