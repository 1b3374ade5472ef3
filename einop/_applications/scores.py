"""The scores of a PCA, `((X - mean) * factor) @ componentsᴴ`: finding them, and taking them in."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from einop._applications import features as _features
from einop._applications import regression
from einop._applications.gaps import gap_counts, left_out, present_samples, refuse_gaps
from einop._applications.imputation import reciprocal
from einop._applications.regression import Design
from einop._applications.samples import Field
from einop._applications.standardisation import subtractable
from einop._applications.variables import WHOLE, Variables
from einop._backends.centred import Terms
from einop._backends.submatrix import submatrix
from einop._intake.tensors import as_record
from einop._labels.differences import listed
from einop._labels.matching import as_index
from einop._labels.modes import Modes
from einop._support import memory
from einop._support.arrays import Array, Tensor, double, epsilon, floating, small_svd

_UNDETERMINED = 1e-12  # of a component's squared length, on the features that a sample has
_NOT_FINITE = "the data has infinite entries; replace them"


class Fitted(NamedTuple):
    """What a fit found, with a row for each feature."""

    mean: Array
    factor: Array
    components: Array
    """Zero in the features left out."""
    patterns: Array
    """Of the trend, which may have no terms."""


class Given(NamedTuple):
    """New samples, with the fit's features in their order."""

    fields: Sequence[Field]
    features: Variables
    fitted: Fitted
    series: Array
    """Of the trend, with a row for each sample."""
    order: Array | slice
    """Which feature of the fit each is."""

    @classmethod
    def of(
        cls, fields: Sequence[Field], features: Variables, fitted: Fitted, series: Array
    ) -> "Given":
        order = slice(None) if (found := _order(fields, features)) is None else found
        return cls(fields, features, Fitted(*(own[order] for own in fitted)), series, order)

    @property
    def matrices(self) -> list[Any]:
        return [field.backend for field in self.fields]


def projected(given: Given, missing: str, is_rotated: bool) -> Any:
    """A row for each sample, NaN where that is left out; lazy if large and from Dask."""
    basis, mix = given.fitted.components, None
    if is_rotated:  # then the components are not orthogonal
        left, values, right = small_svd(basis.astype(double(basis.dtype)))
        basis, mix = left.astype(basis.dtype), (right.conj() / values[:, None]).astype(basis.dtype)
    scores = _on_orthonormal(given, basis, may_be_lazy=missing != "impute")
    if isinstance(scores, np.ndarray) and (lost := ~np.isfinite(scores).all(axis=1)).any():
        if missing == "impute":
            scores[lost] = _from_present_entries(given, basis)[lost]
        elif missing == "raise":
            _require_empty(given.fields, given.features, int(lost.sum()), given.fitted.factor != 0)
        elif not gap_counts(given.matrices, given.fitted.factor != 0)[lost].all():
            raise ValueError(_NOT_FINITE)
    return scores if mix is None else scores @ mix


def _on_orthonormal(given: Given, basis: Array, may_be_lazy: bool) -> Any:
    (mean, factor, _, patterns), series = given.fitted, given.series
    block, k = np.ascontiguousarray(basis.conj().T), basis.shape[1]
    terms, offset = [], np.zeros(k, block.dtype)
    for field, (_, _, own) in zip(given.fields, given.features, strict=True):
        held, trend = (subtractable(part[own], field.backend) for part in (mean, patterns))
        more = (Terms(series), Terms(trend)) if series.size else ()
        terms.append(
            (_features.centred(field.backend, held, factor[own], np.nan, *more), block[:, own])
        )
        if held.dtype != mean.dtype:  # real data under a complex fit
            weighted = block[:, own] * factor[own]
            offset = offset - weighted @ np.nan_to_num(mean[own] - held)
            if series.size:
                offset = offset - series @ (weighted @ (patterns[own] - trend)).T
    count = given.fields[0].samples.size
    is_lazy = may_be_lazy and offset.ndim == 1 and all(own.traits.lazy_forward for own, _ in terms)
    if is_lazy and k * count * block.itemsize > memory.budget():
        identity = np.eye(k, dtype=block.dtype)
        shares = (centred.lazy_forward(own, identity) for centred, own in terms)
        return sum((np.moveaxis(share, 0, -1) for share in shares), offset.astype(block.dtype))
    memory.require(2 * k * count * block.itemsize, "the table of scores", "take fewer samples")
    with np.errstate(all="ignore"):
        first, *others = (centred.forward(own) for centred, own in terms)
        scores = sum(others, first).T
        scores += offset
    return scores


def _from_present_entries(given: Given, basis: Array) -> Array:
    """The scores that fit each sample's entries best; NaN where those leave them open."""
    (mean, factor, _, patterns), samples, k = given.fitted, given.fields[0].samples, basis.shape[1]
    baseline = np.column_stack([np.nan_to_num(mean), patterns])
    design = Design.of(factor**2, series=basis * reciprocal(factor)[:, None], fixed=baseline)
    known = np.hstack([np.zeros((samples.size, k)), np.ones((samples.size, 1)), given.series])
    scores = np.empty(
        (samples.size, k), np.result_type(basis, *(own.dtype for own in given.matrices))
    )
    for band, found in regression.by_sample(given.matrices, design, known):
        if not np.isfinite(found.squares).all():
            raise ValueError(_NOT_FINITE)
        is_open = np.linalg.eigvalsh(found.normal)[:, :1] <= _UNDETERMINED
        scores[band] = np.where(is_open, np.nan, found.solved(known[band, :k])[0])
    if (lost := np.isnan(scores[:, 0])).any():
        state = f"too incomplete to fit {k} component{'s' if k > 1 else ''},"
        warnings.warn(left_out(samples, lost, state), stacklevel=5)
    return scores


