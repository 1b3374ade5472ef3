"""A matrix that is visited one slab of rows at a time."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np

from einop._backends.base import Backend, Fused
from einop._support import memory
from einop._support.arrays import Array, double, frobenius

Rows: TypeAlias = slice | Array
Matrix: TypeAlias = Any  # an ndarray or a SciPy sparse matrix
Slab: TypeAlias = tuple[Rows, Matrix]

SLAB_ENTRIES = 2**20
# Single precision sums so many rows before the total moves to double. Narrower pieces would be
# too small for BLAS, and wider ones have long sums along each row.
_SINGLE_ROWS, _SINGLE_WIDTHS = 512, range(128, 8193)


class Slabbed(Fused):
    """Every product and offer in one read, given only the slabs."""

    @abstractmethod
    def slabs(self) -> Iterator[Slab]:
        """Each group of rows once: where it belongs, and its entries in any dtype.

        A stream's slabs may be SciPy CSR matrices.
        """

    @property
    def entry_dtype(self) -> np.dtype:
        """The dtype of the slabs as they are read."""
        return self.dtype

    def pieces(self, entries: int = SLAB_ENTRIES) -> Iterator[Slab]:
        """The slabs as ndarrays, cut to about so many entries each."""
        for rows, slab in self.slabs():
            for piece in row_pieces(slab.shape, entries):
                yield within(rows, piece), densified(slab[piece])

    def converted(self, dtype: np.dtype) -> Iterator[Slab]:
        """The slabs in `dtype` or wider: little memory to convert, and no long single sums."""
        is_single = dtype != double(dtype)
        if is_single and (self.traits.streamed or self.shape[1] not in _SINGLE_WIDTHS):
            dtype, is_single = double(dtype), False
        for rows, slab in self.slabs():
            if isinstance(slab, np.ndarray) and slab.dtype == dtype and not is_single:
                yield rows, slab
                continue
            entries = _SINGLE_ROWS * self.shape[1] if is_single else SLAB_ENTRIES
            for piece in row_pieces(slab.shape, entries):
                yield within(rows, piece), densified(slab[piece]).astype(dtype, copy=False)

    def _forward(self, block: Array) -> Array:
        image = np.empty((len(block), self.shape[0]), block.dtype)
        for rows, slab in self.converted(block.dtype):
            block = block.astype(slab.dtype, copy=False)
            image[:, rows] = block @ slab.T
        return image

    def _backward(self, block: Array) -> Array:
        total = np.zeros((len(block), self.shape[1]), double(block.dtype))
        for rows, slab in self.converted(block.dtype):
            total += block[:, rows] @ slab
        return total.astype(block.dtype, copy=False)

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        dtype, total = block.dtype, np.zeros(block.shape, double(block.dtype))
        for rows, slab in self.converted(dtype):
            block = block.astype(slab.dtype, copy=False)
            part = block @ slab.T
            total += part.conj() @ slab
            if image is not None:
                image[:, rows] = part
        return total.conj().astype(dtype, copy=False)

    def gram(self) -> Array:
        return self._gram_of(self.converted(double(self.dtype)))

    def _gram_of(self, slabs: Iterator[Slab]) -> Array:
        total = np.zeros((self.shape[1],) * 2, double(self.dtype))
        for _, slab in slabs:
            slab = slab.astype(total.dtype, copy=False)
            total += slab.conj().T @ slab
        return total

    def to_matrix(self) -> Array:
        matrix = np.empty(self.shape, self.dtype)
        for rows, slab in self.slabs():
            matrix[rows] = densified(slab)
        return matrix

    def frobenius_norm(self) -> float:
        return math.hypot(*(frobenius(slab) for _, slab in self.converted(double(self.dtype))))


@runtime_checkable
class SlabWrapper(Protocol):
    """A backend that can pass on the slabs of those inside it."""

    def as_slabs(self) -> Slabbed | None: ...


def slabbed(backend: Backend) -> Slabbed | None:
    """`backend` as slabs of its own rows, if it offers them."""
    if isinstance(backend, Slabbed):
        return backend
    return backend.as_slabs() if isinstance(backend, SlabWrapper) else None


def in_slabs(backend: Backend) -> tuple[Slabbed, bool] | None:
    """A or its transpose as slabs, and whether transposed: the fewer reads, then the taller."""
    offers = [(slabbed(backend), False), (slabbed(backend.T), True)]
    present = [(slabs, transposed) for slabs, transposed in offers if slabs]
    return max(present, key=lambda offer: (-offer[0].reads(1), offer[0].shape[0]), default=None)


def csr_runs(
    matrix: Any, entries: Array, rows: slice = slice(None)
) -> Iterator[tuple[slice, tuple[Array, Array, Array]]]:
    """`rows`, cut between two rows near each of these entries: each run, and its three arrays."""
    starts, (top, bottom, _) = matrix.indptr, rows.indices(matrix.shape[0])
    cuts = starts.searchsorted(entries.astype(starts.dtype))
    for first, last in itertools.pairwise(np.unique([top, *cuts, bottom]).tolist()):
        own = slice(starts[first], starts[last])
        pointers = starts[first : last + 1] - own.start
        yield slice(first, last), (matrix.data[own], matrix.indices[own], pointers)


def row_pieces(shape: tuple[int, ...], entries: int = SLAB_ENTRIES) -> Iterator[slice]:
    """Consecutive rows of a matrix, about so many entries at a time."""
    step = max(1, entries // shape[1])
    return (slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step))


def piece_entries(width: int) -> int:
    """The entries to convert at once: rows enough that adding up their shares costs little."""
    affordable = max(2**14, memory.budget() // 64)
    return min(max(2**19, 2 * width**2), 2**22, affordable)


def within(rows: Rows, piece: slice) -> Rows:
    """Those of `rows` that `piece` picks."""
    if isinstance(rows, slice):
        return slice(rows.start + piece.start, rows.start + piece.stop)
    return rows[piece]


def densified(matrix: Matrix) -> Array:
    dense: Array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    return dense
