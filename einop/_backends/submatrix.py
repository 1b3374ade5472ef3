"""Some rows and columns of a matrix, held in the way that the whole is."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost
from einop._backends.dense import Dense
from einop._backends.slabs import Slab, Slabbed, in_slabs
from einop._backends.sparse import Sparse
from einop._support import memory
from einop._support.arrays import Array


def submatrix(backend: Backend, rows: Array, cols: Array) -> Backend:
    """`backend[rows][:, cols]` for boolean masks. It must offer its entries or its slabs."""
    if rows.all() and cols.all():
        return backend
    if backend.kind == "distributed":
        return _of_dask(backend, rows, cols)
    offer = in_slabs(backend)
    if offer is None:
        return Sparse.from_scipy(backend.entries()[np.flatnonzero(rows)][:, np.flatnonzero(cols)])
    slabs, transposed = offer
    if backend.cost.entries and rows.sum() * cols.sum() * slabs.dtype.itemsize <= memory.budget():
        return Dense(backend.entries()[np.ix_(rows, cols)])
    return Submatrix(slabs, cols, rows).T if transposed else Submatrix(slabs, rows, cols)


def _of_dask(backend: Any, rows: Array, cols: Array) -> Backend:
    """Only a side that loses entries is flattened, since that may move data between chunks."""
    array, row_ndim = backend.array, backend.row_ndim
    if not cols.all():
        array = array.reshape(*array.shape[:row_ndim], len(cols))[..., np.flatnonzero(cols)]
    if not rows.all():
        array, row_ndim = array.reshape(len(rows), *array.shape[row_ndim:])[np.flatnonzero(rows)], 1
    selected: Backend = type(backend)(array, row_ndim)
    return selected


class Submatrix(Slabbed):
    """The rows and columns are taken from each slab as it is read."""

    def __init__(self, whole: Slabbed, rows: Array, cols: Array) -> None:
        self.whole, self.rows, self.cols = whole, rows, cols
        self.shape, self.dtype = (int(rows.sum()), int(cols.sum())), whole.dtype

    @property
    def cost(self) -> Cost:
        return replace(self.whole.cost, fused=True, threaded=False, entries=False)

    @property
    def entry_dtype(self) -> np.dtype:
        return self.whole.entry_dtype

    def reads(self, vectors: int) -> Any:
        return self.whole.reads(vectors)

    def slabs(self) -> Iterator[Slab]:
        place = np.cumsum(self.rows) - 1
        for rows, piece in self.whole.pieces():
            if (kept := self.rows[rows]).any():
                yield place[rows][kept], piece[np.ix_(kept, self.cols)]
