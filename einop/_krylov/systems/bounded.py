"""Least squares in a box, by a projected quasi-Newton method with two products a step.

The objective is quadratic, so each step s gives `y = AᵀA s` exactly, and a model can match all the
kept pairs at once (block BFGS). While the same bounds hold, that is as quick as
conjugate gradients. When they change, it loses nothing of what it has learnt.
"""

import math
from collections.abc import Callable

import numpy as np

from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Calls
from einop._support.arrays import Array, frobenius

_RIDGE = 1e-10  # the kept steps may depend on each other
_PAST = 1 + 1e-12  # so that rounding does not stop a step just short of its bound


def length(vector: Array) -> float:
    square = vector @ vector
    return math.sqrt(square) if 1e-280 < square < 1e280 else frobenius(vector)


def is_free(x: Array, gradient: Array, low: Array, high: Array) -> Array:
    """Where no bound stands in the way of descent."""
    return ((x > low) | (gradient < 0)) & ((x < high) | (gradient > 0))


class Model:
    """`AᵀA` as `θ (I - S (SᵀS)⁻¹ Sᵀ) + Y (SᵀY)⁻¹ Yᵀ`, from the last `depth` steps."""

    def __init__(self, depth: int, size: int) -> None:
        self.pairs = np.empty((2 * depth, size))
        """Each s, and then its y."""
        self.middle = np.zeros((2 * depth, 2 * depth))
        """`SᵀS` among the even rows, and `-SᵀY` among the odd ones."""
        self.gram = np.zeros_like(self.middle)
        """The inner products of the pairs over the free unknowns."""
        self.free = np.ones(size, bool)
        self.theta, self.count = 1.0, 0

    @property
    def kept(self) -> Array:
        return self.pairs[: 2 * self.count]

    def add(self, s: Array, y: Array) -> None:
        """A pair with `sᵀy = 1`, where s moves only free unknowns."""
        at = 2 * self.count % len(self.pairs)
        self.pairs[at], self.pairs[at + 1], self.count = s, y, self.count + 1
        with_s, with_y = self.kept @ s, self.kept @ (y * self.free)
        end, middle, gram = len(with_s), self.middle, self.gram
        middle[at, :end:2] = middle[:end:2, at] = with_s[::2]
        middle[at + 1, 1:end:2] = middle[1:end:2, at + 1] = -with_s[1::2]
        gram[at, :end] = gram[:end, at] = with_s
        gram[at + 1, :end] = gram[:end, at + 1] = with_y
        self.theta = with_y[at + 1]

    def newton(self, gradient: Array, free: Array) -> Array:
        """The step to the model's minimum over the free unknowns, by Woodbury's formula."""
        kept, end = self.kept, len(self.kept)
        if len(changed := (free != self.free).nonzero()[0]):
            columns, self.free = kept[:, changed], free
            self.gram[:end, :end] += (columns * np.where(free[changed], 1.0, -1.0)) @ columns.T
        descent = gradient * free / -self.theta
        return descent + self._weights(kept @ descent, self.gram[:end, :end]) @ kept * free

    def curvature(self, s: Array) -> float:
        overlaps = self.kept @ s
        return float(self.theta * (s @ s - overlaps @ self._weights(overlaps, 0.0)))

    def _weights(self, overlaps: Array, gram: Array | float) -> Array:
        end = len(overlaps)
        matrix = self.middle[:end, :end].copy()
        matrix[1::2] *= self.theta
        matrix.ravel()[:: end + 1] *= 1 + _RIDGE
        try:
            return np.linalg.solve(matrix - gram, overlaps)
        except np.linalg.LinAlgError:
            return np.zeros(end)


class Descent:
    """From x, its residual `A x - b` and its gradient, for an A whose norm is not far from one."""

    def __init__(self, x: Array, residual: Array, gradient: Array, low: Array, high: Array) -> None:
        self.x, self.residual, self.gradient, self.low, self.high = x, residual, gradient, low, high
        self.free = is_free(x, gradient, low, high)
        self.smooth_x, self.smooth_gradient = x, gradient
        """A mean of the iterates, whose gradient falls sooner, as in minimal residual smoothing."""
        self.slope = length(gradient * self.free)
        """The length of the projected gradient at that mean."""

    def calls(
        self, forward: Product, adjoint: Product, depth: int, is_done: Callable[[], bool]
    ) -> Calls[None]:
        model = Model(depth, len(self.x))
        while not is_done():
            step, trial = self._trial(model)
            if not 0 < (fall := -(self.gradient @ step)) < math.inf:
                if not model.count:
                    return
                model.count = 0  # rounding has spoilt it
                continue
            image = yield forward, step / (size := length(step))
            if not (stretch := length(image)):
                return
            back = yield adjoint, image / stretch
            model.add(step / (reach := size * stretch), back)
            share = fall / reach / reach  # the exact minimum along the step
            x = self.x + share * step
            if share >= 1 and ((x <= self.low) | (x >= self.high))[step != 0].any():
                share, x = 1.0, trial
            self.x = self._inside(x)
            self.residual = self.residual + (share * size) * image
            self.gradient = self.gradient + (share * reach) * back
            self._smooth()

    def _inside(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.low), self.high)

    def _trial(self, model: Model) -> tuple[Array, Array]:
        """A step within the box by which the model falls, and the point that it leads to."""
        x, free, share = self.x, self.free, 1.0
        newton = model.newton(self.gradient, free)
        while True:
            trial = self._inside(wanted := x + share * newton)
            is_cut = trial != wanted
            # A difference from x would lose the digits of a short step.
            step = np.where(is_cut, trial - x, share * newton)
            if not is_cut.any() or model.curvature(step) < -2 * (self.gradient @ step):
                return step, trial
            if (is_stuck := is_cut & (step == 0)).any():
                newton = model.newton(self.gradient, free := free & ~is_stuck)
            elif share > (first := _PAST * (step[is_cut] / newton[is_cut]).min()) * _PAST:
                share = max(share / 2, first)
            else:
                return step, trial

    def _smooth(self) -> None:
        x, gradient, low, high = self.x, self.gradient, self.low, self.high
        self.free = is_free(x, gradient, low, high)
        change = gradient - self.smooth_gradient
        seen = change * (self.free | (x != self.smooth_x))
        share = min(max(-(self.smooth_gradient @ seen) / (seen @ seen or 1), 0), 1)
        mean, blend = self.smooth_x + share * (x - self.smooth_x), gradient - (1 - share) * change
        own, slope = length(gradient * self.free), length(blend * is_free(mean, blend, low, high))
        chosen = (mean, blend, slope) if slope < own else (x, gradient, own)
        self.smooth_x, self.smooth_gradient, self.slope = chosen
