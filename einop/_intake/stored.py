"""Whatever is read by slicing: memory maps, HDF5, Zarr, lazy xarray files and backed AnnData."""

from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.streams.stored import stored
from einop._backends.streams.stored_sparse import stored_sparse
from einop._labels.modes import Axes
from einop._support.arrays import is_dataarray, is_instance


def holds(data: Any) -> bool:
    return hasattr(data, "__getitem__")


def backend(data: Any, row_axes: Axes, col_axes: Axes) -> Backend:
    if _is_backed_sparse(data):
        matrix = stored_sparse(data.group, (int(data.shape[0]), int(data.shape[1])), data.format)
        return matrix if row_axes == (0,) else matrix.T
    return stored(data, row_axes, col_axes, chunks_on_disk(data))


def _is_backed_sparse(data: Any) -> bool:
    """Whether `data` is one of AnnData's sparse datasets, in HDF5 or in Zarr."""
    return any(is_instance(data, "anndata.abc", kind) for kind in ("CSRDataset", "CSCDataset"))


def chunks_on_disk(store: Any) -> tuple[Any, ...] | None:
    if is_instance(store, "xarray", "Variable") or is_dataarray(store):
        preferred = store.encoding.get("preferred_chunks", {})
        return tuple(int(np.max(preferred.get(name, 1))) for name in store.dims)
    if hasattr(type(store), "chunking"):  # netCDF4, which may say "contiguous"
        return tuple(chunks) if isinstance(chunks := store.chunking(), list) else None
    return getattr(store, "chunks", None)
