"""Lists and tuples: of numbers, or of tensors, which are matched by label and stacked."""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from einop._intake.record import AsRecord, Record
from einop._labels import units
from einop._labels.matching import are_windows
from einop._labels.modes import Modes, unused_name
from einop._support import memory
from einop._support.arrays import Array


def recognises(source: Any) -> bool:
    return isinstance(source, list | tuple)


def record(source: Sequence[Any], as_record: AsRecord) -> Record:
    if _is_plain(source):
        try:
            return as_record(np.asarray(source))
        except ValueError:
            pass  # they are ragged, which is said below in our own words
    items = _without_sliding_labels([as_record(item) for item in source])
    known: dict[Hashable, str] = {}  # other variables have other units
    for item in filter(lambda item: item.unit, items):
        units.require_same(known.setdefault(item.name, str(item.unit)), item.unit, "the list")
    first = next((item for item in items if item.dims or item.labels), items[0])
    nbytes = len(items) * np.prod(first.shape, dtype=float) * first.dtype.itemsize
    memory.require(nbytes, "the list as one tensor", "give its items to from_blocks")
    modes = first.modes()
    arrays = [_aligned(item, number, modes) for number, item in enumerate(items)]
    stacked = as_record((np.ma if any(map(np.ma.is_masked, arrays)) else np).stack(arrays))
    whole = replace(first, entries=stacked.entries, dtype=stacked.dtype, masked=stacked.masked)
    if first.dims:
        return _with_new_dim(whole, items)
    return replace(whole, dims=None, coords={}, labels=first.labels and (None, *first.labels))


def _is_plain(items: Sequence[Any]) -> bool:
    """Whether NumPy would lose nothing in making an array of them."""
    kinds = set(map(type, items))
    if kinds and kinds <= {list, tuple}:
        return all(map(_is_plain, items))
    scalars = numbers.Number | np.generic | str | None
    return all(kind is np.ndarray or issubclass(kind, scalars) for kind in kinds)


def _without_sliding_labels(items: list[Record]) -> list[Record]:
    """Windows of one series, such as lags or years, keep no labels along it."""
    first = items[0]
    for axis in range(len(first.shape)):
        if first.dims and all(first.dims[axis] in (item.dims or ()) for item in items):
            dim = first.dims[axis]
            if are_windows([item.modes().index(dim) for item in items], dim):
                items = [replace(item, coords=_not_along(item.coords, dim)) for item in items]
        elif all(len(item.labels) > axis for item in items) and are_windows(
            [item.labels[axis] for item in items], getattr(first.labels[axis], "name", None)
        ):
            items = [
                replace(item, labels=(*item.labels[:axis], None, *item.labels[axis + 1 :]))
                for item in items
            ]
    return items


def _not_along(coords: Any, dim: Hashable) -> Any:
    return coords.to_dataset().drop_dims(dim).coords


def _aligned(item: Record, number: int, modes: Modes) -> Array:
    try:
        order = modes.order_in(item.modes())
    except ValueError as error:
        raise ValueError(f"item {number} of the list does not fit the others: {error}") from None
    values = item.loaded()
    return (values if order is None else values.ravel()[order]).reshape(modes.shape)


def _with_new_dim(whole: Record, items: list[Record]) -> Record:
    """Scalar coordinates that vary label the new dim. The only such one also names it."""
    import xarray as xr

    shared = whole.coords.to_dataset()
    scalars = [name for name, coord in whole.coords.items() if not coord.ndim]
    varying = {}
    for name in scalars:
        own = [item.coords[name].variable for item in items if name in item.coords]
        if len(own) < len(items) or any(variable.ndim for variable in own):
            shared = shared.drop_vars(name)
        elif not all(variable.equals(own[0]) for variable in own):
            shared, varying[name] = shared.drop_vars(name), own
    taken = {*(whole.dims or ()), *whole.coords}
    dim = next(iter(varying)) if len(varying) == 1 else unused_name("sample", taken)
    along = {name: xr.Variable.concat(own, dim) for name, own in varying.items()}
    coords = shared.assign_coords(along).coords
    return replace(whole, dims=(dim, *(whole.dims or ())), coords=coords)
