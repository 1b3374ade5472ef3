"""Dask arrays."""

from typing import Any

from einop._backends.base import Backend
from einop._labels.modes import Axes
from einop._support.arrays import is_dask


def holds(data: Any) -> bool:
    return is_dask(data)


def backend(data: Any, row_axes: Axes, col_axes: Axes) -> Backend:
    from einop._backends.streams.distributed import distributed

    return distributed(data, row_axes, col_axes)
