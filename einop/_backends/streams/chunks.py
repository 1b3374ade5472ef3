"""How the chunks of a tensor cut the rows, or the columns, of its unfolding."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from einop._backends.slabs import Rows

Box: TypeAlias = tuple[slice, ...]


@dataclass(frozen=True)
class Side:
    """The modes on one side of a tensor, cut into boxes."""

    axes: tuple[int, ...]
    shape: tuple[int, ...]
    starts: tuple[Sequence[int], ...]
    """For each mode, where its cuts begin."""

    @classmethod
    def of(cls, shape: Sequence[int], axes: Sequence[int], chunks: Sequence[Any]) -> "Side":
        """Cut at the chunks: for each axis of the tensor, their one length or all their lengths."""
        starts = (
            range(0, shape[axis], chunks[axis])
            if np.ndim(chunks[axis]) == 0
            else np.unique(np.cumsum([0, *chunks[axis]]))[:-1].tolist()
            for axis in axes
        )
        return cls(tuple(axes), tuple(int(shape[axis]) for axis in axes), tuple(starts))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def widths(self) -> list[int]:
        """The longest cut of each mode."""
        return [
            min(own.step, size) if isinstance(own, range) else int(np.diff([*own, size]).max())
            for own, size in zip(self.starts, self.shape, strict=True)
        ]

    @property
    def largest(self) -> int:
        """The size of the largest box."""
        return math.prod(self.widths)

    @property
    def whole(self) -> Box:
        return tuple(slice(0, size) for size in self.shape)

    def boxes(self) -> Iterator[Box]:
        cuts = (
            [slice(*pair) for pair in itertools.pairwise([*own, size])]
            for own, size in zip(self.starts, self.shape, strict=True)
        )
        return itertools.product(*cuts)

    def positions(self, box: Box) -> Rows:
        return positions(box, self.shape)

    def merged(self, size: int) -> "Side":
        """With neighbouring boxes joined up to that size, first along what is adjacent on disk."""
        side = self
        for mode in np.argsort(self.axes)[::-1]:
            starts = list(side.starts)
            starts[mode] = starts[mode][:: max(1, size // side.largest)]
            side = replace(side, starts=tuple(starts))
        return side

    def split(self, size: int) -> "Side":
        """With each box halved until it is no larger."""
        widths = self.widths
        while math.prod(widths) > max(1, size):
            longest = widths.index(max(widths))
            widths[longest] = math.ceil(widths[longest] / 2)
        starts = (
            [at for pair in itertools.pairwise([*own, end]) for at in range(*pair, step)]
            for own, end, step in zip(self.starts, self.shape, widths, strict=True)
        )
        return replace(self, starts=tuple(starts))

    def loads(self, parts: "Side") -> float:
        """How often, on average, the boxes of this side are loaded to read their `parts`."""
        total = 1.0
        for own, finer, size in zip(self.starts, parts.starts, self.shape, strict=True):
            edges = [*own, size]
            total *= int(np.diff(np.searchsorted(finer, edges)) @ np.diff(edges)) / size
        return total


def box_size(box: Sequence[slice]) -> int:
    return math.prod(cut.stop - cut.start for cut in box)


def positions(box: Sequence[slice], shape: Sequence[int]) -> Rows:
    """Where a box of a side's modes lies in that side, flattened."""
    first = last = 0
    for cut, size in zip(box, shape, strict=True):
        first, last = first * size + cut.start, last * size + cut.stop - 1
    if last - first + 1 == box_size(box):
        return slice(first, last + 1)
    return np.ravel_multi_index(np.ix_(*(np.r_[cut] for cut in box)), shape).ravel()
