"""The scores of a PCA, `((X - mean) * factor) @ componentsᴴ`: finding them, and taking them in."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from einop._applications.common import features as _features
from einop._applications.pca import regression
from einop._applications.pca.baseline import units_of
from einop._applications.pca.gaps import gap_counts, present_samples, refuse_gaps
from einop._applications.pca.imputation import reciprocal
from einop._applications.pca.regression import Design, Guess
from einop._applications.pca.samples import Field
from einop._applications.pca.standardisation import subtractable, subtractable_terms, terms_of
from einop._applications.pca.variables import WHOLE, Variables
from einop._backends.submatrix import submatrix
from einop._intake.tensors import as_record
from einop._labels.differences import listed
from einop._labels.matching import as_index
from einop._labels.modes import Modes
from einop._support import memory
from einop._support.arrays import Array, Tensor, double, epsilon, floating, small_svd
from einop._support.wording import setting

_UNDETERMINED = 1e-12  # of a component's squared length, on the features that a sample has
_NOT_FINITE = "the data has infinite entries; replace them"


class Fitted(NamedTuple):
    """What a fit found, with a row for each feature."""

    mean: Array
    factor: Array
    components: Array
    """Zero in the features left out."""


class Variances(NamedTuple):
    """As shares of the whole: that of each component, and that of the rest in one feature."""

    components: Array
    noise: float


class Given(NamedTuple):
    """New samples, with the fit's features in their order."""

    fields: Sequence[Field]
    features: Variables
    fitted: Fitted
    trend: Guess
    order: Array | slice
    """Which feature of the fit each is."""

    @classmethod
    def of(
        cls, fields: Sequence[Field], features: Variables, fitted: Fitted, trend: Guess
    ) -> "Given":
        order = slice(None) if (found := _order(fields, features)) is None else found
        fitted, patterns = Fitted(*(own[order] for own in fitted)), trend.coefficients[order]
        return cls(fields, features, fitted, trend._replace(coefficients=patterns), order)

    @property
    def matrices(self) -> list[Any]:
        return [field.backend for field in self.fields]

    def baseline(self) -> Guess:
        """A copy of the trend, with the mean."""
        coefficients = self.trend.coefficients.astype(double(self.fitted.mean.dtype))
        coefficients[:, : self.trend.level_count] += np.nan_to_num(self.fitted.mean)[:, None]
        return self.trend._replace(coefficients=coefficients)


def projected(given: Given, missing: str, is_rotated: bool, variances: Variances) -> Any:
    """A row for each sample, NaN where that is left out; lazy if large and from Dask."""
    basis, mix = given.fitted.components, None
    if is_rotated:  # then the components are not orthogonal
        left, values, right = small_svd(basis.astype(double(basis.dtype)))
        basis, mix = left.astype(basis.dtype), (right.conj() / values[:, None]).astype(basis.dtype)
    scores = _on_orthonormal(given, basis, may_be_lazy=missing != "impute")
    if isinstance(scores, np.ndarray) and (lost := ~np.isfinite(scores).all(axis=1)).any():
        if missing == "impute":
            scores[lost] = _once_filled(given, basis, variances)[lost]
        elif missing == "raise":
            _require_empty(given.fields, given.features, int(lost.sum()), given.fitted.factor != 0)
        elif not gap_counts(given.matrices, given.fitted.factor != 0)[lost].all():
            raise ValueError(_NOT_FINITE)
    return scores if mix is None else scores @ mix


