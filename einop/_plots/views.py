"""The part of a tensor that one panel shows: a line, a plane, or a plane of colours."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._labels import roles
from einop._support.arrays import Tensor, is_dask, is_dataarray

_UPRIGHTNESS = {"X": 0, "": 1, "Y": 2, "Z": 3}
_MOST_CELLS_FOR_EACH_POINT = 20


@dataclass(frozen=True)
class View:
    """A real DataArray with dims (across), (up, across) or (up, across, colour).

    `note` says what was left out.
    """

    data: Any
    note: str


def of(tensors: Sequence[Tensor]) -> list[View]:
    """A view of each. Lazy tensors are computed together, and only where they are shown."""
    views = [_view(_labelled(tensor)) for tensor in tensors]
    arrays = [view.data for view in views]
    if any(is_dask(array.data) for array in arrays):
        import dask.base

        arrays = dask.base.compute(*arrays)
    floats = (own.copy(data=np.asarray(own.data, float)) for own in arrays)
    finite = (own.copy(data=np.where(np.isinf(own.data), np.nan, own.data)) for own in floats)
    return [replace(view, data=own) for view, own in zip(views, finite, strict=True)]


def _labelled(tensor: Tensor) -> Any:
    import xarray as xr

    return tensor if is_dataarray(tensor) else xr.DataArray(tensor).rename(None)


def _view(tensor: Any) -> View:
    notes = ["real part"] if tensor.dtype.kind == "c" else []
    tensor = _unstacked(tensor.real if notes else tensor)
    colour = roles.colour_dim(tensor)
    if tensor.ndim != 1:  # a list of one keeps its label
        tensor = tensor.isel({dim: 0 for dim, size in tensor.sizes.items() if size == 1})
    if not tensor.ndim:
        return View(tensor.expand_dims("dim_0"), ", ".join(notes))
    colours = [] if colour is None or tensor.ndim < 3 else [colour]
    plane = _plane(tensor, [dim for dim in tensor.dims if dim not in colours])
    hidden = [dim for dim in tensor.dims if dim not in plane + colours]
    notes += [_first(tensor, dim) for dim in hidden]
    shown = tensor.isel(dict.fromkeys(hidden, 0)).transpose(*plane, *colours)
    return View(shown, ", ".join(notes))


def _unstacked(tensor: Any) -> Any:
    """A map again, where its latitudes and longitudes were stacked into one dim."""
    for dim in tensor.dims:
        index: Any = getattr(tensor.xindexes.get(dim), "index", None)
        if getattr(index, "nlevels", 1) > 1 and index.is_unique:
            is_map = {"X", "Y"} <= {roles.direction(tensor[name]) for name in index.names}
            if is_map and math.prod(index.levshape) <= _MOST_CELLS_FOR_EACH_POINT * len(index):
                return tensor.unstack([dim])
    return tensor


def _plane(tensor: Any, dims: list[Hashable]) -> list[Hashable]:
    """The dims to draw, the vertical one first: those of the map, or else the two longest."""
    labels = {dim: roles.labels(tensor, dim) for dim in dims}
    directions = {dim: roles.direction(labels[dim]) for dim in dims}
    is_projected = {"X", "Y"} <= {directions[dim] for dim in dims if dim in tensor.coords}
    for which, order in ("latitude", 1), ("longitude", -1):
        if not is_projected and (curved := roles.geographic(tensor, which, 2)) is not None:
            return _by_change(curved)[::order]

    def claim(dim: Hashable) -> tuple[bool, bool, int]:
        is_global = any(roles.is_geographic(labels[dim], own) for own in ("latitude", "longitude"))
        return is_global, directions[dim] in ("X", "Y"), tensor.sizes[dim]

    kept = sorted(dims, key=claim)[-2:]
    return sorted(kept, key=lambda dim: (-_UPRIGHTNESS[directions[dim]], dims.index(dim)))


def _by_change(coord: Any) -> list[Hashable]:
    """The two dims of `coord`, first the one along which it changes more."""

    def change(dim: Hashable) -> float:
        steps = np.abs(np.diff(np.asarray(coord, float), axis=coord.dims.index(dim)))
        return float(np.median(np.nan_to_num(steps)))

    return sorted(coord.dims, key=change, reverse=True)


def _first(tensor: Any, dim: Hashable) -> str:
    coord, count = roles.labels(tensor, dim), tensor.sizes[dim]
    if coord.name not in tensor.coords:
        return f"first {'slice' if str(dim).startswith('dim_') else dim} of {count}"
    value = roles.values(coord)[0]
    if isinstance(value, np.datetime64):
        value = np.datetime_as_string(value, "auto")
    text = f"{value:g}" if isinstance(value, np.floating) else value
    return f"{coord.name} = {text} (first of {count})"
