"""Variables from a saved file, each block checked against its checksum."""

import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from einop._storage import blocks
from einop._support import memory, signals
from einop._support.arrays import Array
from einop._support.extras import need

# What HDF5, JSON, NumPy and xarray raise on meeting nonsense.
DAMAGE = OSError, LookupError, ValueError, RuntimeError, TypeError, AttributeError, OverflowError


def attribute(stored: Any, name: str) -> Any:
    """A global attribute or None, in whichever way a NetCDF library has written it."""
    value = stored.attrs.get(name)
    value = value.item() if isinstance(value, np.ndarray | np.generic) else value
    return value.decode() if isinstance(value, bytes) else value


def values(path: Path, dataset: Any, checksums: dict[str, Any] | None) -> Any:
    """The values of an HDF5 dataset; as a Dask array if they exceed the limit.

    Format 1 has no `checksums` of ours, and relies on HDF5's.
    """
    grid = blocks.grid(dataset) if checksums is None else checksums["sizes"]
    if tuple(map(sum, grid)) != dataset.shape:
        raise ValueError(f"{dataset.name} has changed its shape")
    regions = blocks.regions(grid)
    sums = [None] * len(regions) if checksums is None else checksums["crc32"]
    dtype = dataset.dtype.newbyteorder("=")
    if dtype.kind != "O" and dataset.size * dtype.itemsize > memory.limit() and dataset.ndim:
        if checksums is None:
            sums = [blocks.checksum(_block(dataset, region, None)) for region in regions]
        return _Lazy(path.resolve(), dataset.name).array(grid, sums, dtype)
    whole: Any = np.empty(dataset.shape, dtype)
    for region, checksum in zip(regions, sums, strict=True):
        whole[*region, ...] = _block(dataset, region, checksum)
    return whole


def _block(dataset: Any, region: blocks.Region, checksum: int | None) -> Array:
    signals.check()
    if dataset.dtype.kind == "O":
        block = np.asarray(dataset.asstr("utf-8")[region], object)
    else:
        block = np.asarray(dataset[region], dataset.dtype.newbyteorder("="))
    if checksum is not None and checksum != blocks.checksum(block):
        raise ValueError(f"{dataset.name} does not match its checksum")
    return block


@dataclass(frozen=True)
class _Lazy:
    """A variable that stays in its file. The checksums tell if the file has since changed."""

    path: Path
    variable: str

    def array(self, grid: blocks.Grid, sums: list[Any], dtype: np.dtype) -> Any:
        name = f"einop-load-{uuid.uuid4().hex}"
        places = zip(np.ndindex(*map(len, grid)), blocks.regions(grid), sums, strict=True)
        tasks = {(name, *index): (self.read, region, own) for index, region, own in places}
        return need("dask.array").Array(tasks, name, tuple(map(tuple, grid)), dtype)

    @signals.deferred
    def read(self, region: blocks.Region, checksum: int) -> Array:
        with self.path.open("rb") as file:
            try:
                with need("h5py").File(file) as stored:
                    return _block(stored[self.variable], region, checksum)
            except DAMAGE as error:
                raise ValueError(
                    f"{self.path} has been replaced or damaged since it was loaded, and its "
                    "values were too large to keep in memory; load it again"
                ) from error
