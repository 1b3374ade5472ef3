"""Dates and durations as the counts that the CF conventions describe (section 4.4).

The unit is the coarsest that is exact, and never finer than cftime's, the microsecond.
"""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np

from einop._support.arrays import Array, is_instance
from einop._support.extras import need

_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
}
_EPOCH = " since 1970-01-01"
FINEST_UNITS = _UNITS["us"] + _EPOCH
_NOT_A_TIME = np.int64(np.iinfo(np.int64).min)


def coarsest(values: Array) -> tuple[Array, bool]:
    """NumPy dates or durations in the unit to store, and whether they are still the same."""
    kind, counts = values.dtype.kind, values.astype(np.int64)
    for unit in _UNITS:
        with suppress(OverflowError):  # NumPy cannot convert between units too far apart
            coarse = values.astype(f"{kind}8[{unit}]")
            if np.array_equal(coarse.astype(values.dtype).astype(np.int64), counts):
                return coarse, True
    return values.astype(f"{kind}8[us]"), False


def attributes(values: Array) -> dict[str, Any]:
    """What tells a CF reader the meaning of the counts of `values`, which `coarsest` gave."""
    unit, _ = np.datetime_data(values.dtype)
    missing = {"_FillValue": _NOT_A_TIME} if np.isnat(values).any() else {}
    if values.dtype.kind == "M":
        return {"units": _UNITS[unit] + _EPOCH, "calendar": "proleptic_gregorian", **missing}
    # Without `dtype`, xarray leaves durations as numbers.
    resolution = unit if unit in ("ms", "us") else "s"
    return {"units": _UNITS[unit], "dtype": f"timedelta64[{resolution}]", **missing}


def share_a_calendar(items: list[Any]) -> bool:
    """Whether they are all cftime dates, of one calendar."""
    return (
        all(is_instance(item, "cftime", "datetime") and item.calendar for item in items)
        and len({(item.calendar, item.has_year_zero) for item in items}) == 1
    )


def from_cftime(dates: Array, calendar: dict[str, Any]) -> tuple[Array, str]:
    """The counts of cftime dates, and their units."""
    finest = np.asarray(need("cftime").date2num(dates, FINEST_UNITS, **calendar), np.int64)
    elapsed, _ = coarsest(finest.astype("m8[us]"))
    return elapsed.astype(np.int64), _UNITS[np.datetime_data(elapsed.dtype)[0]] + _EPOCH


def from_objects(items: list[Any]) -> Array | None:
    """Python's and pandas' dates or durations as NumPy's, or None if they are something else.

    A date with a time zone becomes UTC, a period its start, and None becomes NaT.
    """
    import pandas as pd

    def naive(date: Any) -> Any:
        if isinstance(date, pd.Period):
            return np.datetime64(date.asfreq("us", "start").ordinal, "us")
        if getattr(date, "tzinfo", None):
            return date.astimezone(datetime.UTC).replace(tzinfo=None)
        return date

    present = [item for item in items if item is not None]
    if present and all(isinstance(item, datetime.date | pd.Period) for item in present):
        return np.array([naive(item) for item in items], "M8[us]")
    if present and all(isinstance(item, datetime.timedelta) for item in present):
        return np.array(items, "m8[us]")
    return None
