"""Whole triplets from right vectors alone, verified in the same read."""

from dataclasses import replace

import numpy as np

from einop._krylov.basis import rotate
from einop._routes.monitor import CountingOperator, OutOfRange
from einop._routes.triplets import Triplets, distances
from einop._support.arrays import Array, double, epsilon, row_norms


def completed(
    operator: CountingOperator, right: Array, norm: float, method: str, lazy: bool
) -> Triplets:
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
        row_norms(np.tril(factor, -1)), distances(mix @ back, values[:, None], block)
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
