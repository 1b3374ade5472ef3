"""One right-hand side of `A x = b`: measured, and corrected by one method after another.

A method only ever proposes. The residual of each x is a real product, and a method goes on while
that follows its own estimate. When it does not, the method begins again from the true residual; and
when that gains nothing, the next method takes over.
"""

import enum
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from einop._direct.solver import binary_scale
from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Calls, Steps, next_iterate
from einop._krylov.tolerance import Tolerance
from einop._run.systems.lockstep import Run
from einop._run.systems.scaling import Scaling
from einop._support.arrays import Array, epsilon, random_block, row_norms

_SLACK = 10  # of the tolerance, with the rows made alike
_ROUNDINGS, _MOST_ROUNDINGS = 4, 300  # that a product may make: always, and if they are measured
_ONE_DIGIT = 0.1
_FIRST_LOOK, _LOOKS = 16.0, 1.5  # steps, and their growth between two looks at x
_OTHER_DIGITS = 0.7
_FEW_STEPS = 3  # in which a method shows that it does not apply


class Method(NamedTuple):
    name: str
    steps: Callable[[Array, float], Steps]
    """For a right-hand side of length one, and the residual at which it will be stopped."""
    gap: float = 2.0
    """By how much the true residual may exceed its estimate, which may be in another norm."""


class Obstacle(enum.Enum):
    SINGULAR = enum.auto()
    ROUNDING = enum.auto()
    NOISE = enum.auto()


@dataclass(frozen=True)
class Setting:
    """What the right-hand sides of one solve share."""

    methods: Sequence[Method]
    measure: Product
    """A in the user's units, for rows in double precision."""
    scaling: Scaling
    tolerance: Tolerance
    rng: np.random.Generator
    note: Callable[[], Any]
    """To be called when a measurement belies an estimate."""
    is_direct: bool = False


@dataclass
class Measured:
    x: Array
    residual: Array
    shortfall: float
    length: float
    """Of the residual in the iteration's units."""


def _length(vector: Array, weights: Any = 1.0) -> float:
    if np.ndim(weights):
        return float(row_norms((vector * weights)[None])[0])
    return float(row_norms(vector[None])[0] * weights)


