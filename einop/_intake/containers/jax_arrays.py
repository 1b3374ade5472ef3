"""JAX's arrays, dense and sparse. On the CPU, NumPy shares their memory."""

from typing import Any

import numpy as np

from einop._intake.record import AsRecord, Record
from einop._intake.sparse import CooTensor
from einop._support.arrays import is_instance

_SPARSE = "jax.experimental.sparse"


def recognises(source: Any) -> bool:
    return is_instance(source, "jax", "Array") or is_instance(source, _SPARSE, "JAXSparse")


def record(source: Any, as_record: AsRecord) -> Record:
    if is_instance(source, "jax", "Array"):
        return as_record(np.asarray(source))
    if is_instance(source, _SPARSE, "BCSR"):
        source = source.to_bcoo()
    if not is_instance(source, _SPARSE, "BCOO"):
        raise TypeError(f"JAX's {type(source).__name__} is not supported; give a BCOO or a BCSR")
    if source.n_batch or source.n_dense:
        source = source.update_layout(n_batch=0, n_dense=0)
    indices = np.asarray(source.indices)
    is_entry = (indices < source.shape).all(axis=1)  # padding points past the end
    values = as_record(source.data).entries
    return as_record(CooTensor(values[is_entry], indices[is_entry].T, source.shape))
