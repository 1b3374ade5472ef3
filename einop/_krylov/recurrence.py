"""The three-term Lanczos recurrence, with no stored basis (Paige, 1972).

    beta[j] q[j+1] = M q[j] - alpha[j] q[j] - beta[j-1] q[j-1].

Its memory does not grow with the steps. The vectors lose their orthogonality, but the
coefficients stay those of exact Lanczos on a matrix whose eigenvalues lie in tiny intervals around
those of M (Greenbaum, 1989). So they still bound M's spectrum, and give quadrature rules for it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from einop._krylov.gram_schmidt import project_out
from einop._krylov.protocol import Product
from einop._krylov.reorthogonalization import PartialReorthogonalization
from einop._support.arrays import Array, epsilon, unit_rows

_HARMLESS_OVERLAP = 1e-9


class LanczosStep(NamedTuple):
    """For each run, alpha[j], beta[j] and q[j]. Later steps overwrite the vectors."""

    alphas: list[float]
    betas: list[float]
    vectors: Array


def lanczos_steps(
    product: Product, start: Array, excluded: Array, rng: np.random.Generator, least_beta: float = 0
) -> Iterator[LanczosStep]:
    """The steps, without end, of an independent run from each row of `start`.

    The runs stay orthogonal to the rows of `excluded`, which may be none, and along which
    `product` must give only rounding error. A run that breaks down goes on with `least_beta`.
    """
    least_beta = max(least_beta, float(np.finfo(start.dtype).tiny) ** 0.5)
    drift = PartialReorthogonalization(rng)
    drift.allow(max(_HARMLESS_OVERLAP, 100 * epsilon(start.dtype)), start.dtype)
    vectors = start.copy()
    _orthogonalize(excluded, vectors)
    vectors = unit_rows(vectors)
    before = np.zeros_like(vectors)
    betas: Any = 0.0
    while True:
        image = product(vectors)
        before *= betas
        image -= before
        alphas = np.vecdot(vectors, image).real[:, None]
        image -= np.multiply(vectors, alphas, out=before)
        lengths = np.sqrt(np.vecdot(image, image).real)
        if len(excluded) and not drift.may_skip(excluded, image, lengths.min()):
            lengths = _orthogonalize(excluded, image)
        betas = np.maximum(lengths, least_beta)[:, None]
        yield LanczosStep(alphas.ravel().tolist(), betas.ravel().tolist(), vectors)
        image *= 1 / betas
        before, vectors = vectors, image


def _orthogonalize(rows: Array, block: Array) -> Array:
    """Project `rows` out of `block`, again if most of a vector went with it; return the lengths."""
    for _ in range(3):
        share = project_out(rows, block)
        squares = np.vecdot(block, block).real
        if (np.vecdot(share, share).real <= squares).all():
            break
    return np.sqrt(squares)
