"""Several files as one series along a dim: in order of its labels, aligned, and read lazily."""

import itertools
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import xarray as xr

from einop._readers import axes
from einop._readers.common import listed
from einop._readers.lazy import Box, LazyArray, chunks_of, whole_dtype_of
from einop._support.arrays import Array, is_dataarray


class Member(NamedTuple):
    path: Path
    data: Any


def joined(members: Sequence[Member], dim: Hashable | None) -> Any:
    """One tensor. `dim` is a name or an axis number; without it, time or else the first."""
    first = members[0]
    for other in members[1:]:
        if _kind(other.data) != _kind(first.data):
            raise _mismatch(first, other, f"{_kind(first.data)} and {_kind(other.data)}")
    if is_dataarray(first.data):
        return _labelled(members, _series_dim(members, dim))

    shape = first.data.shape
    if not (dim is None or (isinstance(dim, int) and -len(shape) <= dim < len(shape))):
        raise ValueError(f"{first.path} has {len(shape)} axes without names, and no dim {dim!r}")
    axis = (dim or 0) % len(shape)
    for other in members[1:]:
        own = other.data.shape
        if len(own) != len(shape) or (np.delete(own, axis) != np.delete(shape, axis)).any():
            raise _mismatch(first, other, f"the shapes {shape} and {own}")
    arrays = [member.data for member in members]
    if scipy.sparse.issparse(first.data):
        return (scipy.sparse.hstack if axis else scipy.sparse.vstack)(arrays, format="csr")
    return _concatenated(arrays, axis, np.arange(sum(array.shape[axis] for array in arrays)))


def _kind(data: Any) -> str:
    if scipy.sparse.issparse(data):
        return "a sparse matrix"
    return "an array with named dims" if is_dataarray(data) else "an array without names"


def _mismatch(first: Member, other: Member, held: str) -> ValueError:
    return ValueError(f"{first.path} and {other.path} are not one series: they have {held}")


def _series_dim(members: Sequence[Member], dim: Hashable | None) -> Hashable:
    field, other = members[0].data, members[-1].data
    if isinstance(dim, int) and -field.ndim <= dim < field.ndim:
        return field.dims[dim]
    scalars = [name for name, own in field.coords.items() if not own.ndim]
    if dim is not None:
        if dim not in (*field.dims, *scalars):
            raise ValueError(f"{members[0].path} has no dim {dim!r}; it has {listed(field.dims)}")
        return dim
    if times := axes.time_dims(field):
        return next((own for own in times if _differs(field, other, own)), times[0])
    # A file may hold one step, with its time or its number as a scalar.
    moving = [name for name in scalars if _differs(field, other, name)]
    if stamps := [name for name in scalars if axes.is_time(field[name])]:
        return max(stamps, key=lambda name: (name in moving, name == "time"))
    if moving:
        return moving[0]
    first = field.dims[0]
    if axes.is_latitude(first, field[first]) or axes.is_longitude(first, field[first]):
        raise ValueError(
            f"{members[0].path} has the dims {listed(field.dims)} and no time to join the files "
            "along; give each a time coordinate"
        )
    return first


def _differs(field: Any, other: Any, name: Hashable) -> bool:
    return name in other.coords and not field[name].variable.equals(other[name].variable)


def _labelled(members: Sequence[Member], dim: Hashable) -> Any:
    members = [Member(path, _with_dim(field, dim)) for path, field in members]
    if dim not in members[0].data.dims:
        raise ValueError(f"{members[0].path} has no dim {dim!r}")
    for other in members[1:]:
        _check_variable(members[0], other, dim)
    along = _coords_along(members, dim)
    order = _order(members, along, dim)
    # The grid is in the order of the earliest file, whichever was named first.
    ends = np.cumsum([member.data.sizes[dim] for member in members])
    first = members[int(np.searchsorted(ends, order[0], "right"))]
    fields = [_aligned(first, member, dim) for member in members]

    model = first.data
    coords = {name: own[order] for name, own in along.items()}
    for name, own in _grid(model, dim).items():
        if own.ndim or not any(_differs(model, field, name) for field in fields):
            coords[name] = own
    array = _concatenated([field.variable for field in fields], model.dims.index(dim), order)
    return array.labelled(model.dims, coords, model.name, model.attrs)


