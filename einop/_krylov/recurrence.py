"""The recurrences of Lanczos and of Golub-Kahan, with no stored basis (Paige, 1972).

    beta[j] q[j+1] = M q[j] - alpha[j] q[j] - beta[j-1] q[j-1].

Their memory does not grow with the steps. The vectors lose their orthogonality, but the
coefficients stay those of exact Lanczos on a matrix whose eigenvalues lie in tiny intervals around
those of M (Greenbaum, 1989). So they still bound M's spectrum, and give quadrature rules for it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from einop._krylov.gram_schmidt import project_out
from einop._krylov.protocol import Operator, Product, unweighted
from einop._krylov.reorthogonalization import PartialReorthogonalization
from einop._support.arrays import Array, epsilon, frobenius, squared_norm, unit_rows

_HARMLESS_OVERLAP = 1e-9


class LanczosStep(NamedTuple):
    """For each run, alpha[j], beta[j] and q[j]. Later steps overwrite the vectors."""

    alphas: list[float]
    betas: list[float]
    vectors: Array


def lanczos_steps(
    product: Product,
    start: Array,
    excluded: Array,
    rng: np.random.Generator,
    least_beta: float = 0,
    weigh: Product = unweighted,
) -> Iterator[LanczosStep]:
    """The steps, without end, of an independent run from each row of `start`.

    The runs stay orthogonal to the rows of `excluded`, which may be none, and along which
    `product` must give only rounding error. A run that breaks down goes on with `least_beta`.
    """
    least_beta = max(least_beta, float(np.finfo(start.dtype).tiny) ** 0.5)
    drift = PartialReorthogonalization(rng)
    drift.allow(max(_HARMLESS_OVERLAP, 100 * epsilon(start.dtype)), start.dtype)
    vectors = unit_rows(start)
    vectors /= np.maximum(_orthogonalize(excluded, vectors, weigh), least_beta)[:, None]
    before = np.zeros_like(vectors)
    betas: Any = 0.0
    while True:
        image = product(vectors)
        before *= betas
        image -= before
        alphas = np.vecdot(weigh(vectors), image).real[:, None]
        image -= np.multiply(vectors, alphas, out=before)
        weighed = weigh(image)
        lengths = np.sqrt(np.vecdot(weighed, image).real)
        if len(excluded) and not drift.may_skip(excluded, weighed, lengths.min()):
            lengths = _orthogonalize(excluded, image, weigh)
        betas = np.maximum(lengths, least_beta)[:, None]
        yield LanczosStep(alphas.ravel().tolist(), betas.ravel().tolist(), vectors)
        image *= 1 / betas
        before, vectors = vectors, image


def _orthogonalize(rows: Array, block: Array, weigh: Product) -> Array:
    """Project `rows` out of `block`, again if most of a vector went with it; return the lengths."""
    for _ in range(3):
        share = project_out(rows, block, weigh)
        squares = np.vecdot(weigh(block), block).real
        if (np.vecdot(share, share).real <= squares).all():
            break
    return np.sqrt(squares)


@dataclass
class Polynomials:
    """The Lanczos polynomials of one run at a point, signed to be positive past either end."""

    sign: int
    edge: float
    beta: float = 0.0
    previous: float = 0.0
    latest: float = 1.0
    total: float = 1.0
    """The sum of their squares."""

    def advance(self, alpha: float, beta: float) -> bool:
        """Take one step of the recurrence; False if a Ritz value has crossed the point."""
        following = self.sign * (self.edge - alpha) * self.latest - self.beta * self.previous
        if not (following > 0 and math.isfinite(beta)):
            return False
        self.beta, self.previous, self.latest = beta, self.latest, min(following / beta, 1e100)
        self.total += self.latest**2
        return True


class GolubKahanRecurrence:
    """An independent run from each row of `start`, which is the first u. Each step solves

        beta u' = A v - alpha u,  alpha' v' = Aᴴ u' - beta v

    for unit vectors, and overwrites `left` and `right` with them. A run that breaks down gets
    zeros.
    """

    def __init__(self, operator: Operator, start: Array) -> None:
        self.operator, self.left = operator, start.copy()
        self.betas = [normalize(row) for row in self.left]
        self.right = operator.adjoint(self.left)
        self.alphas = [normalize(row) for row in self.right]

    def step(self) -> None:
        self.betas = _advance(self.left, self.alphas, self.operator.forward(self.right))
        self.alphas = _advance(self.right, self.betas, self.operator.adjoint(self.left))

    def keep(self, chosen: list[bool]) -> None:
        """End the other runs."""
        if not all(chosen):
            self.left, self.right = self.left[chosen], self.right[chosen]
            self.alphas = list(itertools.compress(self.alphas, chosen))


def _advance(vectors: Array, weights: list[float], images: Array) -> list[float]:
    lengths = []
    for vector, weight, image in zip(vectors, weights, images, strict=True):
        vector *= -weight
        vector += image
        lengths.append(normalize(vector))
    return lengths


def normalize(vector: Array) -> float:
    square = squared_norm(vector[None])
    if 1e-25 < square < 1e25:  # far from the limits of either precision
        vector *= 1 / math.sqrt(square)
        return math.sqrt(square)
    length = frobenius(vector[None])
    vector[:] = unit_rows(vector[None])[0]
    return length
