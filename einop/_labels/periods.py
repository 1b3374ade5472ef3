"""`--sel` by date, where a partial date stands for its whole year, month or day."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from einop._support.arrays import Array

_DATE = r"\d{1,4}(?:-\d\d?(?:-\d\d?(?:[T_ ]\d\d?(?::\d\d(?::\d\d)?)?)?)?)?"
_DATES = re.compile(rf"(?P<only>{_DATE})|(?P<first>{_DATE})?:(?P<last>{_DATE})?")
_FIELDS = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 23),
    "minute": (0, 59),
    "second": (0, 59),
}


def are_dates(wanted: str) -> bool:
    return bool(_DATES.fullmatch(wanted))


def fields_of(dates: Any) -> list[Array]:
    """The years, the months and so on, in any calendar."""
    return [getattr(dates.dt, field).values for field in _FIELDS]


def matches(fields: Sequence[Array], wanted: str) -> tuple[Array, bool]:
    """Which of the dates with these fields are wanted, and whether as a range."""
    if not (found := _DATES.fullmatch(wanted)):
        raise ValueError("write dates as in 1990, 2000-06 or 2000-06-15T12:00")
    periods = [_period(found["only"] or found[end], len(fields)) for end in ("first", "last")]
    if None not in (found["first"], found["last"]) and periods[0][0] > periods[1][1]:
        periods.reverse()
    stamps = _stamp(fields)
    return (periods[0][0] <= stamps) & (stamps <= periods[1][1]), not found["only"]


def _stamp(parts: Any) -> Any:
    """Year to second as the digits of one number, which sorts as the dates do."""
    return sum(np.asarray(part, float) * 100.0 ** (5 - at) for at, part in enumerate(parts))


def _period(date: str | None, known_fields: int) -> tuple[float, float]:
    """The first and the last stamp of a partial date."""
    if date is None:
        return -np.inf, np.inf
    parts = [int(part) for part in re.split(r"[-T_ :]", date)]
    if len(parts) > known_fields:
        raise ValueError("the labels count months or years, so write dates as in 1990 or 2000-06")
    for part, (field, (least, most)) in zip(parts, _FIELDS.items(), strict=False):
        if not least <= part <= most:
            raise ValueError(f"{date} has no valid {field}")
    return _stamp(parts), _stamp(parts + [99] * (len(_FIELDS) - len(parts)))