def correlations(given: Given, scores: Array, weights: Array) -> Array:
    """Of each score with each feature less its trend, over the samples that have both."""
    (mean, _, components, patterns), k = given.fitted, scores.shape[1]
    weights = np.where(np.isnan(scores).any(axis=1), 0, weights)
    if not weights.any():
        raise ValueError("no sample has scores, so there is nothing to correlate")
    scores = np.nan_to_num(scores - np.average(np.nan_to_num(scores), 0, weights))
    design = Design.of(weights, np.ones((len(scores), 1)), scores, given.series)
    known = np.hstack([np.nan_to_num(mean)[:, None], np.zeros((len(mean), k)), patterns])
    found = np.empty(components.shape, np.result_type(components, scores))
    for _ in range(2):  # a second read, if these samples' mean is far from the fit's
        is_accurate = True
        for band, sums in regression.by_feature(given.matrices, design, known, is_diagonal=True):
            rounding = (4 * epsilon(float) * np.abs(known[band, 0])) ** 2 * sums.weight
            varies = (sums.squares > rounding) & ~np.isnan(mean[band])
            sizes = np.sqrt(
                np.maximum(sums.normal.real * sums.squares[:, None] * varies[:, None], 0)
            )
            found[band] = sums.right / np.where(sizes > 0, sizes, np.nan)
            is_accurate &= sums.has_digits(sums.squares)
            known = known.astype(sums.levels.dtype, copy=False)
            known[band, 0] += sums.levels[:, 0]
        if is_accurate:
            break
    in_order = np.empty_like(found)
    in_order[given.order] = found
    return in_order.T


def _order(fields: Sequence[Field], features: Variables) -> Array | None:
    """Where each feature of the new data lies among those of the fit."""
    order = None
    for field, (name, modes, own) in zip(fields, features, strict=True):
        try:
            places = modes.order_in(field.features)
        except ValueError as error:
            which = "the data" if name is WHOLE else f"variable {name!r}"
            raise ValueError(f"{which} does not have the features of the fit: {error}") from None
        if places is not None:
            order = np.arange(features.size) if order is None else order
            order[own.start + places] = np.arange(own.start, own.stop)
    return order


def _require_empty(fields: Sequence[Field], features: Variables, lost: int, used: Array) -> None:
    """Refuse the samples whose scores are `lost`, unless each lacks every feature of the fit."""
    matrices = [field.backend for field in fields]
    moments = [_features.moments(matrix) for matrix in matrices]
    missing = np.concatenate([own.missing for own in moments])
    if (missing[used] == lost).all():
        return
    present = present_samples(moments)
    gaps = np.where(used, missing - (~present).sum(), 0)
    matrices = [submatrix(own, present, np.ones(own.shape[1], bool)) for own in matrices]
    given = Variables(dict(zip(features.modes, (field.features for field in fields), strict=True)))
    advice = 'The fit used it, so fill it in, or fit with missing="impute"'
    refuse_gaps(gaps, matrices, present, fields[0].samples, given, advice)
    raise ValueError(_NOT_FINITE)


def by_sample(scores: Tensor, component: Modes, names: list[str]) -> tuple[Array, Modes]:
    """Scores as a matrix, and the modes of its rows. A table's columns may be `names`.

    Labelled scores may be of only some of the components, and the others are then zero.
    """
    record = as_record(scores)
    axes, labels = list(range(len(record.shape))), None
    dim, known = (component.dims or ["component"])[0], list(range(component.size))
    if record.dims and dim in record.dims:
        axes.append(axes.pop(record.dims.index(dim)))
        labels = record.modes(axes[-1:]).index(dim)
    elif record.dims is not None and dim in record.coords and not record.coords[dim].ndim:
        labels, axes = [record.coords[dim].item()], [*axes, len(axes)]
    elif record.labels and record.labels[-1] is not None and set(record.labels[-1]) & set(names):
        labels, known = record.labels[-1], names  # type: ignore[assignment]
    elif len(record.labels) == 1 and record.name in names:
        labels, known, axes = [record.name], names, [0, 1]  # type: ignore[assignment]
    values = floating(record.filled("scores"))
    values = (values if values.ndim == len(axes) else values[..., None]).transpose(axes)
    if labels is None and values.shape[-1:] != component.shape:
        raise ValueError(
            f"scores of shape {values.shape} must end in k={component.size}; those of only some "
            "components need labels that say which"
        )
    samples = record.modes(axes[:-1]).without([dim])
    if labels is None:
        return values.reshape(-1, component.size), samples
    places = as_index(known).get_indexer(list(labels))
    if (places < 0).any() or len(set(places)) < len(places):
        raise ValueError(
            f"the scores have the component labels {listed(list(labels))}, and the model has "
            f"{listed(known)}; give each of those at most once"
        )
    whole = np.zeros((samples.size, component.size), values.dtype)
    whole[:, places] = values.reshape(samples.size, -1)
    return whole, samples


def named_like(samples: Modes, names: Any) -> Modes:
    """Plain scores' modes under the fit's names, since a Dataset needs some."""
    if len(names) != len(samples.shape):
        names = tuple(f"sample_{axis}" for axis in range(len(samples.shape)))
    if len(samples.labels) == 1 and samples.labels[0] is not None:
        return Modes.parse({names[0]: samples.labels[0]}, "scores")
    return Modes(samples.shape, names)
