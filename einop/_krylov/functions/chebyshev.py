"""`f(A) b` by a Chebyshev series on an interval that holds the spectrum (Tal-Ezer, Kosloff, 1984).

It takes one pass, three vectors and no small eigenproblem, however high its degree.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # which loads `fft` only once it is used

from einop._krylov.protocol import Product
from einop._krylov.systems.vectors import add_multiple
from einop._support.arrays import Array, row_norms
from einop._support.declined import Declined

_SAMPLES = 2**16, 2**19, 2**22  # even the fewest show a narrow feature
_STEPS_A_CHECK = 16


class Series(NamedTuple):
    coefficients: Array
    centre: float
    radius: float

    def applied(self, product: Product, block: Array, unit: float) -> Array:
        """As `KeptRuns.combined`: the real and imaginary coefficients' sums, for A over `unit`."""
        parts = self.coefficients.view(float).reshape(len(self.coefficients), -1)
        total, before = np.zeros((parts.shape[1], *block.shape), block.dtype), np.zeros_like(block)
        for degree, weights in enumerate(parts.tolist()):
            if degree:
                image, scale = product(block), min(degree, 2) / self.radius
                image = np.multiply(image, scale / unit, order="C")
                add_multiple(image.ravel(), -scale * self.centre, block.ravel())
                image -= before
                before, block = block, image
            for part, weight in zip(total, weights, strict=True):
                add_multiple(part.ravel(), weight, block.ravel())
            is_due = not (len(parts) - 1 - degree) % _STEPS_A_CHECK
            if is_due and row_norms(block).max() > 2:  # the rows were of length one
                raise Declined("an eigenvalue lies outside the interval")
        return total.transpose(1, 0, 2)


def chebyshev_series(
    function: Callable[[Array], Array],
    ends: tuple[float, float],
    allowed: float,
    most: float,
    rounding: float,
) -> Series | None:
    """One that errs by no more than is `allowed`, if there is one of at `most` this degree.

    The values of f have about this `rounding` error.
    """
    centre, radius = sum(ends) / 2, (ends[1] - ends[0]) / 2
    for count in _SAMPLES:
        images = function(centre + radius * np.cos(np.pi * (np.arange(count) + 0.5) / count))
        if not np.isfinite(images).all():
            return None
        coefficients = scipy.fft.dct(images) / count
        coefficients[0] /= 2
        sizes = abs(coefficients)
        noise = sizes[-count // 4 :].max()
        if noise * count <= allowed or noise * count**0.5 <= 10 * rounding:
            tails = np.cumsum(np.where(sizes > 2 * noise, sizes, 0)[::-1])
            degree = max(int((tails > allowed / 2).sum()), 1)
            return Series(coefficients[:degree], centre, radius) if degree <= most else None
        if count >= most:
            break
    return None
