"""What an iteration is to find when its values are singular values, of which some may be zero.

A null vector is found once A shrinks it enough. Its residual need never fall, since its left vector
lies outside the range of A, where no product reaches.
"""

from dataclasses import dataclass

import numpy as np

from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.target import Check, Target
from einop._krylov.transform import Absolute
from einop._support.arrays import Array


class _Check(Check):
    def first(self, count: int) -> Ritz:
        """With a left vector of zero where only the right is known."""
        ritz = super().first(count)
        return ritz._replace(left=np.where(_lack_left(self)[:count, None], 0, ritz.left))


def _lack_left(check: Check) -> Array:
    return (check.shortfalls <= 1) & (check.ritz.residuals > check.aims)


@dataclass(frozen=True)
class SingularTarget(Target):
    floor: float = 0.0

    def check(self, factorization: Factorization) -> Check:
        check = super().check(factorization)
        if not self.seeks_floor:
            return check
        lengths = self.transform.values(check.ritz.values)  # of A v
        if isinstance(self.transform, Absolute):
            lengths = np.hypot(lengths, check.ritz.residuals)
        as_null = lengths / max(self.tolerance.zero(check.values, check.norm), np.finfo(float).tiny)
        null_residuals = np.where(as_null <= 1, lengths, np.inf)[: check.k]
        return _Check(*check)._replace(
            shortfalls=np.minimum(check.shortfalls, as_null),
            residuals=np.minimum(check.residuals, null_residuals),
        )

    def may_hide_copies(self, check: Check, block: int) -> bool:
        """Rounding error brings in the copies of any other value, but not those of exact zeros."""
        return self.seeks_floor and _lack_left(check)[: check.converged_count].sum() >= block
