"""JSON for the values found in labels and attributes. Reading it never runs stored code."""

import datetime
import decimal
import fractions
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from einop._support.arrays import is_instance
from einop._support.extras import need

_TIME_FIELDS = "year", "month", "day", "hour", "minute", "second", "microsecond"


def to_json(value: Any) -> Any:
    """Plain JSON values stay as they are, and every other becomes `{tag: content}`."""
    import pandas as pd

    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        flat = array.astype(np.int64) if array.dtype.kind in "mM" else array
        items = [to_json(item) for item in flat.ravel().tolist()]
        shape = list(array.shape) if isinstance(value, np.ndarray) else None
        return {"numpy": [array.dtype.str, shape, items]}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [to_json(item) for item in value]
    if value is pd.NaT or value is pd.NA:
        return {"missing": str(value)}
    if is_instance(value, "cftime", "datetime"):
        fields = [getattr(value, name) for name in _TIME_FIELDS]
        return {"cftime": [fields, value.calendar, value.has_year_zero]}
    match value:
        case dict():
            return {"dict": [to_json([key, item]) for key, item in value.items()]}
        case tuple():
            return {"tuple": to_json(list(value))}
        case complex():
            return {"complex": [value.real, value.imag]}
        case bytes():
            return {"bytes": value.hex()}
        case pd.Timestamp():
            return {"timestamp": value.isoformat()}
        case pd.Timedelta():
            return {"duration": value.isoformat()}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case pd.Interval():
            return {"interval": to_json([value.left, value.right, value.closed])}
        case datetime.timedelta():
            return {"timedelta": [value.days, value.seconds, value.microseconds]}
        case datetime.datetime():
            return {"datetime": value.isoformat()}
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.time():
            return {"time": value.isoformat()}
        case decimal.Decimal():
            return {"decimal": str(value)}
        case fractions.Fraction():
            return {"fraction": str(value)}
        case PurePath():
            return {"path": str(value)}
    raise TypeError(
        f"cannot store {value!r}, a {type(value).__name__}, as a label or attribute; "
        "convert it to a number, a date or text"
    )


def from_json(stored: Any) -> Any:
    import pandas as pd

    if isinstance(stored, list):
        return [from_json(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    ((tag, content),) = stored.items()
    readers: dict[str, Any] = {
        "numpy": lambda: _numpy(*content),
        "missing": lambda: pd.NaT if content == "NaT" else pd.NA,
        "cftime": lambda: _cftime(*content),
        "dict": lambda: dict(from_json(content)),
        "tuple": lambda: tuple(from_json(content)),
        "complex": lambda: complex(*content),
        "bytes": lambda: bytes.fromhex(content),
        "timestamp": lambda: pd.Timestamp(content),
        "duration": lambda: pd.Timedelta(content),
        "period": lambda: pd.Period(ordinal=content[0], freq=content[1]),
        "interval": lambda: pd.Interval(*from_json(content)),
        "timedelta": lambda: datetime.timedelta(*content),
        "datetime": lambda: datetime.datetime.fromisoformat(content),
        "date": lambda: datetime.date.fromisoformat(content),
        "time": lambda: datetime.time.fromisoformat(content),
        "decimal": lambda: decimal.Decimal(content),
        "fraction": lambda: fractions.Fraction(content),
        "path": lambda: Path(content),
    }
    return readers[tag]()


def _numpy(dtype: str, shape: list[int] | None, items: list[Any]) -> Any:
    array = np.fromiter(from_json(items), object, len(items))
    array = (array.astype(np.int64) if np.dtype(dtype).kind in "mM" else array).astype(dtype)
    return array[0] if shape is None else array.reshape(shape)


def _cftime(fields: list[int], calendar: str, has_year_zero: bool) -> Any:
    cftime = need("cftime")
    # The class for this calendar, which xarray tells apart from the general one.
    kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))
    return kind(*fields, has_year_zero=has_year_zero)
