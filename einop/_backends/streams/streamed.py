"""A matrix outside memory whose tiles are slabs of whole rows, so that both products share a read.

`AᴴA x` is the sum of `Sᴴ (S x)` over the slabs S, and `AᴴA` that of `SᴴS`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Traits
from einop._backends.slabs import SLAB_ENTRIES, Slab, Slabbed, piece_entries, row_pieces, within
from einop._backends.streams.chunks import positions
from einop._backends.streams.passes import compared
from einop._backends.streams.reading import read_ahead
from einop._backends.streams.tiles import (
    Tile,
    Tiled,
    as_chunk,
    as_matrix,
    chained,
    gram_share,
    stacked,
)
from einop._support import memory
from einop._support.arrays import Array, double, working_dtype

_FRESH = "read() must start a fresh pass over the same data on every call"


class Streamed(Tiled, Slabbed):
    """Slabs that are slow to come by."""

    is_sparse = False
    """Whether the slabs are known to be sparse, so that `pieces` is far dearer than a product."""

    @abstractmethod
    def load(self) -> Generator[Slab]:
        """One pass over the source. It runs, from start to end, on one background thread."""

    @property
    def traits(self) -> Traits:
        return replace(super().traits, fused=True, gram=True)

    def tiles(self) -> Iterator[Tile]:
        whole = slice(0, self.shape[1])
        return (Tile(rows, whole, slab) for rows, slab in read_ahead(self.load()))

    def slabs(self) -> Iterator[Slab]:
        for rows, cols, slab in self.centred(None).tiles():
            if self.centring is None:
                yield rows, slab
                continue
            for piece in row_pieces(slab.shape, piece_entries(self.shape[1])):
                own = within(rows, piece)
                yield own, self._entries(Tile(own, cols, slab[piece]), self.dtype)

    def _row_pieces(self, vectors: int) -> Iterator[Tile]:
        return (piece for tile in self.tiles() for piece in tile.pieces(vectors))

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        precise = block.astype(double(block.dtype), copy=False)
        total = np.zeros_like(precise)
        for piece in self._row_pieces(len(block)):
            operand = self._operand(piece)
            if isinstance(piece.matrix, np.ndarray):  # a wide block suits BLAS's two products
                part = operand.forward(precise)
                total += operand.adjoint(part)
            elif image is None:
                total += operand.normal(precise)
            else:
                part, share = operand.round_trip(precise)
                total += share
            if image is not None:
                image[:, piece.rows] = part
        return total.astype(block.dtype, copy=False)

    def gram(self) -> Array:
        total = np.zeros((self.shape[1],) * 2, double(self.dtype))
        for piece in self._row_pieces(0):
            total += gram_share(self._operand(piece))
        return total


def sparse_slab_entries() -> int:
    """Many, since each sparse slab adds up a whole block of products however few its entries."""
    return min(8 * SLAB_ENTRIES, max(2**12, memory.budget() // 32))


class Blocks(Streamed):
    """The user's own slabs, cut along the first or the last mode of `tensor_shape`.

    The rows of this matrix are the side that holds the cut mode.
    """

    def __init__(
        self,
        read: Callable[[], Iterable[Any]],
        cut_side: tuple[int, ...],
        whole_side: tuple[int, ...],
        dtype: np.dtype,
        cut_last: bool,
    ) -> None:
        self.read, self.cut_side, self.cut_last = read, cut_side, cut_last
        self.tensor_shape = whole_side + cut_side if cut_last else cut_side + whole_side
        self.shape = math.prod(cut_side), math.prod(whole_side)
        self.given_dtype, self.dtype = dtype, working_dtype(dtype)

    @property
    def entry_dtype(self) -> np.dtype:
        return self.given_dtype

    def load(self) -> Generator[Slab]:
        return compared(self._gathered(), (id(self.read), self.shape), self.shape[1], self.dtype)

    def _gathered(self) -> Generator[Slab]:
        """Small slabs are joined into ones that are worth a product."""
        dense_entries = min(SLAB_ENTRIES, memory.budget() // 32)
        sparse_entries = sparse_slab_entries() // 2
        gathered: list[Slab] = []
        fullness = 0.0
        for rows, slab in self._unfolded():
            gathered.append((rows, slab))
            if isinstance(slab, np.ndarray):
                fullness += slab.size / dense_entries
            else:
                self.is_sparse = True
                fullness += (slab.nnz + slab.shape[0]) / sparse_entries
            if fullness >= 1:
                yield _joined(gathered)
                fullness = 0.0
        if gathered:
            yield _joined(gathered)

    def _unfolded(self) -> Iterator[Slab]:
        axis = -1 if self.cut_last else 0
        length, axes = self.tensor_shape[axis], range(len(self.tensor_shape))
        split = len(axes) - len(self.cut_side) if self.cut_last else len(self.cut_side)
        sides = (axes[split:], axes[:split]) if self.cut_last else (axes[:split], axes[split:])
        box, seen = [slice(0, size) for size in self.cut_side], 0
        for given in self.read():
            slab = self._checked(given, axis)
            box[axis] = slice(seen, seen + slab.shape[axis])
            seen += slab.shape[axis]
            if seen > length:
                raise ValueError(f"the slabs run past the mode's length of {length}; {_FRESH}")
            if slab.shape[axis]:
                matrix = as_matrix(slab, *sides, self.masked_is_nan)
                # Copied, since the reader may refill its buffer while we still compute on it.
                own = matrix.copy("K") if isinstance(matrix, np.ndarray) else matrix.copy()
                yield positions(box, self.cut_side), own
        if not seen:
            raise ValueError(f"read() gave no slabs, as an exhausted generator does; {_FRESH}")
        if seen < length:
            raise ValueError(f"the slabs ended at {seen} of the mode's length {length}; {_FRESH}")

    def _checked(self, given: Any, axis: int) -> Any:
        slab = as_chunk(given)
        expected = list(self.tensor_shape)
        if slab.ndim == len(expected):
            expected[axis] = slab.shape[axis]
        if list(slab.shape) != expected:
            pattern = ["any" if i == axis % len(expected) else n for i, n in enumerate(expected)]
            raise ValueError(
                f"read() gave a slab of shape {slab.shape}, but each must have shape "
                f"({', '.join(map(str, pattern))}); check row_shape, col_shape and along"
            )
        if not np.can_cast(slab.dtype, self.dtype, "same_kind"):
            raise TypeError(f"read() gave a slab of dtype {slab.dtype}; give that as dtype=")
        return slab


def _joined(gathered: list[Slab]) -> Slab:
    """One slab of all those `gathered`, which is emptied."""
    slab = chained([rows for rows, _ in gathered]), stacked([own for _, own in gathered], 0)
    gathered.clear()
    return slab
