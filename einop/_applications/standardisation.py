"""What a PCA subtracts from each feature and multiplies it by, and what it leaves out or fills in.

The matrix that is decomposed is `√w (X - mean - trend) * weights / scale`, with w the samples'
weights, on the samples and the features that are not missing altogether.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._applications import features as _features
from einop._applications import imputation
from einop._applications.baseline import Baseline
from einop._applications.gaps import Present
from einop._applications.samples import Field
from einop._applications.scaling import Scaling
from einop._applications.trends import Trend
from einop._applications.variables import Variables
from einop._backends.base import Backend
from einop._backends.centred import Terms
from einop._support.arrays import Array, frobenius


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
    trend = None
    if options.detrend or options.anomalies is not None:
        trend = Trend.for_fit(fields[0].samples, data.weights, options.detrend, options.anomalies)
    baseline, is_centred = Baseline.of(data, trend), bool(options.center or trend)
    for name, values in ("the data", baseline.spread), ("weights", weights):
        if (bad := data.kept & ~np.isfinite(values)).any():
            where = features.position(int(bad.argmax()))
            raise ValueError(f"{name} is not finite at {where}; replace NaN or infinite entries")
    scaling = Scaling.of(fields, data, baseline, weights, bool(options.scale), is_centred)

    model = None
    if data.has_gaps:
        model = imputation.fitted(data, baseline, scaling, is_centred, options)
        baseline = model.refitted(baseline)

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
        terms = patterns.part(own)._replace(trend=subtractable(patterns.trend[own], matrix))
        further = (series, terms) if baseline.fit else ()
        matrices.append(
            _features.centred(matrix, held, factor[own], frobenius(lengths[own]), *further)
        )
    start = None if model is None else (model.loadings * factor[:, None]).conj()
    scale = scaling.divisors(baseline.spread)
    return Standardised(
        matrices, mean, scale, factor, lengths, frobenius(offsets), baseline.trend, start
    )


def _terms(
    data: Present, baseline: Baseline, model: imputation.Model | None
) -> tuple[Terms, Terms]:
    """What the operator needs beyond a mean and a factor: for the samples, and for the features."""
    design = baseline.design
    roots = np.sqrt(design.weights) if data.is_weighted else None
    fills = (None, None) if model is None else (model.scores, model.loadings)
    trends = np.zeros((len(design.weights), 0)), np.zeros((len(baseline.average), 0))
    if baseline.trend:
        trends = np.hstack([design.groups, design.series]), baseline.trend.patterns
    return Terms(trends[0], fills[0], roots), Terms(trends[1], fills[1])


def subtractable(mean: Array, matrix: Backend) -> Array:
    """The part of `mean` that the dtype of `matrix` can hold."""
    return mean if matrix.dtype.kind == "c" else mean.real
