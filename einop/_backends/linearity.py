"""Telling a function that is not linear from one that is only inexact.

Scaling by minus a power of two commutes with rounding, and with an inner solve that stops at a
relative tolerance. It does not commute with a constant term, a kink, saturation or curvature.
"""

import math
from collections.abc import Callable

import numpy as np

from einop._support.arrays import Array, frobenius, random_block

NOT_LINEAR = 0.05
"""No inexact product errs by this share of its size."""

HAS_CONSTANT = (
    "not linear: A x does not vanish with x. Take out any constant term, such as a boundary value, "
    "and move it to b"
)

_LARGE = -16.0
_NEGLIGIBLE = 1e-4  # below this, a solver measures the error as noise
_TINY = 2.0**-60


def scaling_error(product: Callable[[Array], Array], x: Array, image: Array, scale: float) -> float:
    """`product(scale x) / scale - image`, relative to their size."""
    with np.errstate(all="ignore"):
        scaled = product(scale * x) / scale
        error = frobenius(scaled - image) / (max(frobenius(image), frobenius(scaled)) or 1)
    return error if math.isfinite(error) else math.inf


def nonlinearity(product: Callable[[Array], Array], x: Array, image: Array) -> float:
    """How far `product` is from linear, or zero if inexactness explains it. Mostly one product."""
    error = scaling_error(product, x, image, _LARGE)
    if error <= _NEGLIGIBLE or not np.isfinite(image).all():
        return 0.0
    if error > NOT_LINEAR:
        return error
    if error <= 10 * scaling_error(product, x, image, 1):  # random noise
        return 0.0
    # An inner solve with an absolute tolerance is odd, and has no digit right on a tiny argument.
    is_odd = scaling_error(product, x, image, -1) <= error / 100
    return 0.0 if is_odd and scaling_error(product, x, image, _TINY) > NOT_LINEAR else error


def has_constant(product: Callable[[Array], Array], size: int, dtype: np.dtype) -> bool:
    """A constant term may be too small to show beside a unit vector, and yet as large as b.

    The argument is tiny and not zero, since a difference quotient may divide by its length.
    """
    scale = float(np.finfo(dtype).tiny) ** 0.25  # so that the squares of an inner solve are safe
    tiny = scale * random_block(np.random.default_rng(0), 1, size, dtype)
    with np.errstate(all="ignore"):
        image = product(tiny)
        is_left = abs(image) > scale**0.75
        if not is_left.any():
            return False
        # Noise differs between two calls, and a heavy row changes its sign.
        return bool(np.isclose(product(-tiny), image, rtol=0.01, atol=0)[is_left].mean() > 0.5)
