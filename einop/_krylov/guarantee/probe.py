"""A short Lanczos run outside the basis, to show that no singular value was missed.

Let `M P = P T + F Eᴴ` with M = AᴴA, and let t be the square of the boundary. By Haynsworth's
inertia formula, M has more eigenvalues past t than T has exactly when the Schur complement

    S = (I - P Pᴴ) M (I - P Pᴴ) + F Eᴴ (t - T)⁻¹ E Fᴴ

has one. The basis has taken the end of the spectrum away, so S has a wide gap to t. Lanczos on S
from a random unit vector z gives polynomials with `p_j(S) z` orthonormal. While they are positive
at t, an eigenvector x past t has `|xᴴz|² <= 1 / Σ p_j(t)²`, which soon becomes improbable (van
Dorsselaer, Hochstenbach and van der Vorst, 2000). If one is not, S has a Ritz value past t.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from einop._krylov.basis import project_out
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.guarantee.start_record import Boundary
from einop._krylov.reorthogonalization import PartialReorthogonalization
from einop._support.arrays import Array, epsilon, times, unit_rows

_HARMLESS_OVERLAP = 1e-9


def nothing_was_missed(
    factorization: Factorization,
    ritz: Ritz,
    boundary: Boundary,
    chance: float,
    width: int,
    most_steps: int,
) -> bool:
    """True with at most this `chance` if something was; False also if the steps run out.

    It takes `width` independent runs side by side, whose chances combine by Fisher's method.
    """
    dtype, unit = factorization.dtype, factorization.norm
    known = factorization.right[: factorization.size]
    edge = (boundary.value / unit) ** 2
    schur_complement = _schur_complement(factorization, ritz, boundary)
    loss = PartialReorthogonalization(factorization.rng)
    loss.allow(max(_HARMLESS_OVERLAP, 100 * epsilon(dtype)), dtype)

    vectors = factorization.random_block(width)
    _orthogonalize(known, vectors)
    vectors = unit_rows(vectors)
    before = np.zeros_like(vectors)
    # P(|xᴴz|² <= d) <= (n d) ** power, for a uniform unit vector z in n dimensions.
    power, dimension = 1.0 if dtype.kind == "c" else 0.5, known.shape[1] - len(known)
    needed = width * math.log(dimension) + scipy.special.gammainccinv(width, chance) / power
    least_beta = max(epsilon(dtype) * edge / 16, float(np.finfo(dtype).tiny) ** 0.5)
    runs = [_Polynomials(boundary.sign, edge, least_beta) for _ in range(width)]
    beta: Any = 0.0
    for _ in range(most_steps):
        image = schur_complement(vectors)
        before *= beta
        image -= before
        alphas = np.vecdot(vectors, image).real[:, None]
        image -= np.multiply(vectors, alphas, out=before)
        lengths = np.sqrt(np.vecdot(image, image).real).tolist()
        if not loss.may_skip(known, image, min(lengths)):
            lengths = _orthogonalize(known, image).tolist()
        if not all(map(_Polynomials.advance, runs, alphas.ravel().tolist(), lengths)):
            return False
        if sum(math.log(run.total) for run in runs) >= needed:
            return True
        beta = np.array([[run.beta] for run in runs], alphas.dtype)
        image /= beta
        before, vectors = vectors, image
    return False


@dataclass
class _Polynomials:
    """The Lanczos polynomials of one run at t, signed to be positive past either end."""

    sign: int
    edge: float
    least_beta: float
    """A remainder below rounding error is evidence of no more than that."""
    beta: float = 0.0
    previous: float = 0.0
    latest: float = 1.0
    total: float = 1.0

    def advance(self, alpha: float, beta: float) -> bool:
        """Take one step of the recurrence; False if a Ritz value has crossed t."""
        following = self.sign * (self.edge - alpha) * self.latest - self.beta * self.previous
        if not (following > 0 and math.isfinite(beta)):
            return False
        self.beta = max(beta, self.least_beta)
        self.previous, self.latest = self.latest, min(following / self.beta, 1e100)
        self.total += self.latest**2
        return True


def _schur_complement(
    factorization: Factorization, ritz: Ritz, boundary: Boundary
) -> Callable[[Array], Array]:
    """S over the square of the norm, with the overlap that only rounding leaves still in it."""
    size, width, unit = factorization.size, factorization.width, factorization.norm
    # Triplets at or past the boundary have converged, and are deflated as they are.
    inner = ritz.take(boundary.beyond(ritz.values) < -boundary.margin / 2)
    distances = (boundary.value / unit) ** 2 - (inner.values[:, None] / unit) ** 2
    correction = (inner.coupling / distances).T @ inner.coupling.conj()
    first = factorization.coupled_from
    near, residual = factorization.right[first : size + width], factorization.right[size:][:width]
    locked = factorization.right[: min(factorization.locked, first)]
    correction = correction.astype(factorization.dtype)

    def product(block: Array) -> Array:
        image = factorization.squared(block, unit)
        if len(locked):
            project_out(locked, image)
        # One sweep takes the last rows of P out, and puts the correction in.
        weights = times(image.conj(), near.T).conj()
        weights[:, size - first :] = -times(block.conj(), residual.T).conj() @ correction
        image -= times(weights, near)
        return image

    return product


def _orthogonalize(basis: Array, block: Array) -> Array:
    """Project `basis` out of `block`, again if most of a row went with it; return their lengths."""
    for _ in range(3):
        share = project_out(basis, block)
        squares = np.vecdot(block, block).real
        if (np.vecdot(share, share).real <= squares).all():
            break
    return np.sqrt(squares)
