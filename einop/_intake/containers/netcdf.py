"""Variables of the netCDF4 library, which unpacks and masks each slice as it reads it."""

from typing import Any

import numpy as np

from einop._intake import distributed
from einop._intake.record import AsRecord, Record
from einop._support.arrays import is_instance


def recognises(source: Any) -> bool:
    if not distributed.holds(source):
        return _is_variable(source)
    # Dask takes a variable's stored dtype for that of its chunks.
    originals = (own[key] for key, own in source.dask.layers.items() if key.startswith("original-"))
    return source.dtype.kind in "iu" and source.size > 0 and any(map(_is_variable, originals))


def record(source: Any, as_record: AsRecord) -> Record:
    if distributed.holds(source):
        dtype = _dtype_as_read(source)
        return Record(source.astype(dtype), dtype)
    store = _Unpacked(source)
    return Record(store, store.dtype, masked=True)


def _is_variable(source: Any) -> bool:
    """Of one file, or of an MFDataset."""
    return any(is_instance(source, "netCDF4._netCDF4", name) for name in ("Variable", "_Variable"))


def _dtype_as_read(source: Any) -> np.dtype:
    return np.asarray(source[(slice(1),) * len(source.shape)]).dtype


class _Unpacked:
    """The variable, with the dtype of what it gives rather than of what it stores."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape = variable, tuple(variable.shape)
        self.dtype = _dtype_as_read(variable)
        chunking = variable.chunking() if hasattr(type(variable), "chunking") else None
        self.chunks = tuple(chunking) if isinstance(chunking, list) else None

    def __getitem__(self, key: Any) -> Any:
        return self.variable[key]
