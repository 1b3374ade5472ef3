"""The sizes of an operator's rows and columns, from a few products.

A tolerance relative to the norm lets one heavy line hide all the light ones. The image of a random
vector shows the size of every row at once, whether or not the entries can be seen.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from einop._backends.composites.weighted import Weighted
from einop._direct.balancing import sampled_columns, tier_gap
from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator
from einop._support.arrays import Array, row_norms

FEW_SAMPLES, MANY_SAMPLES = 4, 32  # enough to tell decades apart, and to divide by
_MOST_SAMPLES_A_READ = 16
_ABOVE_NOISE = 10
_ALIKE, HEAVY = 5, 300  # spreads: of lines that are much alike, and past which some are heavy


def line_norms(
    operator: CountingOperator, axis: int, samples: int = FEW_SAMPLES, divisors: Array | None = None
) -> Array:
    """Estimated lengths of the rows (axis 0) or the columns (axis 1); zero for an empty line.

    With `divisors`, the lines of the other side are first divided by those that are not zero.
    """
    product: Callable[[Array], Array] = operator.adjoint if axis else operator.forward
    if operator.traits.streamed:
        samples = max(samples, min(operator.cost.width, _MOST_SAMPLES_A_READ))
    shape, real = (samples, operator.shape[1 - axis]), np.finfo(operator.dtype).dtype
    block = np.random.default_rng(2027 + axis).standard_normal(shape, real)
    middle = 1.0
    if divisors is not None and divisors.any():
        # Halfway, so that neither the argument nor the image leaves the range of the dtype.
        middle = math.sqrt(divisors.max()) * math.sqrt(divisors[divisors > 0].min())
        block *= middle / np.where(divisors > 0, divisors, np.inf)
    block = block.astype(operator.dtype, copy=False)
    images = product(block)
    norms = row_norms(images.T) / math.sqrt(samples)
    floor = float(np.finfo(real).tiny)
    if norms.min(where=norms > 0, initial=np.inf) < np.finfo(real).eps ** 0.5 * norms.max():
        # An FFT or a difference fills an empty line with rounding error, which is not linear.
        misfits = abs(product(block.sum(axis=0)[None])[0] - images.sum(axis=0))
        floor = max(floor, _ABOVE_NOISE * misfits[_ABOVE_NOISE * misfits > norms].max(initial=0))
    return np.where(norms > floor, norms / middle, 0)


def spread(norms: Array, samples: int = FEW_SAMPLES) -> float:
    """The heaviest line over the lightest that is not empty, beyond what chance alone gives."""
    norms = norms[norms > 0]
    if len(norms) < 2:
        return 1.0
    by_chance = len(norms) ** (1 / samples) * (1 + math.sqrt(math.log(len(norms)) / samples))
    return max(float(norms.max() / norms.min()) / by_chance, 1.0)


def signature_spread(operator: CountingOperator) -> float:
    """A coarse `spread` of the rows, which takes no further product."""
    images = operator.signature[1]
    return spread(row_norms(images.T), len(images))


def harmless_spread(tol: float) -> float:
    """Lines this far apart cost a solve no more than half of its digits."""
    return max(tol**-0.25, 10)


class Units(NamedTuple):
    """`A = diag(rows) E diag(cols)`, where the lines of E are alike. An empty line has zero."""

    rows: Array
    cols: Array

    @classmethod
    def of(cls, operator: CountingOperator, samples: int = FEW_SAMPLES, axis: int = 0) -> "Units":
        """The lines of this axis are measured first, and so take the units that both share."""
        first = line_norms(operator, axis, samples)
        second = line_norms(operator, 1 - axis, samples, first)
        return cls(second, first) if axis else cls(first, second)

    @property
    def diagonal(self) -> Array:
        """For a Hermitian A, about the size of its diagonal if it were definite."""
        return self.rows * self.cols


def shares_seen(operator: CountingOperator, left: Array, right: Array) -> Array:
    """For each pair of vectors, the size of the lines on which they lie, over the largest.

    The mean is geometric, so that a trace of a vector on a heavy line does not count. Whether the
    rows or the columns carry the units is not known, so each side is measured first once.
    """
    apart = spread_of(operator)
    by_tiers = np.full(len(left), 1 / tiers_of(operator) if apart < HEAVY else 1)
    if apart < _ALIKE:
        return by_tiers
    weights = [(abs(side) / row_norms(side)[:, None]) ** 2 for side in (left, right)]
    choices = []
    for axis in _axes(operator):
        units = map(filled, Units.of(operator, MANY_SAMPLES // 2, axis))
        rows, cols = (np.log(side / side.max()) for side in units)
        choices.append(weights[0] @ rows + weights[1] @ cols)
    return np.minimum(np.exp(np.min(choices, axis=0)), by_tiers)


def sensitivities(operator: CountingOperator, left: Array, right: Array) -> Array:
    """How far the value of each pair of vectors moves as each entry changes by a share of itself.

    It is about the root of `Σ |uᵢ aᵢⱼ vⱼ|²`, times that share.
    """
    rng, operator = np.random.default_rng(2027), operator.precise
    shaken = (right * rng.standard_normal(right.shape) for _ in range(FEW_SAMPLES))
    images = (operator.forward(block.astype(operator.dtype)) for block in shaken)
    return np.max([row_norms(left * image) for image in images], axis=0)


def _axes(operator: CountingOperator) -> tuple[int, ...]:
    return (0,) if operator.traits.hermitian else (0, 1)


def spread_of(operator: CountingOperator) -> float:
    """That of the rows or of the columns, whichever is wider."""
    return max(spread(line_norms(operator, axis)) for axis in _axes(operator))


def is_graded(operator: CountingOperator) -> bool:
    """Whether rows or columns differ in size by more than is harmless at the default tol."""
    return spread_of(operator) > harmless_spread(Tolerance(None, operator.dtype, 1).default)


def tiers_of(operator: CountingOperator) -> float:
    """The gap between blocks of very different sizes that share their lines; 1 if there is none."""
    chosen, width = sampled_columns(operator.shape[1]), operator.shape[1]

    def columns(is_checked: bool) -> Iterator[Array]:
        for some in np.array_split(chosen, 1 if operator.traits.streamed else -(-len(chosen) // 2)):
            block = (some[:, None] == np.arange(width)).astype(operator.dtype)
            images = operator.forward(block)
            if is_checked:  # rounding error that stands for a zero changes with the argument's size
                images *= abs(operator.forward(0.7 * block) / 0.7 - images) <= 1e-3 * abs(images)
            yield from images

    return 1.0 if tier_gap(columns(False)) == 1 else tier_gap(columns(True))


def weighted(
    operator: CountingOperator, rows: Array | None, cols: Array | None
) -> CountingOperator:
    """`diag(rows) A diag(cols)`, in the operator's dtype."""
    real = np.finfo(operator.dtype).dtype
    weights = (None if side is None else side.astype(real) for side in (rows, cols))
    return type(operator)(Weighted(operator.backend, *weights), operator.monitor).in_dtype(
        operator.dtype
    )


def filled(scales: Array) -> Array:
    """With the largest in place of each zero, so that all can be divided by."""
    return np.where(scales > 0, scales, scales.max() or 1)
