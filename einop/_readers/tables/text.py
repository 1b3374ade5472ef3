"""A table's rows of cells: the first few for its layout, and all of them through pandas."""

import csv
import itertools
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from einop._readers.common import opened_text, require_text
from einop._readers.tables import numerals

_SEPARATORS = "\t;|, "  # of equals the first is taken, since a comma may be a decimal mark
_PANDAS_ROUNDS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)  # later ones are exact
_EXACT_BYTES = 2**23  # up to which it costs little to read the very last bit of each number


class Row(NamedTuple):
    line: int
    cells: list[str]

    def __str__(self) -> str:
        return f"line {self.line}, {' | '.join(self.cells).rstrip(' |')[:60]!r}"

    def at(self, columns: Iterable[int]) -> list[str]:
        return [self.cells[at] if at < len(self.cells) else "" for at in columns]


class Text:
    """`head` has the first rows that are not empty."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        require_text(path, growth=8)
        with opened_text(path, encoding) as file:
            lines = [*itertools.islice(file, 12), *file.readlines(2**19)][:600]
            if any("\0" in line for line in lines):
                raise UnicodeError("it is not a text table, but perhaps a workbook or UTF-16")
            self.separator = max(_SEPARATORS, key=lambda own: _share_of_numbers(lines, own))
            self.head = [row for row in _split(lines, self.separator) if any(row.cells)]
        self.path, self.encoding = path, encoding

    def rows(self, first_line: int, wanted: Collection[int]) -> list[Row]:
        """Those with these numbers, counted from a line."""
        with opened_text(self.path, self.encoding) as file:
            lines = itertools.islice(file, first_line - 1, None)
            rows = _split(lines, self.separator, first_line, wanted)
            return list(itertools.islice(rows, len(wanted)))

    def frame(self, first_line: int, **options: Any) -> Any:
        """All of the `rows`, with numbers wherever a column is plain ones."""
        # The quick parser counts the zeros of 0.0000001 among the 17 digits that it reads.
        has_tiny = any(re.search(r"0[.,]0{6,}[1-9]", " ".join(row.cells)) for row in self.head)
        if _PANDAS_ROUNDS and (has_tiny or self.path.stat().st_size < _EXACT_BYTES):
            options["float_precision"] = "round_trip"
        options["sep"] = r"\s+" if self.separator == " " else self.separator
        with opened_text(self.path, self.encoding) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            list(itertools.islice(file, first_line - 1))
            return pd.read_csv(file, skip_blank_lines=False, skipinitialspace=True, **options)


def _split(text: Iterable[str], separator: str, line: int = 1, wanted: Any = None) -> Iterator[Row]:
    lines = iter(text)
    if separator == " ":
        lines = (re.sub(r"^#\s+", "#", own.strip().expandtabs()) for own in lines)
    for number, first in enumerate(lines):
        count, is_wanted = 1, wanted is None or number in wanted
        if is_wanted or first.count('"') % 2:  # a quoted cell may go on in the next lines
            rest = itertools.chain([first], lines)
            reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
            row, count = Row(line, [cell.strip() for cell in next(reader)]), reader.line_num
            yield from [row] * is_wanted
        line += count


def _share_of_numbers(lines: list[str], separator: str) -> float:
    """Among the cells of the later lines, if it splits most of those."""
    rows = [row.cells for row in _split((own[:999] for own in lines), separator) if any(row.cells)]
    later = rows[len(rows) // 2 :][:50]
    cells = [cell for row in later if len(row) > 1 for cell in row if cell]
    if not cells or 2 * sum(len(row) > 1 for row in later) < len(later):
        return 0
    return sum(map(numerals.is_numeral, cells)) / len(cells)
