"""What each feature of a PCA is multiplied by: its weight, over its deviation if it has one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from einop._applications.common.features import column_sums
from einop._applications.pca.baseline import Baseline
from einop._applications.pca.gaps import Present
from einop._applications.pca.samples import Field
from einop._backends.column_sums import ColumnSums
from einop._backends.slabs import Matrix, densified, in_slabs
from einop._support.arrays import Array, epsilon

# A standard deviation of so many epsilons of the mean is what a sum of a few hundred terms leaves.
_ROUNDING_EPSILONS = 4
_OUTLYING = 5  # standard deviations, which rounding errors do not reach


@dataclass(frozen=True)
class Scaling:
    """Divisors and factors as functions of the spreads, which change while gaps are filled."""

    weights: Array
    """Zero for a feature that is left out, or of which centring leaves only rounding error."""
    kept: Array
    varies: Array
    """Whether each feature is divided by its standard deviation."""
    count: float

    @classmethod
    def of(
        cls,
        fields: Sequence[Field],
        data: Present,
        baseline: Baseline,
        weights: Array,
        scale: bool,
        is_centred: bool,
    ) -> "Scaling":
        kept = data.kept
        varies = _varying(fields, data, baseline) if scale else np.zeros_like(kept)
        is_rounding = ~varies & (baseline.spread != 0) & (scale and is_centred)
        return cls(np.where(kept & ~is_rounding, weights, 0), kept, varies, data.count)

    def divisors(self, spread: Array) -> Array:
        others = np.where(self.kept, 1, np.nan)
        return np.where(self.varies & (spread > 0), spread / math.sqrt(self.count), others)

    def factors(self, spread: Array) -> Array:
        return np.where(self.kept, self.weights / self.divisors(spread), 0)


def _varying(fields: Sequence[Field], data: Present, baseline: Baseline) -> Array:
    """Which features vary by more than rounding: on the whole, or else in a few entries."""
    spread = np.where(data.kept, baseline.spread, 0)
    deviation = spread / math.sqrt(data.count)
    noise = np.concatenate(list(map(_roundings, fields)))
    in_double = _ROUNDING_EPSILONS * epsilon(float) * baseline.size
    rounding = np.maximum(noise * baseline.size, in_double if baseline.fit else 0)
    varies = deviation > rounding
    if not varies.any():  # then the data's own rounding errors have nothing to drown
        return np.asarray(deviation > in_double)
    if baseline.trend:
        return varies
    doubtful = ~varies & (spread > rounding)
    reach = np.where(doubtful, np.maximum(rounding, _OUTLYING * deviation), np.inf)
    limits, first = np.column_stack([baseline.average, reach]), 0
    for matrix in data.matrices:
        own = slice(first, first := first + matrix.shape[1])
        if doubtful[own].any():
            sums = ColumnSums(_outliers, np.zeros(matrix.shape[0]), limits[own])
            varies[own] |= column_sums(matrix, sums)[:, 0] > 0
    return varies


def _outliers(piece: Matrix, _: Array, limits: Array) -> Array:
    """How many entries of each column lie beyond a reach from a mean, which are its `limits`."""
    counts, wanted = np.zeros((len(limits), 1)), np.flatnonzero(np.isfinite(limits[:, 1]))
    distances = np.abs(densified(piece[:, wanted]) - limits[wanted, 0])
    counts[wanted, 0] = (distances > limits[wanted, 1].real).sum(axis=0)
    return counts


def _roundings(field: Field) -> Array:
    """For each feature. A table's column keeps its own rounding errors in a wider dtype."""
    if field.record is not None:
        dtype, columns = field.record.dtype, field.record.column_dtypes
    else:
        offer = in_slabs(field.backend)
        dtype, columns = offer[0].entry_dtype if offer else field.backend.dtype, ()
    known = {own: _rounding(own) for own in {dtype, *columns}}
    if columns and field.axes == (0,):
        return np.maximum([known[own] for own in columns], known[dtype])
    return np.full(field.features.size, max(known.values()))


def _rounding(dtype: np.dtype) -> float:
    """The relative deviation that rounding alone gives a feature. Integers have none."""
    if dtype.kind not in "fc":
        return 0.0
    # Half precision is computed in single, and rounded once.
    return max(_ROUNDING_EPSILONS * epsilon(np.result_type(dtype, np.float32)), epsilon(dtype) / 2)
