"""The operator as a solver sees it: every product counted, and checked."""

import functools
import math
from collections.abc import Callable

import numpy as np

from einop._backends.base import Backend
from einop._run import dot_test
from einop._run.monitor import Monitor
from einop._support.arrays import Array, are_safe_squares, double, epsilon


class NotFinite(ValueError):
    """A product gave NaN or infinity."""


class CountingOperator:
    """A backend whose products are counted and checked. `flipped` marks the user's transpose."""

    def __init__(self, backend: Backend, monitor: Monitor, flipped: bool = False) -> None:
        self.backend, self.monitor, self.flipped = backend, monitor, flipped
        self.shape, self.dtype = backend.shape, backend.dtype
        self.cost, self.traits = backend.cost, backend.traits
        self._reads = functools.cache(backend.reads)
        # The first products of a user's own functions make a free dot test.
        self._awaits_dot_test = self.traits.hidden
        self._first_product: tuple[Array, Array] | None = None

    @functools.cached_property
    def T(self) -> "CountingOperator":
        return CountingOperator(self.backend.T, self.monitor, not self.flipped)

    @property
    def tall(self) -> "CountingOperator":
        """The orientation whose columns are the shorter side."""
        return self if self.shape[0] >= self.shape[1] else self.T

    @property
    def precise(self) -> "CountingOperator":
        """The same in double precision, unless the products are a user's, who chose theirs."""
        if self.traits.hidden or self.dtype == double(self.dtype):
            return self
        twin = CountingOperator(self.backend, self.monitor, self.flipped)
        twin.dtype = double(self.dtype)
        return twin

    def untested_products(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """`forward` and `adjoint`, counted but with no dot test."""
        twin = CountingOperator(self.backend, self.monitor)
        twin._awaits_dot_test = False
        return twin.forward, twin.adjoint

    def forward(self, block: Array) -> Array:
        self._count(block, 1)
        image = finite(self.backend.forward(block))
        if self._awaits_dot_test and self._first_product is None:
            self._first_product = block[:1].copy(), image[:1].copy()
        return image

    def adjoint(self, block: Array) -> Array:
        self._count(block, 1)
        back = finite(self.backend.adjoint(block))
        if self._first_product:
            error = dot_test.mismatch(*self._first_product, block[:1], back[:1])
            self._first_product, self._awaits_dot_test = None, False
            allowed = max(math.sqrt(epsilon(self.dtype)), 10 * self.monitor.tolerance)
            if error > allowed:
                dot_test.check(self, allowed)
        return back

    def normal(self, block: Array) -> Array:
        """Unchecked, since squares may overflow where the operator's values do not."""
        if self._awaits_dot_test:
            return self._in_two_steps(block)[1]
        self._count(block, 2)
        return self.backend.normal(block)

    def round_trip(self, block: Array) -> tuple[Array, Array]:
        if self._awaits_dot_test:
            return self._in_two_steps(block)
        self._count(block, 2)
        return self.backend.round_trip(block)

    def _in_two_steps(self, block: Array) -> tuple[Array, Array]:
        image = self.forward(block)
        if not are_safe_squares(np.abs(image).max(keepdims=True) ** 2):
            return image, np.full_like(block, np.nan)
        return image, self.adjoint(image)

    @functools.cached_property
    def gram(self) -> Array:
        self.monitor.passes += self.backend.gram_reads
        return self.backend.gram()

    @property
    def has_gram(self) -> bool:
        return "gram" in vars(self)

    def _count(self, block: Array, products: int) -> None:
        self.monitor.products += products * len(block)
        self.monitor.passes += self._reads(len(block)) * (1 if self.traits.fused else products)


def finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        found = "NaN" if np.isnan(values).any() else "infinity"
        raise NotFinite(
            f"the operator gave {found}, which is not finite: its data has NaN or infinite "
            f"entries, a callable returned them, or a product overflows {values.dtype}. "
            "Fill or drop such entries; einop.PCA leaves out cells that are always missing"
        )
    return values
