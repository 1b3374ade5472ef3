"""DataFrames and Series of pandas and of Dask."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from einop._intake.containers.arrays import numbers_in
from einop._intake.record import AsRecord, Record
from einop._support.arrays import Array, is_instance


def recognises(source: Any) -> bool:
    return (
        is_instance(source, "pandas", "DataFrame")
        or is_instance(source, "pandas", "Series")
        or is_instance(source, "dask.dataframe", "DataFrame")
        or is_instance(source, "dask.dataframe", "Series")
    )


def record(source: Any, as_record: AsRecord) -> Record:
    if is_instance(source, "dask.dataframe", "DataFrame"):
        array, index = _dask_array(source)
        return replace(
            as_record(array), labels=(index, source.columns), column_dtypes=_dtypes(source)
        )
    if is_instance(source, "dask.dataframe", "Series"):
        source = source.compute()
    name = source.name if source.ndim == 1 else None
    entries = _column(name, source) if source.ndim == 1 else _matrix(source)
    dtypes = _dtypes(source) if source.ndim == 2 else ()
    return replace(as_record(entries), labels=tuple(source.axes), column_dtypes=dtypes, name=name)


def not_numeric(name: Hashable, dtype: Any) -> TypeError:
    return TypeError(
        f"column {name!r} is not numeric: it has dtype {dtype}; drop it, encode it as numbers, "
        "or make it the index"
    )


def side_by_side(columns: Sequence[Array], height: int) -> Array:
    """The columns as a matrix, in the dtype that holds them all."""
    return np.stack(columns).T if columns else np.empty((height, 0))


def _plain(dtype: Any) -> np.dtype:
    """NumPy's dtype for the numbers of a nullable or a sparse column."""
    if isinstance(dtype, np.dtype):
        return dtype
    return getattr(dtype, "numpy_dtype", None) or getattr(dtype, "subtype", np.dtype(float))


def _dtypes(table: Any) -> tuple[np.dtype, ...]:
    return tuple(map(_plain, table.dtypes.tolist()))


def _matrix(table: Any) -> Any:
    dtypes = set(table.dtypes.tolist())
    if dtypes and all(_is_numpy_number(dtype) for dtype in dtypes):
        return table.to_numpy(np.result_type(*dtypes))  # a view, if they share a dtype
    if dtypes and all(_is_sparse_number(dtype) for dtype in dtypes):
        # By hand, since `to_coo` of pandas 3 asks for a newer SciPy than einop does.
        columns = [column.array for _, column in table.items()]
        rows = np.concatenate([column.sp_index.indices for column in columns])
        starts = np.cumsum([0, *(column.npoints for column in columns)])
        values = np.concatenate([column.sp_values for column in columns])
        return scipy.sparse.csc_array((values, rows, starts), table.shape)
    return side_by_side([_column(name, column) for name, column in table.items()], len(table))


def _is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _is_sparse_number(dtype: Any) -> bool:
    is_sparse = is_instance(dtype, "pandas", "SparseDtype") and dtype.kind in "biufc"
    return is_sparse and isinstance(dtype.fill_value, int | float) and dtype.fill_value == 0


def _column(name: Hashable, column: Any) -> Array:
    """As NumPy's numbers, with NaN in the empty cells."""
    dtype = column.dtype
    if _is_numpy_number(dtype):
        return column.to_numpy()
    if dtype.kind in "biufc":
        plain = _plain(dtype)
        if not column.hasnans:
            return column.to_numpy(plain)
        return column.to_numpy(plain if plain.kind in "fc" else float, na_value=np.nan)
    try:
        return numbers_in(column.to_numpy(object), f"column {name!r}")
    except TypeError:
        raise not_numeric(name, dtype) from None


def _dask_array(table: Any) -> tuple[Any, Any]:
    """A lazy array, and the index, for which the partitions are read once here."""
    import dask
    import dask.array as da

    dtypes = []
    for name, dtype in table.dtypes.items():
        if dtype.kind not in "biufcO" or is_instance(dtype, "pandas", "StringDtype"):
            raise not_numeric(name, dtype)
        plain = getattr(dtype, "numpy_dtype", dtype)
        is_whole = _is_numpy_number(dtype) or (dtype.kind == "f" and _is_numpy_number(plain))
        dtypes.append(plain if is_whole else np.dtype(float))
    dtype, partitions = np.result_type(*dtypes), table.to_delayed()
    indexes = dask.compute(*(partition.index for partition in partitions))
    parts = [
        da.from_delayed(dask.delayed(_partition)(part, dtype), (len(index), len(dtypes)), dtype)
        for part, index in zip(partitions, indexes, strict=True)
        if len(index)
    ]
    array = da.concatenate(parts) if parts else np.empty((0, len(dtypes)), dtype)
    return array, indexes[0].append(list(indexes[1:]))


def _partition(table: Any, dtype: np.dtype) -> Array:
    matrix = _matrix(table)
    return (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()).astype(
        dtype, copy=False
    )
