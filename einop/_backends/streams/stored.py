"""A tensor that is read by slicing: a memmap, HDF5, Zarr, or a lazily opened xarray file.

A store loads whole chunks, so every slice is a box of them. If a panel of chunks across the short
side fits the budget, the tensor is read in such panels, and one read gives `AᴴA x` or `AᴴA`.
Otherwise it is read in tiles, and `AᴴA` comes from a block nested loop, as a database joins a
table with itself: hold as many columns as fit, and read the later ones past them.
"""

import itertools
import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Traits, Transposed
from einop._backends.slabs import (
    SLAB_ENTRIES,
    Matrix,
    Rows,
    Slab,
    Slabbed,
    densified,
    piece_entries,
    row_pieces,
    within,
)
from einop._backends.streams.chunks import Box, Side, box_size
from einop._backends.streams.reading import read_ahead, reading
from einop._backends.streams.streamed import Streamed
from einop._backends.streams.tiles import (
    Tile,
    Tiled,
    as_chunk,
    as_matrix,
    chained,
    grid,
    is_sparse,
    stacked,
)
from einop._support import memory
from einop._support.arrays import Array, double, is_dask, working_dtype

_USUAL_ENTRIES = 4 * SLAB_ENTRIES
# Past this, iterating with two reads a step is likely to take fewer.
_MOST_GRAM_READS = 16


class Stored(Tiled):
    """A store, with each side cut at its chunks."""

    def __init__(self, store: Any, rows: Side, cols: Side) -> None:
        self.store, self.rows, self.cols = store, rows, cols
        self.row_axes, self.col_axes = rows.axes, cols.axes
        self.shape, self.dtype = (rows.size, cols.size), working_dtype(store.dtype)
        self.is_sparse = is_dask(store) and is_sparse(store._meta)

    @property
    def kind(self) -> str:
        return "stored"

    @property
    def traits(self) -> Traits:
        return replace(super().traits, resident=isinstance(self.store, np.ndarray))

    @property
    def entry_dtype(self) -> np.dtype:
        return np.dtype(self.store.dtype)

    @property
    def _budget_entries(self) -> int:
        return memory.budget() // self.entry_dtype.itemsize

    @property
    def panels_fit(self) -> bool:
        """Whether the chunks across all the columns fit the budget, or are one chunk."""
        entries = self.rows.largest * self.shape[1]
        return entries <= self._budget_entries or self.cols.largest == self.shape[1]

    def _read(self, row_box: Box, col_box: Box) -> Matrix:
        cuts = dict(zip(self.row_axes + self.col_axes, row_box + col_box, strict=True))
        key = tuple(cuts[axis] for axis in sorted(cuts))
        where = ", ".join(f"{cut.start}:{cut.stop}" for cut in key)
        with reading(f"the entries [{where}] of the {type(self.store).__name__}"):
            part = as_chunk(self.store[key])
        matrix = as_matrix(part, self.row_axes, self.col_axes, self.masked_is_nan)
        # A view into a memory map has not been read yet, and BLAS may not like its strides.
        is_unread = isinstance(self.store, np.ndarray) and np.may_share_memory(matrix, self.store)
        return matrix.copy("K") if is_unread else matrix


