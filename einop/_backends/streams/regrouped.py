"""A tensor that arrives in slabs, under another split of its modes."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost, Traits
from einop._backends.slabs import Slab, Slabbed, slabbed
from einop._backends.streams.rowwise import as_indices, panels_of
from einop._support import memory
from einop._support.arrays import Array


class Regrouped(Slabbed):
    """The slabs of `source` are gathered into whole slices along the mode `cut`, and refolded.

    `modes` are the sizes of all of the source's modes, rows first. `cut` is one of its row modes
    and of the new `rows`. One slice is held at a time, if the source moves slowest along `cut`.
    """

    def __init__(
        self,
        source: Backend,
        modes: tuple[int, ...],
        cut: int,
        rows: Sequence[int],
        cols: Sequence[int],
    ) -> None:
        self.source, self.modes, self.cut = source, modes, cut
        self.rows, self.cols = tuple(rows), tuple(cols)
        self.shape = math.prod(modes[a] for a in rows), math.prod(modes[a] for a in cols)
        self.dtype = source.dtype
        memory.require(
            2 * math.prod(modes) // modes[cut] * self.dtype.itemsize,
            "the slice of this tensor that the new split must hold in memory",
            "give this split where the operator is made",
        )

    @property
    def cost(self) -> Cost:
        return self.source.cost

    @property
    def traits(self) -> Traits:
        return self.source.traits.wrapped(fused=True, gram=True)

    @property
    def kind(self) -> str:
        return self.source.kind

    def reads(self, vectors: int) -> Any:
        return self.source.reads(vectors)

    def slabs(self) -> Iterator[Slab]:
        others = [axis for axis in range(len(self.modes)) if axis != self.cut]
        layout = [self.cut, *others]
        order = [layout.index(axis) for axis in self.rows + self.cols]
        for steps, slices in self._slices():
            tensor = slices.reshape(len(steps), *(self.modes[axis] for axis in others))
            ranges = [steps if a == self.cut else np.arange(self.modes[a]) for a in self.rows]
            rows = np.ravel_multi_index(np.ix_(*ranges), [self.modes[a] for a in self.rows])
            yield rows.ravel(), tensor.transpose(order).reshape(rows.size, -1)

    def _slices(self) -> Iterator[tuple[Array, Array]]:
        """Indices along `cut`, and the source's rows that have them, in order."""
        slabs = panels_of(self.source) or slabbed(self.source)
        assert slabs is not None
        length, height = self.modes[self.cut], self.source.shape[0]
        stride = math.prod(self.modes[self.cut + 1 :]) // self.source.shape[1]
        each = height // length
        waiting: list[tuple[Array, Array]] = []  # positions with `cut` first, and their rows
        missing = np.full(length, each)
        for rows, piece in slabs.pieces():
            outer, inner = np.divmod(as_indices(rows), stride)
            outer, step = np.divmod(outer, length)
            waiting.append((step * each + outer * stride + inner, piece))
            touched, counts = np.unique(step, return_counts=True)
            missing[touched] -= counts
            if missing[touched].all():
                continue
            positions, entries = map(_joined, zip(*waiting, strict=True))
            is_open = missing[positions // each] > 0
            waiting = [(positions[is_open], entries[is_open])] if is_open.any() else []
            if waiting or (np.diff(positions) < 0).any():
                ready = np.flatnonzero(~is_open)
                entries = entries[ready[np.argsort(positions[ready])]]
            yield touched[missing[touched] == 0], entries


def _joined(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
