"""A sparse matrix with far more rows or columns than entries, held without the empty ones."""

from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Cost, Traits
from einop._support import memory
from einop._support.arrays import Array
from einop._support.caching import cached_property


class Hypersparse(Backend):
    """Zero but for `inner`, which lies at these ascending `rows` and `cols`."""

    def __init__(self, inner: Backend, rows: Array, cols: Array, shape: tuple[int, int]) -> None:
        self.inner, self.rows, self.cols = inner, rows, cols
        self.shape, self.dtype = shape, inner.dtype

    @property
    def kind(self) -> str:
        return self.inner.kind

    @property
    def cost(self) -> Cost:
        return Cost(self.inner.cost.work + sum(self.shape))

    @property
    def traits(self) -> Traits:
        return Traits(entries=True, without_empty_lines=True)

    @cached_property
    def T(self) -> Backend:
        return Hypersparse(self.inner.T, self.cols, self.rows, (self.shape[1], self.shape[0]))

    def _forward(self, block: Array) -> Array:
        image = np.zeros((len(block), self.shape[0]), block.dtype)
        image[:, self.rows] = self.inner.forward(block[:, self.cols])
        return image

    def _backward(self, block: Array) -> Array:
        return self.T.forward(block)

    def entries(self) -> Any:
        """Compressed along the shorter side, whose pointers take the less room."""
        memory.require(8 * min(self.shape), "the index of this sparse matrix", "drop empty rows")
        listed = self.inner.entries().tocoo()
        is_wide = self.shape[0] <= self.shape[1]
        layout = scipy.sparse.csr_matrix if is_wide else scipy.sparse.csc_matrix
        return layout((listed.data, (self.rows[listed.row], self.cols[listed.col])), self.shape)

    def without_empty_lines(self) -> tuple[Backend, Array, Array]:
        return self.inner, self.rows, self.cols

    def to_matrix(self) -> Array:
        return self.entries().toarray()

    def frobenius_norm(self) -> float:
        return self.inner.frobenius_norm()