class Panels(Stored, Streamed):
    """Each slab is a panel: a box of whole chunks in the row modes, across all the columns.

    Where no panel fits, the chunks are cut, and so each is loaded more than once.
    """

    @property
    def T(self) -> Backend:
        if self.shape[0] >= self.shape[1] or not self.panels_fit:
            return Transposed(self)
        return self._passed_on(_in_panels_or_tiles(self.store, self.cols, self.rows))

    def reads(self, vectors: int) -> Any:
        return 1 if self.panels_fit else self.rows.loads(self._panels)

    @property
    def _usual_entries(self) -> int:
        return min(_USUAL_ENTRIES, self._budget_entries // 8)

    @property
    def _panels(self) -> Side:
        if self.panels_fit:
            return self.rows.merged(self._usual_entries // self.shape[1])
        return self.rows.split(self._budget_entries // self.shape[1])

    def load(self) -> Generator[Slab]:
        panels = self._panels
        is_one_chunk = self.cols.largest == self.shape[1]
        is_large = panels.largest * self.shape[1] > self._budget_entries // 4
        for box in panels.boxes():
            if is_large and not (is_one_chunk or self.is_sparse):
                yield from self._gathered(box)
            else:
                yield panels.positions(box), self._read(box, self.cols.whole)

    def _gathered(self, box: Box) -> Iterator[Slab]:
        """A large panel, filled a few chunks at a time and given out as copies, so one is held."""
        rows, height = self.rows.positions(box), box_size(box)
        panel = None
        for col_box in self.cols.merged(self._usual_entries // height).boxes():
            part = densified(self._read(box, col_box))
            if panel is None:
                panel = np.empty_like(part, shape=(height, self.shape[1]), order="F")
            elif not np.can_cast(part.dtype, panel.dtype):  # integers, once some are masked
                panel = panel.astype(np.result_type(part.dtype, panel.dtype))
            panel[:, self.cols.positions(col_box)] = part
        assert panel is not None
        for piece in row_pieces(panel.shape, self._usual_entries):
            yield within(rows, piece), panel[piece].copy("K")


class StoredTiles(Stored):
    """A store whose panels are too large, read in tiles of whole chunks."""

    @property
    def traits(self) -> Traits:
        return replace(super().traits, gram=self.gram_reads <= _MOST_GRAM_READS)

    @property
    def T(self) -> Backend:
        return self._passed_on(_in_panels_or_tiles(self.store, self.cols, self.rows))

    def as_slabs(self) -> Slabbed | None:
        """At the price of loading chunks again, so only if the transpose has no panels either."""
        if Panels(self.store, self.cols, self.rows).panels_fit:
            return None
        slabs = Panels(self.store, self.rows, self.cols)
        return slabs.centred(self.centring) if self.centring else slabs

    @property
    def _tiling(self) -> tuple[Side, Side]:
        entries = self._budget_entries // 8
        cols = self.cols.merged(entries // self.rows.largest)
        return self.rows.merged(entries // cols.largest), cols

    def _tile(self, row_box: Box, col_box: Box) -> Tile:
        where = self.rows.positions(row_box), self.cols.positions(col_box)
        return Tile(*where, self._read(row_box, col_box))

    def tiles(self) -> Iterator[Tile]:
        rows, cols = self._tiling
        boxes = itertools.product(rows.boxes(), cols.boxes())
        return read_ahead(self._tile(*pair) for pair in boxes)

    @property
    def _held_tiles(self) -> int:
        """So many fit the budget beside the tile in use and the one being read."""
        rows, cols = self._tiling
        return max(1, self._budget_entries // (rows.largest * cols.largest) - 2)

    @property
    def gram_reads(self) -> float:
        """How often `gram` loads the data: each column once, and once for each band before it."""
        cols, held = self._tiling[1], self._held_tiles
        if self.shape[1] > 2 * _MOST_GRAM_READS * held * cols.largest:
            return math.inf
        widths = [box_size(box) for box in cols.boxes()]
        return sum(width * (1 + i // held) for i, width in enumerate(widths)) / self.shape[1]

    def gram(self) -> Array:
        (rows, cols), count = self._tiling, self._held_tiles
        boxes = list(cols.boxes())
        order = (
            (place, self._tile(row_box, col_box))
            for row_box in rows.boxes()
            for first in range(0, len(boxes), count)
            for place, col_box in enumerate(boxes[first:])
        )
        total = np.zeros((self.shape[1],) * 2, double(self.dtype))
        held: list[Tile] = []
        for place, tile in read_ahead(order):
            if place == 0:
                held.clear()
            if place < count:
                held.append(tile)
            band = chained([own.cols for own in held])
            share = self._inner_products(held, band, tile)
            if place < count:  # or its mirror image would count the tile's own block twice
                share[-tile.matrix.shape[1] :] /= 2
            total[grid(band, tile.cols)] += share
        return total + total.conj().T

    def _inner_products(self, held: list[Tile], band: Rows, tile: Tile) -> Array:
        """Of the columns `band`, which are `held`, with those of a tile in the same rows."""
        height, width = tile.matrix.shape[0], sum(own.matrix.shape[1] for own in held)
        total = np.zeros((width, tile.matrix.shape[1]), double(self.dtype))
        for piece in row_pieces((height, width), piece_entries(width)):
            rows = within(tile.rows, piece)
            joined = stacked([densified(own.matrix[piece]).T for own in held], 0).T
            left = self._entries(Tile(rows, band, joined), total.dtype)
            right = self._entries(Tile(rows, tile.cols, tile.matrix[piece]), total.dtype)
            total += left.conj().T @ right
        return total


def _in_panels_or_tiles(store: Any, rows: Side, cols: Side) -> Stored:
    panels = Panels(store, rows, cols)
    return panels if panels.panels_fit else StoredTiles(store, rows, cols)


def stored(
    store: Any, row_axes: Sequence[int], col_axes: Sequence[int], chunks: Sequence[int] | None
) -> Backend:
    """`store` under this split, where `chunks` gives the length of a chunk along each axis."""
    lengths = store.chunks if is_dask(store) else chunks or [1] * len(store.shape)
    rows, cols = (Side.of(store.shape, axes, lengths) for axes in (row_axes, col_axes))
    if rows.size >= cols.size:
        return _in_panels_or_tiles(store, rows, cols)
    return _in_panels_or_tiles(store, cols, rows).T
