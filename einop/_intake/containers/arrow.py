"""The tables of Polars and of Apache Arrow, whose columns have names and whose rows have none."""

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
    if is_instance(source, "polars", "DataFrame"):
        names = source.columns
        columns = [_numbers(own.name, own.dtype, own.to_numpy()) for own in source.get_columns()]
    else:
        names = source.column_names
        columns = [
            _numbers(name, own.type, own.to_numpy(zero_copy_only=False))
            for name, own in zip(names, source.columns, strict=True)
        ]
    return replace(as_record(side_by_side(columns, len(source))), labels=(None, pd.Index(names)))


def _numbers(name: Hashable, dtype: Any, values: Array) -> Array:
    """Both libraries give NaN for a null number, and objects for decimals or a null boolean."""
    if values.ndim != 1 or values.dtype.kind not in "biufcO":
        raise not_numeric(name, dtype)
    try:
        return numbers_in(values, f"column {name!r}") if values.dtype == np.object_ else values
    except TypeError:
        raise not_numeric(name, dtype) from None
