"""A tensor that is read by slicing: a memmap, HDF5, Zarr, or a lazily opened xarray file."""

import itertools
import math
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from einop._backends.base import Backend, Transposed
from einop._backends.slabs import SLAB_ENTRIES, Rows, Slab
from einop._backends.streamed import Streamed
from einop._support.arrays import unmasked, working_dtype

_USUAL_ENTRIES = 4 * SLAB_ENTRIES
_MOST_ENTRIES = 16 * SLAB_ENTRIES


class Stored(Streamed):
    """Each slab is a box of whole chunks in the row modes, across all of the column modes."""

    def __init__(
        self, store: Any, row_axes: Sequence[int], col_axes: Sequence[int], chunks: Sequence[int]
    ) -> None:
        self.store, self.row_axes, self.col_axes = store, tuple(row_axes), tuple(col_axes)
        self.row_shape = tuple(store.shape[axis] for axis in row_axes)
        self.shape = math.prod(self.row_shape), math.prod(store.shape[axis] for axis in col_axes)
        self.dtype = working_dtype(store.dtype)
        self.chunk = [min(chunks[axis], store.shape[axis]) for axis in row_axes]

    @property
    def entry_dtype(self) -> np.dtype:
        return self.store.dtype

    @property
    def rereads(self) -> float:
        """How often a pass loads each chunk: more than once if whole chunks make too big a slab."""
        return max(1.0, math.prod(self.chunk) * self.shape[1] / _MOST_ENTRIES)

    def _box(self) -> list[int]:
        box = list(self.chunk)
        while math.prod(box) * self.shape[1] > _MOST_ENTRIES and max(box) > 1:
            longest = box.index(max(box))
            box[longest] = math.ceil(box[longest] / 2)
        for mode in np.argsort(self.row_axes)[::-1]:  # first along what is adjacent on disk
            multiple = max(1, _USUAL_ENTRIES // (math.prod(box) * self.shape[1]))
            box[mode] = min(box[mode] * multiple, self.row_shape[mode])
        return box

    def load(self) -> Generator[Slab]:
        cuts = [
            [slice(first, min(first + step, size)) for first in range(0, size, step)]
            for size, step in zip(self.row_shape, self._box(), strict=True)
        ]
        for box in itertools.product(*cuts):
            where = dict(zip(self.row_axes, box, strict=True))
            key = tuple(where.get(axis, slice(None)) for axis in range(len(self.store.shape)))
            part = unmasked(self.store[key])
            slab = part.transpose(self.row_axes + self.col_axes).reshape(-1, self.shape[1])
            # A view into a memory map has not been read yet, and BLAS may not like its strides.
            is_unread = isinstance(self.store, np.ndarray) and np.may_share_memory(slab, self.store)
            yield self._rows(box), slab.copy("K") if is_unread else slab

    def _rows(self, box: Sequence[slice]) -> Rows:
        ranges = [np.arange(cut.start, cut.stop) for cut in box]
        rows = np.ravel_multi_index(np.ix_(*ranges), self.row_shape).ravel()
        is_consecutive = rows[-1] - rows[0] + 1 == len(rows)
        return slice(int(rows[0]), int(rows[-1]) + 1) if is_consecutive else rows


def stored(
    store: Any, row_axes: Sequence[int], col_axes: Sequence[int], chunks: Sequence[int] | None
) -> Backend:
    """Cut along the longer side, unless that would load each chunk more often."""
    chunks = chunks or [1] * len(store.shape)
    by_rows = Stored(store, row_axes, col_axes, chunks)
    by_cols = Stored(store, col_axes, row_axes, chunks)
    if (by_rows.rereads, by_rows.shape[1]) <= (by_cols.rereads, by_cols.shape[1]):
        return by_rows
    return Transposed(by_cols)
