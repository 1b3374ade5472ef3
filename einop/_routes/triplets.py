"""Flat triplets, and their residuals measured on the operator itself."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from einop._krylov.iteration import StopReason
from einop._krylov.protocol import Which
from einop._routes.monitor import CountingOperator
from einop._support.arrays import Array, row_norms

_VERIFIED_ENTRIES = 2**19


@dataclass(frozen=True)
class Triplets:
    """Vectors in rows, most extreme first. A lazy side has the shape `(k, *modes)`."""

    left: Any
    values: Array
    right: Any
    norm: float
    method: str
    stop_reason: StopReason = StopReason.CONVERGED
    residuals: Array = field(default_factory=lambda: np.zeros(0))

    def take(self, chosen: Any) -> "Triplets":
        names = "left", "values", "right", "residuals"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def sorted(self, which: Which) -> "Triplets":
        order = np.argsort(-self.values if which == "largest" else self.values, kind="stable")
        return self if (np.diff(order) == 1).all() else self.take(order)

    def flipped_if(self, flipped: bool) -> "Triplets":
        """The triplets of the transpose, if `flipped`."""
        return replace(self, left=self.right.conj(), right=self.left.conj()) if flipped else self

    def with_fixed_signs(self, by_left: bool) -> "Triplets":
        """Make the largest entry of each vector on one side real and positive, in place."""
        side = self.left if by_left else self.right
        largest = [int(np.abs(vector).argmax()) for vector in side]
        peaks = side[np.arange(len(side)), largest]
        left, right = self.left, self.right
        phases = (peaks / np.abs(peaks)).conj()
        left *= phases.reshape(-1, *[1] * (left.ndim - 1))
        right *= phases.reshape(-1, *[1] * (right.ndim - 1))
        side[np.arange(len(side)), largest] = np.abs(peaks)
        return replace(self, left=left, right=right)


def verified(operator: CountingOperator, triplets: Triplets) -> Triplets:
    """Measure both residuals of triplets of `operator`; return them the user's way round."""
    left, right = (np.asarray(side, operator.dtype) for side in (triplets.left, triplets.right))
    values = triplets.values[:, None].astype(left.real.dtype)
    # A few at a time stay in cache, unless each product costs a whole read of the tensor.
    is_read_bound = operator.cost.width > 1 or operator.cost.work is None
    step = len(values) if is_read_bound else max(1, _VERIFIED_ENTRIES // sum(operator.shape))
    residuals = np.empty(len(values))
    for first in range(0, len(values), step):
        some = slice(first, first + step)
        residuals[some] = np.maximum(
            distances(operator.forward(right[some]), values[some], left[some]),
            distances(operator.adjoint(left[some]), values[some], right[some]),
        )
    measured = replace(triplets, left=left, right=right, residuals=residuals)
    return measured.flipped_if(operator.flipped)


def distances(images: Array, values: Array, vectors: Array) -> Array:
    for image, value, vector in zip(images, values, vectors, strict=True):
        image -= value * vector
    return row_norms(images)
