"""The dates that a column of text may stand for."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

_CLOCKS = " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"
_FULL_YEARS = (
    *("%Y-%m", "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y", "%b-%Y"),
)
# Each with the shape that tells it from a code such as 1.2.10 or 3-1-12.
_SHORT_YEARS = {
    r"\d\d?/\d\d?/\d\d": ("%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    r"\d\d-\d\d-\d\d": ("%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    r"\d\d\.\d\d\.\d\d": ("%d.%m.%y", "%y.%m.%d"),
    r"\d\d?[- ][A-Za-z]{3}[- ]\d\d": ("%d-%b-%y", "%d %b %y"),
    r"[A-Za-z]{3}-\d\d": ("%b-%y",),
}
_LAST_SHORT_YEAR = 2029  # as in spreadsheets


class Reading(NamedTuple):
    dates: tuple[datetime, ...]
    form: str

    @property
    def span(self) -> timedelta:
        return max(self.dates) - min(self.dates)

    @property
    def has_doubtful_century(self) -> bool:
        """Programs agree on the years from 69 to 29, and on no others."""
        return "%y" in self.form and any(date.year < 1969 for date in self.dates)


def readings(cells: Sequence[str]) -> list[Reading]:
    """Each way to read all of the cells as dates that gives other dates."""
    forms = _forms(cells[0]) if cells and not any(map(str.isdigit, cells)) else ()
    found = {}
    for form in forms:
        try:
            dates = tuple(_date(cell, form) for cell in cells)
        except ValueError:
            continue
        found[dates] = Reading(dates, form)
        if form == "ISO":
            break
    return [own for own in found.values() if _is_likely(own, list(found.values()))]


def is_date(cell: str) -> bool:
    return bool(readings([cell]))


def first_unlike(date: str, cells: Sequence[str]) -> str:
    """The cell at which the last of the ways to read `date` fails."""

    def reach(form: str) -> int:
        for at, cell in enumerate(cells):
            try:
                _date(cell, form)
            except ValueError:
                return at
        return len(cells) - 1

    return cells[max(reach(own.form) for own in readings([date]))]


def _forms(cell: str) -> Sequence[str]:
    for shape, forms in _SHORT_YEARS.items():
        if re.fullmatch(rf"{shape}( .*:.*)?", cell):
            return forms
    return ("ISO", *_FULL_YEARS) if re.search(r"\d{4}", cell) else ()


def _is_likely(reading: Reading, rivals: list[Reading]) -> bool:
    if reading.form == "%b-%y":  # Jan-24 is a month if the next is Feb-24, and a day if Jan-25
        moves = [a.month != b.month for a, b in pairwise(reading.dates) if a != b]
        return 2 * sum(moves) >= len(moves)
    # A short year seldom comes first, so 13/01/24 and 14/01/24 are not a year apart.
    return not reading.form.startswith("%y") or all(reading.span <= own.span for own in rivals)


def _date(cell: str, form: str) -> datetime:
    if form == "ISO":
        return datetime.fromisoformat(cell)
    for clock in _CLOCKS if ":" in cell else [""]:
        try:
            date = datetime.strptime(cell, form + clock)
        except ValueError:
            continue
        is_late = "%y" in form and date.year > _LAST_SHORT_YEAR
        return date.replace(year=date.year - 100) if is_late else date
    raise ValueError(cell)
