"""Block Lanczos on the normal operator (Lanczos, 1950; Golub and Underwood, 1977).

    AᴴA P = P T + F Eᴴ

builds the same P as Golub-Kahan, with T = BᴴB. Nothing of the long side is stored, and a step may
read the data only once. The price is the squared condition number: values far below the largest
are lost, so results need verifying.
"""

import math

import numpy as np
import scipy.linalg

from einop._krylov.factorization import Factorization
from einop._support import threads
from einop._support.arrays import Array, are_safe_squares, epsilon, row_norms

_BANDED_SIZES = range(48, 400)  # where one thread on the band beats all on the full matrix


class NormalFactorization(Factorization):
    """`projected` is `[T, E]`, of which the lower triangle of T counts."""

    def expand(self) -> bool:
        old, new, recent = self.size, self.size + self.width, self.coupled_from
        image = self.operator.normal(self.right[old:new])
        # Only the first image shows whether the squares underflow: a later one may well be zero.
        if not (old and math.isfinite(abs(np.vdot(image, image)))) and not are_safe_squares(image):
            return False
        overlap = self._advance(image, recent)
        # The rest of the overlap is rounding error, and T is exactly Hermitian without it.
        self.projected[old:new, old:new] = overlap[:, old:].conj()
        self.projected[old:new, recent:old] = self.projected[recent:old, old:new].conj().T
        return True

    def tolerate(self, residual: float, value: float) -> None:
        super().tolerate(residual * value / (self.norm or 1), value)

    def power_step(self, vector: Array) -> Array:
        image = self.operator.normal(vector)
        return image / (float(abs(np.vdot(vector, image))) ** 0.5 or 1)

    def squared(self, block: Array, unit: float) -> Array:
        image = self.operator.normal(block)
        image *= 1 / unit**2
        return image

    def _decompose(self, square: Array, coupling: Array) -> tuple[Array, ...]:
        squares, vectors = _eigenpairs(square)
        values = np.sqrt(np.maximum(squares, 0))
        self.norm = max(self.norm, float(values[-1]))
        coupling = vectors.conj().T @ coupling / (self.norm**2 or 1)
        # Rounding error is not counted, since no further step would remove it.
        noise = epsilon(self.dtype)
        excess = np.maximum(row_norms(coupling) - noise, 0)
        residuals = excess * self.norm / np.maximum(values / (self.norm or 1), noise**0.5)
        return values, residuals, vectors.T, vectors.T, coupling


def _eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Of a Hermitian matrix, which is tridiagonal for a block of one until the first restart."""
    size = len(matrix)
    if size in _BANDED_SIZES and matrix.dtype.kind == "f" and not np.tril(matrix, -2).any():
        band = np.array([matrix.diagonal(), np.append(matrix.diagonal(-1), 0)])
        with threads.serial_blas():  # SciPy's threads would compete with NumPy's
            values, vectors, failed = scipy.linalg.lapack.dsbevd(band, lower=True)
        if not failed:
            return values, vectors
    return np.linalg.eigh(matrix)
