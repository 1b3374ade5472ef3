"""How far a Lanczos run is from `f(A) b`, given all that f, the spectrum and rounding may hide."""

import math
from typing import NamedTuple

import numpy as np

from einop._direct.definite import ROUNDINGS
from einop._krylov.functions.interpolation import Ritz, rough_points
from einop._krylov.jacobi import Jacobi, stray_of_run
from einop._krylov.tolerance import FOUR_DIGITS
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.shortcomings import SWAMPED
from einop._run.units import Units, spread
from einop._solvers.functions.function import NotFiniteThere, SpectralFunction
from einop._solvers.functions.scout import Scout
from einop._support.arrays import Array, double, epsilon, frobenius, random_block
from einop._support.caching import cached_property
from einop._support.declined import Declined

_GRADED, _LIGHT_DIGITS = 1e4, 1e-6
_WORTH_A_SCOUT = 1e6  # a shortfall: the scout's own polynomials must grow by about as much
_CONVERGING = 1e-3  # the last entry of a Ritz vector


class Check(NamedTuple):
    """Of one run. Its errors and its size are those of f(A) times a unit vector."""

    weights: Array
    """Of the run's vectors."""
    error: float = 0.0
    size: float = 0.0
    rounding: float = 0.0
    allowed: float = 0.0
    converged_share: float = 0.0

    @property
    def shortfall(self) -> float:
        return self.error and self.error / (self.allowed or 1e-300)


class Judge:
    """The runs, and so all nodes and points, are in a `unit` of about the norm of A."""

    def __init__(self, operator: HermitianOperator, function: SpectralFunction, tol: float) -> None:
        self.operator, self.function, self.tol = operator, function, tol
        self.unit, self.dtype = (
            operator.rough_norm or 1.0,
            np.dtype(complex if function.is_complex else float),
        )
        self._surveyed: tuple[float, float, Array] = math.inf, -math.inf, np.zeros(0)

    def f(self, points: Array) -> Array:
        return self.function.tried(self.unit * points)

    def check(self, run: Jacobi) -> Check:
        ritz = Ritz(run)
        values, noise = self._eigenvalues(ritz)
        images = self.function.of_kind(self._images(ritz, values, noise), self.dtype)
        changes = self.function.change(values, noise) + 4 * epsilon(float) * abs(images)
        size, rounding = (frobenius(ritz.vectors[0] * part) for part in (images, changes))
        if not math.isfinite(size):
            return Check(images, error=math.inf)
        if rounding > size:
            self.require_digits(math.inf)
        allowed = max(self.tol * size, rounding)
        shares = (images * ritz.vectors[0]).astype(self.dtype).view(float).reshape(len(run), -1)
        return Check(
            (ritz.vectors @ shares).view(self.dtype)[:, 0],
            self._error(ritz, images, changes, allowed),
            size,
            rounding,
            allowed,
            float(np.mean(abs(ritz.vectors[-1]) <= _CONVERGING)),
        )

    def _eigenvalues(self, ritz: Ritz) -> tuple[Array, float]:
        """The Ritz values, with zero for those that are so to rounding; and the noise in each."""
        norm = self.unit * max(ritz.norm, 1)
        noise = max(self.operator.rounding / 4, 2 * epsilon(float)) * norm
        stray = ROUNDINGS * max(epsilon(self.operator.dtype), self.operator.rounding)
        stray = max(stray, stray_of_run(len(ritz.nodes))) * norm
        values = self.function.lifted(self.unit * ritz.nodes, stray)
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
                    self.require_digits(math.inf)
                raise
        return images

    def _error(self, ritz: Ritz, images: Array, noise: Array, allowed: float) -> float:
        """From ever more points, as long as those so far leave it within what is `allowed`."""

        def at(points: Array) -> float:
            return ritz.error(images, noise, points, self.f(points))

        if (error := at(ritz.midpoints(4))) > allowed or (error := at(ritz.midpoints())) > allowed:
            return error
        points = ritz.outskirts()
        points = points if self.function.allows_zero else points[points != 0]
        if (outside := at(points)) > _WORTH_A_SCOUT * allowed and not self.function.allows_zero:
            # A random vector rules out a pole long before this run can for its own.
            outside = at(points := points.clip(*self.bounds(len(ritz.nodes))))
        if (error := max(error, outside)) > allowed or self.function.is_smooth:
            return error
        reach = np.ptp(ritz.nodes) + ritz.residuals.max()
        possible = np.r_[ritz.nodes, points[ritz.most_weights(points) > 0]]
        low, high = (
            max(possible.min(), ritz.nodes[0] - reach),
            min(possible.max(), ritz.nodes[-1] + reach),
        )
        return max(error, at(self._rough_points(low, high).clip(low, high)))

    def _rough_points(self, low: float, high: float) -> Array:
        if low < self._surveyed[0] or high > self._surveyed[1]:
            ends = low - (high - low) / 20, high + (high - low) / 20
            self._surveyed = *ends, rough_points(self.f, *ends)
        return self._surveyed[2]

    def require_digits(self, share: float) -> None:
        """Rounding may be this share of the answer, unless only heavy rows make it so."""
        if share <= self.tol or self._spread < _GRADED:
            return
        # A root or a logarithm gives the light rows a scale of their own, which a share hides.
        is_scaling = not (self.function.allows_zero and self.function.at(0.0))
        is_swamped = share > FOUR_DIGITS or (
            is_scaling and self._spread * self.operator.rounding > _LIGHT_DIGITS
        )
        is_cheap = costs.is_last_resort(self.operator) and costs.is_cheap_by_jacobi(
            self.operator.shape
        )
        if is_swamped or is_cheap:
            raise Declined(SWAMPED)

    @cached_property
    def _spread(self) -> float:
        return spread(Units.of(self.operator).diagonal)

    def bounds(self, steps: int) -> tuple[float, float]:
        """On the whole spectrum, from about so many steps on a random vector, taken once."""
        scout = self._scout
        while len(scout.run) < steps and not (scout.run.is_exhausted or scout.is_tight()):
            scout.advance()
        margin = ROUNDINGS * self.operator.rounding * scout.norm
        return scout.bounds[0] - margin, scout.bounds[1] + margin

    @cached_property
    def _scout(self) -> Scout:
        rng = np.random.default_rng(0)
        start = random_block(rng, 1, self.operator.shape[0], double(self.operator.dtype))
        scout = Scout(self.operator.in_unit, start, rng, SpectralFunction(self.f), -math.inf)
        scout.advance()
        return scout
