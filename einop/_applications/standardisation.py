"""What a PCA subtracts from each feature and multiplies it by, and what it leaves out or fills in.

The matrix that is decomposed is `√w (X - mean - trend) * weights / scale`, with w the samples'
weights, on the samples and the features that are not missing altogether.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._applications import features as _features
from einop._applications import imputation, regression
from einop._applications.gaps import Present
from einop._applications.regression import Design, Fit
from einop._applications.samples import Field
from einop._applications.trends import Trend
from einop._applications.variables import Variables
from einop._backends.base import Backend
from einop._backends.centred import Terms
from einop._backends.column_sums import ColumnSums
from einop._backends.slabs import Matrix, densified, in_slabs
from einop._support.arrays import Array, epsilon, row_norms

# A standard deviation of so many epsilons of the mean is what a sum of a few hundred terms leaves.
_ROUNDING_EPSILONS = 4
_OUTLYING = 5  # standard deviations, which rounding errors do not reach


@dataclass(frozen=True)
class Standardised:
    """The centred matrix of each variable, and the flat vectors that made them."""

    matrices: list[Backend]
    mean: Array
    """NaN for a feature that is left out."""
    scale: Array
    factor: Array
    lengths: Array
    """The norm of each column of the matrices; with gaps, what it would be without them."""
    offset: float
    """The norm of the mean that was left in."""
    trend: Trend | None
    start: Array | None
    """The components that filled the gaps, in columns; None if there are no gaps."""


def standardised(
    fields: Sequence[Field], features: Variables, data: Present, weights: Array, options: Any
) -> Standardised:
    """`options` has the arguments of a `PCA`."""
    kept, count, trend = data.kept, data.count, None
    average, spread = data.gathered("mean"), data.gathered("spread")
    design = Design.of(data.weights[data.samples], np.ones((data.matrices[0].shape[0], 1)))
    if options.detrend or options.anomalies is not None:
        trend = Trend.for_fit(fields[0].samples, data.weights, options.detrend, options.anomalies)
        design = Design.of(design.weights, *(own[data.samples] for own in trend.terms(trend.clock)))
    size = np.abs(average) + (spread / math.sqrt(count) if trend else 0)
    noise = np.repeat([_rounding(field) for field in fields], [m.shape[1] for m in data.matrices])

    fit = None
    if trend or data.has_gaps or data.is_weighted:
        fit = _baseline(data, design, average)
        with np.errstate(invalid="ignore"):  # infinite entries are refused below
            average, spread = _average(design, fit.coefficients), np.sqrt(fit.squares)
        size = np.where(np.isnan(size), np.abs(fit.coefficients).max(axis=1), size)
        noise = np.maximum(noise, _ROUNDING_EPSILONS * epsilon(float))
    for name, values in ("the data", spread), ("weights", weights):
        if (bad := kept & ~np.isfinite(values)).any():
            where = features.position(int(bad.argmax()))
            raise ValueError(f"{name} is not finite at {where}; replace NaN or infinite entries")

    is_centred = bool(options.center or trend)
    varies, matters = np.zeros_like(kept), kept
    if options.scale:
        deviation = np.where(kept, spread / math.sqrt(count), 0)
        varies = _varying(None if trend else data, average, deviation, noise * size)
        if is_centred:  # all that centring leaves of the others is rounding error, however large
            matters = kept & (varies | (deviation == 0))

    def divisors(spread: Array) -> Array:
        return np.where(varies & (spread > 0), spread / math.sqrt(count), np.where(kept, 1, np.nan))

    def factors(spread: Array) -> Array:
        return np.where(matters, weights / divisors(spread), 0)

    scores = loadings = None
    if fit and data.has_gaps:
        model = _imputed(data, design, fit, factors, is_centred, options)
        fit, spread = fit._replace(coefficients=model.coefficients), model.spread
        scores, loadings = model.scores, model.loadings
        average = (
            _average(design, fit.coefficients) if is_centred else model.loadings @ model.mean_score
        )

    mean, factor = np.where(kept, average if is_centred else 0, np.nan), factors(spread)
    offsets = np.where(matters, np.abs((average - mean) * factor) * math.sqrt(count), 0)
    lengths = np.hypot(np.where(matters, spread * factor, 0), offsets)
    series = Terms(design.fixed, scores, np.sqrt(design.weights) if data.is_weighted else None)
    patterns = Terms(np.zeros((features.size, 0)), loadings)
    if trend and fit:
        levels = np.pad(np.ones(design.groups.shape[1]), (0, design.series.shape[1]))
        trend = replace(trend, patterns=fit.coefficients - np.outer(average, levels))
        series = series._replace(trend=np.hstack([design.groups, design.series]))
        patterns = patterns._replace(trend=trend.patterns)

    centred = []
    for matrix, (_, _, own) in zip(data.matrices, features, strict=True):
        terms = patterns.part(own)._replace(trend=subtractable(patterns.trend[own], matrix))
        norm = float(row_norms(lengths[None, own])[0])
        held = subtractable(mean[own], matrix)
        centred.append(
            _features.centred(matrix, held, factor[own], norm, *((series, terms) if fit else ()))
        )
    start = None if loadings is None else (loadings * factor[:, None]).conj()
    offset = float(row_norms(offsets[None])[0])
    return Standardised(centred, mean, divisors(spread), factor, lengths, offset, trend, start)


def _baseline(data: Present, design: Design, average: Array) -> Fit:
    """Each feature's mean in each group, and its slope. A second read regains digits, if needed."""
    groups, slopes = design.groups.shape[1], design.series.shape[1]
    start = np.nan_to_num(average, posinf=0, neginf=0)[:, None]
    if (
        data.has_gaps and groups + slopes > 1
    ):  # a feature may lack a group, which then gets its mean
        plain = Design.of(design.weights, np.ones((len(design.weights), 1)))
        start = regression.refitted(data.matrices, plain, start)[0].coefficients
    start = np.pad(np.repeat(start, groups, axis=1), [(0, 0), (0, slopes)])
    fit, is_accurate = regression.refitted(data.matrices, design, start)
    return fit if is_accurate else regression.refitted(data.matrices, design, fit.coefficients)[0]


