"""What an iteration is to find: which values, how many, and how accurately."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from einop._krylov.cutoffs import Cutoff, Threshold
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.protocol import Which
from einop._krylov.tolerance import Tolerance
from einop._krylov.transform import Transform
from einop._support.arrays import Array, double

_TINY = float(np.finfo(float).tiny)


class Check(NamedTuple):
    """How the Ritz values stand against a target."""

    ritz: Ritz
    k: int
    """How many are wanted, which a cutoff may put above the number that there are."""
    aims: Array
    """For each Ritz value, the residual at which it has converged."""
    shortfalls: Array
    """For each, the factor that it has still to gain: at most 1 once it has converged."""
    values: Array
    """The wanted values. These, their `residuals` and `norm` are A's, whatever the transform."""
    residuals: Array
    norm: float

    @property
    def wanted(self) -> Ritz:
        return self.first(self.k)

    def first(self, count: int) -> Ritz:
        return self.ritz.take(slice(count))

    @property
    def shortfall(self) -> float:
        """That of the worst wanted value."""
        is_short = self.k > len(self.shortfalls)
        return math.inf if is_short else float(self.shortfalls[: self.k].max())

    @property
    def converged_count(self) -> int:
        """How many of the first values have converged, counting a few past the wanted ones."""
        return int(np.cumprod(self.shortfalls[: 2 * self.k + 8] <= 1).sum())


class Progress(NamedTuple):
    """As much of a `Check` as the user is told, for a solver that has no Krylov sequence."""

    values: Array
    residuals: Array
    shortfalls: Array

    @property
    def k(self) -> int:
        return len(self.values)

    @property
    def shortfall(self) -> float:
        return float(self.shortfalls.max())


class Boundary(NamedTuple):
    """The point of the iteration's spectrum past which no value may have been missed."""

    value: float
    margin: float
    """Values closer together than this cannot be told apart there."""
    sign: int
    """1 if what lies past it is larger, and -1 if smaller."""

    def beyond(self, values: Any) -> Any:
        """By how much each value is past the boundary."""
        return self.sign * (values - self.value)


@dataclass(frozen=True)
class Target:
    k: int
    which: Which
    tolerance: Tolerance
    cutoff: Cutoff | None = None
    """Decides the number of values, for which `k` is then only a first guess."""
    transform: Transform = field(default_factory=Transform)
    floor: float = -math.inf
    """What no value can lie below: zero for singular values."""

    @property
    def seeks_floor(self) -> bool:
        """Whether it is the low end of a squared operator, where the values crowd together."""
        return self.floor == 0 and self.which == "smallest"

    def may_hide_copies(self, check: Check, block: int) -> bool:
        """Whether a sequence this wide has found a value of which it can find no more copies."""
        return False

    def check(self, factorization: Factorization) -> Check:
        return self._assessed(factorization, factorization.ritz(self.which))

    def _assessed(self, factorization: Factorization, ritz: Ritz) -> Check:
        transform = self.transform
        values, norm = transform.values(ritz.values), transform.norm(factorization.norm)
        k = self.cutoff.count(values, norm) if self.cutoff else self.k
        gains = transform.gains(ritz.values, factorization.norm)
        aims = np.maximum(self._aims(factorization, values[:k], norm, gains), _TINY)
        residuals, shortfalls = ritz.residuals / gains, ritz.residuals / aims
        return Check(ritz, k, aims, shortfalls, values[:k], residuals[:k], norm)

    def _aims(
        self, factorization: Factorization, wanted: Array, norm: float, gains: Array
    ) -> Array:
        dtype = factorization.dtype
        has_digits_to_spare = dtype == double(dtype) and self.which == "largest"
        aim = self.tolerance.aim_in_double if has_digits_to_spare else self.tolerance.aim
        return aim(wanted, norm) * gains

    def boundaries(self, check: Check) -> list[Boundary]:
        """One for each wanted end of the spectrum at which there is room for a missed value."""
        sign, thetas = -1 if self.which == "smallest" else 1, self.transform.thetas
        edge, margin = self._edge(check, sign)
        if edge <= self.floor:
            return []
        boundary = Boundary(thetas(edge), thetas(edge + margin) - thetas(edge), sign)
        mirrored = Boundary(-boundary.value, boundary.margin, -1)
        return [boundary, mirrored] if self.which == "magnitude" else [boundary]

    def _edge(self, check: Check, sign: int) -> tuple[float, float]:
        """A boundary's value and margin, as values of A."""
        tolerance, last = self.tolerance, float(check.values[-1])
        last = abs(last) if self.which == "magnitude" else last
        if isinstance(self.cutoff, Threshold) and check.k < self.cutoff.cap:
            edge = self.cutoff.lenient(check.norm, 0.5)
            margin = 2 * abs(edge - self.cutoff.value)
            if sign * (last - edge) > -margin:  # or else no value reaches the threshold
                return edge, margin
        margin = max(tolerance.bound(check.values, check.norm), tolerance.attainable * check.norm)
        return last + sign * margin, margin


@dataclass(frozen=True)
class SignedTarget(Target):
    """Of two values that tie in size, it wants the positive one.

    So sizes are measured from a point just below zero, as far below as values are uncertain.
    """

    norm_over_mass: float | None = None
    """With a mass, `‖A‖ / ‖M‖`. Residuals are held to that, which values may far exceed."""

    def check(self, factorization: Factorization) -> Check:
        check = super().check(factorization)
        if self.which != "magnitude":
            return check
        order = np.argsort(-abs(check.ritz.values + self._margin(check)), kind="stable")
        return self._assessed(factorization, check.ritz.take(order))

    def boundaries(self, check: Check) -> list[Boundary]:
        if isinstance(self.cutoff, Threshold) and check.k < self.cutoff.cap:
            return super().boundaries(check)
        last, margin = float(check.ritz.values[check.k - 1]), self._margin(check)
        if self.which == "magnitude":
            reach = abs(last + margin) + margin
            return [Boundary(sign * reach - margin, margin, sign) for sign in (1, -1)]
        sign = 1 if self.which == "largest" else -1
        return [Boundary(last + sign * margin, margin, sign)]

    def _margin(self, check: Check) -> float:
        return self._edge(check, 1)[1]

    def _aims(
        self, factorization: Factorization, wanted: Array, norm: float, gains: Array
    ) -> Array:
        if self.norm_over_mass is not None:
            norm = min(norm, self.norm_over_mass + float(abs(wanted).min()))
        return self.tolerance.aim(wanted, norm) * gains
