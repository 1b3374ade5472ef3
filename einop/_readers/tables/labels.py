"""The labels of a table's rows: text, numbers or dates."""

import re
import warnings
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from einop._readers.tables import dates
from einop._support.arrays import Array

_SAMPLED_CELLS = 20
_ADVICE = "write them as 2024-01-31 to sort or select by date"


class Labels(NamedTuple):
    """Times are as the file's clock shows them, with any offsets from UTC beside them."""

    values: Array
    utc_offsets: Array | None = None
    doubt: str | None = None

    def part(self, start: int, stop: int) -> "Labels":
        offsets = None if self.utc_offsets is None else self.utc_offsets[start:stop]
        return Labels(self.values[start:stop], offsets, None if start else self.doubt)

    def warn(self, place: str) -> None:
        if self.doubt:
            warnings.warn(f"{place} {self.doubt}", stacklevel=2)


def parsed(cells: Sequence[str], mark: str) -> Labels:
    """Dates or numbers if every cell is one, and else the text. An id of 007 stays text."""
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", cell) for cell in cells):
        return Labels(np.array(cells, np.int64))
    if all(re.fullmatch(rf"-?(0|[1-9][0-9]{{0,11}})([.{mark}][0-9]+)?", cell) for cell in cells):
        values = np.array([cell.replace(",", ".") for cell in cells], float)
        if len(set(values)) == len(set(cells)):  # sections 1.1 and 1.10 are not one
            return Labels(values)
    readings = dates.readings(cells)
    if len(readings) == 1:
        return _dated(readings[0], cells)
    return Labels(np.array(cells), doubt=_why_text(cells, readings))


def parsed_alike(columns: Sequence[Sequence[str]], marks: Sequence[str]) -> list[Labels]:
    """One column of several files. What one of them leaves open, another may settle."""
    apart = [parsed(cells, mark) for cells, mark in zip(columns, marks, strict=True)]
    kinds = {own.values.dtype.kind for own in apart}
    if len(apart) == 1 or "U" not in kinds:
        return apart
    whole = parsed([cell for cells in columns for cell in cells], marks[0])
    if "M" in kinds and whole.values.dtype.kind != "M":
        return apart
    stops = np.cumsum([len(cells) for cells in columns])
    return [whole.part(stop - len(own), stop) for own, stop in zip(columns, stops, strict=True)]


def _dated(reading: dates.Reading, cells: Sequence[str]) -> Labels:
    values = np.array([date.replace(tzinfo=None) for date in reading.dates], "M8[us]")
    if any(date.tzinfo for date in reading.dates):
        return Labels(values, np.array([_utc_offset(date) for date in reading.dates]))
    if not reading.has_doubtful_century:
        return Labels(values)
    earliest = int(values.argmin())
    doubt = f"have no century, and {cells[earliest]!r} is read as in {reading.dates[earliest].year}"
    return Labels(values, doubt=f"{doubt}; write the years in full to settle that")


def _utc_offset(date: datetime) -> str:
    digits = f"{date:%z}"
    return digits and f"UTC{digits[:3]}:{digits[3:5]}"


def _why_text(cells: Sequence[str], readings: list[dates.Reading]) -> str | None:
    """What keeps cells that look like dates from being read as such."""
    if readings:
        has_year_first = any(own.form.startswith("%y") for own in readings)
        parts = "the day or the year" if has_year_first else "the day or the month"
        return f"may have {parts} first, as in {cells[0]!r}, so they stay text; {_ADVICE}"
    sample = cells[:: 1 + len(cells) // _SAMPLED_CELLS]
    dated = list(filter(dates.is_date, sample))
    if 2 * len(dated) <= len(sample):
        return None
    odd = dates.first_unlike(dated[0], cells)
    return f"include {odd!r}, which is no date like {dated[0]!r}, so they stay text; {_ADVICE}"
