"""Whatever is read by slicing: memory maps, HDF5, Zarr and lazily opened xarray files."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.stored import stored
from einop._labels.modes import Axes
from einop._support.arrays import is_instance


def holds(data: Any) -> bool:
    return hasattr(data, "__getitem__")


def backend(data: Any, row_axes: Axes, col_axes: Axes) -> Backend:
    return stored(data, row_axes, col_axes, _chunks_on_disk(data))


def _chunks_on_disk(store: Any) -> Sequence[int] | None:
    if is_instance(store, "xarray", "Variable"):
        preferred = store.encoding.get("preferred_chunks", {})
        return [int(np.max(preferred.get(name, 1))) for name in store.dims]
    return getattr(store, "chunks", None)
