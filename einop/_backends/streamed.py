"""A matrix outside memory, read anew for each product while the next slab loads."""

import math
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from einop._backends.base import Cost
from einop._backends.slabs import SLAB_ENTRIES, Slab, Slabbed
from einop._support.arrays import Array, unmasked, working_dtype

STREAMED_WIDTH = 64

_FRESH = "read() must start a fresh pass over the same data on every call"


class Streamed(Slabbed):
    """Slabs that are slow to come by."""

    @abstractmethod
    def load(self) -> Generator[Slab]:
        """One pass over the source. It runs, from start to end, on one background thread."""

    @property
    def cost(self) -> Cost:
        return Cost(math.prod(self.shape), STREAMED_WIDTH, fused=True, streamed=True, gram=True)

    def slabs(self) -> Iterator[Slab]:
        source = self.load()
        with ThreadPoolExecutor(1, thread_name_prefix="einop-reader") as reader:
            try:
                pending = reader.submit(next, source, None)
                while (slab := pending.result()) is not None:
                    pending = reader.submit(next, source, None)
                    yield slab
            finally:
                reader.submit(source.close)


class Blocks(Streamed):
    """The user's own slabs, cut along the first or the last mode of `tensor_shape`.

    The rows of this matrix are the side that holds the cut mode.
    """

    def __init__(
        self,
        read: Callable[[], Iterable[Any]],
        cut_side: tuple[int, ...],
        whole_side: tuple[int, ...],
        dtype: np.dtype,
        cut_last: bool,
    ) -> None:
        self.read, self.cut_side, self.cut_last = read, cut_side, cut_last
        self.tensor_shape = whole_side + cut_side if cut_last else cut_side + whole_side
        self.shape = math.prod(cut_side), math.prod(whole_side)
        self.given_dtype, self.dtype = dtype, working_dtype(dtype)

    @property
    def entry_dtype(self) -> np.dtype:
        return self.given_dtype

    def load(self) -> Generator[Slab]:
        axis = -1 if self.cut_last else 0
        length = self.tensor_shape[axis]
        gathered: list[Array] = []
        first = seen = 0
        for given in self.read():
            slab = self._checked(given, axis)
            seen += slab.shape[axis]
            if seen > length:
                raise ValueError(f"the slabs run past the mode's length of {length}; {_FRESH}")
            # Copied, since the reader may refill its buffer while we still compute on it.
            gathered.append(slab.copy())
            if (seen - first) * math.prod(self.shape) >= SLAB_ENTRIES * length:
                yield self._placed(gathered, first, seen)
                gathered, first = [], seen
        if not seen:
            raise ValueError(f"read() gave no slabs, as an exhausted generator does; {_FRESH}")
        if seen < length:
            raise ValueError(f"the slabs ended at {seen} of the mode's length {length}; {_FRESH}")
        if seen > first:
            yield self._placed(gathered, first, seen)

    def _checked(self, given: Any, axis: int) -> Array:
        slab = unmasked(given, "a slab")
        expected = list(self.tensor_shape)
        if slab.ndim == len(expected):
            expected[axis] = slab.shape[axis]
        if list(slab.shape) != expected:
            pattern = ["any" if i == axis % len(expected) else n for i, n in enumerate(expected)]
            raise ValueError(
                f"read() gave a slab of shape {slab.shape}, but each must have shape "
                f"({', '.join(map(str, pattern))}); check row_shape, col_shape and along"
            )
        if not np.can_cast(slab.dtype, self.dtype, "same_kind"):
            raise TypeError(f"read() gave a slab of dtype {slab.dtype}; give that as dtype=")
        return slab

    def _placed(self, gathered: list[Array], first: int, last: int) -> Slab:
        """Small slabs joined into one that BLAS can work on, and the rows that it fills."""
        axis = -1 if self.cut_last else 0
        slab = gathered[0] if len(gathered) == 1 else np.concatenate(gathered, axis)
        others = self.shape[0] // self.cut_side[axis]
        if not self.cut_last:
            return slice(first * others, last * others), slab.reshape(-1, self.shape[1])
        rows = np.arange(others)[:, None] * self.cut_side[-1] + np.arange(first, last)
        return rows.ravel(), slab.reshape(self.shape[1], -1).T
