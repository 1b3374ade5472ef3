"""Skipping the reorthogonalisation while a basis has not drifted from orthogonal.

In exact arithmetic a new block overlaps only the last ones. Rounding adds an overlap with the
rest that grows step by step, and two random blends of the basis measure it for little work.
"""

import numpy as np

from einop._krylov.basis import LocalRows
from einop._support.arrays import Array, epsilon

_BLENDS = 2
_MOST_DRIFT = 1e-13


class PartialReorthogonalization:
    """Watches the one or two bases of a factorization."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.allowed = 0.0
        self.blends: dict[str, tuple[Array, int]] = {}  # for each side, with the rows they cover
        self.owes_a_pass = False

    def allow(self, drift: float, dtype: np.dtype) -> None:
        """Accept so much, if that leaves room above rounding error for any to build up."""
        self.allowed = min(drift, _MOST_DRIFT) if drift > 20 * epsilon(dtype) else 0.0

    def forget(self) -> None:
        """The rows of the bases have changed."""
        self.blends.clear()

    def local(self, side: str, basis: Array, locked: int, recent: int) -> LocalRows | None:
        """The locked rows of `basis`, which are only nearly invariant, and those from `recent`."""
        if recent <= locked:
            return None
        parts = (slice(locked), slice(recent, None)) if locked else (slice(recent, None),)
        return LocalRows(parts, lambda vectors: self._is_within_bounds(side, basis, vectors))

    def _is_within_bounds(self, side: str, basis: Array, vectors: Array) -> bool:
        # The block before has drifted as far and would pass that on, so passes come in pairs.
        if self.owes_a_pass or not self.allowed:
            self.owes_a_pass = False
            return False
        blends, covered = self.blends.get(side) or (np.zeros_like(basis[:1]).repeat(_BLENDS, 0), 0)
        weights = self.rng.standard_normal((_BLENDS, len(basis) - covered))
        blends += np.dot(weights.astype(basis.dtype), basis[covered:])
        self.blends[side] = blends, len(basis)
        self.owes_a_pass = np.abs(np.vecdot(blends, vectors[:, None])).max() > self.allowed
        return not self.owes_a_pass
