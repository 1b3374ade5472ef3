"""The residual at which a value counts as accurate.

A triplet has converged when `max(‖A v - s u‖, ‖Aᴴ u - s v‖) <= tol ‖A‖₂`. An eigenpair is the
case u = v. A true value then lies within that residual of s (Golub and Van Loan, Matrix
Computations, section 8.6).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from einop._support.arrays import Array, double, epsilon
from einop._support.caching import cached_property

FOUR_DIGITS = 1e-4
_THREE_DIGITS = 1e-3
_OVER_INNER = 20


@dataclass(frozen=True)
class Tolerance:
    """The residual that counts as converged, from the user's `tol`."""

    tol: float | None
    dtype: np.dtype
    longer_side: int
    margin: float = 0.9
    chance: float = 1e-4
    """The accepted probability that a value beyond those returned was missed."""
    noise: float = 0.0
    """The error in the products relative to ‖A‖₂, where it is known to exceed rounding."""
    share: float = 1.0
    """The part of the default tolerance that this solve may use."""
    inner: float = 0.0
    """The accuracy of any inner solves in the products, past which the default seeks none."""

    def shared_by(self, count: int) -> "Tolerance":
        """That of each of so many solves, whose errors and whose chances of a miss add up."""
        tol = self.tol and self.tol / count
        return replace(self, tol=tol, share=self.share / count, chance=self.chance / count)

    @cached_property
    def default(self) -> float:
        usual = self.share * (1e-10 if epsilon(self.dtype) < 1e-10 else 1e-5)
        return max(usual, min(_OVER_INNER * self.inner, 0.1))

    @cached_property
    def nominal(self) -> float:
        """The tolerance relative to ‖A‖₂, before any tightening."""
        return self.default if self.tol is None else self.tol or self.working_precision

    @cached_property
    def working_precision(self) -> float:
        """What rounding alone may leave in a measured residual, relative to ‖A‖₂."""
        return epsilon(self.dtype) * max(100, 2 * math.sqrt(self.longer_side))

    @cached_property
    def attainable(self) -> float:
        """The relative residual below which no further work is of use."""
        return max(min(self.working_precision, self.default), 8 * self.noise)

    def _asked(self, values: Array, norm: float) -> float:
        if self.tol is None:
            least = float(abs(values).min(initial=math.inf))
            return min(self.nominal * norm, self.share * FOUR_DIGITS * least)
        return self.tol * norm

    def bound(self, values: Array, norm: float) -> float:
        """The most that a measured residual may be."""
        floor = min(self.nominal, self.working_precision) * norm
        return max(self._asked(values, norm), floor)

    def accepted(self, values: Array, norm: float) -> float:
        """The same once no more can be done: a sum of n equal terms errs by n / 4 roundings."""
        summing = min(self.default, epsilon(self.dtype) * self.longer_side / 2) * norm
        return max(self.bound(values, norm), 0 if self.tol else summing)

    def aim(self, values: Array, norm: float) -> float:
        """The estimate at which to stop, so that the measurement stays within `bound`."""
        rounding = epsilon(self.dtype) * norm
        least = max(4 * rounding, self.noise * norm / 2)
        return max(self.margin * self._asked(values, norm) - 20 * rounding, least)

    def zero(self, values: Array, norm: float) -> float:
        """The value below which a vector counts as a null vector, with room to spare."""
        return max(self.aim(values, norm), self.attainable * norm) / 4

    def aim_in_double(self, values: Array, norm: float) -> float:
        """The same for arithmetic in double precision, which single-precision data may need.

        Values far below the norm are otherwise lost in its rounding, though the data holds them.
        """
        aim = self.aim(values, norm)
        if self.tol or self.dtype == double(self.dtype):
            return aim
        least = abs(values[abs(values) > epsilon(self.dtype) * norm]).min(initial=math.inf)
        return min(aim, _THREE_DIGITS * float(least))
