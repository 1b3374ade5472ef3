"""The dates that labels stand for: as text, as digits, in a zone, or at the end of their bounds."""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from einop._support.arrays import Array
from einop._support.extras import need

GREGORIAN = "standard", "gregorian", "proleptic_gregorian"
ZONE = "_zone"  # after the name of a time, for its offsets from UTC

_MONTHS_SINCE = re.compile(r"(?i)\s*(month|year)s? since (\d{1,4})(?:-(\d\d?)(?:-(\d\d?))?)?\b")
_OFFSET = r"(?<=:\d\d)(\.\d+)? ?(?:Z|UTC|([-+]\d\d):?(\d\d)?)$"
_YEAR_FIRST = {
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_OTHER_ORDERS = {6: ("%y%m%d", "%d%m%y", "%m%d%y"), 8: ("%d%m%Y", "%m%d%Y")}
_LIKELY_YEARS = range(1600, 2400)
_UNLIKELY_COUNT = 6  # so many other numbers are not all valid dates by chance


def from_iso(texts: Any) -> tuple[Array, Array | None] | None:
    """The dates in a Series of text as their clocks show them, and any offsets from UTC; or None.

    By NumPy, since pandas 2 has no years before 1677.
    """
    if not re.match(r"\d{4}-\d\d", texts.iloc[0]):
        return None
    zones = None
    if re.search(r"[Z+C]|:\d\d(\.\d+)? ?-", "\n".join(texts.tolist())):
        _, hours, minutes = texts.str.extract(_OFFSET).fillna("").T.to_numpy()
        pairs = zip(hours, minutes, strict=True)
        zones = np.array([f"UTC{hour or '+00'}:{minute or '00'}" for hour, minute in pairs])
        local = texts.str.replace(_OFFSET, r"\1", regex=True)
        if (local == texts).any():
            return None
        texts = local
    try:
        dates = np.array(texts.tolist(), "M8[us]")
    except ValueError:
        return None
    return None if np.isnat(dates).any() else (dates, zones)


def in_utc(dates: Array, zones: Any) -> tuple[list[str], Array]:
    """The names of the zones, and the instants. `zones` are offsets, or a zoned DatetimeIndex."""
    if zones is None:
        return [], dates
    if not isinstance(zones, np.ndarray):
        return [str(zones.tz)], zones.tz_convert(None).to_numpy()
    names, which = np.unique(zones, return_inverse=True)
    offsets = [datetime.strptime(name[3:], "%z").utcoffset() for name in names]
    return names.tolist(), dates - np.array(offsets, "m8[s]")[which]


def seconds(dates: Array) -> Array:
    """Since 1970, in any calendar."""
    if dates.dtype.kind == "M":
        return np.asarray((dates - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
    epoch = dates[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array(dates - epoch, "m8[us]") / np.timedelta64(1, "s")


def start_periods(dates: Any, period: str) -> bool:
    """Whether each date of a DataArray is the first instant of a "month", a "day" or an "hour"."""
    fields = {"day": 1, "hour": 0, "minute": 0, "second": 0}
    finer = list(fields.items())[("month", "day", "hour").index(period) :]
    return all((getattr(dates.dt, name).values == first).all() for name, first in finer)


def from_digits(labels: Any) -> Any:
    """Numbers such as 200001, 2000.01 or CDO's 20000131.5 as dates. Others stay as they are."""
    values, units = labels.values.astype(float), str(labels.attrs.get("units", ""))
    declared = {"month as": 6, "day as": 8}.get(units.partition(" %")[0])
    if not declared and (units or not np.isfinite(values).all()):
        return labels
    has_months = np.ptp(values % 1) and np.allclose(100 * values, np.rint(100 * values), 0, 0.02)
    if not declared and has_months and 1000 < values.max() < 10_000:
        values = np.rint(100 * values)
    whole, fractions = np.divmod(values, 1)
    width = declared or len(f"{whole.max():.0f}")
    calendar = labels.attrs.get("calendar", "standard")
    if fractions.any() and not (declared or width == 8):
        return labels
    since = (fractions * 86_400 * (width == 8)).round().astype("m8[s]")
    if declared == 8 and calendar not in GREGORIAN:
        make = need("cftime").datetime
        days = [
            make(n // 10_000, n // 100 % 100, n % 100, calendar=calendar) for n in map(int, whole)
        ]
        return labels.copy(data=np.array(days) + since.tolist()).drop_attrs()
    dates = _spelt(whole, width, _YEAR_FIRST.get(width, ""))
    if dates and (declared or all(own.year in _LIKELY_YEARS for own in dates)):
        return labels.copy(data=np.array(dates, "M8[s]") + since).drop_attrs()
    is_uneven = len(whole) >= _UNLIKELY_COUNT and len({*np.diff(np.unique(whole))}) > 1
    forms = _OTHER_ORDERS.get(width + width % 2, ()) if is_uneven else ()
    has_other_order = any(_spelt(whole, width + width % 2, own) for own in forms)
    if declared or has_other_order or _rolls_over(np.unique(whole)):
        raise ValueError(
            f"the labels {whole[0]:.0f} to {whole[-1]:.0f} look like dates in digits, which cannot "
            "be read beyond doubt; write them as in 2024-01-31, or as numbers with units"
        )
    return labels


def _spelt(numbers: Array, width: int, form: str) -> list[datetime]:
    """The dates that all these numbers spell in this form; or none."""
    with suppress(ValueError):
        dates = [datetime.strptime(f"{own:0{width}.0f}", form) for own in numbers]
        # strptime takes one digit for a month where it finds no two.
        if all(int(own.strftime(form)) == n for own, n in zip(dates, numbers, strict=True)):
            return dates
    return []


def _rolls_over(numbers: Array) -> bool:
    """Whether they jump just where their last digits start anew, as from 200052 to 200101."""
    steps = np.diff(numbers)
    if len(numbers) < _UNLIKELY_COUNT:
        return False
    jumps = steps > 2 * np.median(steps)
    are_long = numbers[-1] >= 10_000
    bases = (10, 100, 1000, 10_000) if are_long else (100,)
    fits = (np.array_equal(jumps, np.diff(numbers // base) > 0) for base in bases)
    return jumps.sum() >= 2 - are_long and any(fits)


def months_of(counts: Any) -> list[Array] | None:
    """The years and the months of a time in ``months since`` or ``years since``."""
    if not (found := _MONTHS_SINCE.match(str(counts.attrs.get("units", "")))):
        return None
    year, month, day = (int(part or 1) for part in found.groups()[1:])
    elapsed = counts.values.astype(float) * (12 if found[1].lower() == "year" else 1)
    # A twelfth of a year may have been rounded down.
    months = np.floor(12 * year + month - 1 + (day - 1) / 31 + elapsed + 0.01)
    return [months // 12, months % 12 + 1]


def inside_bounds(times: Array, bounds: Array, cell_methods: Any) -> Array:
    """The middle of each period, if the times are the ends of theirs; or else `times` itself."""
    is_instant = re.search(r"time\w*: point", str(cell_methods))
    if is_instant or bounds.shape != (*times.shape, 2) or not times.size:
        return times
    start, end = bounds.min(axis=-1), bounds.max(axis=-1)
    if (start.dtype.kind in "MO") != (times.dtype.kind in "MO") or (times != end).any():
        return times
    return times if (start == end).all() else np.asarray(start + (end - start) / 2)
