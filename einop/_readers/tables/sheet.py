"""One table's numbers and its columns of labels, with all else left out or refused."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from einop._labels.modes import unused_name
from einop._readers.common import listed
from einop._readers.tables import columns, numerals, strays
from einop._readers.tables.header import Layout
from einop._readers.tables.text import Text
from einop._support.arrays import Array


@dataclass(frozen=True)
class Dialect:
    """What the user says of a table. None leaves it to the file."""

    encoding: str | None = None
    decimal: str | None = None
    header: int | None = None
    """How many rows name the columns."""
    labels: Sequence[str] | None = None
    na_values: Sequence[str] | None = None
    date_format: str | None = None
    features: Sequence[str] = ()
    """The columns that a model was fitted on, which are data whatever they look like."""


class Sheet:
    """`values` has the `features` in its columns. `labels` are still as they are written."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        self.path, self.dialect, self.text = path, dialect, Text(path, dialect.encoding)
        self.layout = layout = Layout(self.text, dialect.header)
        self.first_line = layout.body[0].line
        self.headings: list[Any] = layout.names or [None] * layout.width
        self.names = [own or f"column {at + 1}" for at, own in enumerate(self.headings)]
        self.notes = [" ".join(row.cells) for row in self.text.head if row.line < self.first_line]
        if absent := [name for name in dialect.labels or () if name not in self.names]:
            raise ValueError(f"{path} has no column {absent[0]!r}; it has {listed(self.names)}")
        self.asked = [self.names.index(name) for name in dict.fromkeys(dialect.labels or ())]

        self.empty_rows: list[int] = []
        cells, mark = self._parsed()
        numbers = cells.iloc[:, : len(self.names)].copy(deep=False)
        unread = numbers.select_dtypes(exclude="number")
        for at, column in unread.items():  # pandas has left these as text, wholly or in part
            read = (
                numerals.value(own.strip(), mark) if isinstance(own, str) else own for own in column
            )
            numbers[at] = np.nan if at in layout.texts else np.fromiter(read, float, len(column))
        unread = unread.map(lambda own: own.strip() if isinstance(own, str) else "")
        is_too_long = cells.iloc[:, len(self.names) :].notna().any(axis=1)
        if notes := self._notes(
            np.flatnonzero(numbers[layout.numeric[-1]].isna() | is_too_long).tolist()
        ):
            numbers, unread = numbers.drop(index=notes), unread.drop(index=notes)
        if sums := self._summaries(unread, numbers):
            numbers, unread = numbers.drop(index=sums), unread.drop(index=sums)
        values = numbers.to_numpy(float)
        self.labels, data = self._labels(unread, values)
        gaps = [row for row in self.empty_rows if row < numbers.index[-1]]
        if not self.labels and 0 < len(gaps) < max(2, len(values) - 1):  # or they are only spacing
            message = f"{path}: left out the empty cells of line {self.first_line + gaps[0]}, so"
            advice = "write NA in them to keep the place"
            warnings.warn(
                f"{message} later samples are numbered without them; {advice}", stacklevel=2
            )
        self.features = layout.names and [self.names[at] for at in data]
        self.values = self._checked(values, data, unread)

    def _refusal(self, row: int, at: int, problem: str) -> ValueError:
        (found,) = self.text.rows(self.first_line, {row})
        cell = f"{found.at([at])[0][:40]!r} in column {self.names[at]!r}"
        return ValueError(f"{self.path}, line {found.line}: {cell} {problem}")

    def _parsed(self) -> tuple[Any, str]:
        """The cells, and the decimal mark if one is known. What may be labels stays text."""
        layout, separator = self.layout, self.text.separator
        sample = [cell for row in layout.body for cell in row.at(layout.numeric)][:20_000]
        mark = self.dialect.decimal or numerals.decimal_marks(sample, separator)
        if len(mark) > 1:
            row, cell = next(
                (row, own)
                for row in layout.body
                for own in row.at(layout.numeric)
                if re.search("[.,]", own) and numerals.is_numeral(own)
            )
            raise ValueError(
                f"{self.path}, line {row.line}: {cell!r} may have a decimal mark or a thousands "
                "separator, and no other number tells which; give --decimal point or comma"
            )
        texts = {
            at for at, own in enumerate(self.headings) if own is not None and columns.may_label(own)
        }
        texts |= {*layout.texts, *self.asked}
        every = range(max(len(self.names), *(len(row.cells) for row in layout.body)) + 2)
        return self.text.frame(
            self.first_line,
            names=every,  # with room for the commas of a note
            converters=dict.fromkeys(texts, str),
            decimal="," if separator != "," and (mark or separator) in ",;" else ".",
            na_values={at: numerals.MISSING for at in every if at not in texts},
            keep_default_na=False,
        ), mark

    def _notes(self, odd: list[int]) -> list[int]:
        """The empty rows, comments and notes among those that end in no number, or too late."""
        width, numeric, notes = len(self.names), self.layout.numeric, []
        rows = self.text.rows(self.first_line, {*odd}) if odd else []
        for number, row in zip(odd, rows, strict=True):
            first, is_whole = (
                row.at([0])[0],
                len(row.cells) > numeric[-1] and not any(row.cells[width:]),
            )
            is_empty_sample = is_whole and (0 in self.layout.texts or first in numerals.MISSING)
            is_comment = first.startswith(("#", "`")) and not (
                is_whole and any(map(numerals.is_numeral, row.at(numeric)))
            )
            if is_comment or not any(row.cells):
                self.empty_rows += [number] * (len(row.cells) > 1 and not is_comment)
            elif not (is_empty_sample or any(map(numerals.has_value, row.at(numeric)))):
                warnings.warn(f"{self.path}: left out {row}, as a note", stacklevel=2)
            elif is_whole:
                continue
            else:
                raise ValueError(
                    f"{self.path} has {len(row.cells)} cells in {row}, and {width} columns; "
                    "mend that line, and put any cell that holds the separator in quotes"
                )
            notes.append(number)
            self.notes.append(" ".join(row.cells))
        return notes

    def _summaries(self, words: Any, numbers: Any) -> list[int]:
        data = [at for at in self.layout.numeric if not columns.may_label(self.names[at])][:20]
        sums, doubtful = strays.summaries([words[at] for at in words], numbers[data])
        if doubtful:
            problem = "may sum up samples or describe columns; delete that row, or rename it"
            raise self._refusal(doubtful[0], next(iter(words), 0), problem)
        for row in self.text.rows(self.first_line, {*sums[:12]}) if sums else ():
            warnings.warn(f"{self.path}: left out {row}, as a summary of others", stacklevel=2)
        return sums

    def _labels(self, words: Any, values: Array) -> tuple[dict[str, list[str]], list[int]]:
        """The columns of labels by name, and the numbers of the columns of data."""
        names, features, found = self.names, {*self.dialect.features}, {}
        is_open = self.dialect.labels is None
        if parts := columns.date_parts(names, values) * (is_open and names[0] not in features):
            form = "{:04.0f}-{:02.0f}-{:02.0f}T{:02.0f}:{:02.0f}:{:02.0f}"[: 9 * parts - 1]
            found["date"] = [form.format(*row) for row in values[:, :parts].tolist()]
        labelling, data = list(self.asked), list[int]()
        for at in range(parts, len(names)):
            if at in labelling or not (
                self.headings[at] or at in self.layout.numeric + self.layout.texts
            ):
                continue
            holds: bool | None = at in self.layout.texts
            if is_open and not holds and names[at] not in features:
                holds = columns.holds_labels(self.headings[at], values[:, at], at == 0, not data)
            if holds is None and not features:
                others = ",".join(names[own] for own in (*range(parts), *labelling))
                raise ValueError(
                    f"{self.path}: the numbers in column {names[at]!r} may be labels or data; name "
                    f"the columns of labels with --labels, or give --labels {others!r} for data"
                )
            (data if holds is False else labelling).append(at)
        if not data:
            raise ValueError(f"{self.path} has no column of numbers among: {listed(names)}")
        if others := listed([repr(names[at]) for at in labelling if at and at not in self.asked]):
            warnings.warn(
                f"{self.path}: these columns are labels, not data: {others}", stacklevel=2
            )
        for at in labelling:
            name = unused_name(names[at] if found else self.headings[at] or "sample", {*found})
            found[name] = (words[at] if at in words else values[:, at].astype(str)).tolist()
        return found, data

    def _checked(self, values: Array, data: list[int], words: Any) -> Array:
        """The data with NaN for the codes of a missing value, once all else is a finite number."""
        given = self.dialect.na_values
        codes = strays.declared_codes(self.notes) if given is None else given
        for at in {*data} & {*words}:
            is_bad = np.isnan(values[:, at]) & ~words[at].isin([*numerals.MISSING, *codes])
            if is_bad.any():
                remedy = "mend it, or see --na-values, --labels and --header-rows"
                if numerals.is_numeral(words[at][is_bad].iloc[0]):
                    remedy = "it has another decimal mark than the first ones; see --decimal"
                raise self._refusal(is_bad.idxmax(), at, f"is not a number; {remedy}")
        values = values if len(data) == values.shape[1] else values[:, data]
        if codes:
            values = np.where(np.isin(values, [*map(numerals.value, codes)]), np.nan, values)
        if np.isinf(values).any():
            row, at = np.argwhere(np.isinf(values))[0]
            raise self._refusal(words.index[row], data[at], "is infinite; replace it")
        if given is None and (place := strays.likely_code(values)):
            choice = f"--na-values={','.join([*codes, f'{values[place]:.8g}'])}"
            problem = f"may be a code for a missing value; give {choice}, or --na-values= if not"
            raise self._refusal(words.index[place[0]], data[place[1]], problem)
        return values
