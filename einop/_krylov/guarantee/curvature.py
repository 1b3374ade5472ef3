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
from einop._krylov.protocol import Product, unweighted
from einop._support.arrays import Array, frobenius, overlaps, random_block, times, unit_rows

_DENSITY = math.sqrt(2 / math.pi)  # of the size of a Gaussian number, at zero
_OVER_TYPICAL = 20  # by which the share of a vector may have to grow beyond the usual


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


def seems_definite(
    product: Product,
    inverse: Product,
    known: Array,
    rng: np.random.Generator,
    most_steps: int = 200,
    is_signed: bool = False,
) -> bool:
    """Whether an operator of norm one and a rough inverse of it do, outside orthonormal rows.

    A negative value may lie at the end of neither spectrum. In the sum of the two it stands apart,
    by `4 / √κ`, so the steps to find it grow only as the fourth root of the condition number κ.
    The sign of the inverse as a whole counts only if it `is_signed`.
    """

    def outside(block: Array) -> Array:
        return block - times(overlaps(block, known), known)

    start = outside(random_block(rng, 1, known.shape[1], known.dtype))
    leading = unit_rows(outside(inverse(unit_rows(start))))
    quotient = np.vdot(leading, image := inverse(leading)).real
    if not quotient or len(known) == known.shape[1]:
        return True
    unit = math.copysign(frobenius(outside(image)), 1 if is_signed else quotient)
    spread = 1 / max(float(abs(np.vdot(leading, product(leading)))), 1e-16)
    steps = math.log(_OVER_TYPICAL * math.sqrt(known.shape[1])) / 4 * spread**0.25

    def both(block: Array) -> Array:
        return outside(product(block) + inverse(block) / unit)

    return search(both, unweighted, start, 1e-4, min(math.ceil(steps), most_steps)).lead is None
