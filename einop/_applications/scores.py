"""The scores of new samples: `((X - mean) * factor) @ componentsᴴ`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._applications import features as _features
from einop._applications.samples import Field
from einop._applications.standardisation import present_samples, refuse_gaps, subtractable
from einop._applications.variables import WHOLE, Variables
from einop._backends.submatrix import submatrix
from einop._support import memory
from einop._support.arrays import Array


def projected(
    fields: Sequence[Field], features: Variables, mean: Array, factor: Array, components: Array
) -> Any:
    """A row for each sample, NaN where that is missing altogether; lazy if large and from Dask."""
    order = _order(fields, features)
    if order is not None:
        mean, factor, components = mean[order], factor[order], components[:, order]
    block, k = np.where(np.isnan(components), 0, components.conj()), len(components)
    terms, offset = [], np.zeros((k, 1), block.dtype)
    for field, (_, _, own) in zip(fields, features, strict=True):
        held = subtractable(mean[own], field.backend)
        terms.append((_features.centred(field.backend, held, factor[own]), block[:, own]))
        if held.dtype != mean.dtype:  # real data under a complex fit
            offset[:, 0] -= block[:, own] @ np.nan_to_num((mean[own] - held) * factor[own])
    lazy = [centred.lazy_forward for centred, _ in terms]
    if all(lazy) and k * fields[0].samples.size * block.itemsize > memory.budget():
        identity = np.eye(k, dtype=block.dtype)
        shares = (run(own, identity) for run, (_, own) in zip(lazy, terms, strict=True) if run)
        return sum((np.moveaxis(share, 0, -1) for share in shares), offset[:, 0])
    with np.errstate(all="ignore"):
        scores = sum((centred.forward(own) for centred, own in terms), offset).T
    if not np.isfinite(scores).all():
        _require_empty(fields, features, ~np.isfinite(scores).all(axis=1), factor != 0)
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


def _require_empty(fields: Sequence[Field], features: Variables, lost: Array, used: Array) -> None:
    """Refuse the `lost` samples, unless each lacks every feature that the fit used."""
    matrices = [field.backend for field in fields]
    moments = [_features.moments(matrix) for matrix in matrices]
    missing = np.concatenate([own.missing for own in moments])
    if (missing[used] == lost.sum()).all():
        return
    present = present_samples(moments)
    gaps = np.where(used, missing - (~present).sum(), 0)
    matrices = [submatrix(own, present, np.ones(own.shape[1], bool)) for own in matrices]
    given = Variables(dict(zip(features.modes, (field.features for field in fields), strict=True)))
    refuse_gaps(gaps, matrices, present, fields[0].samples, given, "The fit used it, so fill it in")
    raise ValueError("the data has infinite entries; replace them")
