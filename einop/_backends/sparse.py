"""A sparse matrix in memory."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends import accel
from einop._backends.base import Backend, Cost, Fused
from einop._support import memory, threads
from einop._support.arrays import Array, double, frobenius, working_dtype

_THREADED_FROM_ENTRIES = 200_000


class Sparse(Fused):
    """A CSR or CSC matrix of a working dtype."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.transpose = matrix.T  # the same buffers; SciPy is slow to wrap them anew
        self.shape = int(matrix.shape[0]), int(matrix.shape[1])
        self.dtype = matrix.dtype

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Sparse":
        """Any 2-D SciPy format, sharing its buffers where they can be used as they are."""
        if matrix.format in ("csr", "csc") and matrix.dtype == working_dtype(matrix.dtype):
            return cls(matrix)
        listed = matrix.tocoo()
        return cls.from_entries(listed.data, listed.coords, listed.shape, 1)

    @classmethod
    def from_entries(
        cls, values: Array, indices: Any, shape: tuple[int, ...], row_ndim: int
    ) -> "Sparse":
        """A tensor listed entry by entry, whose first `row_ndim` modes are the rows."""
        sides = slice(row_ndim), slice(row_ndim, None)
        where = tuple(np.ravel_multi_index(tuple(indices[side]), shape[side]) for side in sides)
        rows, cols = (int(np.prod(shape[side])) for side in sides)
        # Converted before duplicates are summed, so that small integers cannot wrap.
        entries = values.astype(working_dtype(values.dtype))
        along_long_side = scipy.sparse.csr_matrix if rows >= cols else scipy.sparse.csc_matrix
        return cls(along_long_side((entries, where), shape=(rows, cols)))

    @property
    def cost(self) -> Cost:
        fused = self._kernel is not None
        return Cost(self.matrix.nnz, fused=fused, threaded=self._is_large, entries=True)

    @property
    def _kernel(self) -> Any:
        """The fused product. It goes by rows, and a tall CSC matrix repays a copy that has them."""
        matrix = self.matrix
        is_small = matrix.data.nbytes + matrix.indices.nbytes <= memory.budget() // 2
        has_rows = matrix.format == "csr" or (is_small and self.shape[0] > self.shape[1])
        return accel.sparse_kernel(matrix) if has_rows else None

    @functools.cached_property
    def _by_rows(self) -> Any:
        return self.matrix.tocsr()

    @property
    def _is_large(self) -> bool:
        return bool(self.matrix.nnz >= _THREADED_FROM_ENTRIES)

    @property
    def T(self) -> Backend:
        return Sparse(self.transpose)

    def _forward(self, block: Array) -> Array:
        return np.ascontiguousarray((self.matrix @ block.T).T)

    def _backward(self, block: Array) -> Array:
        return np.ascontiguousarray((self.transpose @ block.T).T)

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        if kernel := self._kernel:
            matrix = self._by_rows
            first, *others = threads.in_parts(
                lambda rows: kernel(matrix, rows, block, image), self.shape[0], accel.thread_limit()
            )
            return sum(others, first).astype(block.dtype, copy=False)

        def some_vectors(vectors: slice) -> Array:
            forward = self.forward(block[vectors])
            if image is not None:
                image[vectors] = forward
            return self.adjoint(forward)

        if self._is_large:
            return np.concatenate(threads.in_parts(some_vectors, len(block)))
        return some_vectors(slice(None))

    def entries(self) -> Any:
        return self.matrix

    def to_matrix(self) -> Array:
        return self.matrix.toarray()

    def frobenius_norm(self) -> float:
        summed = self.matrix.copy()
        summed.sum_duplicates()
        return frobenius(summed.data.astype(double(self.dtype), copy=False)[None])
