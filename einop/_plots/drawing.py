"""One view on one panel. xarray draws it, once its labels have become positions."""

import warnings
from typing import Any

import numpy as np

from einop._labels import roles
from einop._plots import gaps, scales
from einop._plots.scales import Scale
from einop._support.arrays import Array

MISSING_COLOUR = "0.75"
_MOST_BARS = 40
_MOST_NAMED_ROWS = 14
_MOST_MARKERS = 60


def line(axes: Any, data: Any) -> None:
    """Values along one dim."""
    import xarray as xr

    scale = scales.of(roles.labels(data, data.dims[0]))
    placed = xr.DataArray(data.values, {"x": scale.positions}, "x").sortby("x")
    placed.plot.line(ax=axes, marker="." if data.size <= _MOST_MARKERS else "", linewidth=1)
    axes.set(title="", ylabel="")
    scale.mark(axes.xaxis)
    axes.grid(alpha=0.3)


def is_named(data: Any) -> bool:
    """Whether a view is a list of named things, such as the columns of a table."""
    if data.ndim != 1:
        return False
    coord = roles.labels(data, data.dims[0])
    is_text = all(isinstance(own, str | bytes) for own in roles.values(coord))
    return is_text and (data.size == 1 or roles.spelt_numbers(coord) is None)


def bars(axes: Any, data: Any) -> None:
    """A bar for each name; of too many to read, for the largest."""
    coord, values = roles.labels(data, data.dims[0]), data.values
    shown = np.sort(np.argsort(-np.abs(values), kind="stable")[:_MOST_BARS])
    note = f", the {len(shown)} largest of {len(values)}" if len(shown) < len(values) else ""
    scale = Scale(np.arange(len(shown)), scales.caption(coord, note), roles.values(coord)[shown])
    axes.bar(scale.positions, values[shown])
    axes.axhline(0, color="black", linewidth=0.6)
    scale.mark(axes.xaxis, _MOST_BARS)


def is_scattered(data: Any) -> bool:
    """Whether a view is a list of places, as on an unstructured grid, too long for bars."""
    if data.ndim != 1 or data.size <= _MOST_BARS:
        return False
    return all(roles.geographic(data, own, 1) is not None for own in ("latitude", "longitude"))


def points(axes: Any, data: Any, **style: Any) -> Any:
    """A dot at each place. Returns what a colour bar needs."""
    x, y = (roles.geographic(data, own, 1) for own in ("longitude", "latitude"))
    axes.set(xlabel=scales.caption(x), ylabel=_upright(scales.caption(y)), facecolor=MISSING_COLOUR)
    size = np.clip(20_000 / data.size, 1, 36)
    return axes.scatter(x, y, size, data.values, linewidths=0, rasterized=True, **style)


def is_picture(data: Any) -> bool:
    """Whether a view has rows of pixels, the first at the top, and no other labels to show."""
    if data.ndim == 3:
        return True
    if data.ndim < 2 or any(own.ndim for own in data.coords.values()):
        return False
    return not roles.is_geographic(data[data.dims[0]], "latitude")


def picture(axes: Any, data: Any, **style: Any) -> Any:
    """Grey levels, or colours between the style's limits. Returns what a colour bar needs."""
    values = data.values
    if data.ndim == 3:
        rows = roles.labels(data, data.dims[0])
        if roles.is_geographic(rows, "latitude") and rows[0] < rows[-1]:
            values = values[::-1]
        low, high = style.pop("vmin"), style.pop("vmax")
        values = np.nan_to_num((values - low) / (high - low), nan=float(MISSING_COLOUR)).clip(0, 1)
    is_slender = not 1 / 4 <= values.shape[0] / values.shape[1] <= 4
    axes.set_facecolor(MISSING_COLOUR)
    for axis, dim in (axes.yaxis, data.dims[0]), (axes.xaxis, data.dims[1]):
        Scale(np.arange(1), scales.caption(data[dim]), is_whole=True).mark(axis)
    return axes.imshow(values, aspect="auto" if is_slender else "equal", **style)


