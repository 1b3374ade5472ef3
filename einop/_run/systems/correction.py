"""One right-hand side of `A x = b`: measured, and corrected by one method after another.

A method only ever proposes. The residual of each x is a real product, and a method goes on while
that follows its own estimate. When it does not, the method begins again from the true residual; and
when that gains nothing, the next method takes over.

Near a singular A, x may grow until any residual is rounding error. So the x of least residual is
kept as an *anchor*. Once another x lies so far from it that the rounding of their difference rivals
that residual, no digit of either is certain.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.systems.calls import Calls, Steps, next_iterate
from einop._run.systems.accuracy import ONE_DIGIT, Judge, Measured, Obstacle, Setting, length_of
from einop._run.systems.lockstep import Run
from einop._support.arrays import Array

_FIRST_LOOK, _LOOKS = 16.0, 1.5  # steps, and their growth between two looks at x
_FEW_STEPS = 3  # in which a method shows that it does not apply
_MANY_STEPS = 300  # after which a test of the products costs next to nothing


class Method(NamedTuple):
    name: str
    steps: Callable[[Array, float], Steps]
    """For a right-hand side of length one, and the residual at which it will be stopped."""
    gap: float = 2.0
    """By how much the true residual may exceed its estimate, which may be in another norm."""


class Correction(Run):
    def __init__(
        self,
        methods: Sequence[Method],
        setting: Setting,
        b: Array,
        start: Array | None,
        unit: float,
    ) -> None:
        """The user's b is `unit` times this one."""
        self.unit = unit
        self.methods, self.setting, self.start = methods, setting, start
        self.judge, self.scaling = Judge(setting, b), setting.scaling
        self.method, self.steps = methods[0].name, 0
        self.obstacle: Obstacle | None = None
        self.best = self.judge.judged(np.zeros_like(b), b, self.judge.allowed)
        self._anchor, self._level = self.best.x, self.best.length

    def calls(self) -> Calls[None]:
        if self.start is not None and self.judge.size:
            self.best = yield from self.judge.measured(self.start)
            if len(self.judge.masks) and length_of(self.best.residual) <= self.judge.allowed[0]:
                self.best = yield from self.judge.allowing_for_rounding(self.best, False)
        for method in self.methods:
            while self._goes_on(self.best) and (yield from self._corrected(method)):
                pass
        if self.best.shortfall <= 1:
            self.outcome = Outcome.CONVERGED

    def _goes_on(self, found: Measured) -> bool:
        return found.shortfall > 1 and self.outcome is Outcome.RUNNING and not self.obstacle

    def _corrected(self, method: Method) -> Calls[bool]:
        """One run of a method on the residual. True if another such run is worth trying."""
        base, judge, setting = self.best, self.judge, self.setting
        if not base.length:
            return False
        aim, target = max(min(0.95 / base.shortfall, 0.5), judge.rounding), base.left / base.length
        target = target if setting.is_direct else target.astype(setting.tolerance.dtype, copy=False)
        steps, gap, iterate = method.steps(target, aim), method.gap, None
        # An estimate falls on and on, past what the errors of the products let x reach.
        floor, error = 0.0, judge.rounding * self.scaling.norm / 4
        due, before, scale = _FIRST_LOOK, math.inf, length_of(base.residual)
        for count in itertools.count():
            following = yield from next_iterate(steps)
            if (iterate := following or iterate) is None or (not following and count < _FEW_STEPS):
                return False
            estimate, self.method, self.steps = iterate.residual, method.name, self.steps + 1
            self.shortfall = estimate / aim
            self.told = scale * estimate / judge.size, scale * estimate * self.unit
            has_ended = following is None or self.outcome is not Outcome.RUNNING
            is_due = has_ended or estimate <= max(aim, floor)
            # A low that the residual may never see again shows as a stall, or as a plunge.
            is_steady = 0.05 * before < estimate < 0.95 * before
            is_at_low = not is_steady and estimate < self._level / base.length / 4
            if not (is_due or is_at_low or count >= due):
                before = estimate
                continue

            change, due, before = iterate.x(), max(_LOOKS * count, due), estimate
            most = math.inf if setting.is_direct else judge.rounding**-4  # more is a breakdown
            if not (size := length_of(change)) < most:
                return False
            x = np.multiply(change, base.length / self.scaling.cols, dtype=base.x.dtype)
            x += base.x
            if not setting.is_direct and (yield from self._is_adrift(x, base.length * estimate)):
                self.obstacle, found = Obstacle.SINGULAR, (yield from judge.measured(self._anchor))
                self.best = yield from judge.allowing_for_rounding(found, is_belied=False)
                return False
            if not is_due:
                if error and self.steps > _MANY_STEPS:
                    error = max(error, setting.noise() * self.scaling.norm)
                floor = min(error * size, 0.05)
                continue

            found = yield from judge.measured(x)
            ratio = found.length / base.length / max(estimate, 1e-300)
            if found.shortfall > 1:
                found = yield from judge.allowing_for_rounding(found, is_belied=ratio > gap)
            if found.shortfall < self.best.shortfall or found.length < self.best.length:
                self.best = found
            if has_ended or ratio > gap or not self._goes_on(found) or len(judge.masks):
                break
            aim, gap = estimate * min(0.7 / found.shortfall, 0.5), max(1.5 * ratio, 2)
            floor = error = 0.0
        has_gained = min(found.shortfall / base.shortfall, found.length / base.length) < 0.5
        if found.shortfall > 1 and not has_gained:
            self.obstacle = found.limit
        return has_gained and not has_ended

    def _is_adrift(self, x: Array, estimate: float) -> Calls[bool]:
        """Whether A is singular along the way from the anchor to x. Or else x may become that."""
        judge, scaling = self.judge, self.scaling
        way, zero = x - self._anchor, judge.rounding * scaling.norm
        distance, size = length_of(way, scaling.cols), length_of(x, scaling.cols)
        if distance > ONE_DIGIT * size and zero * distance > ONE_DIGIT * self._level:
            # The estimates may be in another norm, and the norm of A in other units.
            level = length_of((yield from judge.measured(self._anchor)).left)
            terms = length_of((yield from judge.terms(way)), 1 / scaling.rows)
            image = length_of((yield self.setting.measure, way), 1 / scaling.rows)
            if judge.rounding * terms > ONE_DIGIT * level and image < judge.rounding**0.5 * terms:
                return True
        if (level := max(estimate, zero * size)) < self._level / 2:
            self._anchor, self._level = x, level
        return False
