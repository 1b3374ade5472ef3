"""The search for a negative direction of an operator or of a rough inverse of it.

A negative value may lie at the end of neither spectrum. In the sum of the two, each at norm one, it
stands apart by `4 / √κ`. So the steps to find it grow as the fourth root of the condition number κ.
"""

import math

import numpy as np

from einop._krylov.guarantee.curvature import search
from einop._krylov.protocol import Product, unweighted
from einop._support.arrays import (
    Array,
    epsilon,
    frobenius,
    overlaps,
    random_block,
    times,
    unit_rows,
)

_DELAY = 5  # by rounding, at most. An inverse that is far from Hermitian may keep it from ending


class NegativeSearch:
    """For a `product` of norm one, outside the orthonormal rows of `known`."""

    def __init__(
        self,
        product: Product,
        inverse: Product,
        known: Array,
        rng: np.random.Generator,
        chance: float,
    ) -> None:
        self.product, self.inverse, self.known, self.chance = product, inverse, known, chance
        length = known.shape[1]
        self.start = self._outside(random_block(rng, 1, length, known.dtype))
        leading = unit_rows(self._outside(inverse(unit_rows(self.start))))
        self.unit = frobenius(self._outside(inverse(leading)))
        least = max(float(abs(np.vdot(leading, product(leading)))), epsilon(float))
        self.steps = math.ceil(math.log(math.sqrt(length) / chance) / 3 * least**-0.25)
        """About so many rule one out, but for the chance."""

    def _outside(self, block: Array) -> Array:
        return block - times(overlaps(block, self.known), self.known)

    def finds_one(self) -> bool:
        if not self.unit or len(self.known) == self.known.shape[1]:
            return False

        def both(block: Array) -> Array:
            return self._outside(self.product(block) + self.inverse(block) / self.unit)

        most = _DELAY * self.steps
        return search(both, unweighted, self.start, self.chance, most).lead is not None
