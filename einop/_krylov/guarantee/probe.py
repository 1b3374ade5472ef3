"""A short Lanczos run outside the basis, to show that no value was missed.

Let `M P = P T + F Eᴴ`, and let t be the boundary as an eigenvalue of M. By Haynsworth's inertia
formula, M has more eigenvalues past t than T has exactly when the Schur complement

    S = (I - P Pᴴ) M (I - P Pᴴ) + F Eᴴ (t - T)⁻¹ E Fᴴ

has one. The basis has taken the end of the spectrum away, so S has a wide gap to t. Lanczos on S
from a random unit vector z gives polynomials with `p_j(S) z` orthonormal. While they are positive
at t, an eigenvector x past t has `|xᴴz|² <= 1 / Σ p_j(t)²`, which soon becomes improbable (van
Dorsselaer, Hochstenbach and van der Vorst, 2000). If one is not, S has a Ritz value past t, and
`Σ p_j(t) p_j(S) z` leans towards its vector.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.gram_schmidt import project_out
from einop._krylov.protocol import Product
from einop._krylov.recurrence import Polynomials, lanczos_steps
from einop._krylov.target import Boundary
from einop._support.arrays import Array, epsilon, overlaps, times


class Finding(NamedTuple):
    is_clear: bool
    """Nothing was missed, but for the chance. False also if the steps ran out."""
    lead: Array | None = None
    """A row with a large share of a vector that was missed, if a single run saw one."""


def probe(
    factorization: Factorization,
    ritz: Ritz,
    boundary: Boundary,
    chance: float,
    width: int,
    most_steps: int,
) -> Finding:
    """Search past the boundary with `width` independent runs side by side."""
    edge = float(factorization.eigenvalues(boundary.value, factorization.norm))
    steps = lanczos_steps(
        _schur_complement(factorization, ritz, boundary),
        factorization.random_block(width),
        factorization.right.vectors[: factorization.size],
        factorization.rng,
        # A remainder below rounding error is evidence of no more than that.
        least_beta=epsilon(factorization.dtype) * abs(edge) / 16,
        weigh=factorization.inner.weigh,
    )
    # P(|xᴴz|² <= d) <= (n d) ** power, for a uniform unit vector z in n dimensions.
    power = 1.0 if factorization.dtype.kind == "c" else 0.5
    dimension = (factorization.dimension - factorization.size) * factorization.inner.excess
    runs = [Polynomials(boundary.sign, edge) for _ in range(width)]
    lead = np.zeros((1, factorization.dimension), factorization.dtype) if width == 1 else None
    for j, (alphas, betas, vectors) in enumerate(itertools.islice(steps, most_steps)):
        if lead is not None:
            lead += boundary.sign**j * runs[0].latest * vectors
        if not all(map(Polynomials.advance, runs, alphas, betas)):
            return Finding(False, lead)
        evidence = power * sum(math.log(run.total / dimension) for run in runs)
        if evidence > 0 and _joint_chance(evidence, width) <= chance:
            return Finding(True)
    return Finding(False)


def _joint_chance(evidence: float, runs: int) -> float:
    """Fisher's method: how likely so many uniform numbers are to multiply to `exp(-evidence)`."""
    terms = (j * math.log(evidence) - math.lgamma(j + 1) - evidence for j in range(runs))
    return sum(map(math.exp, terms))


def _schur_complement(factorization: Factorization, ritz: Ritz, boundary: Boundary) -> Product:
    """`S / ‖M‖`, but for the overlap with P that only rounding leaves."""
    eigenvalues, norm = factorization.eigenvalues, factorization.norm
    # Values at or past the boundary have converged, and are deflated as they are.
    inner = ritz.take(boundary.beyond(ritz.values) < -boundary.margin / 2)
    distances = eigenvalues(boundary.value, norm) - eigenvalues(inner.values[:, None], norm)
    correction = (inner.coupling / distances).T @ inner.coupling.conj()
    correction = correction.astype(factorization.dtype)
    vectors, first = factorization.right.vectors, factorization.coupled_from
    locked, coupled = vectors[: min(factorization.locked, first)], vectors[first:]
    weigh = factorization.inner.weigh
    weighed_f = weigh(vectors[factorization.size :])

    def product(block: Array) -> Array:
        image = factorization.hermitian_product(block)
        if len(locked):
            project_out(locked, image, weigh)
        # One sweep takes the last vectors of P out, and puts the correction in along F.
        weights = overlaps(weigh(image), coupled)
        along_f = overlaps(block, weighed_f)
        weights[:, factorization.size - first :] = -along_f @ correction
        image -= times(weights, coupled)
        return image

    return product
