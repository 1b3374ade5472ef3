"""The labels of a table's rows: text, numbers or dates."""

import datetime
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from einop._readers.axes import is_time_name
from einop._readers.tables import numerals
from einop._support.arrays import Array

_IDENTIFIERS = re.compile(
    r"(\w+[ _.-])?id|sample|index|name|label|row|#|no\.?|station|subject|unnamed: 0|year|date"
)
_CLOCKS = "", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"
_DAYS = (
    *("%Y-%m", "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"),
)


def are_labels(name: str | None, cells: Sequence[str]) -> bool:
    """Whether a first column of numbers labels the rows, as an index, an id or a time does."""
    if name is None:
        return False
    if not name:
        return len(set(cells)) == len(cells)
    if _IDENTIFIERS.fullmatch(name.lower()):
        return True
    # A time that does not run one way is a measurement, and T is as often a temperature.
    bare = re.sub(r"\s*[(\[].*", "", name)
    if not is_time_name(bare) or bare == "T":
        return False
    steps = np.diff([numerals.roughly(cell) for cell in cells])
    return bool((steps >= 0).all() or (steps <= 0).all())


def is_heading(cell: str, below: Sequence[str]) -> bool:
    """Whether the first cell of a column of labels names the column."""
    if _IDENTIFIERS.fullmatch(cell.lower()) or (len(cell) > 1 and is_time_name(cell)):
        return True
    return bool(_readings(below)) and not _readings([cell])


def parsed(path: Path, name: str, cells: Sequence[str]) -> Array:
    """Dates or numbers if every cell is one, and else the text. An id of 007 stays text."""
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell) for cell in cells):
        return np.array(cells, np.int64)
    if all(re.fullmatch(r"-?(0|[1-9][0-9]{0,11})(\.[0-9]+)?", cell) for cell in cells):
        values = np.array(cells, float)
        if len(set(values)) == len(set(cells)):  # sections 1.1 and 1.10 are not one
            return values
    readings = _readings(cells)
    if len(readings) == 1:
        return np.array(readings.pop(), "M8[us]")
    if readings:
        warnings.warn(
            f"{path}: the dates in column {name!r}, such as {cells[0]!r}, may have the day or the "
            "month first, so they stay text; write them as 2024-01-31 to sort or select by date",
            stacklevel=2,
        )
    return np.array(cells)


def _readings(cells: Sequence[str]) -> set[tuple[datetime.datetime, ...]]:
    """Each way to read all of the cells as dates."""
    if not all(re.search(r"\d{4}", cell) and not cell.isdigit() for cell in cells):
        return set()
    try:
        return {tuple(_in_utc(datetime.datetime.fromisoformat(cell)) for cell in cells)}
    except ValueError:
        pass
    readings = set()
    for day in _DAYS:
        try:
            readings.add(tuple(_date(cell, day) for cell in cells))
        except ValueError:
            continue
    return readings


def _date(cell: str, day: str) -> datetime.datetime:
    for clock in _CLOCKS[1:] if ":" in cell else _CLOCKS[:1]:
        try:
            return datetime.datetime.strptime(cell, day + clock)
        except ValueError:
            continue
    raise ValueError(cell)


def _in_utc(date: datetime.datetime) -> datetime.datetime:
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date
