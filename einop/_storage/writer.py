"""Variables to a NetCDF-4 file, block by block, so that a failure or Ctrl-C ends it cleanly."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from einop._storage import blocks
from einop._storage.sink import Sink
from einop._support import signals
from einop._support.arrays import Array, is_dask
from einop._support.extras import need
from einop._support.memory import MIB

_LONGEST_CHAR_TEXT = 4096
_CHUNK_BYTES = MIB
_CHUNK_CACHE_BYTES = 32 * MIB


@dataclass(frozen=True)
class Variable:
    """Numbers or text, in a NumPy or a Dask array, with names and attributes that NetCDF allows."""

    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any]


@signals.deferred
def write(
    path: Path, variables: dict[str, Variable], attrs: Callable[[dict[str, Any]], dict[str, Any]]
) -> None:
    """Create `path`. `attrs` gives the global attributes, from each variable's checksums."""
    grids = {name: blocks.grid(variable.values) for name, variable in variables.items()}
    lazy = {
        name: variable.values.rechunk(grids[name])
        for name, variable in variables.items()
        if is_dask(variable.values) and variable.values.size
    }
    with path.open("wb+", buffering=0) as file:
        writer = _Writer(Sink(file))
        try:
            writer.define(variables)
            for name, variable in variables.items():
                for region in [] if name in lazy else blocks.regions(grids[name]):
                    writer.put(name, region, variable.values[*region, ...])
                    signals.check()
            if lazy:
                signals.never_lost(blocks.compute)(lazy, writer.put)
            writer.file.attrs.update(_with_char_text(attrs(writer.checksums(grids))))
        finally:
            writer.close()
        writer.sink.check()


class _Writer:
    """An open file, which Dask's threads may share, and may still call once it is closed."""

    def __init__(self, sink: Sink) -> None:
        self.sink = sink
        self.file = need("h5netcdf").File(sink, "w", rdcc_nbytes=_CHUNK_CACHE_BYTES)
        self.lock = threading.Lock()
        self.dtypes: dict[str, np.dtype] = {}
        self.sums: dict[tuple[Any, ...], int] = {}

    def define(self, variables: dict[str, Variable]) -> None:
        for variable in variables.values():
            for dim, size in zip(variable.dims, variable.values.shape, strict=True):
                if dim not in self.file.dimensions:
                    self.file.dimensions[dim] = size
        # Coordinates first, or else HDF5 must attach every variable to them anew.
        for name, variable in sorted(variables.items(), key=lambda own: own[0] not in own[1].dims):
            self.dtypes[name] = dtype = variable.values.dtype
            attrs = _with_char_text(variable.attrs)
            self.file.create_variable(
                name,
                variable.dims,
                need("h5py").string_dtype() if dtype.kind == "O" else dtype,
                fillvalue=attrs.pop("_FillValue", None),
                chunks=_chunks(variable.values),
            ).attrs.update(attrs)
            self.sink.check()
            signals.check()

    @signals.deferred
    def put(self, name: str, region: blocks.Region, values: Array) -> None:
        block = np.asarray(values, self.dtypes[name], order="C")
        checksum = blocks.checksum(block)
        with self.lock:
            self.sink.check()
            if self.file is not None:
                self.file.variables[name][region or ...] = block
                self.sums[_corner(name, region)] = checksum
                self.sink.check()

    def checksums(self, grids: dict[str, blocks.Grid]) -> dict[str, Any]:
        return {
            name: {
                "sizes": grid,
                "crc32": [self.sums[_corner(name, region)] for region in blocks.regions(grid)],
            }
            for name, grid in grids.items()
        }

    def close(self) -> None:
        with self.lock:
            file, self.file = self.file, None
            file.close()


def _with_char_text(attrs: dict[str, Any]) -> dict[str, Any]:
    """Short ASCII as NetCDF's `char`, the only text in which `ncdump -t` and others find units."""

    def suits(key: str, value: Any) -> bool:
        is_short = isinstance(value, str) and 0 < len(value) <= _LONGEST_CHAR_TEXT
        return is_short and value.isascii() and not key.startswith("einop_")

    return {key: np.bytes_(own) if suits(key, own) else own for key, own in attrs.items()}


def _corner(name: str, region: blocks.Region) -> tuple[Any, ...]:
    return name, *(part.start for part in region)


def _chunks(values: Any) -> tuple[int, ...] | None:
    """HDF5 chunks for an array whose blocks would otherwise be scattered through the file."""
    if not (is_dask(values) and values.size and math.prod(values.numblocks[1:]) > 1):
        return None
    most = blocks.within(values.chunksize, _CHUNK_BYTES // values.dtype.itemsize)
    # Even shares, since HDF5 stores the whole of a chunk that overhangs the edge.
    return tuple(
        math.ceil(size / math.ceil(size / step))
        for size, step in zip(values.shape, most, strict=True)
    )
