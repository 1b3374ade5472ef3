"""What an iteration is to find when the signs of its values matter."""

from dataclasses import dataclass

import numpy as np

from einop._krylov.factorization import Factorization
from einop._krylov.target import Boundary, Check, Target
from einop._support.arrays import Array


@dataclass(frozen=True)
class SignedTarget(Target):
    """Of two values that tie in size, it wants the positive one.

    So sizes are measured from a point just below zero, as far below as values are uncertain.
    """

    norm_over_mass: float | None = None
    """With a mass, `‖A‖ / ‖M‖`. Residuals are held to that, which values may far exceed."""

    def check(self, factorization: Factorization) -> Check:
        check = super().check(factorization)
        if self.which != "magnitude":
            return check
        order = np.argsort(-abs(check.ritz.values + self._margin(check)), kind="stable")
        return self._assessed(factorization, check.ritz.take(order))

    def boundaries(self, check: Check) -> list[Boundary]:
        last, margin = float(check.ritz.values[check.k - 1]), self._margin(check)
        if self.which == "magnitude":
            reach = abs(last + margin) + margin
            return [Boundary(sign * reach - margin, margin, sign) for sign in (1, -1)]
        sign = 1 if self.which == "largest" else -1
        return [Boundary(last + sign * margin, margin, sign)]

    def _margin(self, check: Check) -> float:
        return self._edge(check, 1)[1]

    def _aims(
        self, factorization: Factorization, wanted: Array, norm: float, gains: Array
    ) -> Array:
        if self.norm_over_mass is not None:
            norm = min(norm, self.norm_over_mass + float(abs(wanted).min()))
        return self.tolerance.aim(wanted, norm) * gains
