"""Block Lanczos on a Hermitian operator M (Lanczos, 1950; Golub and Underwood, 1977).

    M P = P T + F Eᴴ,

with P and F orthonormal. T is block tridiagonal until the first restart.
"""

from typing import Any

import numpy as np
import scipy.linalg

from einop._krylov.factorization import Factorization
from einop._krylov.inner_product import EUCLIDEAN, InnerProduct
from einop._krylov.protocol import Product
from einop._support import threads
from einop._support.arrays import Array, epsilon, row_norms

_BANDED_SIZES = range(16, 400)  # where one thread on the band beats all on the full matrix


class Lanczos(Factorization):
    """`projected` is `[T, E]`, of which the lower triangle of T counts.

    Between steps, `product` may be replaced by another way to apply the same M.
    """

    def __init__(
        self,
        product: Product,
        dimension: int,
        dtype: np.dtype,
        rng: np.random.Generator,
        inner: InnerProduct = EUCLIDEAN,
    ) -> None:
        super().__init__(dimension, dtype, rng, inner)
        self.product = product
        self._overlaps: list[Array] = []  # of each vector's image with P, until the first restart

    def expand(self) -> None:
        old, new, recent = self.size, self.size + self.width, self.coupled_from
        overlap = self._advance(self.product(self.right.vectors[old:]), self.locked, recent)
        if len(self._overlaps) == old:
            self._overlaps += [overlap[0]] if new - old == 1 else list(overlap)
        # The rest of the overlap is rounding error, and T is exactly Hermitian without it.
        projected = self.projected
        if new - recent == 2 and old - recent == 1:  # as in most steps: slices take far longer
            projected[old, old], projected[old, recent] = (
                overlap[0, old].real,
                projected[recent, old].conjugate(),
            )
        else:
            projected[old:new, old:new] = overlap[:, old:].conj()
            projected[old:new, recent:old] = projected[recent:old, old:new].conj().T

    def images(self, combinations: Array) -> Array:
        """M times these combinations of P, with no product; for a first sequence, unrestarted.

        They are right to rounding, since they count the overlaps that T leaves out.
        """
        size = self.size
        of_each = self.projected[:size, : size + self.width].conj().copy()
        for row, overlap in zip(of_each, self._overlaps, strict=False):
            row[: len(overlap)] = overlap
        return self.right.combined(combinations @ of_each)

    def hermitian_product(self, block: Array) -> Array:
        image = self.product(block)
        image *= 1 / (self.norm or 1)
        return image

    @staticmethod
    def eigenvalues(values: Any, norm: float) -> Any:
        return values / norm

    def _decompose(self, square: Array, coupling: Array) -> tuple[Array, ...]:
        values, vectors = _eigenpairs(square)
        self.norm = max(self.norm, float(values[-1]), -float(values[0]))
        coupling = vectors.conj().T @ coupling / (self.norm or 1)
        # Rounding error is not counted, since no further step would remove it.
        residuals = np.maximum(row_norms(coupling) - epsilon(self.dtype), 0) * self.norm
        return values, residuals, vectors.T, vectors.T, coupling


def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Of a Hermitian matrix, which is tridiagonal for a block of one until the first restart."""
    size = len(matrix)
    if size in _BANDED_SIZES and matrix.dtype.kind == "f" and not np.tril(matrix, -2).any():
        band = np.zeros((2, size))
        band[0], band[1, :-1] = matrix.diagonal(), matrix.diagonal(-1)
        with threads.serial_blas():  # SciPy's threads would compete with NumPy's
            values, vectors, failed = scipy.linalg.lapack.dsbevd(band, lower=True)
        if not failed:
            return values, vectors
    return np.linalg.eigh(matrix)
