"""Flat triplets, and their residuals measured on the operator itself."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from einop._arrays import Array, double, epsilon, row_norms
from einop._decomposition.ledger import Metered, OutOfRange
from einop._krylov.basis import rotate
from einop._krylov.iteration import Ending
from einop._krylov.protocol import Which

_VERIFIED_ENTRIES = 2**19


@dataclass(frozen=True)
class Triplets:
    """Vectors in rows, most extreme first. A lazy side has the shape `(k, *modes)`."""

    left: Any
    values: Array
    right: Any
    norm: float
    method: str
    ending: Ending = Ending.CONVERGED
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


def verified(operator: Metered, triplets: Triplets) -> Triplets:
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
            _distances(operator.forward(right[some]), values[some], left[some]),
            _distances(operator.adjoint(left[some]), values[some], right[some]),
        )
    measured = replace(triplets, left=left, right=right, residuals=residuals)
    return measured.flipped_if(operator.flipped)


def _distances(images: Array, values: Array, vectors: Array) -> Array:
    for image, value, vector in zip(images, values, vectors, strict=True):
        image -= value * vector
    return row_norms(images)


def completed(operator: Metered, right: Array, norm: float, method: str, lazy: bool) -> Triplets:
    """Verified triplets from right vectors alone, given largest first, in one round trip.

    With `W = A V = U Lᴴ` by Cholesky, `A V - s U` is the part of L off its diagonal, and
    `Aᴴ U` follows from `Aᴴ W`. So neither residual needs the long side, which may stay lazy.
    """
    dtype = operator.dtype
    block = right.astype(dtype).astype(double(dtype) if operator.cost.streamed else dtype)
    if lazy:
        back = operator.normal(block)
        gram = back @ block.conj().T
    else:
        left, back = operator.round_trip(block)
        gram = left @ left.conj().T
    try:
        factor = np.linalg.cholesky(gram.astype(double(dtype)))
    except np.linalg.LinAlgError:
        raise OutOfRange from None
    values = factor.diagonal().real.copy()
    mix = np.linalg.inv(factor / values[:, None]) / values
    residuals = np.maximum(
        row_norms(np.tril(factor, -1)), _distances(mix @ back, values[:, None], block)
    )
    if block.dtype != dtype:  # U is about to be rounded
        residuals = np.hypot(residuals, epsilon(dtype) * values[0] / 4)

    lazy_forward = operator.backend.lazy_forward
    if lazy and lazy_forward:
        left = lazy_forward(block, mix)
    else:
        rotate(left, mix)
    triplets = Triplets(
        left.astype(dtype, copy=False), values, block.astype(dtype), max(norm, values.max()), method
    )
    return replace(triplets, residuals=residuals).flipped_if(operator.flipped)
