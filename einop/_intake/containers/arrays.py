"""NumPy arrays, masked ones too, and whatever has a shape and a dtype or turns into an array."""

import math
import numbers
from typing import Any

import numpy as np

from einop._intake import marks
from einop._intake.record import AsRecord, Record
from einop._support.arrays import Array, is_dask, is_instance


def recognises(source: Any) -> bool:
    return True


def record(source: Any, as_record: AsRecord) -> Record:
    if isinstance(source, np.ndarray | np.generic | numbers.Number):
        return _of_ndarray(np.asanyarray(source))
    if is_dask(source):
        if math.isnan(source.size):
            raise ValueError("the Dask array's shape is unknown; call its compute_chunk_sizes()")
        if _is_narrow_float(source.dtype):
            source = source.astype(np.float32)
        return marks.decoded(Record(source, source.dtype), _marks_of_store(source))
    is_readable = hasattr(source, "__getitem__") or hasattr(source, "__array__")
    has_dtype = isinstance(getattr(source, "dtype", None), np.dtype)
    if is_readable and has_dtype and hasattr(source, "shape"):
        return marks.decoded(Record(source, source.dtype), marks.declared(source))
    if not (hasattr(source, "__array__") or isinstance(source, range)):
        raise TypeError(
            f"a {type(source).__name__} is not a tensor; give an array, a table, a sparse matrix, "
            "a LinearOperator, an object with a shape, @ and .T, or a callable; "
            "or use from_blocks for a stream"
        )
    return _of_ndarray(np.asanyarray(source))


def _marks_of_store(array: Any) -> dict[str, Any]:
    """Those of the one store behind a Dask array, if that only moves its entries about."""
    layers = {str(key): own for key, own in array.dask.layers.items()}
    stores = [own[key] for key, own in layers.items() if key.startswith("original-")]
    moves = "original-", "array-", "from-zarr-", "getitem-", "rechunk-", "transpose-", "reshape-"
    is_as_stored = len(stores) == 1 and all(key.startswith(moves) for key in layers)
    return marks.declared(stores[0]) if is_as_stored else {}


def _of_ndarray(array: Array) -> Record:
    masked = bool(np.ma.is_masked(array))
    if not (masked or isinstance(array, np.memmap)):
        array = np.asarray(array)
    if array.dtype.kind == "O":
        array = numbers_in(np.ma.filled(array, np.nan), "the array")
    elif _is_narrow_float(array.dtype):
        array = array.astype(np.float32)
    return Record(array, array.dtype, masked)


def _is_narrow_float(dtype: np.dtype) -> bool:
    """bfloat16 and the 8-bit floats, which NumPy knows only through an extension."""
    return dtype.type.__module__ == "ml_dtypes"


def numbers_in(objects: Array, what: str) -> Array:
    """An array of Python objects as floats, with NaN for None. Text is refused, even of digits."""
    examples = {type(item): item for item in objects.flat}.values()
    gaps = tuple(type(item) for item in examples if _is_gap(item))
    for item in examples:
        if not isinstance(item, (numbers.Number, np.bool_, *gaps)):
            raise TypeError(
                f"{what} holds {item!r}, a {type(item).__name__}: the argument must be neither a "
                "string nor any other object, but a number; convert it, or leave it out"
            )
    if gaps:
        filled = [np.nan if isinstance(item, gaps) else item for item in objects.flat]
        objects = np.array(filled, object).reshape(objects.shape)
    is_complex = any(isinstance(item, complex | np.complexfloating) for item in examples)
    return objects.astype(np.complex128 if is_complex else np.float64)


def _is_gap(item: Any) -> bool:
    return (
        item is None or item is np.ma.masked or is_instance(item, "pandas._libs.missing", "NAType")
    )
