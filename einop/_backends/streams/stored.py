"""A tensor that is read by slicing: a memmap, HDF5, Zarr, or a lazily opened xarray file.

A store loads whole chunks, so every slice is a box of them. If a panel of chunks across the short
side fits the budget, the tensor is read in such panels, and one read gives `AᴴA x` or `AᴴA`.
Otherwise it is read in tiles, and where whole rows are needed, through a temporary file.
"""

import itertools
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Fused, Traits, Transposed
from einop._backends.slabs import (
    SLAB_ENTRIES,
    Matrix,
    Slab,
    Slabbed,
    densified,
    row_pieces,
    within,
)
from einop._backends.streams import spill
from einop._backends.streams.chunks import Box, Side, box_size
from einop._backends.streams.passes import Part, compared
from einop._backends.streams.reading import read_ahead, reading
from einop._backends.streams.streamed import Streamed
from einop._backends.streams.tiles import (
    Tile,
    Tiled,
    as_chunk,
    as_matrix,
    is_sparse,
)
from einop._support import disk, memory
from einop._support.arrays import Array, is_dask, working_dtype
from einop._support.caching import cached_property

_USUAL_ENTRIES = 4 * SLAB_ENTRIES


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

    @property
    def _tiling(self) -> tuple[Side, Side]:
        entries = self._budget_entries // 8
        cols = self.cols.merged(entries // self.rows.largest)
        return self.rows.merged(entries // cols.largest), cols

    @cached_property
    def can_spill(self) -> bool:
        """Whether a temporary file has room for a panel."""
        return disk.has_room(self._tiling[0].largest * self.shape[1] * self.entry_dtype.itemsize)

    def _compared(self, parts: Generator[Part]) -> Generator[Part]:
        """A Dask array is computed anew in each pass, and so may come out otherwise."""
        if not is_dask(self.store):
            return parts
        return compared(parts, (self.store.name, self.row_axes), self.shape[1], self.dtype)

    def _tile(self, row_box: Box, col_box: Box) -> Tile:
        where = self.rows.positions(row_box), self.cols.positions(col_box)
        return Tile(*where, self._read(row_box, col_box))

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

    A panel past the budget goes through a temporary file. Without room for that either, the chunks
    are cut, and so each is loaded more than once.
    """

    @property
    def T(self) -> Backend:
        if self.shape[0] >= self.shape[1] or not self.panels_fit:
            return Transposed(self)
        return self._passed_on(_in_panels_or_tiles(self.store, self.cols, self.rows))

    def reads(self, vectors: int) -> Any:
        return 1 if self.panels_fit or self.can_spill else self.rows.loads(self._panels)

    @property
    def _usual_entries(self) -> int:
        return min(_USUAL_ENTRIES, self._budget_entries // 8)

    @property
    def _panels(self) -> Side:
        if self.panels_fit:
            return self.rows.merged(self._usual_entries // self.shape[1])
        return self.rows.split(self._budget_entries // self.shape[1])

    def load(self) -> Generator[Slab]:
        return self._compared(self._loaded())

    def _loaded(self) -> Generator[Slab]:
        if not self.panels_fit and self.can_spill:
            rows, cols = self._tiling
            for row_box in rows.boxes():
                tiles = (self._tile(row_box, col_box) for col_box in cols.boxes())
                yield from spill.across(tiles, self._usual_entries)
            return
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


class StoredTiles(Stored, Fused):
    """A store whose panels are too large, read in tiles of whole chunks."""

    @property
    def traits(self) -> Traits:
        return replace(super().traits, fused=self.can_spill, gram=self.can_spill)

    @property
    def T(self) -> Backend:
        return self._passed_on(_in_panels_or_tiles(self.store, self.cols, self.rows))

    def as_slabs(self) -> Slabbed | None:
        """They are dear, and so offered only if the transpose has no panels either."""
        if Panels(self.store, self.cols, self.rows).panels_fit:
            return None
        return self._in_panels

    @property
    def _in_panels(self) -> Panels:
        panels = Panels(self.store, self.rows, self.cols)
        panels.centring, panels.masked_is_nan = self.centring, self.masked_is_nan
        return panels

    def tiles(self) -> Iterator[Tile]:
        rows, cols = self._tiling
        boxes = itertools.product(rows.boxes(), cols.boxes())
        return read_ahead(self._compared(self._tile(*pair) for pair in boxes))

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        if self.can_spill:
            return self._in_panels._normal_product(block, image)
        forward = self.forward(block)
        if image is not None:
            image[:] = forward
        return self.adjoint(forward)

    def gram(self) -> Array:
        return self._in_panels.gram()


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
