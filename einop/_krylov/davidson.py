"""Generalized Davidson for the lowest eigenpairs of `A v = θ W v`.

Each step adds a preconditioned residual to the basis. A restart keeps, beside the lowest Ritz
vectors, those of the step before, and so converges almost as if there had been none: that is GD+k
(Stathopoulos, 2007). The Ritz values are those of A, so no preconditioner can make them wrong.
"""

import math
from typing import NamedTuple

import numpy as np

from einop._krylov.basis import rotate
from einop._krylov.inner_product import EUCLIDEAN, InnerProduct
from einop._krylov.protocol import Product
from einop._support.arrays import (
    Array,
    overlaps,
    random_block,
    row_norms,
    squared_norm,
    times,
    unit_rows,
)

_MOST_PASSES = 4  # a vector that goes on losing most of itself lies within the basis


class Residuals(NamedTuple):
    rows: Array
    """`A v - θ W v` for each Ritz vector v, which has length one in W."""
    lengths: Array
    """The plain lengths of those v."""


class Davidson:
    """A basis that is orthonormal in W, its images, and its Ritz `values` in rising order."""

    def __init__(
        self,
        product: Product,
        inner: InnerProduct,
        shape: tuple[int, int],
        dtype: np.dtype,
        rng: np.random.Generator,
    ) -> None:
        """`shape` is that of the full basis."""
        self.product, self.inner, self.rng = product, inner, rng
        self._arrays = [np.empty(shape, dtype) for _ in range(2 if inner is EUCLIDEAN else 3)]
        self.projected, self.values = np.zeros((0, 0), dtype), np.zeros(0)
        self.turn = self._earlier_turn = self.projected
        """Its rows combine the basis into the Ritz vectors."""

    def __len__(self) -> int:
        return len(self.projected)

    @property
    def images(self) -> Array:
        return self._arrays[0][: len(self)]

    @property
    def vectors(self) -> Array:
        return self._arrays[1][: len(self)]

    @property
    def weighed(self) -> Array:
        return self._arrays[-1][: len(self)]

    def extend(self, block: Array) -> None:
        """Add what is new in each row."""
        old, (images, vectors) = len(self), self._arrays[:2]
        new = slice(old, old + len(block))
        for index, row in enumerate(unit_rows(block), old):
            vectors[index], self._arrays[-1][index] = self._orthonormal(row[None], index)
        images[new] = self.product(vectors[new])
        projected = np.pad(self.projected, (0, len(block)))
        projected[:, new] = overlaps(images[new], vectors[: new.stop]).T
        projected[new] = projected[:, new].conj().T
        self.projected, self._earlier_turn = projected, np.pad(self.turn, [(0, 0), (0, len(block))])
        self.values, turn = np.linalg.eigh(projected)
        self.turn = turn.T

    def _orthonormal(self, vector: Array, count: int) -> tuple[Array, Array]:
        """That and W times it, against the first so many of the basis."""
        vectors, weighed = self._arrays[1][:count], self._arrays[-1][:count]
        while True:
            share = overlaps(vector, weighed)
            for _ in range(_MOST_PASSES):
                vector -= times(share, vectors)
                image = self.inner.weigh(vector)
                if not (square := float(np.vdot(vector, image).real)) > 1e-280:
                    break
                if squared_norm(share) <= square:
                    return vector / math.sqrt(square), image / math.sqrt(square)
                # What is left to take out is tiny, so its image needs no product.
                share = overlaps(vector, weighed)
                if (removed := squared_norm(share)) <= square / 100:
                    length, rest = math.sqrt(square - removed), vector - times(share, vectors)
                    image = rest if image is vector else image - times(share, weighed)
                    return rest / length, image / length
            vector = unit_rows(random_block(self.rng, 1, vector.shape[1], vector.dtype))

    def residuals(self, chosen: Array) -> Residuals:
        turn = self.turn[chosen]
        rows = times(turn, self.images)
        rows -= times(self.values[chosen, None] * turn, self.weighed)
        is_plain = self.inner is EUCLIDEAN
        return Residuals(rows, np.ones(len(turn)) if is_plain else row_norms(turn @ self.vectors))

    def ritz_vectors(self, count: int) -> Array:
        return self.turn[:count] @ self.vectors

    def renew(self, vectors: Array) -> None:
        """Begin again from these, rid of the rounding errors in the old products."""
        self.turn = self.projected = self.projected[:0, :0]
        self.extend(vectors)

    def restart(self, keep: int, earlier: Array) -> None:
        """Keep the lowest Ritz vectors, and those with the indices `earlier` of the step before."""
        earlier = earlier[earlier < len(self._earlier_turn)]
        kept = np.linalg.qr(np.concatenate([self.turn[:keep], self._earlier_turn[earlier]]).T).Q
        self.values, turn = np.linalg.eigh(kept.conj().T @ self.projected @ kept)
        for array in self._arrays:
            rotate(array, (kept @ turn).T)
        self.projected = np.diag(self.values).astype(kept.dtype)
        self.turn = self._earlier_turn = np.eye(len(self), dtype=kept.dtype)
