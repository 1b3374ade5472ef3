"""The tables of Polars and of Apache Arrow, whose columns have names."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from einop._intake.containers.arrays import numbers_in
from einop._intake.containers.tables import not_numeric, side_by_side
from einop._intake.record import AsRecord, Record
from einop._support.arrays import Array, is_instance

_TABLES = (
    ("polars", "DataFrame"),
    ("polars", "LazyFrame"),
    ("pyarrow", "Table"),
    ("pyarrow", "RecordBatch"),
)


def recognises(source: Any) -> bool:
    return any(is_instance(source, module, name) for module, name in _TABLES)


def record(source: Any, as_record: AsRecord) -> Record:
    import pandas as pd

    if is_instance(source, "polars", "LazyFrame"):
        source = source.collect()
    index = _index_columns(source)
    rows = None
    if is_instance(source, "polars", "DataFrame"):
        kept = [own for own in source.get_columns() if own.name not in index]
        columns = [(own.name, own.dtype, own.to_numpy()) for own in kept]
    else:
        named = zip(source.column_names, source.columns, strict=True)
        kept = [(name, own) for name, own in named if name not in index]
        columns = [
            (name, own.type, _decoded(own).to_numpy(zero_copy_only=False)) for name, own in kept
        ]
        rows = source.select(index).to_pandas().index if index else None
    numbers = [_numbers(*column) for column in columns]
    return replace(
        as_record(side_by_side(numbers, len(source))),
        labels=(rows, pd.Index([name for name, *_ in columns])),
        column_dtypes=tuple(own.dtype for own in numbers),
    )


def _decoded(column: Any) -> Any:
    """Arrow gives a number for a null of a dictionary-encoded column."""
    return column.cast(column.type.value_type) if hasattr(column.type, "index_type") else column


def _index_columns(source: Any) -> list[str]:
    """Those in which pandas has stored its index, as it does in Parquet. They are not data."""
    if is_instance(source, "polars", "DataFrame"):
        return [name for name in source.columns if re.fullmatch(r"__index_level_\d+__", name)]
    stored = (source.schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in stored if name in source.column_names]


def _numbers(name: Hashable, dtype: Any, values: Array) -> Array:
    """Both libraries give NaN for a null number, and objects for decimals or a null boolean."""
    if values.ndim != 1 or values.dtype.kind not in "biufcO":
        raise not_numeric(name, dtype)
    try:
        return numbers_in(values, f"column {name!r}") if values.dtype == np.object_ else values
    except TypeError:
        raise not_numeric(name, dtype) from None