def _on_orthonormal(given: Given, basis: Array, may_be_lazy: bool) -> Any:
    (mean, factor, _), (series, patterns) = given.fitted, terms_of(given.trend)
    block, k = np.ascontiguousarray(basis.conj().T), basis.shape[1]
    has_trend = given.trend.coefficients.shape[1] > 1
    terms, offset = [], np.zeros(k, block.dtype)
    for field, (_, _, own) in zip(given.fields, given.features, strict=True):
        held = subtractable(mean[own], field.backend)
        more = (series, subtractable_terms(patterns.part(own), field.backend)) if has_trend else ()
        terms.append(
            (_features.centred(field.backend, held, factor[own], np.nan, *more), block[:, own])
        )
        if held.dtype != mean.dtype:  # real data under a complex fit
            weighted = block[:, own] * factor[own]
            offset = offset - weighted @ np.nan_to_num(mean[own] - held)
            if has_trend:
                rest = weighted @ (1j * np.nan_to_num(given.trend.coefficients[own]).imag)
                offset = offset - given.trend._replace(coefficients=rest).entries()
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


def _once_filled(given: Given, basis: Array, variances: Variances) -> Array:
    """The scores of each sample with its likeliest values in its gaps; NaN if it has too few.

    As in probabilistic PCA, a component counts in the gaps for as much as it stands above the
    noise. So few entries give scores near zero, and all entries give the plain projection.
    """
    k, (_, factor, components) = basis.shape[1], given.fitted
    turn = basis.conj().T @ components
    sizes, axes = np.linalg.eigh(turn * variances.components @ turn.conj().T)
    is_noise = sizes <= variances.noise
    noise = np.divide(variances.noise, sizes, out=np.ones(k), where=~is_noise) + epsilon(float)
    damping = axes * noise @ axes.conj().T
    dtype = np.result_type(basis, *(own.dtype for own in given.matrices))
    scores = np.empty((given.fields[0].samples.size, k), dtype)
    for band, found in regression.by_sample(given.matrices, basis, given.baseline(), factor):
        if not np.isfinite(found.right).all():
            raise ValueError(_NOT_FINITE)
        is_open = np.linalg.eigvalsh(found.normal)[:, :1, None] <= _UNDETERMINED
        matrix = np.where(is_open, np.eye(k), found.normal + (np.eye(k) - found.normal) @ damping)
        solved = np.linalg.solve(matrix, found.right[..., None])
        scores[band] = np.where(is_open, np.nan, solved)[..., 0]
    return scores


def correlations(given: Given, scores: Array, weights: Array) -> Array:
    """Of each score with each feature less its trend, over the samples that have both."""
    (mean, factor, components), guess = given.fitted, given.baseline()
    weights = np.where(np.isnan(scores).any(axis=1), 0, weights)
    if not weights.any():
        raise ValueError("no sample has scores, so there is nothing to correlate")
    scores = np.nan_to_num(scores - np.average(np.nan_to_num(scores), 0, weights))
    peaks = units_of(np.abs(scores).max(axis=0).astype(float))
    units = units_of(np.abs(np.nan_to_num(mean)) + peaks.max() * np.abs(reciprocal(factor)))
    design = Design.of(weights / weights.max(), scores / peaks)
    found = np.empty(components.shape, np.result_type(components, scores))
    guess = guess._replace(coefficients=guess.coefficients.astype(double(found.dtype)))
    levels = guess.coefficients[:, : guess.level_count]
    for _ in range(2):  # a second read, if these samples' mean is far from the fit's
        is_accurate = True
        for band, sums in regression.by_feature(given.matrices, design, guess, 1 / units, True):
            size = np.abs(np.nan_to_num(levels[band])).max(axis=1) / units[band]
            rounding = (4 * epsilon(float) * size) ** 2 * sums.group_weights[:, 0]
            varies = (sums.squares > rounding) & ~np.isnan(mean[band])
            sizes = np.sqrt(
                np.maximum(sums.normal.real * sums.squares[:, None] * varies[:, None], 0)
            )
            found[band] = sums.right / np.where(sizes > 0, sizes, np.nan)
            is_accurate &= sums.has_digits(sums.squares)
            levels[band] += sums.levels * units[band, None]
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
    remedy = f"The fit used it, so fill it in, or fit with {setting('missing', 'impute')}"
    refuse_gaps(gaps, matrices, present, fields[0].samples, given, remedy)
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
