"""Some rows and columns of a matrix, held in the way that the whole is."""

from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost, Traits
from einop._backends.dense import Dense
from einop._backends.slabs import Rows, Slab, Slabbed, in_slabs
from einop._backends.sparse import Sparse
from einop._backends.streams.stored import stored
from einop._backends.streams.streamed import Streamed
from einop._backends.streams.tiles import (
    Tile,
    Tiled,
    chained,
    dask_array,
    is_sparse,
    outside_memory,
)
from einop._support import memory
from einop._support.arrays import Array


def submatrix(backend: Backend, rows: Array, cols: Array) -> Backend:
    """`backend[rows][:, cols]` for boolean masks. It must offer its entries, slabs or tiles."""
    if rows.all() and cols.all():
        return backend
    if (array := dask_array(backend)) is not None and not is_sparse(array._meta):
        return _of_dask(backend, rows, cols)
    offer: tuple[Any, bool] | None = in_tiles(backend) or in_slabs(backend)
    if offer is None:
        return Sparse.from_scipy(backend.entries()[np.flatnonzero(rows)][:, np.flatnonzero(cols)])
    whole, transposed = offer
    if backend.traits.entries and rows.sum() * cols.sum() * whole.dtype.itemsize <= memory.budget():
        return Dense(backend.entries()[np.ix_(rows, cols)])
    kind: Any = _OfTiles if isinstance(whole, Tiled) else _OfSlabs
    kind = _OfStream if isinstance(whole, Streamed) else kind
    selected: Backend = kind(whole, cols, rows).T if transposed else kind(whole, rows, cols)
    return selected


def in_tiles(backend: Backend) -> tuple[Tiled, bool] | None:
    """A matrix outside memory, or its transpose, as tiles to read here; and whether transposed."""
    if (array := dask_array(backend)) is not None:
        source: Any = backend
        backend = stored(array, source.rows, source.cols, None)
    outside = outside_memory(backend)
    return (outside[0], outside[1]) if outside and isinstance(outside[0], Tiled) else None


def _of_dask(backend: Any, rows: Array, cols: Array) -> Backend:
    """Only a side that loses entries is flattened, since that may move data between chunks."""
    array, row_ndim = backend.array, backend.row_ndim
    if not cols.all():
        array = array.reshape(*array.shape[:row_ndim], len(cols))[..., np.flatnonzero(cols)]
    if not rows.all():
        array, row_ndim = array.reshape(len(rows), *array.shape[row_ndim:])[np.flatnonzero(rows)], 1
    selected: Backend = type(backend)(array, row_ndim)
    return selected


class _Submatrix(Backend):
    """The rows and columns are taken from each part of the whole as it is read."""

    def __init__(self, whole: Any, rows: Array, cols: Array) -> None:
        self.whole, self.kept = whole, (rows, cols)
        self.places = np.cumsum(rows) - 1, np.cumsum(cols) - 1
        self.shape, self.dtype = (int(rows.sum()), int(cols.sum())), whole.dtype
        self.is_sparse = getattr(whole, "is_sparse", False)

    @property
    def entry_dtype(self) -> np.dtype:
        return np.dtype(self.whole.entry_dtype)

    def reads(self, vectors: int) -> Any:
        return self.whole.reads(vectors)

    def _cut(self, rows: Rows, cols: Rows, matrix: Any) -> Tile | None:
        where = []
        for axis, own in enumerate((rows, cols)):
            kept = self.kept[axis][own]
            if not kept.any():
                return None
            if not kept.all():
                matrix = matrix[(slice(None),) * axis + (np.flatnonzero(kept),)]
            where.append(chained([self.places[axis][own][kept]]))
        return Tile(where[0], where[1], matrix)


class _OfSlabs(_Submatrix, Slabbed):
    @property
    def cost(self) -> Cost:
        return self.whole.cost

    @property
    def traits(self) -> Traits:
        return self.whole.traits.wrapped(fused=True, gram=self.whole.traits.gram)

    def slabs(self) -> Iterator[Slab]:
        for rows, piece in self.whole.pieces():
            if tile := self._cut(rows, slice(None), piece):
                yield tile.rows, tile.matrix


class _OfStream(_Submatrix, Streamed):
    @property
    def cost(self) -> Cost:
        return self.whole.cost

    def load(self) -> Generator[Slab]:
        for rows, slab in self.whole.centred(None).load():
            if tile := self._cut(rows, slice(None), slab):
                yield tile.rows, tile.matrix


class _OfTiles(_Submatrix, Tiled):
    @property
    def cost(self) -> Cost:
        return self.whole.cost

    def tiles(self) -> Iterator[Tile]:
        return filter(None, (self._cut(*tile) for tile in self.whole.centred(None).tiles()))