def _with_dim(field: Any, dim: Hashable) -> Any:
    """A scalar coordinate as a first dim. xarray's `expand_dims` would read the data."""
    if dim in field.dims or dim not in field.coords or field[dim].ndim:
        return field
    stored = field.variable
    chunks = (1, *(chunks_of(stored) or ()))
    array = LazyArray(
        (1, *field.shape), field.dtype, lambda box: stored[box[1:]], chunks, whole_dtype_of(field)
    )
    coords = {**field.coords.variables, dim: field[dim].variable.set_dims([dim])}
    return array.labelled((dim, *field.dims), coords, field.name, field.attrs)


def _check_variable(first: Member, other: Member, dim: Hashable) -> None:
    a, b = first.data, other.data
    if a.name != b.name:
        raise _mismatch(first, other, f"the variables {a.name!r} and {b.name!r}")
    if set(a.dims) != set(b.dims):
        raise _mismatch(first, other, f"the dims ({listed(a.dims)}) and ({listed(b.dims)})")
    if (dim in a.coords) != (dim in b.coords):
        raise _mismatch(first, other, f"labels along {dim!r} in only one of them")
    for name, own, others in ("", a, b), (f" of {dim!r}", a[dim], b[dim]):
        units = own.attrs.get("units"), others.attrs.get("units")
        if None not in units and str(units[0]) != str(units[1]):
            raise _mismatch(first, other, f"the units{name} {units[0]!r} and {units[1]!r}")


def _coords_along(members: Sequence[Member], dim: Hashable) -> dict[Hashable, Any]:
    """The coordinates that every file has along `dim`, end to end."""
    along = {}
    for name, own in members[0].data.coords.variables.items():
        parts = [member.data.coords.variables.get(name) for member in members]
        if any(part is None or part.dims != (dim,) for part in parts):
            continue
        labels = _in_one_calendar([part.values for part in parts])
        kinds = [_label_kind(part) for part in labels]
        if len(set(kinds)) == 1:
            along[name] = xr.Variable(dim, np.concatenate(labels), own.attrs)
        elif name == dim:
            at = next(at for at, kind in enumerate(kinds) if kind != kinds[0])
            raise _mismatch(members[0], members[at], f"{kinds[0]} and {kinds[at]} along {dim!r}")
    return along


def _label_kind(labels: Array) -> str:
    if axes.has_dates(labels):
        return f"dates of the {getattr(labels[0], 'calendar', 'standard')} calendar"
    return "numbers" if labels.dtype.kind in "biufm" else "text"


def _in_one_calendar(parts: list[Array]) -> list[Array]:
    """Dates past the range of NumPy's come as cftime's, and then the others must too."""
    model = next((own[0] for own in parts if own.dtype == object and axes.has_dates(own)), None)
    if model is None or model.calendar not in ("standard", "proleptic_gregorian"):
        return parts
    return [
        np.array([type(model)(*date.timetuple()[:6]) for date in own.astype("M8[s]").tolist()])
        if own.dtype.kind == "M"
        else own
        for own in parts
    ]


def _order(members: Sequence[Member], along: dict[Hashable, Any], dim: Hashable) -> Array:
    """The steps sorted by their labels. Text, or no labels, leaves the files in the order given."""
    counts = [member.data.sizes[dim] for member in members]
    owners, given = np.repeat(np.arange(len(members)), counts), np.arange(sum(counts))
    # Some models only count the steps of each file, and keep the dates beside that count.
    dated = [name for name, own in along.items() if axes.has_dates(own)]
    dated.sort(key=lambda name: (name != dim, along[name].attrs.get("standard_name") != "time"))
    if not dated and dim not in along:
        return given
    is_counter = dim not in along or axes.is_time_name(dim) or axes.is_time(along[dim])
    labels = along[dated[0] if dated and is_counter else dim].values
    order = np.argsort(labels, kind="stable")
    is_text = _label_kind(labels) == "text"
    is_repeat = labels[order][1:] == labels[order][:-1]
    is_shared = is_repeat & (np.diff(owners[order]) != 0)
    are_classes = is_text and (is_repeat & ~is_shared).any()
    if is_shared.any() and not are_classes:
        pair = order[is_shared.argmax() :][:2]
        first, second = (members[owner].path for owner in owners[pair])
        raise ValueError(
            f"{first} and {second} overlap: both have {dim}={axes.as_text(labels[pair])[0]}; "
            "give each step once"
        )
    return given if is_text else order


