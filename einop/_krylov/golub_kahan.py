"""Block Golub-Kahan bidiagonalization (Golub and Kahan, 1965; Golub, Luk and Overton, 1981).

    A P = Q B  and  Aᴴ Q = P Bᴴ + F Eᴴ,

with P, F and Q orthonormal. With a block of one it is the paper's Algorithm 1.
"""

import numpy as np
from numpy.typing import DTypeLike

from einop._krylov import basis
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.protocol import Operator
from einop._krylov.reorthogonalization import PartialReorthogonalization
from einop._support.arrays import Array, row_norms, small_svd, unit_rows


class Bidiagonalization(Factorization):
    """`projected` is `[B, E]`, and `left` is Q."""

    operator: Operator

    def __init__(
        self, operator: Operator, rng: np.random.Generator, dtype: DTypeLike | None = None
    ) -> None:
        super().__init__(operator, operator.dtype if dtype is None else dtype, rng)
        self.left = np.empty((0, operator.shape[0]), self.dtype)
        self.sides.append(PartialReorthogonalization(rng))

    def reserve(self, capacity: int, width: int) -> None:
        super().reserve(capacity, width)
        self.left = basis.enlarged(self.left, self.size, capacity)

    def expand(self) -> bool:
        old, new = self.size, self.size + self.width
        image = self.operator.forward(self.right[old:new])
        local = self.sides[1].local_rows(self.locked, self.coupled_from)
        overlap, weights, vectors = basis.extend(self.left[:old], image, self.rng, local)
        self.left[old:new] = vectors
        self.projected[:old, old:new] = overlap.T
        self.projected[old:new, old:new] = weights.T
        self._advance(self.operator.adjoint(vectors), old)
        return True

    def power_step(self, vector: Array) -> Array:
        return self.operator.adjoint(unit_rows(self.operator.forward(vector)))

    def squared(self, block: Array, unit: float) -> Array:
        return self.operator.adjoint(self.operator.forward(block) / unit) / unit

    def _decompose(self, square: Array, coupling: Array) -> tuple[Array, ...]:
        left, values, right = small_svd(square)
        self.norm = max(self.norm, float(values[0]))
        coupling, unit = left.conj().T @ coupling, self.norm or 1
        squared = (values / unit)[:, None] * (coupling / unit)
        return values, row_norms(coupling), left.T, right.conj(), squared

    def _rotate(self, first: int, left: Array, right: Array) -> None:
        super()._rotate(first, left, right)
        basis.rotate(self.left[first:], left)

    def left_vectors(self, ritz: Ritz) -> Array:
        return basis.combined(self.left[: self.size], ritz.left)

    def release(self) -> None:
        super().release()
        self.left = self.left[:0].copy()

    def arrays(self) -> dict[str, Array]:
        return {**super().arrays(), "left": self.left[: self.size]}
