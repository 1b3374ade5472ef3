"""What a PCA subtracts from each feature and multiplies it by, and what it leaves out.

The matrix that is decomposed is `(X - mean) * weights / scale`, on the samples and the features
that are not missing altogether. Any other missing cell is refused.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from einop._applications import features as _features
from einop._applications.land import missing_in_column
from einop._applications.samples import Field
from einop._applications.variables import Variables
from einop._backends.base import Backend
from einop._backends.slabs import in_slabs
from einop._backends.submatrix import submatrix
from einop._labels.modes import Modes
from einop._support.arrays import Array, epsilon, row_norms

# A standard deviation of so many epsilons of the mean is what a sum of a few hundred terms leaves.
_ROUNDING_EPSILONS = 4
_MOST_NAMED_SAMPLES = 10

_FIT_ADVICE = (
    "Only cells missing in every sample, and samples missing altogether, are left out: fill the "
    "gaps (fillna, interpolate_na), drop those samples, or set those cells to NaN throughout"
)


@dataclass(frozen=True)
class Standardised:
    """The centred matrix of each variable, and the flat vectors that made them."""

    matrices: list[Backend]
    present: Array
    """For each sample, whether it has any value."""
    mean: Array
    """NaN for a feature that is left out."""
    scale: Array
    factor: Array
    norm: float


def standardised(
    fields: Sequence[Field], features: Variables, weights: Array, center: bool, scale: bool
) -> Standardised:
    """From one read of the data, or two if a sample is missing altogether."""
    matrices, samples = [field.backend for field in fields], fields[0].samples
    moments = [_features.moments(matrix) for matrix in matrices]
    present = present_samples(moments)
    if not present.any():
        raise ValueError("the data is NaN everywhere")
    if not present.all():
        matrices = [submatrix(own, present, np.ones(own.shape[1], bool)) for own in matrices]
        moments = [_features.moments(matrix) for matrix in matrices]

    count = int(present.sum())
    average, spread, missing = (
        np.concatenate([getattr(own, name) for own in moments])
        for name in ("mean", "spread", "missing")
    )
    kept = missing < count
    refuse_gaps(np.where(kept, missing, 0), matrices, present, samples, features, _FIT_ADVICE)
    for name, values in ("the data", spread), ("weights", weights):
        if (bad := kept & ~np.isfinite(values)).any():
            where = features.position(int(bad.argmax()))
            raise ValueError(f"{name} is not finite at {where}; replace NaN or infinite entries")

    mean, divisor = np.where(kept, average if center else 0, np.nan), np.where(kept, 1, np.nan)
    matters = kept
    if scale:
        deviation = spread / math.sqrt(count)
        noise = np.repeat([_rounding(field) for field in fields], [m.shape[1] for m in matrices])
        varies = deviation > noise * np.abs(average)
        divisor = np.where(varies, deviation, divisor)
        if center:  # all that centring leaves of the others is rounding error, however large
            matters = kept & (varies | (deviation == 0))
    factor = np.where(matters, weights / divisor, 0)
    lengths = np.hypot(spread, np.abs(average - mean) * math.sqrt(count))
    lengths = np.where(matters, lengths * factor, 0)

    norms = [float(row_norms(lengths[None, own])[0]) for _, _, own in features]
    centred = [
        _features.centred(matrix, subtractable(mean[own], matrix), factor[own], norm)
        for matrix, (_, _, own), norm in zip(matrices, features, norms, strict=True)
    ]
    return Standardised(centred, present, mean, divisor, factor, math.hypot(*norms))


def subtractable(mean: Array, matrix: Backend) -> Array:
    """The part of `mean` that the dtype of `matrix` can hold."""
    return mean if matrix.dtype.kind == "c" else mean.real


def _rounding(field: Field) -> float:
    """The relative deviation that rounding alone gives a feature. Integers have none."""
    if field.record is not None:
        dtype = field.record.dtype
    else:
        offer = in_slabs(field.backend)
        dtype = offer[0].entry_dtype if offer else field.backend.dtype
    if dtype.kind not in "fc":
        return 0.0
    # Half precision is computed in single, and rounded once.
    return max(_ROUNDING_EPSILONS * epsilon(np.result_type(dtype, np.float32)), epsilon(dtype) / 2)


def present_samples(moments: Sequence[_features.Moments]) -> Array:
    """For each sample, whether it has a value in any feature of any variable."""
    present = np.ones((len(moments), moments[0].count), bool)
    for flags, own in zip(present, moments, strict=True):
        flags[own.empty_samples] = False
    return np.asarray(present.any(axis=0))


def left_out(samples: Modes, present: Array) -> str:
    """The warning that names the samples which are not `present`."""
    empty = np.flatnonzero(~present)
    names = "; ".join(samples.position(index) for index in empty[:_MOST_NAMED_SAMPLES])
    rest = len(empty) - _MOST_NAMED_SAMPLES
    return (
        f"{len(empty):,} of {samples.size:,} samples {'is' if len(empty) == 1 else 'are'} missing "
        f"altogether and left out, with NaN scores: {names}{f' and {rest:,} more' * (rest > 0)}"
    )


def refuse_gaps(
    gaps: Array,
    matrices: Sequence[Backend],
    present: Array,
    samples: Modes,
    features: Variables,
    advice: str,
) -> None:
    """Say where the first of the `gaps` is, which are counted for each feature.

    `matrices` hold the `present` samples.
    """
    if not gaps.any():
        return
    first = int((gaps > 0).argmax())
    matrix, own = next(
        (matrix, own)
        for matrix, (_, _, own) in zip(matrices, features, strict=True)
        if first < own.stop
    )
    when = ""
    if samples.shape and (lacking := missing_in_column(matrix, first - own.start)) is not None:
        when = f", first at {samples.position(np.flatnonzero(present)[lacking.argmax()])}"
    raise ValueError(
        f"the data has scattered NaNs in {np.count_nonzero(gaps):,} of its features: the one at "
        f"{features.position(first)} is missing in {gaps[first]:,} of {matrix.shape[0]:,} samples"
        f"{when}. {advice}"
    )
