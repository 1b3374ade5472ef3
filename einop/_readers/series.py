"""Several files as one series along a dim: in order of its labels, aligned, and read lazily."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from einop._intake.stored import chunks_on_disk
from einop._labels import roles
from einop._readers import agreement
from einop._readers.agreement import Member, differs, mismatch
from einop._readers.common import listed
from einop._readers.concatenation import concatenated, wide_chunks
from einop._readers.lazy import LazyArray, whole_dtype_of
from einop._support.arrays import Array, is_dataarray


class Overlap(ValueError):
    """Two files have the same step. A coordinate such as `member` may be a `tag` that differs."""

    def __init__(self, message: str, tag: Hashable | None = None) -> None:
        super().__init__(message)
        self.tag = tag


def joined(members: Sequence[Member], dim: Hashable | None, across: Sequence[Hashable] = ()) -> Any:
    """One tensor. `dim` is a name or an axis number; without it, time or else the first.

    Files that differ in one of `across`, as the members of an ensemble do, join along that too.
    """
    first = members[0]
    for other in members[1:]:
        if _kind(other.data) != _kind(first.data):
            raise mismatch(first, other, f"{_kind(first.data)} and {_kind(other.data)}")
    if is_dataarray(first.data):
        dim = _series_dim(members, dim)
        others = [own for own in across if own != dim and own not in roles.map_dims(first.data)]
        field = _nested(members, dim, others)
        steps = {
            dim,
            *roles.time_dims(field),
            *(own for own in others if _groups(members, own)[1:]),
        }
        step_axes = [axis for axis, own in enumerate(field.dims) if own in steps]
        chunks = wide_chunks(field, step_axes, len(members))
        field.encoding["preferred_chunks"] = dict(zip(field.dims, chunks, strict=True))
        return field

    shape = first.data.shape
    if not (dim is None or (isinstance(dim, int) and -len(shape) <= dim < len(shape))):
        raise ValueError(f"{first.path} has {len(shape)} axes without names, and no dim {dim!r}")
    axis = (dim or 0) % len(shape)
    for other in members[1:]:
        own = other.data.shape
        if len(own) != len(shape) or (np.delete(own, axis) != np.delete(shape, axis)).any():
            raise mismatch(first, other, f"the shapes {shape} and {own}")
    arrays = [member.data for member in members]
    if scipy.sparse.issparse(first.data):
        return (scipy.sparse.hstack if axis else scipy.sparse.vstack)(arrays, format="csr")
    whole = concatenated(arrays, axis, np.arange(sum(array.shape[axis] for array in arrays)))
    return replace(whole, chunks=wide_chunks(whole, [axis], len(members)))


def _kind(data: Any) -> str:
    if scipy.sparse.issparse(data):
        return "a sparse matrix"
    return "an array with named dims" if is_dataarray(data) else "an array without names"


def _series_dim(members: Sequence[Member], dim: Hashable | None) -> Hashable:
    field, other = members[0].data, members[-1].data
    if isinstance(dim, int) and -field.ndim <= dim < field.ndim:
        return field.dims[dim]
    scalars = [name for name, own in field.coords.items() if not own.ndim]
    if dim is not None:
        if dim not in (*field.dims, *scalars):
            raise ValueError(f"{members[0].path} has no dim {dim!r}; it has {listed(field.dims)}")
        return dim
    if times := roles.time_dims(field):
        return next((own for own in times if differs(field, other, own)), times[0])
    # A file may hold one step, with its time or its number as a scalar.
    moving = [name for name in scalars if differs(field, other, name)]
    if stamps := [name for name in scalars if roles.is_time(field[name])]:
        return max(stamps, key=lambda name: (name in moving, name == "time"))
    if moving:
        return moving[0]
    first = field.dims[0]
    if roles.is_latitude(first, field[first]) or roles.is_longitude(first, field[first]):
        raise ValueError(
            f"{members[0].path} has the dims {listed(field.dims)} and no time to join the files "
            "along; give each a time coordinate"
        )
    return first


def _nested(members: Sequence[Member], dim: Hashable, across: Sequence[Hashable]) -> Any:
    """Along `dim` within each group of files, and then from group to group."""
    for name in across:
        if len(groups := _groups(members, name)) > 1:
            parts = [
                Member(group[0].path, _nested(group, dim, across)) if group[1:] else group[0]
                for group in groups
            ]
            return _labelled([Member(path, _with_dim(own, dim)) for path, own in parts], name)
    return _labelled(members, dim)


def _groups(members: Sequence[Member], name: Hashable) -> list[list[Member]]:
    """The files by their labels of a dim or a scalar coordinate. One group, if any has none."""
    groups: dict[frozenset[str], list[Member]] = {}
    for member in members:
        labels = member.data.coords.variables.get(name)
        if labels is None or labels.dims not in ((), (name,)):
            return [list(members)]
        groups.setdefault(frozenset(roles.as_text(labels.values.ravel())), []).append(member)
    return list(groups.values())


def _labelled(members: Sequence[Member], dim: Hashable) -> Any:
    members = [Member(path, _with_dim(field, dim)) for path, field in members]
    if dim not in members[0].data.dims:
        raise ValueError(f"{members[0].path} has no dim {dim!r}")
    for other in members[1:]:
        agreement.check_variable(members[0], other, dim)
    along = _coords_along(members, dim)
    order = _order(members, along, dim)
    # The grid is in the order of the earliest file, whichever was named first.
    ends = np.cumsum([member.data.sizes[dim] for member in members])
    first = members[int(np.searchsorted(ends, order[0], "right"))]
    fields = [agreement.aligned(first, member, dim) for member in members]

    model = first.data
    coords = {name: own[order] for name, own in along.items()}
    for name, own in agreement.grid_of(model, dim).items():
        if own.ndim or agreement.is_shared(name, first, members, dim):
            coords[name] = own
    array = concatenated([field.variable for field in fields], model.dims.index(dim), order)
    return array.labelled(model.dims, coords, model.name, model.attrs)


def _with_dim(field: Any, dim: Hashable) -> Any:
    """A scalar coordinate as a first dim. xarray's `expand_dims` would read the data."""
    if dim in field.dims or dim not in field.coords or field[dim].ndim:
        return field
    stored = field.variable
    chunks = (1, *(chunks_on_disk(stored) or ()))
    array = LazyArray(
        (1, *field.shape), field.dtype, lambda box: stored[box[1:]], chunks, whole_dtype_of(field)
    )
    coords = {**field.coords.variables, dim: field[dim].variable.set_dims([dim])}
    return array.labelled((dim, *field.dims), coords, field.name, field.attrs)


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
            raise mismatch(members[0], members[at], f"{kinds[0]} and {kinds[at]} along {dim!r}")
    return along


