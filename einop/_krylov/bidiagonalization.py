"""The block Golub-Kahan factorization; with a block of one, the paper's Algorithm 1."""

import math

import numpy as np

from einop._krylov import basis
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.protocol import Operator, wrong_adjoint
from einop._support.arrays import Array, epsilon, row_norms, small_svd, unit_rows


class Bidiagonalization(Factorization):
    """`A P = Q B` and `Aᴴ Q = P Bᴴ + F Eᴴ`, where `projected` is `[B, E]` and `left` is Q."""

    def __init__(
        self, operator: Operator, rng: np.random.Generator, checks_adjoint: bool = True
    ) -> None:
        super().__init__(operator, operator.dtype, rng)
        self.left = np.empty((0, operator.shape[0]), self.dtype)
        self.checks_adjoint = checks_adjoint

    def reserve(self, capacity: int, width: int) -> None:
        super().reserve(capacity, width)
        self.left = basis.enlarged(self.left, self.size, capacity)

    def expand(self) -> None:
        old, new = self.size, self.size + self.width
        image = self.operator.forward(self.right[old:new])
        known = self.left[:old]
        local = self.drift.local("left", known, self.locked, self.coupled_from)
        overlap, weights, vectors, broke_down = basis.extend(
            known, image, self.rng, self.norm, local
        )
        self.broke_down |= broke_down
        self.left[old:new] = vectors
        self.projected[:old, old:new] = overlap.T
        self.projected[old:new, old:new] = weights.T
        measured = self._advance(self.operator.adjoint(vectors), old, self.norm)
        rows = self.projected[old:new, : new + self.width]
        self.norm = max(self.norm, float(np.abs(rows).max()))
        if self.checks_adjoint:
            self._check_adjoint(measured[:, self.locked :], rows[:, self.locked : new])

    def _check_adjoint(self, from_adjoint: Array, from_forward: Array) -> None:
        """Both products measure the same rows of B, so every step is a free dot test."""
        mismatch = float(np.abs(from_adjoint - from_forward).max())
        if mismatch > math.sqrt(epsilon(self.dtype)) * self.norm + np.finfo(self.dtype).tiny:
            raise wrong_adjoint(mismatch / max(self.norm, mismatch), self.dtype)

    def power_step(self, vector: Array) -> Array:
        return self.operator.adjoint(unit_rows(self.operator.forward(vector)))

    def _decompose(self, square: Array, coupling: Array) -> tuple[Array, Array, Array, Array]:
        left, values, right = small_svd(square)
        return values, row_norms(left.conj().T @ coupling), left.T, right.conj()

    def _rotate(self, first: int, left: Array, right: Array) -> None:
        super()._rotate(first, left, right)
        basis.rotate(self.left[first:], left)

    def left_vectors(self, ritz: Ritz) -> Array:
        return ritz.left.astype(self.dtype) @ self.left[: self.size]

    def release(self) -> None:
        super().release()
        self.left = self.left[:0].copy()

    def arrays(self) -> dict[str, Array]:
        return {**super().arrays(), "left": self.left[: self.size]}
