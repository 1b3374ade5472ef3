"""The inner product `<x, y> = yᴴ W x`, for a positive definite W.

In it, `W⁻¹ A` and `(A - shift W)⁻¹ W` are Hermitian, so Lanczos solves `A v = λ W v` with no factor
of W (Ericsson and Ruhe, 1980).
"""

from dataclasses import dataclass

import numpy as np

from einop._krylov.protocol import Product, unweighted
from einop._support.arrays import Array, random_block


class IndefiniteMass(ValueError):
    """A mass is not positive definite, and so gives no inner product."""


@dataclass(frozen=True)
class InnerProduct:
    weigh: Product = unweighted
    """W times each row. The result may be the argument itself."""
    scales: Array | None = None
    """A diagonal S with `S W S >= I`, so that random vectors slight no direction."""
    excess: float = 1.0
    """The mean eigenvalue of `S W S`: by how much they may favour some."""
    is_graded: bool = False
    """Whether some entries of W's diagonal are far lighter than others."""

    def random_block(
        self, rng: np.random.Generator, count: int, length: int, dtype: np.dtype
    ) -> Array:
        """Gaussian rows, whose overlap with any unit vector has a variance of at least one."""
        block = random_block(rng, count, length, dtype)
        return block if self.scales is None else block * self.scales


EUCLIDEAN = InnerProduct()
