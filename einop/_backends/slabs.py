"""A matrix that is visited one slab of rows at a time."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np

from einop._backends.base import Backend, Fused
from einop._support.arrays import Array, double, frobenius

Rows: TypeAlias = slice | Array
Slab: TypeAlias = tuple[Rows, Array]

SLAB_ENTRIES = 2**20


class Slabbed(Fused):
    """Every product and offer in one read, given only the slabs."""

    @abstractmethod
    def slabs(self) -> Iterator[Slab]:
        """Each group of rows once: where it belongs, and its entries in any dtype."""

    @property
    def entry_dtype(self) -> np.dtype:
        """The dtype of the slabs as they are read."""
        return self.dtype

    def pieces(self, entries: int = SLAB_ENTRIES) -> Iterator[Slab]:
        """The slabs, cut to about so many entries each."""
        for rows, slab in self.slabs():
            for piece in row_pieces(slab.shape, entries):
                yield _within(rows, piece), slab[piece]

    def converted(self, dtype: np.dtype) -> Iterator[Slab]:
        """The slabs in `dtype`, cut small enough that a conversion holds little memory."""
        for rows, slab in self.slabs():
            if slab.dtype == dtype:
                yield rows, slab
                continue
            for piece in row_pieces(slab.shape):
                yield _within(rows, piece), slab[piece].astype(dtype)

    def _forward(self, block: Array) -> Array:
        image = np.empty((len(block), self.shape[0]), block.dtype)
        for rows, slab in self.converted(block.dtype):
            image[:, rows] = block @ slab.T
        return image

    def _backward(self, block: Array) -> Array:
        total = np.zeros((len(block), self.shape[1]), block.dtype)
        for rows, slab in self.converted(block.dtype):
            total += block[:, rows] @ slab
        return total

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        total = np.zeros_like(block)
        for rows, slab in self.converted(block.dtype):
            part = block @ slab.T
            total += part.conj() @ slab
            if image is not None:
                image[:, rows] = part
        return total.conj()

    def gram(self) -> Array:
        total = np.zeros((self.shape[1],) * 2, double(self.dtype))
        for _, slab in self.converted(total.dtype):
            total += slab.conj().T @ slab
        return total

    def to_matrix(self) -> Array:
        matrix = np.empty(self.shape, self.dtype)
        for rows, slab in self.slabs():
            matrix[rows] = slab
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
    """A or its transpose as slabs, the taller where both are on offer; and whether transposed."""
    offers = [(slabbed(backend), False), (slabbed(backend.T), True)]
    present = [(slabs, transposed) for slabs, transposed in offers if slabs]
    return max(present, key=lambda offer: offer[0].shape[0], default=None)


def row_pieces(shape: tuple[int, ...], entries: int = SLAB_ENTRIES) -> Iterator[slice]:
    """Consecutive rows of a matrix, about so many entries at a time."""
    step = max(1, entries // shape[1])
    return (slice(first, min(first + step, shape[0])) for first in range(0, shape[0], step))


def _within(rows: Rows, piece: slice) -> Rows:
    if isinstance(rows, slice):
        return slice(rows.start + piece.start, rows.start + piece.stop)
    return rows[piece]