def field(axes: Any, data: Any, **style: Any) -> Any:
    """A plane on its coordinates, with north up. Returns what a colour bar needs."""
    import xarray as xr

    curved = _curvilinear(data)
    up, across = curved or (_scale(data, 0, "latitude"), _scale(data, 1, "longitude"))
    if curved:
        coords = {"y": (("row", "col"), up.positions), "x": (("row", "col"), across.positions)}
        placed = xr.DataArray(data.values, coords, ("row", "col"))
    else:
        placed = xr.DataArray(data.values, {"y": up.positions, "x": across.positions}, ("y", "x"))
        placed = placed.sortby(["y", "x"])
    for dim, own in zip(placed.dims, data.dims, strict=True):
        if roles.direction(roles.labels(data, own)) != "Z":  # levels are uneven by design
            placed = gaps.opened(placed, str(dim))
    with warnings.catch_warnings():  # the cells of a curved grid have been checked already
        warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
        mesh = placed.plot.pcolormesh(
            x="x", y="y", ax=axes, add_colorbar=False, add_labels=False, rasterized=True, **style
        )
    across.mark(axes.xaxis)
    up.mark(axes.yaxis, _MOST_NAMED_ROWS)
    axes.set(ylabel=_upright(up.caption), facecolor=MISSING_COLOUR)
    rows = roles.labels(data, data.dims[0])
    is_list = up.names is not None or (rows.name not in data.coords and not roles.direction(rows))
    if roles.geographic(data, "latitude", 2) is None and (is_list or roles.points_down(rows)):
        axes.invert_yaxis()
    return mesh


def _upright(caption: str) -> str:
    return caption.replace(", ", ",\n").replace(" [", "\n[")


def _curvilinear(data: Any) -> tuple[Scale, Scale] | None:
    """The latitude and longitude of each cell, unless the grid would tear or fold on the page.

    It does around a pole, and where a model has left out the coordinates of land.
    """
    latitude, longitude = (roles.geographic(data, own, 2) for own in ("latitude", "longitude"))
    if latitude is None or longitude is None:
        return None
    y = np.asarray(latitude.transpose(*data.dims), float)
    x = scales.unwrapped(longitude.transpose(*data.dims))
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return None
    areas = np.diff(x, axis=1)[1:] * np.diff(y, axis=0)[:, 1:]
    areas -= np.diff(x, axis=0)[:, 1:] * np.diff(y, axis=1)[1:]
    if not ((areas > 0).all() or (areas < 0).all()):
        return None
    return Scale(y, scales.caption(latitude)), Scale(x, scales.caption(longitude))


def _scale(data: Any, axis: int, which: str) -> Scale:
    """Along one dim: its own labels, or else the typical latitude or longitude of each line."""
    coord, curved = roles.labels(data, data.dims[axis]), roles.geographic(data, which, 2)
    if curved is None or (coord.name in data.coords and coord.dtype.kind == "f"):
        return scales.of(coord)
    typical = _medians(np.asarray(curved.transpose(*data.dims), float), axis)
    medians = coord.copy(data=typical).rename(curved.name).assign_attrs(curved.attrs)
    typical = scales.unwrapped(medians) if which == "longitude" else typical
    steps = np.diff(typical)
    if (steps > 0).all() or (steps < 0).all():
        return Scale(typical, scales.caption(curved, ", median"))
    # Evenly then, but still with north up and east to the right.
    count = np.arange(len(typical))
    if (steps < 0).sum() > (steps > 0).sum():
        return Scale(count[::-1], scales.caption(coord), roles.values(coord))
    return Scale(count, scales.caption(coord), is_whole=True)


def _medians(values: Array, axis: int) -> Array:
    """One for each place along `axis`, and NaN where all are missing."""
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(values), axis=1 - axis), np.nan)
