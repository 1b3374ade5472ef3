"""The account of one solve: what was spent, and how the values came along."""

import logging
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._krylov.target import Check, Progress
from einop._support.arrays import Array
from einop._support.progress import ProgressBar
from einop._support.public import public

log = logging.getLogger("einop")


@public
@dataclass(frozen=True, eq=False)
class Step:
    """One convergence check: an entry of a result's `history`, and what a callback gets.

    Attributes
    ----------
    products, passes, restarts : int
        The totals so far.
    values : ndarray
        The estimates of the wanted values at this check.
    residuals : ndarray
        The estimated residuals of those values. The last entry of a history has measured ones.
    """

    products: int
    passes: int
    restarts: int
    values: Array
    residuals: Array


class Monitor:
    """Counts the work, and keeps the user's callback and progress bar informed."""

    def __init__(
        self,
        callback: Callable[[Step], Any] | None = None,
        progress: bool | None = False,
        title: str = "svd",
        keeps_history: bool = False,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a callable, not {callback!r}")
        self.products = self.restarts = 0
        self.passes = 0.0  # a store may load only some of its chunks twice
        self.numpy_errors = np.geterr()  # the user's, for the callback
        self.history: list[Step] = []
        self.callback, self.keeps_history = callback, keeps_history
        self.bar = ProgressBar(progress, title)
        self.stopped = False
        self.recovered: dict[Any, Any] = {}
        """What `entries` has learnt of each backend."""
        self._asides: dict[str, Monitor] = {}

    def aside(self, kind: str) -> "Monitor":
        """The account of the products with something else than the operator, such as a mass."""
        if kind not in self._asides:
            self._asides[kind] = _Aside(self)
        return self._asides[kind]

    def add(self, inner: "Monitor") -> None:
        """The work of an inner solve, of whose steps the user is not to hear."""
        self.products, self.passes = self.products + inner.products, self.passes + inner.passes
        for kind, aside in inner._asides.items():
            self.aside(kind).add(aside)

    @property
    def counts(self) -> dict[str, int]:
        others = {kind: aside.products for kind, aside in self._asides.items() if aside.products}
        return {"products": self.products, **others}

    def _step(self, values: Array, residuals: Array) -> Step:
        passes = math.ceil(self.passes - 1e-9)
        return Step(self.products, passes, self.restarts, values.copy(), residuals.copy())

    def _record(self, values: Array, residuals: Array) -> Step:
        self.history.append(self._step(values, residuals))
        return self.history[-1]

    def tell(self, values: Any, residuals: Any, shortfall: float, is_news: bool = True) -> bool:
        """As `report`, for a solver with no checks. What is no news goes only to the callback."""
        if is_news:
            self.bar.update(shortfall, f"{self.products:,} products")
        if is_news and self.keeps_history:
            self._record(*np.atleast_1d(values, residuals))
        if self.callback is not None:
            self._call_back(self._step(*np.atleast_1d(values, residuals)))
        return self.stopped

    def report(self, check: Check | Progress) -> bool:
        """Tell the user of a convergence check; True if their callback wants the run stopped."""
        step = self._record(check.values, check.residuals)
        if self.bar.enabled:
            count = f"{(check.shortfalls[: check.k] <= 1).sum()}/{len(check.values)}"
            self.bar.update(check.shortfall, f"{count} converged, {step.passes:,} passes")
        self._call_back(step)
        return self.stopped

    def conclude(self, values: Array, residuals: Array) -> None:
        """Record the result, and tell the user of it if its route made no checks."""
        step = self._record(values, residuals)
        if len(self.history) == 1:
            self.bar.draw(1, f"{len(values)} found, {step.passes:,} passes")
            self._call_back(step)

    def _call_back(self, step: Step) -> None:
        if self.callback is not None and not self.stopped:
            try:
                with np.errstate(**self.numpy_errors):
                    answer = self.callback(step)
            except StopIteration:
                answer = True
            self.stopped = isinstance(answer, bool | np.bool_) and bool(answer)


class _Aside(Monitor):
    """It counts for itself, and what it has to tell goes to the user of the whole solve."""

    def __init__(self, whole: Monitor) -> None:
        super().__init__()
        self._tell = weakref.WeakMethod(whole.tell)

    def tell(self, values: Any, residuals: Any, shortfall: float, is_news: bool = True) -> bool:
        tell = self._tell()
        self.stopped = bool(tell and tell(values, residuals, shortfall, is_news))
        return self.stopped