def _average(design: Design, coefficients: Array) -> Array:
    """The weighted mean of a baseline, whose line passes through zero at the mean time."""
    levels = coefficients[:, : design.groups.shape[1]]
    shares = np.average(design.groups, axis=0, weights=design.weights)
    return levels[:, 0] + (levels - levels[:, :1]) @ shares


def _imputed(
    data: Present, design: Design, fit: Fit, factors: Any, is_centred: bool, options: Any
) -> imputation.Model:
    if len({matrix.dtype.kind for matrix in data.matrices}) > 1:
        raise TypeError('missing="impute" needs all variables real, or all complex; convert them')
    model = imputation.Model(data.matrices, design, fit, factors)
    if not is_centred:
        model.drop_baseline()
    share = options.n_components if options.n_components < 1 else None
    most = min(len(design.weights), int(data.kept.sum())) if share else int(options.n_components)
    imputation.fit(model, most, share, options._progress)
    return model


def _varying(data: Present | None, average: Array, deviation: Array, rounding: Array) -> Array:
    """Which features vary by more than `rounding`: on the whole, or else in a few entries."""
    varies = deviation > rounding
    if not varies.any():  # then rounding errors have nothing to drown
        return deviation > _ROUNDING_EPSILONS * epsilon(float) * np.abs(average)
    if (
        data is None
        or not (doubtful := ~varies & (deviation * math.sqrt(data.count) > rounding)).any()
    ):
        return varies
    reach = np.where(doubtful, np.maximum(rounding, _OUTLYING * deviation), np.inf)
    limits, first = np.column_stack([average, reach]), 0
    for matrix in data.matrices:
        own = slice(first, first := first + matrix.shape[1])
        if len(wanted := np.flatnonzero(doubtful[own])):
            band = slice(own.start + wanted[0], own.start + wanted[-1] + 1)
            sums = ColumnSums(_outliers, np.zeros(matrix.shape[0]), limits[band], int(wanted[0]))
            varies[band] |= _features.column_sums(matrix, sums)[:, 0] > 0
    return varies


def _outliers(piece: Matrix, _: Array, limits: Array) -> Array:
    counts, wanted = np.zeros((len(limits), 1)), np.flatnonzero(np.isfinite(limits[:, 1]))
    distances = np.abs(densified(piece[:, wanted]) - limits[wanted, 0])
    counts[wanted, 0] = (distances > limits[wanted, 1].real).sum(axis=0)
    return counts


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