def _label_kind(labels: Array) -> str:
    if roles.has_dates(labels):
        return f"dates of the {getattr(labels[0], 'calendar', 'standard')} calendar"
    return "numbers" if labels.dtype.kind in "biufm" else "text"


def _in_one_calendar(parts: list[Array]) -> list[Array]:
    """Dates past the range of NumPy's come as cftime's, and then the others must too."""
    model = next((own[0] for own in parts if own.dtype == object and roles.has_dates(own)), None)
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
    if (found := roles.dates_along(along, dim)) is None and dim not in along:
        return given
    labels = (along[dim] if found is None else found).values
    order = np.argsort(labels, kind="stable")
    is_text = _label_kind(labels) == "text"
    is_repeat = labels[order][1:] == labels[order][:-1]
    is_shared = is_repeat & (np.diff(owners[order]) != 0)
    are_classes = is_text and (is_repeat & ~is_shared).any()
    if is_shared.any() and not are_classes:
        pair = order[is_shared.argmax() :][:2]
        first, second = (members[owner] for owner in owners[pair])
        raise _overlap(first, second, dim, roles.as_text(labels[pair])[0])
    runs = owners[order][np.flatnonzero(np.diff(owners[order], prepend=-1))]
    if found is not None and len(runs) > len(members):  # as starts and middles of months would
        again = next(at for at in range(len(runs)) if runs[at] in runs[:at])
        one, other = (members[own].path for own in (runs[again], runs[again - 1]))
        message = f"{one} and {other} cover the same period, and their steps were interleaved"
        warnings.warn(f"{message}; if they are the same steps, give each once", stacklevel=2)
    return given if is_text else order


def _overlap(first: Member, second: Member, dim: Hashable, label: str) -> Overlap:
    message = (
        f"{first.path} and {second.path} overlap: both have {dim}={label}; give each step once"
    )
    for name, own in first.data.coords.items():
        is_tag = own.size == 1 and own.dims in ((), (name,)) and name != dim
        if is_tag and differs(first.data, second.data, name):
            advice = f"keep their {name} apart with {name},{dim} as --sample-dims or --cols"
            return Overlap(f"{message}, or {advice}", name)
    return Overlap(message)
