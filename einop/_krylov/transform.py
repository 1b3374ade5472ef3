"""Spectral transforms: iterating on another operator than A, which has A's vectors.

The iteration sees only that operator and its values θ. A transform gives its products, and maps
values, residuals and boundaries between it and A.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._krylov.protocol import Product, unweighted
from einop._support.arrays import Array, are_safe_squares, epsilon

RELIABLE_SPREAD = 1e3
"""Squaring or inverting leaves full accuracy to values within this factor of the first."""
_LEAST_THETA = 1e-100


class Transform:
    """The identity, for an iteration on A itself."""

    def values(self, thetas: Any) -> Any:
        """The values of A that go with these θ."""
        return thetas

    def thetas(self, values: Any) -> Any:
        """The θ that go with these values of A."""
        return values

    def gains(self, thetas: Array, theta_norm: float) -> Array:
        """At each θ, the iteration's residual over the residual that this leaves in A."""
        return np.ones(len(thetas))

    def norm(self, theta_norm: float) -> float:
        """A lower bound on ‖A‖₂, given the largest θ so far."""
        return float(self.values(theta_norm))


class Absolute(Transform):
    """s = |θ|, from Lanczos on a Hermitian A itself."""

    def values(self, thetas: Any) -> Any:
        return abs(thetas)


class OutOfRange(ArithmeticError):
    """The values of a transformed operator do not fit its dtype."""


class Square(Transform):
    """θ = s², from Lanczos on AᴴA.

    That builds the same basis as Golub-Kahan, but stores nothing of the long side, and may read
    the data only once a step. The price is the squared condition number.
    """

    def __init__(self, normal: Product, dtype: np.dtype) -> None:
        self.normal, self.dtype = normal, dtype
        self._is_in_range = False

    def product(self, block: Array) -> Array:
        image = self.normal(block)
        # Only the first image shows whether the squares underflow: a later one may well be zero.
        if not (self._is_in_range or are_safe_squares(image)):
            raise OutOfRange("the squares of the values overflow or underflow")
        self._is_in_range = True
        return image

    def values(self, thetas: Any) -> Any:
        return np.sqrt(np.maximum(thetas, 0))

    def thetas(self, values: Any) -> Any:
        return values * abs(values)

    def gains(self, thetas: Array, theta_norm: float) -> Array:
        # With u = A v / s, the residual of AᴴA is s times that of the triplet.
        return np.sqrt(np.maximum(thetas, epsilon(self.dtype) * theta_norm))


@dataclass(frozen=True)
class Inverse(Transform):
    """θ = scale / (λ - shift); or with no shift, `(scale / s) ** power` for singular values.

    A θ with the relative residual r leaves a residual of `r |λ - shift|` in A, after one more solve
    (Ericsson and Ruhe, 1980).
    """

    scale: float
    power: int
    norm_of_a: float
    shift: float | None = None

    def values(self, thetas: Any) -> Any:
        distances = self._distances(thetas)
        return distances if self.shift is None else self.shift + np.copysign(distances, thetas)

    def _distances(self, thetas: Any) -> Any:
        return self.scale / np.maximum(abs(thetas), _LEAST_THETA) ** (1 / self.power)

    def gains(self, thetas: Array, theta_norm: float) -> Array:
        return np.maximum(abs(thetas), _LEAST_THETA) / self._distances(thetas)

    def norm(self, theta_norm: float) -> float:
        return self.norm_of_a


def deflated(product: Product, taken: Array, given: Array, weigh: Product = unweighted) -> Product:
    """`product` with known vectors projected out: the rows `taken` before it, and `given` after.

    If those are singular vectors or eigenvectors, what remains has the other values, and zeros in
    place of theirs (Golub and Van Loan, Matrix Computations, chapter 8).
    """
    return lambda block: _outside(given, product(_outside(taken, block, weigh)), weigh)


def _outside(vectors: Array, block: Array, weigh: Product) -> Array:
    for _ in range(2 if len(vectors) else 0):  # what is removed may dwarf what remains
        block = block - (weigh(block) @ vectors.conj().T) @ vectors
    return block
