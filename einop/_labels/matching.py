"""The one place where names and labels are matched.

Named modes match by name, and their entries by the labels of each dim. Where a dim has no labels,
or is merely numbered, the other coordinates that both sides have decide: station names, or the
latitudes of a curvilinear grid. A table has labels without names, so its modes match by position
and their entries by label. The same labels in another order are aligned, and others are refused.
Fields match by key.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from einop._labels.differences import difference, require_fields
from einop._labels.roles import is_time_name
from einop._support.arrays import Array

# Some of the wanted axes, and the permutation of the entries over them.
Move = tuple[tuple[int, ...], Array]


class Side(Protocol):
    """All that matching reads of a `Modes`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def size(self) -> int: ...

    @property
    def dims(self) -> tuple[Hashable, ...] | None: ...

    @property
    def coords(self) -> Any: ...

    @property
    def labels(self) -> tuple[Any, ...]: ...

    @property
    def fields(self) -> "Mapping[Hashable, Side] | None": ...

    def index(self, name: Hashable) -> Any: ...

    def select(self, axes: Sequence[int]) -> "Side": ...

    def stretches(self) -> "Iterator[tuple[Hashable, Side, slice]]": ...


def entry_order(wanted: Side, given: Side) -> Array | None:
    """Where each wanted entry lies in a flat vector over `given`; None if all are in place."""
    if wanted.fields or given.fields:
        return _by_key(wanted, given)
    if wanted.dims is not None and given.dims is not None:
        axes, moves = _by_name(wanted, given)
    elif len(wanted.shape) == len(given.shape):
        axes, moves = _by_position(wanted, given)
    else:
        return _flat_order(wanted, given)
    if axes == sorted(axes) and not moves:
        return None
    order = np.arange(given.size).reshape(given.shape).transpose(axes)
    for moved, positions in moves:
        front = range(len(moved))
        part = np.moveaxis(order, moved, front)
        part = part.reshape(len(positions), -1)[positions].reshape(part.shape)
        order = np.moveaxis(part, front, moved)
    return order.ravel()


def label_positions(name: Hashable, wanted: Any, given: Any) -> Array | None:
    """Where the `wanted` labels of a dim lie among those `given`; None if nothing has to move."""
    if wanted is None or given is None or wanted.equals(given):
        return None
    if (positions := _permutation(wanted, given)) is None:
        raise _mismatch(f"dim {name!r}", wanted, given)
    return positions


def has_labels_of(mode: Side, labels: Any) -> bool:
    """Whether a single mode has a table's `labels`, in some order. A default index is none."""
    own = _labellings(mode, 0)
    return not _is_default(labels) and any(_permutation(one, labels) is not None for one in own)


def are_windows(indexes: list[Any], name: Hashable) -> bool:
    """Whether these label different stretches of one time, which only positions can then match."""
    first = indexes[0]
    if not all(
        own is not None and len(own) == len(first) and _is_time(own, name) for own in indexes
    ):
        return False
    return not all(own.equals(first) or own.isin(first).all() for own in indexes)


def _is_time(index: Any, name: Hashable) -> bool:
    """By its dates, or by its name. The numbers of a table's rows count as its steps."""
    if index.dtype.kind in "iuf":
        is_of_rows = name is None and type(index).__name__ == "RangeIndex"
        return is_of_rows or is_time_name(name) or name in ("step", "lag", "frame", "sample")
    return index.dtype.kind in "mM" or hasattr(index[0], "year")


def as_index(labels: list[Any]) -> Any:
    """Labels that were kept as a list, as the pandas Index that they were."""
    import pandas as pd

    counts = labels == list(range(len(labels))) and type(labels[0]) is int
    return pd.RangeIndex(len(labels)) if counts else pd.Index(labels)


