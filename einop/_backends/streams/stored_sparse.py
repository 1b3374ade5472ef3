"""A CSR matrix whose three arrays lie in a file, as AnnData and 10x Genomics keep them."""

import itertools
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Cost, Transposed
from einop._backends.slabs import Slab
from einop._backends.streams.reading import reading
from einop._backends.streams.streamed import Streamed, sparse_slab_entries
from einop._support import memory
from einop._support.arrays import Array, working_dtype


class StoredSparse(Streamed):
    """`arrays` holds `data`, `indices` and `indptr`, each read by slicing.

    They list the rows, or if `by_columns` the columns, and then the one slab is the whole matrix.
    """

    is_sparse = True

    def __init__(self, arrays: Any, shape: tuple[int, int], by_columns: bool = False) -> None:
        self.arrays, self.shape, self.by_columns = arrays, shape, by_columns
        self.values, self.indices = arrays["data"], arrays["indices"]
        self.dtype = working_dtype(self.values.dtype)

    @property
    def entry_dtype(self) -> np.dtype:
        return self.dtype  # as for sparse matrices in memory, whose counts are not rounded back

    @property
    def cost(self) -> Cost:
        return replace(super().cost, work=self.values.shape[0])

    @property
    def fits_budget(self) -> bool:
        """Whether there is room for the matrix in both of its layouts."""
        entry_bytes = self.values.dtype.itemsize + np.dtype(np.int32).itemsize
        return bool(2 * self.values.shape[0] * entry_bytes <= memory.budget())

    @property
    def T(self) -> Backend:
        is_wide = self.shape[0] < self.shape[1]
        if self.by_columns or (is_wide and self.fits_budget):
            shape = self.shape[1], self.shape[0]
            return self._passed_on(StoredSparse(self.arrays, shape, not self.by_columns))
        return Transposed(self)

    def load(self) -> Generator[Slab]:
        height, starts = self.shape[0], self._starts()
        matrix = self._lines(starts).T.tocsr() if self.by_columns else None
        edges = starts if matrix is None else matrix.indptr
        step = sparse_slab_entries()
        # A row counts as an entry, so that a run of empty ones makes no endless slab.
        weights = edges + np.arange(height + 1)
        cuts = np.searchsorted(weights, np.arange(step, weights[-1], step))
        for first, last in itertools.pairwise(np.unique([0, *cuts, height]).tolist()):
            rows = slice(first, last)
            yield rows, self._lines(starts[first : last + 1]) if matrix is None else matrix[rows]

    def whole(self) -> Any:
        """The rows, or the columns, as the rows of a CSR matrix in memory."""
        return self._lines(self._starts())

    def _starts(self) -> Array:
        with reading("the sparse matrix's indptr"):
            starts = np.asarray(self.arrays["indptr"][:]).astype(np.int64)
            stored = min(self.values.shape[0], self.indices.shape[0])
            has_length = starts.shape == (self.shape[self.by_columns] + 1,)
            if not has_length or starts[0] or starts[-1] > stored or (np.diff(starts) < 0).any():
                raise ValueError(f"it does not fit the shape {self.shape} and {stored:,} entries")
        return starts

    def _lines(self, starts: Array) -> Any:
        """The rows or columns that begin there. SciPy would trust an index out of range."""
        own, length = slice(int(starts[0]), int(starts[-1])), self.shape[not self.by_columns]
        with reading(f"the entries [{own.start}:{own.stop}] of the sparse matrix"):
            values, indices = np.asarray(self.values[own]), np.asarray(self.indices[own])
            if len(indices) and not 0 <= indices.min() <= indices.max() < length:
                raise ValueError(f"an index lies outside the length {length}")
        arrays = values.astype(self.dtype, copy=False), indices, starts - own.start
        return scipy.sparse.csr_matrix(arrays, shape=(len(starts) - 1, length))


def stored_sparse(arrays: Any, shape: tuple[int, int], layout: str) -> Backend:
    """The matrix of this shape that `arrays` hold in the layout "csr" or "csc"."""
    if layout == "csr":
        return StoredSparse(arrays, shape)
    return StoredSparse(arrays, (shape[1], shape[0])).T
