"""Variables of the netCDF4 library, which unpacks and masks each slice as it reads it."""

from typing import Any

import numpy as np

from einop._intake import marks
from einop._intake.record import AsRecord, Record
from einop._support.arrays import is_dask, is_instance


def recognises(source: Any) -> bool:
    if not is_dask(source):
        return _is_variable(source)
    # Dask takes a variable's stored dtype for that of its chunks.
    originals = (
        own[key] for key, own in source.dask.layers.items() if str(key).startswith("original-")
    )
    return source.dtype.kind in "iu" and source.size > 0 and any(map(_is_variable, originals))


def record(source: Any, as_record: AsRecord) -> Record:
    dtype = np.asarray(source[(slice(1),) * len(source.shape)]).dtype  # and not that on disk
    if is_dask(source):
        return Record(source.astype(dtype), dtype)
    whole = Record(marks.Decoded(source, np.asanyarray, dtype), dtype, masked=True)
    names = {*source.ncattrs()}  # the library passes over a mark of another type
    own = {name: getattr(source, name) for name in marks.MARKS & names}
    return whole if marks.PACKING & names else marks.decoded(whole, own)


def _is_variable(source: Any) -> bool:
    """Of one file, or of an MFDataset."""
    return any(is_instance(source, "netCDF4._netCDF4", name) for name in ("Variable", "_Variable"))