def broadcast(values: Array, given: Side, wanted: Side, what: str) -> Array:
    """`values`, which lie on some of the wanted modes, repeated along the others and flattened."""
    if wanted.dims is not None and given.dims is not None:
        if others := [name for name in given.dims if name not in wanted.dims]:
            raise ValueError(f"{what} has the dims {others}, which are not among {wanted}")
        axes = sorted(wanted.dims.index(name) for name in given.dims)
    elif (found := _labelled_axes(given, wanted, what)) is not None:
        axes = found
    else:
        _refuse_several_fits(given.shape, wanted, what)
        try:
            return np.broadcast_to(values, wanted.shape).ravel()
        except ValueError:
            raise ValueError(
                f"{what} of shape {values.shape} do not broadcast to {wanted}"
            ) from None
    order, flat = entry_order(wanted.select(axes), given), values.ravel()
    shape = [size if axis in axes else 1 for axis, size in enumerate(wanted.shape)]
    aligned = flat if order is None else flat[order]
    return np.broadcast_to(aligned.reshape(shape), wanted.shape).ravel()


def _refuse_several_fits(shape: tuple[int, ...], wanted: Side, what: str) -> None:
    """NumPy would lay values for the latitudes along the longitudes of a square grid."""
    fits = [
        all(size in (1, own) for size, own in zip(shape, wanted.shape[first:], strict=False))
        for first in range(len(wanted.shape) - len(shape) + 1)
    ]
    if math.prod(shape) > 1 and sum(fits) > 1 and fits[-1]:
        raise ValueError(
            f"{what} of shape {shape} fit the modes {wanted} in several ways; give a DataArray, "
            "or an axis for each mode, as in w[:, None]"
        )


def _labelled_axes(given: Side, wanted: Side, what: str) -> list[int] | None:
    """The wanted axes for modes of which one side is a table's; None if no labels can match."""
    count, ndim = len(given.shape), len(wanted.shape)
    if not (0 < count <= ndim and _has_labels(given) and _has_labels(wanted)):
        return None
    last = list(range(ndim - count, ndim))
    if wanted.dims is None:
        return last
    names = [name for labels in given.labels if labels is not None for name in labels.names]
    if len(set(names)) >= count and set(names) <= set(wanted.dims):
        return sorted(map(wanted.dims.index, names))
    if count > 1 or _is_default(labels := given.labels[0]):
        _refuse_several_fits(given.shape, wanted, what)
        return last
    fitting = [axis for axis in range(ndim) if has_labels_of(wanted.select([axis]), labels)]
    if len(fitting) > 1:
        names = [wanted.dims[axis] for axis in fitting]
        raise ValueError(f"the labels of {what} fit the dims {names}; name its index after one")
    return fitting or last


def _has_labels(modes: Side) -> bool:
    return bool(modes.labels or (modes.coords and modes.coords.dims))


def _by_key(wanted: Side, given: Side) -> Array | None:
    """One unnamed mode may stand for all the fields, in their order."""
    if not (wanted.fields and given.fields):
        plain = given if wanted.fields else wanted
        if plain.dims is not None or wanted.shape != given.shape:
            raise ValueError(
                f"the modes {given} do not match the modes {wanted}; only one side is made of "
                "fields, so give the other the same, as with einop.block"
            )
        return None
    require_fields(wanted.fields, given.fields, "one side")
    sources = {key: stretch for key, _, stretch in given.stretches()}
    order = None
    for key, modes, stretch in wanted.stretches():
        try:
            within = entry_order(modes, given.fields[key])
        except ValueError as error:
            raise ValueError(f"in field {key!r}, {error}") from None
        if within is not None or sources[key] != stretch:
            order = np.arange(wanted.size) if order is None else order
            within = np.arange(modes.size) if within is None else within
            order[stretch] = sources[key].start + within
    return order


