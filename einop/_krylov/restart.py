"""Thick restarts (Wu and Simon, 2000; Baglama and Reichel, 2005).

A full basis is cut back to its best vectors. Those and the residual block F satisfy the same
relation `M P = P T + F Eᴴ` as before, so the recurrence goes on from F.
"""

import numpy as np

from einop._krylov.factorization import Factorization, Ritz
from einop._support.arrays import epsilon, small_svd


def ritz_restart(factorization: Factorization, ritz: Ritz, keep: int) -> None:
    """Keep the `keep` most extreme active Ritz triplets and F: the paper's Algorithm 3."""
    kept = ritz.take(np.flatnonzero(~ritz.is_locked)[:keep])
    left, right = kept.left[:, factorization.locked :], kept.right[:, factorization.locked :]
    width = factorization.width
    with_residual = np.zeros((len(right) + width, right.shape[1] + width), right.dtype)
    with_residual[:-width, :-width], with_residual[-width:, -width:] = right, np.eye(width)
    factorization.shrink(left, with_residual)


def harmonic_restart(factorization: Factorization, ritz: Ritz, keep: int) -> None:
    """Keep the harmonic Ritz vectors of the `keep` smallest values.

    On the left these are singular vectors of `[B, E]`, and on the right B⁻¹ times them. That
    span is found as the complement of what is dropped, so B is never inverted.
    """
    smallest = ritz.values[~ritz.is_locked].min()
    if smallest <= epsilon(factorization.dtype) ** 0.5 * factorization.norm:
        ritz_restart(factorization, ritz, keep)  # harmonic values cannot see a zero
        return
    extended, width = factorization.active_projection / factorization.norm, factorization.width
    left, _, right = small_svd(extended)
    dropped = len(extended) - keep

    square = extended[:, : len(extended)]
    kept = np.linalg.qr(square.conj().T @ left[:, :dropped], mode="complete").Q[:, dropped:]
    kept = np.vstack([kept, np.zeros((width, keep))])
    others = np.hstack([kept, right[:dropped].conj().T])
    residual = np.linalg.qr(others, mode="complete").Q[:, len(extended) :]
    factorization.shrink(left[:, dropped:].T, np.hstack([kept, residual]).T)
