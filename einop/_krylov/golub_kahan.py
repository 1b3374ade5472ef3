"""Block Golub-Kahan bidiagonalization (Golub and Kahan, 1965; Golub, Luk and Overton, 1981).

    A P = Q B  and  Aᴴ Q = P Bᴴ + F Eᴴ,

with P, F and Q orthonormal. With a block of one it is the paper's Algorithm 1.
"""

from typing import Any

import numpy as np

from einop._krylov.basis import Basis
from einop._krylov.factorization import Factorization
from einop._krylov.protocol import Operator
from einop._support.arrays import Array, row_norms, small_svd, unit_rows


class GolubKahan(Factorization):
    """`projected` is `[B, E]`, and `left` is Q."""

    def __init__(self, operator: Operator, rng: np.random.Generator) -> None:
        super().__init__(operator.shape[1], operator.dtype, rng)
        self.operator = operator
        self.left = self.bases["left"] = Basis(operator.shape[0], operator.dtype, rng)
        self.left.drift.following, self.right.drift.following = self.right.drift, self.left.drift

    def expand(self) -> None:
        old, new = self.size, self.size + self.width
        image = self.operator.forward(self.right.vectors[old:])
        # The overlap of the image with Q is E, which the last step found. Measuring it again
        # would bring the errors of the products into B, and residuals would stall at their size.
        _, weights = self.left.extend(image, self.locked, self.coupled_from)
        self.projected[old:new, old:new] = weights.T
        # Locked triplets have `A v = s u` to rounding, so this image does not overlap them.
        self._advance(self.operator.adjoint(self.left.vectors[old:]), 0, old)

    def hermitian_product(self, block: Array) -> Array:
        image = self.operator.forward(block)
        if not self.norm:  # the square of the norm may be out of range
            return self.operator.adjoint(unit_rows(image))
        return self.operator.adjoint(image / self.norm) / self.norm

    @staticmethod
    def eigenvalues(values: Any, norm: float) -> Any:
        return (np.maximum(values, 0) / norm) ** 2

    def _decompose(self, square: Array, coupling: Array) -> tuple[Array, ...]:
        left, values, right = small_svd(square)
        self.norm = max(self.norm, float(values[0]))
        coupling, unit = left.conj().T @ coupling, self.norm or 1
        squared = (values / unit)[:, None] * (coupling / unit)
        return values, row_norms(coupling), left.T, right.conj(), squared
