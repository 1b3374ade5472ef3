"""The account of one solve: what was spent, and how the triplets came along."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._krylov.factorization import Ritz
from einop._krylov.protocol import wrong_adjoint
from einop._support.arrays import Array, epsilon
from einop._support.progress import ProgressBar
from einop._support.public import public


@public
@dataclass(frozen=True, eq=False)
class Step:
    """One convergence check: an entry of `SVDResult.history`, and what a callback gets.

    Attributes
    ----------
    products, passes, restarts : int
        The totals so far.
    values : ndarray
        The wanted values as they then stood.
    residuals : ndarray
        Their estimated residuals; in the last entry of a history, the measured ones.
    """

    products: int
    passes: int
    restarts: int
    values: Array
    residuals: Array


class Monitor:
    """Counts the work, and keeps the user's callback and progress bar informed."""

    def __init__(
        self, callback: Callable[[Step], Any] | None = None, progress: bool | None = False
    ) -> None:
        self.products = self.passes = self.restarts = 0
        self.history: list[Step] = []
        self.callback = callback
        self.bar = ProgressBar(progress)
        self.stopped = False

    def record(self, values: Array, residuals: Array) -> Step:
        step = Step(self.products, self.passes, self.restarts, values.copy(), residuals.copy())
        self.history.append(step)
        return step

    def restarted(self) -> None:
        self.restarts += 1

    def checked(self, wanted: Ritz, aim: float, shortfall: float) -> bool:
        step = self.record(wanted.values, wanted.residuals)
        count = f"{(wanted.residuals <= aim).sum()}/{len(wanted.values)}"
        self.bar.update(shortfall, f"{count} converged, {self.passes:,} passes")
        if self.callback is not None and not self.stopped:
            try:
                answer = self.callback(step)
            except StopIteration:
                answer = True
            self.stopped = isinstance(answer, bool | np.bool_) and bool(answer)
        return self.stopped


class NotFinite(ValueError):
    """A product gave NaN or infinity."""


class OutOfRange(ArithmeticError):
    """The wanted values do not survive squaring, so that AᴴA is of no use."""


class CountingOperator:
    """A backend whose products are counted and checked. `flipped` marks the user's transpose."""

    def __init__(self, backend: Backend, monitor: Monitor, flipped: bool = False) -> None:
        self.backend, self.monitor, self.flipped = backend, monitor, flipped
        self.shape, self.dtype, self.cost = backend.shape, backend.dtype, backend.cost
        self._longest_image = 0.0

    @functools.cached_property
    def T(self) -> "CountingOperator":
        return CountingOperator(self.backend.T, self.monitor, not self.flipped)

    @property
    def tall(self) -> "CountingOperator":
        """The orientation whose columns are the shorter side."""
        return self if self.shape[0] >= self.shape[1] else self.T

    def forward(self, block: Array) -> Array:
        self._count(block, 1)
        with np.errstate(all="ignore"):
            return finite(self.backend.forward(block))

    def adjoint(self, block: Array) -> Array:
        self._count(block, 1)
        with np.errstate(all="ignore"):
            return finite(self.backend.adjoint(block))

    def normal(self, block: Array) -> Array:
        if self.cost.work is None:
            return self.round_trip(block)[1]
        self._count(block, 2)
        with np.errstate(all="ignore"):
            return _in_range(self.backend.normal(block))

    def round_trip(self, block: Array) -> tuple[Array, Array]:
        if self.cost.work is None:
            return self._dot_tested_round_trip(block)
        self._count(block, 2)
        with np.errstate(all="ignore"):
            image, back = self.backend.round_trip(block)
        return image, _in_range(back)

    def _dot_tested_round_trip(self, block: Array) -> tuple[Array, Array]:
        """For a user's own functions. `<A x, A y>` and `<AᴴA x, y>` come free, and must agree."""
        image = self.forward(block)
        with np.errstate(all="ignore"):
            from_forward = _in_range(image @ image.conj().T)
        back = self.adjoint(image)
        self._longest_image = max(self._longest_image, float(np.abs(from_forward).max()) ** 0.5)
        mismatch = float(np.abs(back @ block.conj().T - from_forward).max())
        if mismatch > epsilon(self.dtype) ** 0.5 * self._longest_image**2:
            raise wrong_adjoint(min(1.0, mismatch / self._longest_image**2), self.dtype)
        return image, back

    @functools.cached_property
    def gram(self) -> Array:
        self.monitor.passes += 1
        with np.errstate(all="ignore"):
            gram = self.backend.gram()
            _in_range(gram.diagonal())  # which bounds the rest
        return gram

    def _count(self, block: Array, products: int) -> None:
        self.monitor.products += products * len(block)
        self.monitor.passes += self.backend.reads(len(block)) * (1 if self.cost.fused else products)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        found = "NaN" if np.isnan(values).any() else "infinity"
        raise NotFinite(
            f"the operator gave {found}, which is not finite: its data has NaN or infinite "
            f"entries, a callable returned them, or a product overflows {values.dtype}. "
            "Fill or drop such entries; einop.PCA leaves out cells that are always missing"
        )
    return values


def _in_range(squares: Array) -> Array:
    limits = np.finfo(squares.dtype)
    if not limits.tiny / limits.eps**2 < np.abs(squares).max() < limits.max * limits.eps:
        raise OutOfRange
    return squares
