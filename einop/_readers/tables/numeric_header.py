"""Whether a row of numbers, such as wavelengths or years, names the columns or is a sample."""

import re

import numpy as np

from einop._labels.roles import is_time_name
from einop._readers.tables import dates, headings, numerals
from einop._readers.tables.text import Row
from einop._support.arrays import Array
from einop._support.caching import cached_property

_SAMPLED_ROWS = 50
_SAMPLED_COLUMNS = 100
_UNLIKELY_RUN = 6  # so many values of a sample are in order once in 360 times
_FEW_ROWS = 4  # fewer do not show how far a column ranges


class Evidence:
    """What sets the row at `at` apart from those below it."""

    def __init__(self, rows: list[Row], at: int, numeric: list[int]) -> None:
        self._rows, self._numeric = rows[at : at + 1 + _SAMPLED_ROWS], numeric
        self._corner, *self._labels = (row.cells[0] for row in self._rows)

    @cached_property
    def has_heading(self) -> bool:
        """Whether its first cell is plainly no label, but stands above them."""
        corner, labels = self._corner, self._labels
        if not any(labels):
            return False
        if 0 in self._numeric:
            return not corner and len(set(labels)) == len(labels)
        if not corner:
            return True
        if headings.is_identifier(corner) or (len(corner) > 1 and is_time_name(corner)):
            return corner not in labels
        return bool(dates.readings(labels[len(labels) // 2 :])) and not dates.is_date(corner)

    @property
    def is_strong(self) -> bool:
        """Too much to take it for a sample unasked."""
        if len(self._rows) < 2:
            return False
        top, second = self._values[:2]
        return (_is_axis(top) and not _is_axis(second)) or sum(self._signs.values()) > 1

    @property
    def is_notable(self) -> bool:
        """Enough to mention. A few numbers are often in order by chance."""
        return self.is_strong or any(seen for sign, seen in self._signs.items() if sign != "order")

    @cached_property
    def _cells(self) -> list[list[str]]:
        return [[row.cell(at) for at in self._numeric[:_SAMPLED_COLUMNS]] for row in self._rows]

    @cached_property
    def _values(self) -> Array:
        return np.array([[numerals.roughly(cell) for cell in row] for row in self._cells])

    @cached_property
    def _signs(self) -> dict[str, bool]:
        top, below = self._values[0], self._values[1:]
        could_name = np.isfinite(top).all() and len(set(top)) == len(top) > 1
        if not (could_name and np.isfinite(below).any(axis=0).all()):
            return {}
        whole = np.array([[bool(re.fullmatch(r"\d*", own)) for own in row] for row in self._cells])
        are_years = whole & (self._values >= 1800) & (self._values <= 2100)
        return {
            "order": len(top) > 2 and _is_ordered(top) and _is_rare(list(map(_is_ordered, below))),
            # A first sample is often a round zero, at the start of a run or as a blank.
            "whole": bool(whole[0].all() and top.all() and whole[1:].mean() < 0.2),
            "years": bool(are_years[0].all()) and _is_rare(are_years[1:].all(axis=1)),
            "size": bool(np.abs(top).max() > 1 and _lie_far_out(top, below).mean() >= 0.75),
            "corner": headings.is_category(self._corner) and self._corner not in self._labels,
        }


def _is_rare(among_rows: Array | list[bool]) -> bool:
    return bool(np.mean(among_rows) <= 0.5)


def _lie_far_out(top: Array, below: Array) -> Array:
    below = np.where(np.isfinite(below), below, np.nan)
    low, high = np.nanmin(below, axis=0), np.nanmax(below, axis=0)
    if len(below) < _FEW_ROWS:
        return np.abs(top) > 20 * np.maximum(-low, high)
    reach = 3 * (high - low)
    return (top > high + reach) | (top < low - reach) | ((top > 0) & (top < low / 10))


def _is_ordered(values: Array) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _is_axis(values: Array) -> bool:
    if len(values) < 3:
        return values.tolist() == [0, 1]
    if not (np.isfinite(values).all() and _is_ordered(values)):
        return False
    steps = np.diff(values)
    return len(values) >= _UNLIKELY_RUN or bool(np.allclose(steps, steps[0]))
