"""New samples under a fitted PCA: that they are of its kind, when they are, and their scores."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._applications.pca import samples as _samples
from einop._applications.pca.gaps import left_out
from einop._applications.pca.regression import Guess
from einop._applications.pca.samples import Field
from einop._applications.pca.scores import Fitted, Given, Variances, projected
from einop._applications.pca.trends import Placed
from einop._applications.pca.variables import parts
from einop._labels import units
from einop._labels.modes import Modes
from einop._support.arrays import Array


def scored(model: Any, X: Any) -> tuple[Given, Any]:
    """`X` as the features of the fit, and its scores before any whitening."""
    X = X if model.anomalies is None else _samples.with_periods(X)
    fields = list(_samples.for_transform(X, model._features, model._sample_axes).values())
    _require_units(model, fields)
    trend, assumed = placed(model, samples := fields[0].samples)
    given, scores = _projected(model, fields, trend)
    if assumed:
        model._trend.confirm(assumed, scores)
    if model.missing == "impute" and (lost := np.isnan(scores[:, 0])).any():
        state = f"too incomplete to fit {(k := scores.shape[1])} component{'s' * (k > 1)},"
        warnings.warn(left_out(samples, lost, state), stacklevel=4)
    return given, scores


def placed(model: Any, samples: Modes) -> Placed:
    if model._trend:
        return model._trend.of(samples)
    groups, line = np.zeros(samples.size, np.intp), np.zeros((samples.size, 0))
    return Placed(Guess(groups, line, np.zeros((len(model._factor), 1))), None)


def witnesses(model: Any, fields: Sequence[Field], present: Array, factors: Any) -> Array:
    """The scores of a few of the fit's samples: from two `factors` of all, or else from a read."""
    trend = model._trend
    positions = trend.witness_positions
    chosen = present & np.isin(np.arange(len(present)), positions)
    if factors:
        scores = np.asarray(factors[0][np.flatnonzero(chosen[present])]) @ factors[1]
    elif chosen.any():
        own = trend.at(trend.clock).of_samples(chosen)
        scores = _projected(model, [field.of_samples(chosen) for field in fields], own)[1]
    else:
        scores = np.zeros((0, model.n_components_))
    found = np.full((len(positions), model.n_components_), np.nan, scores.dtype)
    found[chosen[positions]] = scores
    return found


def _require_units(model: Any, fields: Sequence[Field]) -> None:
    means = parts(model.mean_).values()
    for fitted, mean, field in zip(model._units or [None] * len(means), means, fields, strict=True):
        fitted = fitted or getattr(mean, "attrs", {}).get("units")
        given = field.record and field.record.unit
        if fitted and given and not units.are_same(fitted, given):
            raise ValueError(
                f"the fit was in {fitted!r} and the data is in {given!r}; convert it, or correct "
                "its attribute 'units'"
            )


def _projected(model: Any, fields: Sequence[Field], trend: Guess) -> tuple[Given, Any]:
    features, factor = model._features, model._factor
    mean, components = map(features.flattened, (model.mean_, model.components_))
    given = Given.of(fields, features, Fitted(mean[0], factor, np.nan_to_num(components.T)), trend)
    shares, free = np.asarray(model.explained_variance_ratio_, float), max(model._count - 1, 1)
    # New samples leave more unexplained than those that the components were fitted to.
    rest = max(0, 1 - shares.sum()) * free / max(free - len(shares), 1)
    variances = Variances(shares, rest / max(int(np.count_nonzero(factor)) - len(shares), 1))
    return given, projected(given, model.missing, model._is_rotated, variances)
