"""What the user asked for, checked and flattened."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._krylov.convergence import Cutoff, Tolerance
from einop._krylov.iteration import StopReason
from einop._krylov.protocol import Which
from einop._run.checkpoint import Checkpointer
from einop._run.monitor import CountingOperator
from einop._run.triplets import Triplets
from einop._support import memory
from einop._support.arrays import Array, whole_number

METHODS = "auto", "lanczos", "ritz", "harmonic", "inverse", "exact"


@dataclass(frozen=True)
class Start:
    """Rows near the wanted vectors, on at least one side of the user's operator."""

    left: Array | None
    right: Array | None

    @classmethod
    def from_sides(cls, left: Any, right: Any) -> "Start":
        # A lazy side is too long to gather; the other says as much.
        return cls(*(side if isinstance(side, np.ndarray) else None for side in (left, right)))

    def on(self, operator: CountingOperator) -> Array:
        """The rows on the column side of `operator`."""
        own, other = (self.left, self.right) if operator.flipped else (self.right, self.left)
        rows = other if own is None else own
        assert rows is not None
        rows = (rows.conj() if operator.flipped else rows).astype(operator.dtype)
        return operator.adjoint(rows) if own is None else rows


@dataclass(frozen=True)
class Request:
    k: int
    which: Which
    tolerance: Tolerance
    rng: np.random.Generator
    method: str = "auto"
    basis_size: int | None = None
    block_size: int | None = None
    max_restarts: int | None = None
    start: Start | None = None
    inverse: Backend | None = None
    checkpoint: Checkpointer | None = None
    has_callback: bool = False
    cutoff: Cutoff | None = None
    """Decides the number of triplets, for which `k` is then only a first guess."""

    def __post_init__(self) -> None:
        if self.which not in ("largest", "smallest"):
            raise ValueError(f'which must be "largest" or "smallest", not {self.which!r}')
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}")
        if self.which == "largest" and (self.method in ("harmonic", "inverse") or self.inverse):
            asked = "inverse=" if self.inverse else f"method={self.method!r}"
            raise ValueError(f'{asked} finds the smallest triplets; give which="smallest"')
        if self.inverse and self.method not in ("auto", "inverse"):
            raise ValueError(f'inverse= goes with method="inverse", not {self.method!r}')
        for name, least in ("basis_size", 1), ("block_size", 1), ("max_restarts", 0):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name, least)

    @property
    def leaves_the_choice(self) -> bool:
        """Whether `"auto"` came without any option that only the iteration can honour."""
        options = self.basis_size, self.block_size, self.max_restarts, self.start, self.checkpoint
        is_plain = all(option is None for option in options) and not self.has_callback
        return self.method == "auto" and is_plain and not self.inverse

    def count(self, values: Array, norm: float) -> int:
        """How many of these values, most extreme first, are wanted."""
        return min(self.cutoff.count(values, norm), len(values)) if self.cutoff else self.k

    def require_room(self, operator: Any, k: int) -> None:
        """Refuse k triplets that would not fit in memory."""
        is_lazy = operator.traits.streamed and operator.tall.traits.lazy_forward
        entries = min(operator.shape) if is_lazy else sum(operator.shape)
        task, advice = f"a result of {k:,} triplets", "lower k"
        if self.cutoff:
            task, advice = f"{task} or more", "ask for fewer, by k or a stricter cutoff"
        if operator.traits.streamed:
            advice += ", or give the data as a Dask array, which leaves the long side lazy"
        memory.require(k * entries * operator.dtype.itemsize, task, advice)

    def bound(self, triplets: Triplets) -> float:
        return self.tolerance.bound(triplets.values, triplets.norm)

    def is_met_by(self, triplets: Triplets) -> bool:
        return _has_converged(triplets, self.bound(triplets))

    def accepts(self, triplets: Triplets) -> bool:
        """Whether these final triplets count as converged, with what rounding must be allowed."""
        return _has_converged(triplets, self.tolerance.accepted(triplets.values, triplets.norm))

    def is_settled_by(self, triplets: Triplets) -> bool:
        """Whether further work would be of no use, or is not wanted."""
        if self.is_met_by(triplets) or self.method == "lanczos":
            return True
        if triplets.noise * triplets.norm > self.bound(triplets):
            return True
        if triplets.stop_reason is StopReason.CONVERGED:
            return bool(triplets.residuals.max() <= self.tolerance.attainable * triplets.norm)
        return triplets.stop_reason is not StopReason.UNCERTAIN


def _has_converged(triplets: Triplets, largest_residual: float) -> bool:
    is_accurate = triplets.residuals.max(initial=0) <= largest_residual
    return bool(is_accurate and triplets.stop_reason is StopReason.CONVERGED)


def checked_count(k: Any, shape: tuple[int, ...], name: str = "k") -> int:
    if whole_number(k, name) > min(shape):
        raise ValueError(
            f"{name}={k} is too large: a {shape[0]} by {shape[1]} operator has "
            f"{min(shape)} singular triplets"
        )
    return int(k)


def checked_fraction(value: Any, name: str) -> float:
    """`value` as a float in [0, 1)."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < 1:
        raise ValueError(f"{name} is relative, and must be at least 0 and below 1, not {value}")
    return float(value)


def generator(rng: Any) -> np.random.Generator:
    """A generator of our own from a seed, or seeded by one draw from the user's."""
    if isinstance(rng, np.random.RandomState):
        return np.random.default_rng(rng.randint(2**31, size=4))
    if isinstance(rng, np.random.Generator | np.random.BitGenerator):
        return np.random.default_rng(np.random.default_rng(rng).integers(2**63))
    try:
        # Spawned, since data made with the same seed would have our start as its first row.
        return np.random.default_rng(rng).spawn(1)[0]
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed, a Generator or None, not {rng!r}") from error
