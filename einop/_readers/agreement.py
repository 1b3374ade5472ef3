"""Whether the files of a series hold one quantity on one grid, and how they line up."""

import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from einop._labels import roles, units
from einop._labels.differences import difference
from einop._readers.common import listed

_LEAD_TIMES = "step", "forecast_period", "leadtime"


class Member(NamedTuple):
    path: Path
    data: Any


def mismatch(first: Member, other: Member, held: str) -> ValueError:
    return ValueError(f"{first.path} and {other.path} are not one series: they have {held}")


def differs(field: Any, other: Any, name: Hashable) -> bool:
    return name in other.coords and not _are_same(field[name].variable, other[name].variable)


def check_variable(first: Member, other: Member, dim: Hashable) -> None:
    a, b = first.data, other.data
    if a.name != b.name:
        raise mismatch(first, other, f"the variables {a.name!r} and {b.name!r}")
    if set(a.dims) != set(b.dims):
        raise mismatch(first, other, f"the dims ({listed(a.dims)}) and ({listed(b.dims)})")
    if (dim in a.coords) != (dim in b.coords):
        raise mismatch(first, other, f"labels along {dim!r} in only one of them")
    for name, own, others in ("", a, b), (f" of {dim!r}", a[dim], b[dim]):
        spelt = own.attrs.get("units"), others.attrs.get("units")
        if None not in spelt and not units.are_same(*spelt):
            raise mismatch(first, other, f"the units{name} {spelt[0]!r} and {spelt[1]!r}")


def grid_of(field: Any, dim: Hashable) -> dict[Hashable, Any]:
    """The coordinates that are the same at every step."""
    coords = {
        name: roles.steady(own, [dim]) if dim in own.dims else own
        for name, own in field.coords.variables.items()
        if own.dims != (dim,)
    }
    return {name: own for name, own in coords.items() if own is not None}


def aligned(first: Member, other: Member, dim: Hashable) -> Any:
    """`other` with the dims and the labels of `first`, in their order."""
    model, field = first.data, other.data.transpose(*first.data.dims)
    grid = grid_of(model, dim)
    for name in model.dims:
        if name == dim:
            continue
        keys = [key for key, own in grid.items() if own.dims == (name,) and key in field.coords]
        for key in sorted(keys, key=lambda key: key != name):
            wanted, given = _in_one_precision(model[key].to_index(), field[key].to_index())
            if not wanted.equals(given) and wanted.is_unique and given.is_unique:
                if len(wanted.symmetric_difference(given, sort=False)):
                    how = difference(model[key].to_index(), field[key].to_index())
                    raise mismatch(first, other, f"differing labels of {key!r}: {how}")
                field = field.isel({name: given.get_indexer(wanted)})
        if model.sizes[name] != field.sizes[name]:
            sizes = f"{model.sizes[name]} and {field.sizes[name]}"
            raise mismatch(first, other, f"differing grids, of {sizes} points along {name!r}")

    own_grid = grid_of(field, dim)
    for name, labels in grid.items():
        if name not in own_grid:
            if name in model.dims:
                raise mismatch(first, other, f"labels along {name!r} in only one of them")
        elif labels.ndim and not _are_same(labels, own_grid[name]):
            raise mismatch(first, other, f"differing grids: their {name!r} is not the same")
    return field


def is_shared(name: Hashable, first: Member, members: Sequence[Member], dim: Hashable) -> bool:
    """Whether a scalar coordinate is the same in all files. Only a time is expected to move on."""
    other = next((own for own in members if differs(first.data, own.data, name)), None)
    if other is None:
        return True
    scalar = first.data[name]
    is_lead_time = name in _LEAD_TIMES or scalar.attrs.get("standard_name") in _LEAD_TIMES
    if is_lead_time or roles.is_time(scalar) or roles.is_time_name(name):
        return False
    held = " and ".join(f"{name}={first_label(own.data[name])}" for own in (first, other))
    if not roles.is_level(name, scalar):
        message = f"{first.path} and {other.path} have {held}, and were joined along {dim} anyway"
        warnings.warn(
            f"{message}; if they are not one series, name the files that are", stacklevel=2
        )
    elif not roles.is_level(dim, first.data[dim]):
        raise mismatch(first, other, f"the levels {held}; name the files of one level")
    return False


def first_label(coordinate: Any) -> str:
    return roles.as_text(coordinate.values.ravel()[:1])[0]


def _in_one_precision(first: Any, second: Any) -> tuple[Any, Any]:
    """Both in single precision, if one has been through that and it keeps their labels apart."""
    if not first.dtype.kind == second.dtype.kind == "f":
        return first, second
    with np.errstate(over="ignore"):
        singles = first.astype(np.float32), second.astype(np.float32)
    was_single = first.equals(singles[0].astype(first.dtype)) or second.equals(
        singles[1].astype(second.dtype)
    )
    # Times in seconds, say, are too close for single precision.
    stay_apart = first.ndim > 1 or all(
        len(np.unique(own)) == len(np.unique(single))
        for own, single in zip((first, second), singles, strict=True)
    )
    return singles if was_single and stay_apart else (first, second)


def _are_same(first: Any, second: Any) -> bool:
    if any(second.sizes.get(dim, size) != size for dim, size in first.sizes.items()):
        return False
    if first.broadcast_equals(second):
        return True
    first, second = _in_one_precision(first.to_base_variable(), second.to_base_variable())
    return bool(first.broadcast_equals(second))
