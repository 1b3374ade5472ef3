"""How much of each mode to keep, and what is left of a tensor once some has been dropped."""

import math
from dataclasses import dataclass, replace

import numpy as np

from einop._support import memory
from einop._support.arrays import Array, epsilon

ROUNDING = epsilon(np.float64)
LEAST_SQUARED = 3e-6
"""A relative error below this cannot be had reliably from Gram matrices or a sum of squares."""

_SPARE_VECTORS = 10


@dataclass(frozen=True)
class Goal:
    """The rank of each mode, or None if it stays whole. With an `error`, ranks are upper limits."""

    shape: tuple[int, ...]
    ranks: tuple[int | None, ...]
    error: float | None

    @property
    def modes(self) -> list[int]:
        """Those that get a factor."""
        return [mode for mode, rank in enumerate(self.ranks) if rank is not None]

    def rank(self, mode: int) -> int:
        return self.ranks[mode] or self.shape[mode]

    def count(self, mode: int, values: Array, allowance: float | None) -> int:
        """How many of these falling singular values to keep, if the rest may have that norm."""
        if allowance is None:
            return min(self.rank(mode), len(values))
        return max(1, int((np.hypot.accumulate(values[::-1]) > allowance).sum()))

    def first_share(self) -> float | None:
        """The relative error that each mode may leave in a first, generous truncation."""
        return self.error and self.error / math.sqrt(2 * len(self.modes))

    def generous(self) -> "Goal":
        """Ranks with as many vectors to spare as a small core can afford."""
        if self.error is not None:
            return self
        for spare in range(_SPARE_VECTORS, 0, -1):
            pairs = zip(self.ranks, self.shape, strict=True)
            ranks = tuple(r and min(n, r + spare + r * spare // 50) for r, n in pairs)
            goal = replace(self, ranks=ranks)
            if 16 * math.prod(map(goal.rank, range(len(ranks)))) <= memory.budget() / 8:
                return goal
        return self


@dataclass
class Reduced:
    """A tensor of this `norm` is `array` times `bases` along its modes, but for `loss`.

    The bases have orthonormal columns, and None stands for the identity.
    """

    array: Array
    bases: list[Array | None]
    norm: float | None = None
    loss: float = 0.0


def tail(values: Array, count: int) -> float:
    """The norm of all but the first `count`."""
    return float(np.hypot.reduce(values[count:], initial=0))


def difference(whole: float, part: float) -> float:
    """`sqrt(whole² - part²)`, at any scale."""
    return whole * math.sqrt(max(0.0, 1 - (part / whole) ** 2)) if whole else 0.0


def require_core(shape: list[int] | tuple[int, ...], dtype: np.dtype) -> None:
    memory.require(
        2 * math.prod(shape) * dtype.itemsize,
        f"a core of shape {tuple(shape)}",
        "lower the ranks, or allow a larger error",
    )


def not_finite() -> ValueError:
    return ValueError("the tensor has NaN or infinite entries; fill or drop them")
