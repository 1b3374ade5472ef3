"""A diagonal matrix, held as its diagonal."""

from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Cost, Traits
from einop._support.arrays import Array, double, frobenius


class Diagonal(Backend):
    """`diag(weights)`, for flat weights of a working dtype."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights
        self.shape, self.dtype = (len(weights), len(weights)), weights.dtype

    @property
    def cost(self) -> Cost:
        return Cost(len(self.weights))

    @property
    def traits(self) -> Traits:
        return Traits(entries=True)

    @property
    def T(self) -> Backend:
        return self

    def _forward(self, block: Array) -> Array:
        return block * self.weights

    _backward = _forward

    def entries(self) -> Any:
        return scipy.sparse.diags(self.weights, format="csr")

    def to_matrix(self) -> Array:
        return np.diag(self.weights)

    def frobenius_norm(self) -> float:
        return frobenius(self.weights.astype(double(self.dtype))[None])