def _by_name(wanted: Side, given: Side) -> tuple[list[int], list[Move]]:
    assert wanted.dims is not None and given.dims is not None
    if set(wanted.dims) != set(given.dims):
        fewer, more = sorted((wanted.dims, given.dims), key=len)
        advice = "named modes match by name, so rename them"
        if set(fewer) < set(more):
            lacking = [name for name in more if name not in fewer]
            advice = f"one side lacks {lacking}; give it those too, as with expand_dims"
        raise ValueError(f"the modes {given} do not match the modes {wanted}; {advice}")
    axes = [given.dims.index(name) for name in wanted.dims]
    positions, settled = {}, set()
    for name, size, axis in zip(wanted.dims, wanted.shape, axes, strict=True):
        own, other = wanted.index(name), given.index(name)
        if size != given.shape[axis]:
            advice = "select the same labels on both"
            if own is not None and other is not None:
                advice = difference(own, other)
            raise ValueError(
                f"mode {name!r} has size {size} on one side and {given.shape[axis]} on the "
                f"other: {advice}"
            )
        if (where := label_positions(name, own, other)) is not None:
            positions[name] = where
        if own is not None and other is not None and not _is_numbering(own):
            settled.add(name)
    moves: list[Move] = [((wanted.dims.index(name),), where) for name, where in positions.items()]
    if wanted.coords and given.coords and len(settled) < len(axes):
        moves += _by_coordinates(wanted, given, positions, settled)
    return axes, moves


def _by_coordinates(
    wanted: Side, given: Side, positions: dict[Hashable, Array], settled: set[Hashable]
) -> list[Move]:
    """The moves that bring the shared coordinates into line, once the dims' own labels are."""
    assert wanted.dims is not None
    theirs, pairs = given.coords.variables, {}
    if all(name in wanted.dims or not theirs[name].ndim for name in theirs):
        return []
    for name, own in wanted.coords.variables.items():
        if name in theirs and own.ndim and set(own.dims) == set(theirs[name].dims):
            other = theirs[name].isel(positions, missing_dims="ignore")
            pairs[name] = own, other.transpose(*own.dims)
    moves, done = [], set(settled)
    for name, (own, other) in pairs.items():
        if done.issuperset(own.dims) or own.to_base_variable().equals(other.to_base_variable()):
            continue
        dims = set(own.dims)
        for _ in wanted.dims:  # until every coordinate that touches these dims lies within them
            dims = dims.union(*(one.dims for one, _ in pairs.values() if dims & set(one.dims)))
        sizes = {dim: n for dim, n in zip(wanted.dims, wanted.shape, strict=True) if dim in dims}
        keys = {
            key: [_flat_index(side.set_dims(sizes)) for side in pair]
            for key, pair in pairs.items()
            if dims.issuperset(pair[0].dims) and (key not in dims or key in settled)
        }
        if (where := _joint_permutation(list(keys.values()))) is None:
            raise _unmatched_coordinate(name, keys)
        moves.append((tuple(map(wanted.dims.index, sizes)), where))
        done |= dims
    return moves


def _flat_index(variable: Any) -> Any:
    return type(variable.to_base_variable())("entry", variable.values.ravel()).to_index()


def _joint_permutation(keys: list[list[Any]]) -> Array | None:
    """The one permutation that takes every second index of `keys` to its first, if there is one."""
    codes = np.stack([own.append(other).factorize()[0] for own, other in keys])
    wanted, given = np.split(codes, 2, axis=1)
    wanted_rank, given_rank = np.lexsort(wanted), np.lexsort(given)
    wanted, given = wanted[:, wanted_rank], given[:, given_rank]
    if (wanted != given).any() or not np.diff(wanted).any(axis=0).all():
        return None
    return given_rank[np.argsort(wanted_rank)]


def _unmatched_coordinate(first: Hashable, keys: dict[Hashable, list[Any]]) -> ValueError:
    changed = (name for name, (own, other) in keys.items() if not own.isin(other).all())
    name = next(changed, first)
    mismatch = _mismatch(f"coordinate {name!r}", *keys[name])
    return ValueError(f"{mismatch}, or drop_vars({name!r}) if it is no label")


