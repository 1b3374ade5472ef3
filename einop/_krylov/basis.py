"""An orthonormal basis that grows by blocks, and is cut back to combinations of its vectors."""

import numpy as np

from einop._krylov import gram_schmidt
from einop._krylov.inner_product import EUCLIDEAN, InnerProduct
from einop._krylov.reorthogonalization import PartialReorthogonalization
from einop._support.arrays import Array, double
from einop._support.threads import in_parts_if_large

_ROTATED_ENTRIES = 2**19


class Basis:
    """Vectors that are orthonormal in an inner product, with room for more."""

    def __init__(
        self,
        length: int,
        dtype: np.dtype,
        rng: np.random.Generator,
        inner: InnerProduct = EUCLIDEAN,
    ) -> None:
        self.length, self.dtype, self.rng, self.inner = length, dtype, rng, inner
        self.drift = PartialReorthogonalization(rng)
        self.reset()

    def __len__(self) -> int:
        return self._count

    @property
    def vectors(self) -> Array:
        """A view with one vector in each row."""
        return self._rows[: self._count]

    def reset(self, vectors: Array | None = None) -> None:
        """Take over these orthonormal rows, or hold none and give the memory back."""
        self._rows = np.empty((0, self.length), self.dtype) if vectors is None else vectors
        self.truncate(len(self._rows))

    def truncate(self, count: int) -> None:
        self._count = count
        self.drift.forget()

    def reserve(self, capacity: int) -> None:
        if capacity > len(self._rows):
            vectors, self._rows = self.vectors, np.empty((capacity, self.length), self.dtype)
            self._rows[: self._count] = vectors

    def make_room(self, most: int) -> None:
        """For one more vector, in a basis that may come to hold `most`."""
        if self._count == len(self._rows):
            self.reserve(most if 8 * self._count >= most else min(most, 2 * self._count + 12))

    def append(self, vector: Array, most: int, scale: float = 1) -> None:
        """Add a multiple of a vector that is orthogonal to the others already."""
        self.make_room(most)
        np.multiply(vector, scale, out=self._rows[self._count])
        self._count += 1

    def extend(self, block: Array, locked: int = 0, recent: int | None = None) -> tuple[Array, ...]:
        """Append what is new in `block`; return its coordinates on the old and the new vectors.

        `block` is overwritten. With `recent`, it is known to overlap only the vectors from there
        on and the first `locked`, but for rounding error.
        """
        if self.inner is not EUCLIDEAN:
            return self._extend_weighted(block)
        count, first, taken = self._count, recent or 0, None
        basis = self._rows[:count]
        may_skip = gram_schmidt.never if recent is None else self.drift.may_skip
        if locked:  # those rows are only nearly invariant
            taken = np.zeros((len(block), count), double(self.dtype))
            taken[:, :locked] = gram_schmidt.project_out(basis[:locked], block)
            first = max(first, locked)
        if len(block) == 1 and count < self.length:
            overlap, length = gram_schmidt.orthogonalize(basis, block, first, may_skip)
            taken = overlap if taken is None else taken + overlap
            if length:
                np.multiply(block[0], 1 / length, out=self._rows[count])
                self._count += 1
                return taken, np.array(length, ndmin=2)
            first, may_skip = count, gram_schmidt.never
        overlap, weights, vectors = gram_schmidt.extend(basis, block, self.rng, first, may_skip)
        self._rows[self._count : self._count + len(vectors)] = vectors
        self._count += len(vectors)
        return overlap if taken is None else overlap + taken, weights

    def _extend_weighted(self, block: Array) -> tuple[Array, Array]:
        old = len(self)
        coordinates = np.zeros((len(block), min(old + len(block), self.length)), double(self.dtype))
        for row, vector in zip(coordinates, block, strict=True):
            count = len(self)
            row[:count], weight = gram_schmidt.extend_weighted(
                self.vectors, vector[None], self.inner.weigh, self.rng
            )
            if count < self.length:
                row[count], self._rows[count], self._count = weight, vector, count + 1
        return coordinates[:, :old], coordinates[:, old:]

    def rotate(self, first: int, combinations: Array) -> None:
        """Replace the vectors from `first` on by these orthonormal combinations of them."""
        rotate(self._rows[first:], combinations)
        self.truncate(first + len(combinations))

    def combined(self, combinations: Array) -> Array:
        """These combinations of the first vectors, as a new array."""
        rows = self._rows[: combinations.shape[1]]
        combinations = combinations.astype(self.dtype, order="C")
        result = np.empty((len(combinations), self.length), self.dtype)

        def fill(columns: slice) -> None:
            np.matmul(combinations, rows[:, columns], out=result[:, columns])

        in_parts_if_large(fill, self.length, rows.size)
        return result


def rotate(rows: Array, combinations: Array) -> None:
    """Overwrite the first rows of `rows` with `combinations @ rows`, without a full copy."""
    new, old = combinations.shape
    combinations = combinations.astype(rows.dtype)
    step = max(256, _ROTATED_ENTRIES // max(old, 1))

    def in_place(part: slice) -> None:
        for first in range(part.start, part.stop, step):
            columns = rows[:, first : min(first + step, part.stop)]
            columns[:new] = combinations @ columns[:old]

    in_parts_if_large(in_place, rows.shape[1], old * rows.shape[1])
