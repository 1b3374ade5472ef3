"""The options that every iterating solver takes, checked, and when an answer meets them."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from einop._backends.base import Backend
from einop._intake.alignment import flatten
from einop._krylov.cutoffs import Cutoff
from einop._krylov.inner_product import EUCLIDEAN, InnerProduct
from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Which
from einop._krylov.tolerance import Tolerance
from einop._labels.modes import Modes
from einop._run.checkpoint import Checkpointer
from einop._run.counting import CountingOperator
from einop._run.triplets import Triplets
from einop._support import memory
from einop._support.arrays import Array, Tensor, unit_rows, whole_number
from einop._support.wording import advice, argument, setting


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
        near, far = (self.left, self.right) if operator.flipped else (self.right, self.left)
        rows = far if near is None else near
        assert rows is not None
        rows = (rows.conj() if operator.flipped else rows).astype(operator.dtype)
        return operator.adjoint(rows) if near is None else rows


@dataclass(frozen=True)
class Options:
    is_tunable: ClassVar[bool] = False
    """Whether the user can set the sizes of the iteration."""

    k: int
    which: Which
    tolerance: Tolerance
    rng: np.random.Generator
    method: str = "auto"
    basis_size: int | None = None
    block_size: int | None = None
    max_restarts: int | None = None
    cutoff: Cutoff | None = None
    """Decides the number of values, for which `k` is then only a first guess."""
    guarantee: bool = True
    """Whether to search for missed values."""
    norm_seen: float = math.inf
    """The norm that the wanted vectors see, where it is known to be far below the operator's."""
    start: Start | None = None
    inverse: Backend | None = None
    preconditioner: Backend | None = None
    checkpoint: Checkpointer | None = None
    has_callback: bool = False
    noun: str = "triplets"
    """What the user has asked for, in messages."""

    def __post_init__(self) -> None:
        if not isinstance(self.guarantee, bool | np.bool_):
            raise TypeError(f"guarantee must be True or False, not {self.guarantee!r}")
        for name, least in ("basis_size", 1), ("block_size", 1), ("max_restarts", 0):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name, least)

    @property
    def inner(self) -> InnerProduct:
        return EUCLIDEAN

    @property
    def mass_norm(self) -> float:
        return 1.0

    @property
    def lacks_inverse(self) -> bool:
        """Whether a solve of the user's would help a slow run."""
        return not self.inverse

    def count(self, values: Array, norm: float) -> int:
        """How many of these values, most extreme first, are wanted."""
        return min(self.cutoff.count(values, norm), len(values)) if self.cutoff else self.k

    def plain(self, **options: Any) -> "Options":
        """Those of a further run, for which none of the user's sizes or starts was meant."""
        return Options(self.k, self.which, self.tolerance, self.rng, **options)

    def require_room(self, operator: CountingOperator, k: int) -> None:
        """Refuse k values whose vectors would not fit in memory."""
        is_lazy = operator.traits.streamed and operator.tall.traits.lazy_forward
        entries = min(operator.shape) if is_lazy else sum(operator.shape)
        task, remedy = f"a result of {k:,} {self.noun}", "lower k"
        if self.cutoff:
            task, remedy = f"{task} or more", "ask for fewer, by k, error or threshold"
        if operator.traits.streamed:
            remedy += advice(", or give the data as a Dask array, which leaves the long side lazy")
        memory.require(k * entries * operator.dtype.itemsize, task, remedy)

    def bounds(self, found: Triplets, is_final: bool = False) -> Array | float:
        """The most that each residual may be; once no more can be done, with rounding allowed."""
        bound = self.tolerance.accepted if is_final else self.tolerance.bound
        return bound(found.values, found.norm)

    def is_met_by(self, found: Triplets, is_final: bool = False) -> bool:
        is_accurate = (found.residuals <= self.bounds(found, is_final)).all()
        return bool(is_accurate and found.outcome is Outcome.CONVERGED)

    def accepts(self, found: Triplets) -> bool:
        """Whether this counts as converged, if it is the last word."""
        return self.is_met_by(found, is_final=True)

    def is_settled_by(self, found: Triplets) -> bool:
        """Whether further work would be of no use, or is not wanted."""
        if found.outcome is not Outcome.CONVERGED:
            return found.outcome is Outcome.STOPPED
        is_rounding = found.residuals.max() <= self.tolerance.attainable * found.norm
        return bool(is_rounding) or self.accepts(found)

    def shortfall(self, found: Triplets) -> float:
        return float(found.residuals.max())


def checked_count(k: Any, shape: tuple[int, ...], name: str = "k") -> int:
    if whole_number(k, name) > min(shape):
        raise ValueError(
            f"{setting(name, k)} is too large: a {shape[0]} by {shape[1]} matrix has "
            f"{min(shape)} singular triplets"
        )
    return int(k)


def checked_fraction(value: Any, name: str) -> float:
    """`value` as a float in [0, 1)."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{argument(name)} must be a number, not {value!r}")
    if not 0 <= float(value) < 1:
        raise ValueError(
            f"{argument(name)} is relative, and must be at least 0 and below 1, not {value}"
        )
    return float(value)


def checked_number(value: Any, name: str) -> float:
    """`value`, which may be any library's scalar, as a finite float."""
    number = np.asarray(value).item() if np.size(value) == 1 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{argument(name)} must be a number, and real, not {value!r}")
    if not math.isfinite(number):
        raise ValueError(f"{argument(name)} must be finite, not {value}")
    return float(number)


def checked_size(value: Any, name: str) -> float:
    """The same, if it is not negative."""
    if (number := checked_number(value, name)) < 0:
        raise ValueError(f"{argument(name)} must be finite and at least 0, not {value}")
    return number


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


def start_vectors(start: Tensor, modes: Modes, dtype: np.dtype) -> Array:
    """The user's `start` as unit rows of `dtype`."""
    block, _ = flatten(start, modes, "start")
    if not np.isfinite(block).all():
        raise ValueError("start has NaN or infinite entries")
    if not block.any():
        raise ValueError("start is zero; give a nonzero tensor, or leave it out for a random one")
    if block.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"start is complex, but the operator has dtype {dtype}")
    return unit_rows(block).astype(dtype)
