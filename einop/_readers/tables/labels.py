"""The labels of a table's rows: text, numbers or dates."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from einop._labels import stamps
from einop._support.arrays import Array

_DAYS = (  # noqa: SIM905
    "%Y-%m|%Y-%m-%d|%Y/%m/%d|%Y.%m.%d|%Y/%m|%m/%Y|%d.%m.%Y|%d/%m/%Y|%m/%d/%Y|%d-%m-%Y|%m-%d-%Y|"
    "%d %b %Y|%d %B %Y|%d-%b-%Y|%b %d, %Y|%B %d, %Y|%b %Y|%B %Y|%b-%Y|%d-%b-%y|%d %b %y|%b-%y|"
    "%d/%m/%y|%m/%d/%y|%d-%m-%y|%m-%d-%y|%d.%m.%y|%y/%m/%d|%y-%m-%d|%y.%m.%d"
).split("|")
_CLOCKS = " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"
_CODE = r"(?!\d\d.\d\d.\d\d$)\d\d?[.-]\d\d?[.-]\d\d?"  # such as 1.2.10
_LAST_SHORT_YEAR = 2029  # as in spreadsheets


def parsed(cells: Sequence[str], form: str | None, place: str) -> tuple[Array, Array | None]:
    """Dates or numbers if every cell is one, and else the text; and any offsets from UTC."""
    if form and _forms(cells[0], [form]):
        try:
            cells = [datetime.strptime(cell, form).isoformat() for cell in cells]
        except ValueError as error:
            raise ValueError(f"{place} do not all fit --date-format: {error}") from None
    texts = pd.Series(cells)
    if all(map(re.compile(r"-?(0|[1-9][0-9]{0,17})([.,][0-9]+)?").fullmatch, cells)):  # not 007
        values = pd.to_numeric(texts.str.replace(",", "."))
        if values.nunique() == texts.nunique():  # sections 1.1 and 1.10 are not one
            return values.to_numpy(), None
    if found := stamps.from_iso(texts):
        return found
    if len(readings := {dates.tobytes(): dates for dates in _readings(texts)}) == 1:
        return readings.popitem()[1], None
    if is_date(cells[0]):
        warnings.warn(
            f"{place}, such as {cells[0]!r}, may have the day or the month first, or mix forms, "
            "and stay text; give --date-format, as in '%d/%m/%Y'",
            stacklevel=2,
        )
    return np.array(cells), None


def is_date(cell: str) -> bool:
    return bool(re.match(r"\d{4}-\d\d-\d\d", cell) or _forms(cell))


def _forms(cell: str, given: Sequence[str] = ()) -> list[str]:
    found = []
    for form in given or [day + own for day in _DAYS for own in (_CLOCKS if ":" in cell else [""])]:
        with suppress(ValueError):
            found += [form] * bool(datetime.strptime(cell, form))
    return [] if re.fullmatch(_CODE, cell) and not given else found


def _readings(texts: Any) -> Iterator[Array]:
    shortest = np.inf
    for form in _forms(texts[0]):
        dates = pd.DatetimeIndex(pd.to_datetime(texts, format=form, errors="coerce"))
        if dates.hasnans or (form == "%b-%y" and dates.month.nunique() == 1):  # Jan-24, Jan-25
            continue
        if "%y" in form:
            dates = dates.where(dates.year <= _LAST_SHORT_YEAR, dates - pd.DateOffset(years=100))
        days = np.unique(dates.to_numpy("M8[D]").astype(int))
        is_torn = "%y" in form and np.ptp(days) + np.diff(days).max(initial=0) > 36_525  # 29, 30
        # A short year seldom comes first, so 13/01/24 and 14/01/24 are not a year apart.
        if not (is_torn or (form.startswith("%y") and np.ptp(days) > shortest)):
            shortest = min(shortest, np.ptp(days))
            yield dates.to_numpy("M8[us]")