def _by_position(wanted: Side, given: Side) -> tuple[list[int], list[Move]]:
    axes = list(range(len(wanted.shape)))
    moves: list[Move] = []
    if wanted.labels or given.labels:
        own, other = _mode_names(wanted), _mode_names(given)
        if None not in own and len(set(own)) == len(own) and set(own) == set(other):
            axes = [other.index(name) for name in own]
        for axis, source in enumerate(axes):
            if (where := _table_positions(wanted, axis, given, source)) is not None:
                moves.append(((axis,), where))
    if wanted.shape != tuple(given.shape[axis] for axis in axes):
        raise ValueError(f"the modes {given} do not match the modes {wanted}")
    return axes, moves


def _table_positions(wanted: Side, axis: int, given: Side, source: int) -> Array | None:
    """By the first labelling of a named mode that has the table's labels."""
    pairs = [
        (own, other) for own in _labellings(wanted, axis) for other in _labellings(given, source)
    ]
    for own, other in pairs:
        if own.equals(other):
            return None
        if (positions := _permutation(own, other)) is not None:
            return positions
    if not pairs:
        return None
    if wanted.dims is None and given.dims is None:
        raise _mismatch("the table", *pairs[0])
    table = 0 if wanted.dims is None else 1
    if _is_default(pairs[0][table]):
        return None
    name = _mode_names(given)[source] if wanted.dims is None else _mode_names(wanted)[axis]
    closest = max(pairs, key=lambda pair: len(set(pair[0]) & set(pair[1])))
    raise _mismatch(f"dim {name!r} and of the table", *closest)


def _flat_order(wanted: Side, given: Side) -> Array | None:
    """One unnamed mode may stand for several. If it has labels, they must be those of all."""
    flat, other = (given, wanted) if len(given.shape) == 1 else (wanted, given)
    if flat.dims is not None or flat.shape != (math.prod(other.shape),):
        raise ValueError(f"the modes {given} do not match the modes {wanted}")
    labels = flat.labels[0] if flat.labels else None
    indexes = [other.index(name) for name in other.dims or ()]
    if labels is None or _is_default(labels) or all(index is None for index in indexes):
        return None
    if set(labels.names) != set(other.dims or ()) or any(index is None for index in indexes):
        raise ValueError(
            f"one index of labels cannot be matched to the modes {other}; give it a level "
            "named after each of them, or give a DataArray"
        )
    pair = type(labels).from_product(indexes), labels.reorder_levels(other.dims)
    return label_positions(other.dims, *(pair if flat is given else pair[::-1]))


def _mode_names(modes: Side) -> list[Hashable]:
    if modes.dims is not None:
        return list(modes.dims)
    return [getattr(labels, "name", None) for labels in modes.labels or modes.shape]


def _labellings(modes: Side, axis: int) -> Iterator[Any]:
    """Each pandas index that labels one mode, its own first."""
    if modes.dims is None:
        yield from (labels for labels in modes.labels[axis : axis + 1] if labels is not None)
    elif modes.coords:
        dim, variables = modes.dims[axis], modes.coords.variables
        for name in sorted(variables, key=lambda name: name != dim):
            if variables[name].dims == (dim,):
                yield variables[name].to_index()


def _permutation(wanted: Any, given: Any) -> Array | None:
    if len(wanted) != len(given) or not (wanted.is_unique and given.is_unique):
        return None
    try:
        positions: Array = given.get_indexer(wanted)
    except (TypeError, ValueError):  # dates of two calendars do not even compare
        return None
    return positions if positions.min() >= 0 and wanted.equals(given[positions]) else None


def _is_numbering(index: Any) -> bool:
    """Whether the labels only count the entries, from 0 or from 1."""
    counts = index.dtype.kind in "iuf" and index[0] in (0, 1)
    return bool(counts and (np.diff(index) == 1).all())


def _is_default(index: Any) -> bool:
    """Whether it is the index that pandas gives a table which has none."""
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _mismatch(where: str, wanted: Any, given: Any) -> ValueError:
    return ValueError(
        f"the labels of {where} differ between the two sides: {difference(wanted, given)}"
    )