class Correction(Run):
    def __init__(self, setting: Setting, b: Array, start: Array | None) -> None:
        self.setting, self.b, self.start, self.size = setting, b, start, _length(b)
        self.scaling, self.dtype = setting.scaling, setting.tolerance.dtype
        self.weights, tol = [1.0, *self.scaling.weights], setting.tolerance.nominal
        self.allowed = np.array([_SLACK * tol * _length(b, each) for each in self.weights])
        self.allowed[0] = tol * self.size
        self.method, self.steps = setting.methods[0].name, 0
        self.obstacle: Obstacle | None = None
        self._limit: Obstacle | None = None  # which the last residual may have reached
        self._weakest: tuple[float, Array | None] = 0.0, None  # the change of x that A shrank most

    def calls(self) -> Calls[None]:
        self.best = self._judged(np.zeros_like(self.b), self.b)
        if self.start is not None and self.size:
            self.best = yield from self._measured(self.start)
        for method in self.setting.methods:
            while self._goes_on(self.best):
                self.method = method.name
                if not (yield from self._corrected(method)):
                    break
        if self.best.shortfall <= 1:
            self.outcome = Outcome.CONVERGED

    def _goes_on(self, found: Measured) -> bool:
        return found.shortfall > 1 and self.outcome is Outcome.RUNNING and not self.obstacle

    def _corrected(self, method: Method) -> Calls[bool]:
        """One run of a method on the residual. True if another such run is worth trying."""
        base = self.best
        if not base.length:
            return False
        target = self._scaled(base.residual) / base.length
        target = target if self.setting.is_direct else target.astype(self.dtype, copy=False)
        aim = max(min(0.95 / base.shortfall, 0.5), epsilon(self.dtype))
        steps, gap, iterate = method.steps(target, aim), method.gap, None
        relative, floor, due = _length(base.residual) / self.size, 0.0, _FIRST_LOOK
        earlier, estimate, rounding = np.zeros(1), 1.0, epsilon(self.dtype) * self.scaling.norm / 4
        for count in itertools.count():
            following = yield from next_iterate(steps)
            has_ended = following is None or self.outcome is not Outcome.RUNNING
            if (iterate := following or iterate) is None or (not following and count < _FEW_STEPS):
                return False
            self.shortfall, self.steps = iterate.residual / aim, self.steps + 1
            self.told = relative * iterate.residual, relative * iterate.residual * self.size
            is_due = has_ended or iterate.residual <= max(aim, floor)
            if not is_due and count < due:
                continue

            change, due = iterate.x(), _LOOKS * count
            if not np.isfinite(size := _length(change)):
                return False
            if (yield from self._is_singular(change - earlier, estimate + iterate.residual)):
                change, is_due, self.obstacle = earlier, True, Obstacle.SINGULAR
            earlier, estimate = change, iterate.residual
            if not is_due:  # an estimate falls on and on, past what rounding lets x reach
                floor = min(rounding * size, 0.05)
                continue

            x = base.x + np.multiply(change, base.length / self.scaling.cols, dtype=base.x.dtype)
            found = yield from self._measured(x)
            ratio = found.length / base.length / max(iterate.residual, 1e-300)
            if found.shortfall > 1:
                yield from self._allow_for_rounding(found, is_belied=ratio > gap)
            if found.shortfall < self.best.shortfall or found.length < self.best.length:
                self.best = found
            if has_ended or ratio > gap or not self._goes_on(found):
                break
            aim, gap = iterate.residual * min(0.7 / found.shortfall, 0.5), max(1.5 * ratio, 2)
            floor = rounding = 0.0
        has_gained = min(found.shortfall / base.shortfall, found.length / base.length) < 0.5
        if found.shortfall > 1 and not has_gained:
            self.obstacle = self.obstacle or self._limit
        return has_gained and not has_ended

    def _scaled(self, residual: Array) -> Array:
        if self.scaling.weights:  # the rounding of a heavy equation would hide the light ones
            residual = residual * (abs(residual) > 2 * epsilon(self.dtype) * abs(self.b))
        return residual if np.array_equal(self.scaling.rows, 1) else residual / self.scaling.rows

    def _measured(self, x: Array) -> Calls[Measured]:
        """With x rounded as the user gets it."""
        x = self._rounded(x)
        return self._judged(x, self.b - (yield self.setting.measure, x))

    def _rounded(self, x: Array) -> Array:
        if x.dtype == self.dtype:
            return x
        unit = binary_scale(x)
        return (x / unit).astype(self.dtype).astype(x.dtype) * unit

    def _lengths(self, vector: Array) -> Array:
        return np.array([_length(vector, each) for each in self.weights])

    def _judged(self, x: Array, residual: Array) -> Measured:
        shortfall = (self._lengths(residual) / self.allowed).max() if self.size else 0.0
        return Measured(x, residual, float(shortfall), _length(self._scaled(residual)))

    def _allow_for_rounding(self, found: Measured, is_belied: bool) -> Calls[None]:
        """Lower its shortfall if the residual is rounding error, and x has a certain digit."""
        rounding, x, setting = epsilon(self.dtype), found.x, self.setting
        size, self._limit = _length(x, self.scaling.cols), None
        is_near = found.length <= _MOST_ROUNDINGS * rounding * self.scaling.norm * size
        if not (is_belied or is_near or self.scaling.weights) or self.obstacle:
            return
        # With random signs nothing cancels, so the image has the size of the terms of each sum.
        terms = self._lengths(self.b)
        for signs in random_block(setting.rng, 2, len(x), float):
            terms = np.maximum(terms, self._lengths((yield setting.measure, x * signs)))
        again = (yield setting.measure, self._rounded(_OTHER_DIGITS * x)) / _OTHER_DIGITS
        noise, lengths = (
            self._lengths(self.b - again - found.residual),
            self._lengths(found.residual),
        )
        terms *= rounding
        floors = np.clip(_ROUNDINGS * noise, _ROUNDINGS * terms, _MOST_ROUNDINGS * terms)
        if (lengths > np.maximum(floors, self.allowed)).any():
            if is_belied:
                setting.note()
            if (lengths <= np.maximum(_SLACK * noise, self.allowed)).all():
                self._limit = Obstacle.NOISE
        elif not (
            setting.is_direct
            or found.length
            <= _ONE_DIGIT
            * min(size * (yield from self._least()), _length(self.b, 1 / self.scaling.rows))
        ):
            self.obstacle = Obstacle.SINGULAR
        else:
            floors[0] *= not setting.tolerance.tol
            found.shortfall = float((lengths / np.maximum(floors, self.allowed)).max())
            self._limit = Obstacle.ROUNDING

    def _is_singular(self, change: Array, of_residual: float) -> Calls[bool]:
        """Whether A sends this change of x to rounding error, given a bound on its image."""
        zero = epsilon(self.dtype) * self.scaling.norm
        if (
            self.setting.is_direct
            or (gain := _length(change) / max(of_residual, 1e-300)) <= self._weakest[0]
        ):
            return False
        self._weakest = gain, change
        return gain * zero > 0.1 and (yield from self._least()) <= 2 * zero

    def _least(self) -> Calls[float]:
        """A bound on the least singular value, in the iteration's units."""
        if (change := self._weakest[1]) is None:
            return 0.0
        x = np.divide(change, _length(change) * self.scaling.cols, dtype=self.b.dtype)
        return _length((yield self.setting.measure, x), 1 / self.scaling.rows)
