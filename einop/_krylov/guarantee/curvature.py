"""Conjugate gradients as a test that an operator B is positive definite.

Run them with a definite preconditioner T from a Gaussian right-hand side g. If B has a value at or
below zero, there is a unit w with `B w = μ T⁻¹ w` and `μ <= 0`. While every curvature is positive,
the residual polynomial is at least 1 at μ, so `|wᴴg| <= ‖r‖`. That has a chance of at most
`0.8 ‖r‖`. A curvature that is not positive is that of a direction in which B is not definite.
"""

import math

import numpy as np

from einop._krylov.davidson import Davidson
from einop._krylov.guarantee.probe import Finding
from einop._krylov.protocol import Product
from einop._support.arrays import Array, frobenius, overlaps, random_block, times, unit_rows

_DENSITY = math.sqrt(2 / math.pi)  # of the size of a Gaussian number, at zero


def search(
    product: Product,
    precondition: Product,
    residual: Array,
    chance: float,
    most_steps: int,
    scales: Array | float = 1.0,
) -> Finding:
    """`residual` times `scales` is Gaussian. It is unclear too if T shows that it is indefinite."""
    sign, direction, image, curvature = 0.0, residual, np.zeros_like(residual), 1.0
    for _ in range(most_steps):
        if _DENSITY * frobenius(residual * scales) <= chance:
            return Finding(True)
        guess = unit_rows(precondition(unit_rows(residual)))
        slope = np.vdot(guess, residual).real
        if not (sign := sign or np.sign(slope)) * slope > 0:
            break
        # In this form it bears a preconditioner that is not quite Hermitian, or not quite linear.
        direction = guess - np.vdot(image, guess) / curvature * direction
        image = product(direction)
        if not (curvature := float(np.vdot(direction, image).real)) > 0:
            return Finding(False, direction)
        residual = residual - np.vdot(direction, residual) / curvature * image
    return Finding(False)


def search_outside(
    basis: Davidson,
    precondition: Product,
    edge: float,
    margin: float,
    scales: Array | float,
    chance: float,
    most_steps: int,
) -> Finding:
    """For a value below `edge` beside those of a basis of Ritz vectors, as in `probe`.

    B is the Schur complement of `A - edge W` outside the basis.
    """
    vectors, weighed, distances = basis.vectors, basis.weighed, basis.values - edge
    # Values at the edge have converged, and are deflated as they are.
    weights = np.where(abs(distances) > margin / 2, 1 / distances, 0)

    def complement(block: Array) -> Array:
        image = basis.product(block)
        image -= edge * basis.inner.weigh(block)
        shares = overlaps(image, vectors)
        image -= times(shares * weights, basis.images)
        image -= times(shares * (1 - weights * basis.values), weighed)
        return image

    def projected(block: Array) -> Array:
        guess = unit_rows(precondition(block))
        for _ in range(2):  # most of it may lie along a null vector
            guess -= times(overlaps(guess, weighed), vectors)
            if frobenius(guess) > 1e-3:
                break
        return guess

    target = random_block(basis.rng, 1, vectors.shape[1], vectors.dtype) / scales
    target -= times(overlaps(target, vectors), weighed)
    return search(complement, projected, target, chance, most_steps, scales)
