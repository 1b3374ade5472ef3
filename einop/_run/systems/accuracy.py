"""How good an x is for `A x = b`: its measured residual, and whether that is only rounding error.

The residual is judged in several *views*, each a weight for every row: as it stands, with the rows
made alike, and on each field that is light in b. In a saddle point, a gap in b stands for fields.
"""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._direct.solver import binary_scale
from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Calls
from einop._krylov.tolerance import Tolerance
from einop._run.systems.scaling import Scaling
from einop._support.arrays import Array, epsilon, random_block, row_norms

_SLACK = 10  # of the tolerance, in every view but the first
_ROUNDINGS, _MOST_ROUNDINGS = 4, 300  # that a product may make: always, and if they are measured
_OTHER_DIGITS = 0.7
ONE_DIGIT = 0.1


class Obstacle(enum.Enum):
    SINGULAR = enum.auto()
    ROUNDING = enum.auto()
    NOISE = enum.auto()


@dataclass(frozen=True)
class Setting:
    """What the right-hand sides of one solve share."""

    measure: Product
    """A in the user's units, for rows in double precision."""
    scaling: Scaling
    tolerance: Tolerance
    rng: np.random.Generator
    noise: Callable[[], float]
    """The relative error of the products. It takes some, and raises if they are not linear."""
    has_tiers: Callable[[], bool]
    """Whether A has blocks of very different sizes that share their rows. It takes products."""
    fields: Sequence[slice] = ()
    is_direct: bool = False


@dataclass
class Measured:
    x: Array
    residual: Array
    shortfall: float
    left: Array
    """What a correction is to take out, in the iteration's units."""
    length: float
    """Of that."""
    limit: Obstacle | None = None
    """Which the residual seems to have reached."""


def length_of(vector: Array, weights: Any = 1.0) -> float:
    if np.ndim(weights):
        return float(row_norms((vector * weights)[None])[0])
    return float(row_norms(vector[None])[0] * weights)


def _gap_in(b: Array) -> float:
    """A size that parts many light entries from far heavier ones; zero if there is none."""
    sizes = np.sort(abs(b[:: 1 + len(b) // 1000]))
    sizes = sizes[sizes > 0][len(sizes) // 10 :]
    gaps = sizes[1:] / sizes[:-1]
    return float(_SLACK * sizes[np.argmax(gaps)]) if gaps.max(initial=0) > _SLACK**2 else 0.0


class Judge:
    def __init__(self, setting: Setting, b: Array) -> None:
        self.setting, self.b, self.size = setting, b, length_of(b)
        self.scaling, self.rounding = setting.scaling, epsilon(setting.tolerance.dtype)
        light = [own for own in setting.fields if _SLACK * length_of(b[own]) < self.size]
        self.masks = np.zeros((len(light), len(b)), bool)
        for mask, own in zip(self.masks, light, strict=True):
            mask[own] = True
        if (
            not (setting.fields or setting.is_direct)
            and (gap := _gap_in(b))
            and setting.has_tiers()
        ):
            # A zero is taken to lie in the block of its neighbours. Between two, it stands alone.
            given = np.flatnonzero(b)
            shares = np.interp(np.arange(len(b)), given, abs(b[given]) <= gap)
            self.masks = np.array([shares == 1, (shares > 0) & (shares < 1)])
        self.views = [1.0, *self.scaling.weights, *self.masks]
        self.whole = len(self.views) - len(self.masks)
        self.allowed = np.maximum(_SLACK * setting.tolerance.nominal * self._lengths(b), 1e-290)
        self.allowed[0] = setting.tolerance.nominal * self.size

    def _lengths(self, vector: Array) -> Array:
        return np.array([length_of(vector, view) for view in self.views])

    def _rounded(self, x: Array) -> Array:
        if x.dtype == (dtype := self.setting.tolerance.dtype):
            return x
        unit = binary_scale(x)
        return (x / unit).astype(dtype).astype(x.dtype) * unit

    def measured(self, x: Array) -> Calls[Measured]:
        """With x rounded as the user gets it."""
        image = (yield self.setting.measure, x) if (x := self._rounded(x)).any() else 0
        return self.judged(x, self.b - image, self.allowed)

    def judged(self, x: Array, residual: Array, allowed: Array) -> Measured:
        shortfalls, left = self._lengths(residual) / allowed if self.size else np.zeros(1), residual
        # The rounding of a heavy equation, or of a heavy field, would hide the light ones.
        if self.scaling.weights:
            left = left * (abs(left) > 2 * self.rounding * abs(self.b))
        if shortfalls[: self.whole].max() <= 1 < shortfalls.max():
            left = left * self.masks[shortfalls[self.whole :] > 1].any(axis=0)
        left = left if np.array_equal(self.scaling.rows, 1) else left / self.scaling.rows
        return Measured(x, residual, float(shortfalls.max()), left, length_of(left))

    def terms(self, x: Array) -> Calls[Array]:
        """A times x with random signs. Nothing then cancels, so it has the size of the terms."""
        return (yield self.setting.measure, x * random_block(self.setting.rng, 1, len(x), float)[0])

    def allowing_for_rounding(self, found: Measured, is_belied: bool) -> Calls[Measured]:
        """The same, with a shortfall of at most one if its residual is rounding error."""
        x, setting = found.x, self.setting
        floor = self.rounding * self.scaling.norm * length_of(x, self.scaling.cols)
        if not x.any() or not (
            is_belied or found.length <= _MOST_ROUNDINGS * floor or len(self.views) > 1
        ):
            return found
        samples = self.b, (yield from self.terms(x)), (yield from self.terms(x))
        terms = self.rounding * np.max([self._lengths(each) for each in samples], axis=0)
        again = (yield setting.measure, self._rounded(_OTHER_DIGITS * x)) / _OTHER_DIGITS
        noise, lengths = map(self._lengths, (self.b - again - found.residual, found.residual))
        floors = np.clip(_ROUNDINGS * noise, _ROUNDINGS * terms, _MOST_ROUNDINGS * terms)
        # A light field that the others drive has the size of its terms.
        driven = _SLACK * setting.tolerance.nominal / self.rounding * terms[self.whole :]
        floors[self.whole :] = np.maximum(floors[self.whole :], driven)
        limit = Obstacle.ROUNDING if (lengths <= np.maximum(floors, self.allowed)).all() else None
        if is_belied and not limit:
            noise = np.maximum(noise, setting.noise() / self.rounding * terms)
        if not limit and (lengths <= np.maximum(_SLACK * noise, self.allowed)).all():
            limit = Obstacle.NOISE
        of_b = length_of(self.b, 1 / self.scaling.rows)
        if not setting.is_direct and found.length > ONE_DIGIT * of_b:
            floors[:] = 0
        floors[0] *= not setting.tolerance.tol
        found = self.judged(x, found.residual, np.maximum(floors, self.allowed))
        found.limit = limit
        return found
