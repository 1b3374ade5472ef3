"""The same Krylov space, built from products with AᴴA.

Nothing of the long side is stored, and a step may read the data only once. The price is the
squared condition number: values far below the largest are lost, so results need verifying.
"""

import numpy as np

from einop._krylov.factorization import Factorization
from einop._support.arrays import Array, epsilon, row_norms


class NormalFactorization(Factorization):
    """`AᴴA P = P T + F Eᴴ`, where `projected` is `[T, E]` and T stands for BᴴB."""

    def expand(self) -> None:
        old, new = self.size, self.size + self.width
        image = self.operator.normal(self.right[old:new])
        rows = self._advance(image, self.coupled_from, self.norm**2)
        self.projected[old:new, :new] = rows
        self.norm = max(self.norm, float(np.abs(rows).max()) ** 0.5)

    def tolerate(self, residual: float, value: float) -> None:
        super().tolerate(residual * value / (self.norm or 1), value)

    def power_step(self, vector: Array) -> Array:
        image = self.operator.normal(vector)
        return image / (float(abs(np.vdot(vector, image))) ** 0.5 or 1)

    def _decompose(self, square: Array, coupling: Array) -> tuple[Array, Array, Array, Array]:
        squares, vectors = np.linalg.eigh(square)
        values = np.sqrt(np.maximum(squares, 0))
        # Rounding error is not counted, since no further step would remove it.
        noise = epsilon(self.dtype) * max(self.norm, values[-1]) ** 2
        excess = np.maximum(row_norms(vectors.conj().T @ coupling) - noise, 0)
        return values, excess / np.maximum(values, noise**0.5 or 1), vectors.T, vectors.T