def _grid(field: Any, dim: Hashable) -> dict[Hashable, Any]:
    """The coordinates that are the same at every step."""
    coords = {
        name: axes.steady(own, [dim]) if dim in own.dims else own
        for name, own in field.coords.variables.items()
        if own.dims != (dim,)
    }
    return {name: own for name, own in coords.items() if own is not None}


def _aligned(first: Member, other: Member, dim: Hashable) -> Any:
    """`other` with the dims and the labels of `first`, in their order."""
    model, field = first.data, other.data.transpose(*first.data.dims)
    grid = _grid(model, dim)
    for name in model.dims:
        if name == dim:
            continue
        keys = [key for key, own in grid.items() if own.dims == (name,) and key in field.coords]
        for key in sorted(keys, key=lambda key: key != name):
            wanted, given = model[key].to_index(), field[key].to_index()
            if not wanted.equals(given) and wanted.is_unique and given.is_unique:
                if len(odd := wanted.symmetric_difference(given, sort=False)):
                    held = f"differing labels of {key!r}, such as {odd.tolist()[0]!r}"
                    raise _mismatch(first, other, held)
                field = field.isel({name: given.get_indexer(wanted)})
        if model.sizes[name] != field.sizes[name]:
            sizes = f"{model.sizes[name]} and {field.sizes[name]}"
            raise _mismatch(first, other, f"differing grids, of {sizes} points along {name!r}")

    own_grid = _grid(field, dim)
    for name, labels in grid.items():
        is_level = "positive" in labels.attrs or labels.attrs.get("axis") == "Z"
        if name not in own_grid:
            if name in model.dims:
                raise _mismatch(first, other, f"labels along {name!r} in only one of them")
        elif (labels.ndim or is_level) and not labels.broadcast_equals(own_grid[name]):
            raise _mismatch(first, other, f"differing grids: their {name!r} is not the same")
    return field


def _concatenated(arrays: Sequence[Any], axis: int, order: Array) -> LazyArray:
    """The arrays end to end along `axis`, with those steps then taken in `order`."""
    counts = [array.shape[axis] for array in arrays]
    owners = np.repeat(np.arange(len(arrays)), counts)[order]
    steps = np.concatenate([np.arange(count) for count in counts])[order]
    dtype = np.result_type(*{array.dtype.newbyteorder("=") for array in arrays})
    shape = (*arrays[0].shape[:axis], len(order), *arrays[0].shape[axis + 1 :])

    def fetch(box: Box) -> Array:
        block = np.empty([len(range(n)[cut]) for n, cut in zip(shape, box, strict=True)], dtype)
        who, which = owners[box[axis]], steps[box[axis]]
        edges = [0, *(np.flatnonzero(np.diff(who)) + 1), len(who)]
        for start, stop in itertools.pairwise(edges):
            run = which[start:stop]
            key = (*box[:axis], slice(run.min(), run.max() + 1), *box[axis + 1 :])
            part = np.asarray(arrays[who[start]][key])
            if part.shape[axis] != len(run) or (np.diff(run) != 1).any():
                part = part.take(run - run.min(), axis)
            block[(slice(None),) * axis + (slice(start, stop),)] = part
        return block

    whole, *others = set(map(whole_dtype_of, arrays))
    return LazyArray(shape, dtype, fetch, chunks_of(arrays[0]), None if others else whole)
