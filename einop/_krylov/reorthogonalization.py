"""Partial reorthogonalization (Simon, 1984): a pass over the whole basis only when it is needed.

In exact arithmetic a new block overlaps only the last rows of its basis. Rounding adds an overlap
with the rest that grows step by step. Simon estimates it by a recurrence that assumes exact
products; here it is measured, on two random combinations of the rows, so that inexact products
are caught too. The invariant is

    ‖basis @ vectorᴴ‖ <= about `allowed`, for every unit vector that skips the pass.
"""

import numpy as np

from einop._support.arrays import Array, epsilon, overlaps, times

_COMBINATIONS = 2
# Below these, a pass costs less than the measurement that might save it.
_FEWEST_ROWS, _FEWEST_ENTRIES = 10, 80_000


class PartialReorthogonalization:
    """Watches the loss of orthogonality in one basis."""

    def __init__(self, rng: np.random.Generator, lag: int = 1) -> None:
        """New rows join the combinations `lag` at a time."""
        self.rng, self.lag = rng, lag
        self.allowed = 0.0
        self.following = self  # watches the basis that takes the next block
        self.forget()

    def allow(self, overlap: float, dtype: np.dtype) -> None:
        """Accept so much, if that leaves room above rounding error for any to build up."""
        self.allowed = overlap if overlap > 20 * epsilon(dtype) else 0.0

    def forget(self) -> None:
        """The rows of the basis have changed."""
        self.sketch: Array | None = None
        self.sketched = 0
        self.must_reorthogonalize = True

    def may_skip(self, basis: Array, vectors: Array, length: float) -> bool:
        """Whether `vectors`, of this length, are as good as orthogonal to `basis`."""
        fewest = _FEWEST_ROWS * len(vectors) if self.lag == 1 else _COMBINATIONS + 1
        is_small = len(basis) < fewest or basis.size < _FEWEST_ENTRIES
        if is_small or self.must_reorthogonalize or not self.allowed:
            self.must_reorthogonalize = False
            return False
        if self.sketch is None or self.sketched + self.lag <= len(basis):
            weights = self.rng.standard_normal((_COMBINATIONS, len(basis) - self.sketched))
            added = times(weights.astype(basis.dtype, copy=False), basis[self.sketched :])
            self.sketch = added if self.sketch is None else np.add(added, self.sketch, out=added)
            self.sketched = len(basis)
        measured = overlaps(vectors, self.sketch).ravel().tolist()
        if max(map(abs, measured)) <= self.allowed * length:
            return True
        # The block before has lost as much and would pass that on, so passes come in pairs.
        self.following.must_reorthogonalize = True
        return False
