"""The rows of a table's samples, as numbers and as words, without its notes and its totals."""

import itertools
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from einop._readers.tables import columns, numerals, strays
from einop._readers.tables.header import Layout
from einop._readers.tables.text import Text


class Body:
    """`values` has every column. `words` has the cells that pandas left as text, by row number."""

    def __init__(self, text: Text, layout: Layout, decimal: str | None, labels: list[int]) -> None:
        self.text, self.layout, self.first_line = text, layout, layout.body[0].line
        self.notes = [" ".join(row.cells) for row in text.head if row.line < self.first_line]
        self.empty_rows: list[int] = []
        sample = [cell for row in layout.body for cell in row.at(layout.numeric[:100])]
        mark, width = decimal or self._decimal_mark(sample), len(layout.names)
        cells = self._parsed(mark, labels)
        if not mark:  # the first rows have only whole numbers
            unread = cells[layout.numeric].select_dtypes(exclude="number").to_numpy().ravel()
            mark = self._decimal_mark([own for own in unread if isinstance(own, str)])
        self.values = np.empty((len(cells), width), order="F")
        self.words = pd.DataFrame(index=cells.index)
        for at, column in itertools.islice(cells.items(), width):
            if at in layout.texts:
                self.words[at], self.values[:, at] = column, np.nan
            elif column.dtype.kind in "iuf":
                self.values[:, at] = column.to_numpy()
            else:  # pandas has read those stretches of it that are plain numbers
                own = column.tolist()
                own = [cell if type(cell) in (int, float) else str(cell).strip() for cell in own]
                self.words[at] = [cell if isinstance(cell, str) else "" for cell in own]
                self.values[:, at] = [
                    numerals.value(cell, mark) if isinstance(cell, str) else cell for cell in own
                ]
        is_odd = cells[width].notna() | cells[width + 1].notna()
        if 0 in layout.texts and not layout.body[0].cells[0].startswith("#"):
            firsts = cells[0].tolist()
            is_odd |= np.array([own[:1] == "#" or own == layout.headings[0] for own in firsts])
        self._drop(self._notes(is_odd | np.isnan(self.values[:, layout.numeric[-1]])))
        self._drop(self._summaries())

    def refusal(self, row: int, at: int, problem: str) -> ValueError:
        (found,) = self.text.rows(self.first_line, {row})
        cell = f"{found.at([at])[0][:40]!r} in column {self.layout.names[at]!r}"
        return ValueError(f"{self.text.path}, line {found.line}: {cell} {problem}")

    def _drop(self, rows: list[int]) -> None:
        if rows:
            is_kept = ~self.words.index.isin(rows)
            self.values, self.words = self.values[is_kept], self.words[is_kept]

    def _decimal_mark(self, cells: list[str]) -> str:
        if len(marks := numerals.decimal_marks(cells, self.text.separator)) < 2:
            return marks
        cell = next(own for own in cells if re.search(r"\d[.,]\d", own))
        place = next((f", line {row.line}" for row in self.text.head if cell in row.cells), "")
        raise ValueError(
            f"{self.text.path}{place}: {cell!r} may have a decimal mark or a thousands "
            "separator, and no other number tells which; give --decimal point or comma"
        )

    def _parsed(self, mark: str, labels: list[int]) -> Any:
        """What may be labels stays text. Spare columns take the commas of a note."""
        layout, separator = self.layout, self.text.separator
        doubtful = [at for at, own in enumerate(layout.headings) if columns.may_label(own)]
        width = max(len(layout.names), *(len(row.cells) for row in layout.body)) + 2
        texts = {*layout.texts, *labels, *doubtful}
        cells = self.text.frame(  # with no mark known, numbers that have one stay text
            self.first_line,
            names=range(width),
            converters=dict.fromkeys(texts, "{} ".format),  # or the label NA would be missing
            decimal=mark if mark not in ("", separator) else "\1",
            na_values=numerals.MISSING,
            keep_default_na=False,
        )
        for at in texts:
            cells[at] = [own.strip() for own in cells[at].tolist()]
        return cells

    def _notes(self, is_odd: Any) -> list[int]:
        """The empty rows, comments and notes among those that end in no number, or too late."""
        width, numeric, notes = len(self.layout.names), self.layout.numeric, []
        has_comments = self.layout.body[0].cells[0][:1] != "#"  # or else labels start so
        odd, last = np.flatnonzero(is_odd).tolist(), np.flatnonzero(~is_odd).max(initial=0)
        for number, row in zip(odd, self.text.rows(self.first_line, {*odd}), strict=True):
            first, has_values = row.at([0])[0], any(map(numerals.has_value, row.at(numeric)))
            is_whole = len(row.cells) > numeric[-1] and not any(row.cells[width:])
            may_be_sample = has_values or 0 in self.layout.texts or first in numerals.MISSING
            is_comment = has_comments and re.match(r"```|#(?!N/A|.*[!?]$)", first)
            if is_comment or not any(row.cells) or row.cells == self.layout.headings:
                self.empty_rows += [number] * (len(row.cells) > 1 and not first)
            elif is_whole and may_be_sample:
                continue
            elif has_values or number < last:
                raise ValueError(
                    f"{self.text.path} has {len(row.cells)} cells in {row}, and {width} columns; "
                    "mend that line, and put any cell that holds the separator in quotes"
                )
            else:
                warnings.warn(f"{self.text.path}: left out {row}, as a note", stacklevel=2)
            notes.append(number)
            self.notes.append(" ".join(row.cells))
        return notes

    def _summaries(self) -> list[int]:
        headings = self.layout.headings
        data = [at for at in self.layout.numeric[:20] if not columns.may_label(headings[at])]
        numbers = pd.DataFrame(self.values[:, data[:8]], self.words.index, copy=False)
        sums, doubtful = strays.summaries([self.words[at] for at in self.words], numbers)
        if doubtful:
            problem = "may sum up samples or describe columns; delete that row, or rename it"
            raise self.refusal(doubtful[0], next(iter(self.words), 0), problem)
        for row in self.text.rows(self.first_line, {*sums[:12]}):
            warnings.warn(f"{self.text.path}: left out {row}, as a summary of others", stacklevel=2)
        return sums
