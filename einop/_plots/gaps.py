"""Empty cells where a grid has a gap, which the cells at its edges would be stretched over."""

from typing import Any

import numpy as np

from einop._support.arrays import Array

_NEIGHBOURS = 3  # on each side, whose steps say what is usual there
_LEAST_GAP = 1.75  # in usual steps, so that one missing cell counts
_UNEVENNESS = 0.25


def opened(placed: Any, dim: str) -> Any:
    """A plane with coordinates `x` and `y`, with a line of NaN inside each edge of a gap."""
    import xarray as xr

    axis = placed.dims.index(dim)
    along = {name: placed[name].values for name in ("x", "y") if dim in placed[name].dims}
    if placed.sizes[dim] < 3:
        return placed
    if placed.x.ndim == 1:
        steps = np.diff(along[dim]).astype(float)
    else:
        lengths = np.hypot(*(np.diff(own, axis=axis) for own in along.values()))
        steps = np.median(lengths, axis=1 - axis)
    if not (fillers := _fillers(steps)):
        return placed
    before, shares = map(np.array, zip(*fillers, strict=True))
    coords = {name: placed[name].variable for name in ("x", "y")}
    for name, positions in along.items():
        lines = np.moveaxis(positions, own := placed[name].dims.index(dim), -1)
        added = lines[..., before] + np.diff(lines)[..., before] * shares
        lines = np.insert(lines, before + 1, added, -1)
        coords[name] = xr.Variable(placed[name].dims, np.moveaxis(lines, -1, own))
    return xr.DataArray(np.insert(placed.values, before + 1, np.nan, axis), coords, placed.dims)


def _fillers(steps: Array) -> list[tuple[int, float]]:
    """For each empty cell, the step that it lies in and how far along that.

    Only a grid that is even around a long step has a gap. Others are just uneven.
    """
    fillers: list[tuple[int, float]] = []
    for at, step in enumerate(steps):
        around = np.delete(
            steps[max(0, at - _NEIGHBOURS) : at + _NEIGHBOURS + 1], min(at, _NEIGHBOURS)
        )
        usual = np.sort(around)[len(around) // 2]
        is_even = (np.abs(around - usual) <= _UNEVENNESS * usual).sum() >= max(2, len(around) / 2)
        if is_even and step > _LEAST_GAP * usual > 0:
            share = usual / step
            fillers += [(at, share), (at, 1 - share)] if share < 0.4 else [(at, 0.5)]
    return fillers
