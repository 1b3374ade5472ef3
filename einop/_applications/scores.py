"""The scores of a PCA, `((X - mean) * factor) @ componentsᴴ`: finding them, and taking them in."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._applications import features as _features
from einop._applications.samples import Field
from einop._applications.standardisation import present_samples, refuse_gaps, subtractable
from einop._applications.variables import WHOLE, Variables
from einop._backends.submatrix import submatrix
from einop._intake.tensors import as_record
from einop._labels.matching import as_index
from einop._labels.modes import Modes
from einop._support import memory
from einop._support.arrays import Array, Tensor, floating


def projected(
    fields: Sequence[Field], features: Variables, mean: Array, factor: Array, components: Array
) -> Any:
    """A row for each sample, NaN where that is missing altogether; lazy if large and from Dask."""
    order = _order(fields, features)
    if order is not None:
        mean, factor, components = mean[order], factor[order], components[:, order]
    block, k = np.where(np.isnan(components), 0, components.conj()), len(components)
    terms, offset = [], np.zeros(k, block.dtype)
    for field, (_, _, own) in zip(fields, features, strict=True):
        held = subtractable(mean[own], field.backend)
        terms.append((_features.centred(field.backend, held, factor[own]), block[:, own]))
        if held.dtype != mean.dtype:  # real data under a complex fit
            offset -= block[:, own] @ np.nan_to_num((mean[own] - held) * factor[own])
    is_lazy = all(centred.traits.lazy_forward for centred, _ in terms)
    if is_lazy and k * fields[0].samples.size * block.itemsize > memory.budget():
        identity = np.eye(k, dtype=block.dtype)
        shares = (centred.lazy_forward(own, identity) for centred, own in terms)
        return sum((np.moveaxis(share, 0, -1) for share in shares), offset)
    with np.errstate(all="ignore"):
        first, *others = (centred.forward(own) for centred, own in terms)
        scores = sum(others, first).T
        scores += offset
    if not np.isfinite(scores).all():
        lost = np.count_nonzero(~np.isfinite(scores).all(axis=1))
        _require_empty(fields, features, int(lost), factor != 0)
    return scores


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
    refuse_gaps(gaps, matrices, present, fields[0].samples, given, "The fit used it, so fill it in")
    raise ValueError("the data has infinite entries; replace them")


def by_sample(scores: Tensor, component: Modes, names: list[str]) -> tuple[Array, Modes]:
    """Scores as a matrix, and the modes of its rows. A table's columns may be `names`."""
    record = as_record(scores)
    axes, wanted = list(range(len(record.shape))), None
    if record.dims and component.dims and component.dims[0] in record.dims:
        axes.append(axes.pop(record.dims.index(component.dims[0])))
        wanted = component
    elif record.shape[-1:] != component.shape:
        raise ValueError(f"scores of shape {record.shape} must end in k={component.size}")
    elif record.labels and set(record.labels[-1]) == set(names):
        wanted = Modes(component.shape, labels=(as_index(names),))
    order = None if wanted is None else wanted.order_in(record.modes(axes[-1:]))
    values = floating(record.filled("scores")).transpose(axes)
    values = values.reshape(-1, component.size)
    return values if order is None else values[:, order], record.modes(axes[:-1])


def named_like(samples: Modes, names: Any) -> Modes:
    """Plain scores' modes under the fit's names, since a Dataset needs some."""
    if len(names) != len(samples.shape):
        names = tuple(f"sample_{axis}" for axis in range(len(samples.shape)))
    if len(samples.labels) == 1 and samples.labels[0] is not None:
        return Modes.parse({names[0]: samples.labels[0]}, "scores")
    return Modes(samples.shape, names)
