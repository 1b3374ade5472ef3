"""Whole triplets from right vectors alone, verified in the same read."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from einop._backends.slabs import row_pieces
from einop._krylov.basis import rotate
from einop._run.counting import CountingOperator
from einop._run.triplets import Triplets, distances, rounding_bound
from einop._solvers.svd.spot_check import Prediction
from einop._support.arrays import (
    Array,
    are_safe_squares,
    double,
    epsilon,
    inner_products,
    row_norms,
)
from einop._support.signs import normalise_signs

_CACHED_ENTRIES = 2**16
_SINGLE_DECADES = 15  # a norm within so many decades of one leaves single precision room to spare


def completed(
    operator: CountingOperator,
    right: Array,
    norm: float,
    method: str,
    lazy: bool,
    prediction: Prediction | None,
) -> Triplets | None:
    """Verified triplets from right vectors alone, given largest first, in one round trip.

    With `W = A V = U Lᴴ` by Cholesky, `A V - s U` is the part of L off its diagonal, and
    `Aᴴ U` follows from `Aᴴ W`. So neither residual needs the long side, which may stay lazy.
    None if the values are too far apart for the Cholesky factor.
    """
    narrow = None
    if not operator.traits.streamed and operator.precise.dtype != operator.dtype:
        narrow, operator = operator, operator.precise
    dtype, unit = operator.dtype, 1.0
    block = right = right.astype(dtype)
    if narrow and dtype.kind == "c":  # turning the phases later would round the vectors again
        normalise_signs(right)
    if operator.traits.streamed and dtype != double(dtype):
        if not lazy and _sums_in_double(operator) and abs(math.log10(norm or 1)) < _SINGLE_DECADES:
            unit = 2.0 ** math.frexp(norm)[1]  # scales exactly, and keeps the squares in range
            block = right / unit
        else:
            block = right.astype(double(dtype))
    if lazy:
        back = operator.normal(block)
        gram = back @ block.conj().T
    elif prediction:
        left = prediction.images(operator, block)
        back, gram = prediction.confirmed(operator, left), inner_products(left)
    else:
        left, back = operator.round_trip(block)
        gram = inner_products(left)
    if not (np.isfinite(back).all() and are_safe_squares(gram)):
        return None
    try:
        factor = np.linalg.cholesky(gram.astype(double(dtype), copy=False))
    except np.linalg.LinAlgError:
        return None
    lengths = factor.diagonal().real
    mix, values = np.linalg.inv(factor / lengths[:, None]) / lengths, lengths * unit
    residuals = np.maximum(
        unit * row_norms(np.tril(factor, -1)), _misfits(mix, back, values, right)
    )
    if operator.traits.streamed and dtype != double(dtype):  # U is rounded after it was measured
        residuals = residuals + rounding_bound(values, max(norm, values[0]), dtype)

    if narrow:
        left, right, residuals = _rounded(narrow, left, mix, mix @ back, values, right)
    elif lazy:
        left = operator.backend.lazy_forward(right, mix).astype(dtype, copy=False)
    else:
        rotate(left, mix)
        left = left.astype(dtype, copy=False)
    if operator.flipped:
        left, right = _conjugated(right), _conjugated(left)
    return Triplets(left, values, right, max(norm, values.max()), method, residuals=residuals)


def _rounded(
    narrow: CountingOperator, images: Array, mix: Array, backs: Array, values: Array, right: Array
) -> tuple[Array, Array, Array]:
    """U and V in single precision and their residuals, from `A V` and `Aᴴ U` in double.

    What rounding adds to a vector is tiny, so a quick product in single precision is enough for it.
    """
    left, unit = mix @ images, epsilon(narrow.dtype)
    u, v = left.astype(narrow.dtype), right.astype(narrow.dtype)
    for exact, rounded, product, total in (
        (right, v, narrow.forward, images),
        (left, u, narrow.adjoint, backs),
    ):
        exact -= rounded
        if exact.any():
            exact /= unit
            total -= unit * product(exact.astype(narrow.dtype)).astype(total.dtype)
    s = values.astype(u.real.dtype).astype(float)
    return u, v, np.maximum(distances(images, s[:, None], u), distances(backs, s[:, None], v))


def _sums_in_double(operator: CountingOperator) -> bool:
    """Whether a stream's products are accurate to their last digit in single precision.

    The long side then needs no room in double precision, where it is twice the size of the result.
    """
    return operator.traits.fused or operator.traits.sums_in_double


def _column_pieces(block: Array) -> Iterator[slice]:
    return row_pieces(block.shape[::-1], max(_CACHED_ENTRIES, 256 * len(block)))


def _misfits(mix: Array, back: Array, values: Array, right: Array) -> Array:
    """The length of each row of `mix @ back - values * right`."""
    lengths = (
        row_norms(mix @ back[:, columns] - values[:, None] * right[:, columns])
        for columns in _column_pieces(back)
    )
    return functools.reduce(np.hypot, lengths)


def _conjugated(side: Any) -> Any:
    """In place, unless it is lazy."""
    if side.dtype.kind != "c":
        return side
    return np.conjugate(side, out=side) if isinstance(side, np.ndarray) else side.conj()
