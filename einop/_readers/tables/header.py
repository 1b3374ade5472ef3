"""Which of a table's first rows are titles, which name its columns, and where its data starts."""

import itertools
import re
import statistics
import warnings
from typing import Any

import numpy as np

from einop._readers.tables import columns, labels, numerals, strays
from einop._readers.tables.text import Row, Text

_SAMPLED = 200  # columns


class Layout:
    """Without a header, the `headings` are None and the `names` numbers. `body` starts the data."""

    def __init__(self, text: Text, header_rows: int | None) -> None:
        rows = [row for row in text.head if row.cells[1:] or row.cells[0][0] not in "#`"]
        self.path, self.rows = text.path, rows
        self.units: Row | None = None
        if not rows:
            raise ValueError(f"{self.path} is empty")
        later = [row.cells for row in rows if any(row.cells[1:])] or [row.cells for row in rows]
        later = later[len(later) // 2 :]
        self.width = statistics.mode(map(len, reversed(later)))
        sample = [own for own in later if len(own) == self.width][: 5 + 10_000 // self.width]
        filled = {at: own for at, own in enumerate(zip(*sample, strict=True)) if any(own)}
        self.texts = [at for at, cells in filled.items() if numerals.is_text(cells)]
        self.numeric = sorted({*filled} - {*self.texts})
        header = self._header(header_rows) if self.numeric else range(len(rows), 0)
        self.body = rows[header.stop :] if self.numeric else []
        self.headings: list[Any] = [None] * self.width
        if header:
            self.headings = self._joined(rows[header.start : header.stop])
        self.names = [own or f"column {at + 1}" for at, own in enumerate(self.headings)]
        if not self.body:
            raise ValueError(f"{self.path} has no rows of numbers, down to {rows[-1]}")

    def _words(self, row: Row) -> set[str]:
        return {*filter(numerals.is_word, row.at(self.numeric[:_SAMPLED]))}

    def _is_title(self, row: Row) -> bool:
        """Or a key and its value, such as ``Instrument,UV-1800,,``."""
        filled = [bool(cell) for cell in row.at(at for at in self.numeric if at)]
        is_short = len(row.cells) < self.width - 1 or 2 * sum(filled) <= len(filled) > 0
        return is_short and any(map(numerals.is_word, row.cells))

    def _header(self, count: int | None) -> range:
        """The rows that name the columns. If there are none, it stops where the data starts."""
        rows = self.rows
        top = next((at for at, row in enumerate(rows) if not self._is_title(row)), 0)
        has_group = top > 0 and not rows[top - 1].cells[0]  # whose name stands only once
        if count and count > 1:
            return range(top - has_group, top - has_group + count)
        block = itertools.takewhile(lambda row: self._words(row) or self._is_title(row), rows[top:])
        ranks = [len(self._words(row)) for row in block]
        if any(ranks) and count != 0:
            # The row with most names; of equals the first that no empty line parts from the data.
            lines = [row.line - at for at, row in enumerate(rows[top : top + len(ranks)])]
            top += max(range(len(ranks)), key=lambda at: (ranks[at], lines[at]))
            if count is None and all(map(numerals.has_value, self._words(rows[top]))):
                raise self._doubt(top, "--header, or mend what is no number")
        elif not (count or (count is None and self._is_header(top, None))):
            while top and not self._words(rows[top - 1]) and any(rows[top - 1].at(self.numeric)):
                top -= 1  # a sample with many gaps
            has_few_names = count is None and top > 0 and any(rows[top - 1].cells[1:])
            return range(top - has_few_names, top)
        start, stop = top, top + 1
        while not count and stop + 2 < len(rows) and self._is_level(top, stop):
            stop += 1
        is_settled = count or self._are_named(top, top + 1)
        while not is_settled and start and any(rows[start - 1].cells[1:]):
            start -= 1
        return range(start, stop)

    def _are_named(self, start: int, stop: int) -> bool:
        """Whether these rows tell the columns of numbers apart."""
        named = [at for at in self.numeric if at]
        names = {*zip(*(row.at(named) for row in self.rows[start:stop]), strict=True)}
        return len(names - {("",)}) == len(named)

    def _is_level(self, top: int, at: int) -> bool:
        cells = self.rows[at].at(at for at in self.numeric[:_SAMPLED] if at)
        are_named = self._are_named(top, at)
        if all(map(numerals.is_word, cells)):
            return not (are_named or any(map(numerals.has_value, cells)))
        return all(map(numerals.is_numeral, cells)) and self._is_header(at, are_named)

    def _is_header(self, at: int, are_named: bool | None) -> bool:
        """Whether a row of numbers names the columns. `are_named` is None if none above does."""
        row, below = self.rows[at], self.rows[at + 1 : at + 50]
        below = below[2:] if len(below) > 6 else below  # those may be more of the same
        corner, *others = (re.sub(r"\d+", "0", own.cells[0]) for own in (row, *below))
        is_labelled, is_top = 0 not in self.numeric, are_named is None
        is_like_others = is_labelled and not is_top and "0" in corner and corner in others
        if not below or is_like_others or strays.NAMED.search(corner):
            return False
        signs = _signs([own.at(self.numeric[:_SAMPLED]) for own in (row, *below)])
        is_bare = not corner and all(others) and (is_labelled or {*others} == {"0"} or signs > 0)
        is_word = is_labelled and corner not in others
        is_coordinate = is_word and columns.is_coordinate(corner)
        heads_dates = is_word and "0" not in corner and labels.is_date(below[-1].cells[0])
        heads_labels = is_word and columns.heads_labels(corner) and (is_top or signs)
        is_needed = (is_bare or heads_dates) and not are_named
        if heads_labels or is_needed or (heads_dates and is_coordinate):
            return True
        has_heading = any(columns.heads_labels(own.cells[0]) for own in self.rows[at + 1 : at + 9])
        stands_out = not are_named or (is_word and len({*others}) < len(others))
        is_odd = (is_bare and is_labelled) or (has_heading and is_top)
        if is_odd or heads_dates or is_coordinate or signs > (not stands_out):
            raise self._doubt(at, "--header or --no-header" if is_top else "--header-rows N")
        return False

    def _doubt(self, at: int, choice: str) -> ValueError:
        return ValueError(f"{self.path}: {self.rows[at]}, may be a header or not; give {choice}")

    def _joined(self, rows: list[Row]) -> list[str]:
        """One name for each column. A group's name reaches to the next one's."""
        levels = [row.at(range(max(self.width, len(row.cells)))) for row in rows]
        for level, at in itertools.product(levels[:-1], self.numeric[1:]):
            level[at] = level[at] or level[at - 1]
        names = [" ".join(filter(None, cells)) for cells in zip(*levels, strict=False)]
        names[0] = re.sub(r"^#\s*(?=\S)", "", names[0])  # as NumPy writes a header
        for row in self.body[:1]:
            is_wordy = self._words(row) or {*row.cells} <= {"", "-"}
            if rows[1:] and not any(row.at(at for at in self.numeric if at)):  # pandas' label names
                names[0] = self.body.pop(0).cells[0]
            elif is_wordy and not any(map(numerals.has_value, row.at(self.numeric))):
                self.units = self.body.pop(0)
                warnings.warn(f"{self.path}: left out {row}, as units", stacklevel=2)
        given, used = len(rows[-1].cells), max(self.numeric + self.texts) + 1
        are_labels = 0 in self.texts or [row.cells[0] for row in self.body[:2]] == ["1", "2"]
        if given < used - are_labels:
            raise ValueError(
                f"{self.path} has {given} names in its header ({rows[-1]}) but {used} cells in a "
                "row; name every column, and put numbers with a comma in quotes"
            )
        return ["", *names[:-1]] if given < used else names  # R gives the labels no heading


def _signs(cells: list[list[str]]) -> int:
    """In how many ways the first row is like wavelengths or years, and the others are not."""
    values = np.array([[numerals.value(cell) for cell in row] for row in cells])
    values[np.isinf(values)] = np.nan
    top, below, steps = values[0], values[1:], np.diff(values)
    if np.isnan(top).any() or len(top) < 2:
        return 0
    # Six numbers are in order once in 360 times.
    has_steps = len(top) > 2 or top.tolist() == [0, 1]
    is_even = (len(top) > 5) | ((np.ptp(steps, axis=1) < 1e-9) & has_steps)
    is_axis = ((steps > 0).all(axis=1) | (steps < 0).all(axis=1)) & is_even
    whole = np.array([[cell.isdigit() for cell in row] for row in cells])
    are_years = (whole & (values >= 1800) & (values <= 2100)).all(axis=1)
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    reach = 3 * (high - low) if len(below) > 3 else 20 * np.maximum(-low, high)
    is_far = (top > high + reach) | (top < low - reach) | ((top > 0) & (top < low / 10))
    is_round = whole[0].all() and top.all() and whole[1:].mean() < 0.2  # but a blank is all zeros
    signs = is_round, are_years[0] > are_years[1], is_far.mean() >= 0.75 and abs(top).max() > 1
    return 2 * int(is_axis[0] and is_axis[1:].mean() < 0.1) + sum(map(bool, signs))
