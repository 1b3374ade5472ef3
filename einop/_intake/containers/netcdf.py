"""Variables of the netCDF4 library, which unpacks and masks each slice as it reads it."""

from typing import Any

import numpy as np

from einop._intake.record import AsRecord, Record
from einop._support.arrays import is_instance


def recognises(source: Any) -> bool:
    return is_instance(source, "netCDF4", "Variable") or is_instance(
        source, "netCDF4._netCDF4", "_Variable"
    )


def record(source: Any, as_record: AsRecord) -> Record:
    store = _Unpacked(source)
    return Record(store, store.dtype, masked=True)


class _Unpacked:
    """The variable, with the dtype of what it gives rather than of what it stores."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape = variable, tuple(variable.shape)
        self.dtype = np.asarray(variable[(slice(1),) * len(self.shape)]).dtype
        chunking = variable.chunking() if hasattr(type(variable), "chunking") else None
        self.chunks = tuple(chunking) if isinstance(chunking, list) else None

    def __getitem__(self, key: Any) -> Any:
        return self.variable[key]
