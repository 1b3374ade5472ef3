"""What a PCA subtracts from each feature and multiplies it by, and what it leaves out or fills in.

The matrix that is decomposed is `√w (X - mean - trend) * weights / scale`, with w the samples'
weights, on the samples and the features that are not missing altogether.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._applications.common import features as _features
from einop._applications.pca import imputation
from einop._applications.pca.baseline import Baseline
from einop._applications.pca.determinacy import determined
from einop._applications.pca.gaps import Present
from einop._applications.pca.regression import Guess
from einop._applications.pca.samples import Field
from einop._applications.pca.scaling import Scaling
from einop._applications.pca.settling import settle
from einop._applications.pca.trends import Trend
from einop._applications.pca.variables import Variables
from einop._backends.base import Backend
from einop._backends.centred import Terms
from einop._support.arrays import Array, frobenius
from einop._support.wording import advice, argument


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
    undetermined: Array
    start: Array | None
    """The components that filled the gaps, in columns; None if there are no gaps."""


def standardised(
    fields: Sequence[Field], features: Variables, data: Present, weights: Array, options: Any
) -> Standardised:
    """`options` has the arguments of a `PCA`."""
    trend = None
    if options.detrend or options.anomalies is not None:
        trend = Trend.for_fit(fields[0].samples, data.weights, options.detrend, options.anomalies)
    baseline, is_centred = Baseline.of(data, trend), bool(options.center or trend)
    for name, values in ("the data", baseline.spread), (argument("weights"), weights):
        if (bad := data.kept & ~np.isfinite(values)).any():
            where = features.position(int(bad.argmax()))
            remedy = "replace NaN or infinite entries" + advice("", ", or leave them out by --sel")
            raise ValueError(f"{name} is not finite at {where}; {remedy}")
    least = int(max(options.n_components, 1))
    if data.has_gaps:
        data = determined(data, baseline, least, fields[0].samples, features)
    scaling = Scaling.of(fields, data, baseline, weights, bool(options.scale), is_centred)

    model = None
    if data.has_gaps:
        settle(model := imputation.Model(data, baseline, scaling, is_centred), options)
        baseline = model.refitted(baseline)
        if model.k > least:
            data = determined(data, baseline, model.k, fields[0].samples, features)
            scaling = replace(scaling, kept=data.kept)
    elif baseline.fit and data.undetermined.any():
        baseline = baseline.at(baseline.fit.coefficients, data)

    mean = np.where(data.kept, baseline.average if is_centred else 0, np.nan)
    factor = scaling.factors(baseline.spread)
    offsets, spreads = (
        np.where(factor != 0, np.abs(own * factor), 0)
        for own in ((baseline.average - mean) * math.sqrt(data.count), baseline.spread)
    )
    lengths = np.hypot(spreads, offsets)
    series, patterns = _terms(data, baseline, model)
    matrices = []
    for matrix, (_, _, own) in zip(data.matrices, features, strict=True):
        held = subtractable(mean[own], matrix)
        further = (series, subtractable_terms(patterns.part(own), matrix)) if baseline.fit else ()
        matrices.append(
            _features.centred(matrix, held, factor[own], frobenius(lengths[own]), *further)
        )
    start = None if model is None else (model.loadings * factor[:, None]).conj()
    scale = scaling.divisors(baseline.spread)
    return Standardised(
        matrices,
        mean,
        scale,
        factor,
        lengths,
        frobenius(offsets),
        baseline.trend,
        data.undetermined,
        start,
    )


def _terms(
    data: Present, baseline: Baseline, model: imputation.Model | None
) -> tuple[Terms, Terms]:
    """What the operator needs beyond a mean and a factor: for the samples, and for the features."""
    design = baseline.design
    roots = np.sqrt(design.weights) if data.is_weighted else None
    fills = (None, None) if model is None else (model.scores, model.loadings)
    series, patterns = (
        Terms(np.zeros((len(own), 0))) for own in (design.weights, baseline.average)
    )
    if trend := baseline.trend:
        series, patterns = terms_of(trend.at(trend.clock).of_samples(data.samples))
    return series._replace(fill=fills[0], factor=roots), patterns._replace(fill=fills[1])


def terms_of(trend: Guess) -> tuple[Terms, Terms]:
    """A trend as the centred operator takes it. The level of a single group is the mean."""
    levels, slopes = np.split(trend.coefficients, [trend.level_count], axis=1)
    if trend.level_count <= 1:
        return Terms(trend.series), Terms(slopes)
    return Terms(trend.series, cycle=trend.groups), Terms(slopes, cycle=levels)


def subtractable_terms(patterns: Terms, matrix: Backend) -> Terms:
    cycle = None if patterns.cycle is None else subtractable(patterns.cycle, matrix)
    return patterns._replace(trend=subtractable(patterns.trend, matrix), cycle=cycle)


def subtractable(mean: Array, matrix: Backend) -> Array:
    """The part of `mean` that the dtype of `matrix` can hold."""
    return mean if matrix.dtype.kind == "c" else mean.real
