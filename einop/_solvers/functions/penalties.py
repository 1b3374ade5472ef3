"""Taking the unknowns that a penalty pins out of a Hermitian operator, by products alone.

If some diagonal entries D dwarf all else in `[[D, Bᴴ], [B, L]]`, they are eigenvalues. The others
are those of the Schur complement `L - B D⁻¹ Bᴴ`, to a relative error of `‖B D⁻¹‖²`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from einop._backends.base import Backend, Cost, Traits
from einop._run.counting import HermitianOperator
from einop._run.monitor import Monitor
from einop._run.units import line_norms
from einop._support.arrays import Array

_DOMINANCE = 1e5
_SAMPLES = 8


class Pinned(NamedTuple):
    is_pinned: Array
    values: Array
    errors: Array
    rest: HermitianOperator
    """The Schur complement."""


def pinned(operator: HermitianOperator, rng: np.random.Generator) -> Pinned | None:
    """None unless the rows above the widest gap in size are all but diagonal."""
    norms = line_norms(operator, 0, _SAMPLES)
    ordered = np.sort(norms[norms > 0])
    gaps = ordered[1:] / ordered[:-1]
    if gaps.max(initial=0) < _DOMINANCE:
        return None
    is_pinned = norms > ordered[gaps.argmax()]
    # Not mere signs, on which two rows that are tied to each other may agree every time.
    shape = _SAMPLES, len(norms)
    block = (rng.choice([-1, 1], shape) * rng.uniform(1, 2, shape)).astype(operator.precise.dtype)
    samples = np.divide(operator.precise.forward(block), block, dtype=complex)[:, is_pinned]
    values = samples.mean(axis=0).real
    errors = abs(samples - values).max(axis=0)
    if (_DOMINANCE * errors > abs(values)).any():
        return None
    rest = _SchurComplement(operator, is_pinned, values)
    return Pinned(is_pinned, values, errors, HermitianOperator(rest, operator.monitor))


class _SchurComplement(Backend):
    def __init__(self, whole: HermitianOperator, is_pinned: Array, diagonal: Array) -> None:
        self.whole, self.is_pinned, self.diagonal = whole, is_pinned, diagonal
        size = int((~is_pinned).sum())
        self.shape, self.dtype = (size, size), whole.backend.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return _complement_of, (self.whole.backend, self.is_pinned, self.diagonal)

    @property
    def cost(self) -> Cost:
        return replace(self.whole.cost, work=2 * self.whole.cost.work)

    @property
    def traits(self) -> Traits:
        return Traits(hidden=self.whole.traits.hidden)

    def _forward(self, block: Array) -> Array:
        padded = np.zeros((len(block), len(self.is_pinned)), block.dtype)
        padded[:, ~self.is_pinned] = block
        padded[:, self.is_pinned] = -self.whole.forward(padded)[:, self.is_pinned] / self.diagonal
        # The caller counts this second product.
        return self.whole.backend.forward(padded)[:, ~self.is_pinned]

    def _backward(self, block: Array) -> Array:
        return self._forward(block.conj()).conj()


def _complement_of(backend: Backend, is_pinned: Array, diagonal: Array) -> Backend:
    return _SchurComplement(HermitianOperator(backend, Monitor()), is_pinned, diagonal)
