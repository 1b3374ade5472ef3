"""Which rows of a table are its title, its header, its data and its footer."""

import collections
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from einop._readers.tables import labels, numerals
from einop._readers.tables.text import Row

_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum(me)?|gesamt|mean|average):?")
_SAMPLED_ROWS = 300
_UNLIKELY_RUN = 6  # so many values of a sample are in order once in 360 times


@dataclass(frozen=True)
class Table:
    header: list[str] | None
    columns: list[Sequence[str]]
    lines: list[int]

    @cached_property
    def names(self) -> list[str]:
        return [self.given_name(at) or f"column {at + 1}" for at in range(len(self.columns))]

    def given_name(self, at: int) -> str | None:
        return None if self.header is None else self.header[at]


def table(path: Path, rows: list[Row], has_header: bool | None) -> Table:
    rows = [row for row in rows if not _is_comment(row)]
    while len(rows) > 1 and _is_note(rows[-1]) and any(map(_is_wide, rows[-6:])):
        if len(rows[-1].cells) > 1 and not _SUMMARY.fullmatch(rows[-1].cells[0]):
            break  # a sample whose cells are all empty
        _skip(path, rows.pop(), "a note below the table")
    if not rows:
        raise ValueError(f"{path} is empty")
    sample = rows[len(rows) // 2 :][-_SAMPLED_ROWS:]
    width = collections.Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    columns = zip(*(row.cells for row in sample if len(row.cells) == width), strict=True)
    numeric = [at for at, own in enumerate(columns) if any(own) and not numerals.is_text(own)]
    if not numeric:
        raise ValueError(f"{path} has no rows of numbers, down to {_quoted(rows[-1])}")

    header, body = _parted(path, rows, width, numeric, has_header)
    while len(body) > 1 and _is_summary(body):
        _skip(path, body.pop(), "a summary of the others")
    if not body:
        raise ValueError(f"{path} has a header and no rows of numbers")
    names = None if header is None else _names(path, header, body, width)
    width = max(width, len(names or ()))
    cells = list(zip(*(_fitted(path, row, width, numeric) for row in body), strict=True))
    kept = [at for at in range(width) if any(cells[at]) or (names and names[at])]
    return Table(
        names and [names[at] for at in kept],
        [cells[at] for at in kept],
        [row.line for row in body],
    )


def _is_wide(row: Row) -> bool:
    return sum(map(bool, row.cells)) > 1


def _is_note(row: Row) -> bool:
    return not _is_wide(row) and numerals.is_word(row.cells[0])


def _is_comment(row: Row) -> bool:
    return len(row.cells) == 1 and row.cells[0].startswith("#") and _is_note(row)


def _is_summary(body: list[Row]) -> bool:
    """Not if several samples have such a label."""
    words = [cell for cell in body[-1].cells if numerals.is_word(cell)]
    is_named = len(words) == 1 and _SUMMARY.fullmatch(words[0])
    return bool(is_named) and not any(words[0] in row.cells for row in body[:-1])


def _quoted(row: Row) -> str:
    shown = " | ".join(row.cells).rstrip(" |")
    return f"line {row.line}, {shown[:60] + '...' * (len(shown) > 60)!r}"


def _skip(path: Path, row: Row, role: str) -> None:
    warnings.warn(f"{path}: left out {_quoted(row)}, as {role}", stacklevel=2)


def _parted(
    path: Path, rows: list[Row], width: int, numeric: list[int], has_header: bool | None
) -> tuple[Row | None, list[Row]]:
    """The header, and the data. What stands above them and fills fewer columns is a title."""

    def entries(row: Row) -> list[str]:
        return [row.cells[at] if at < len(row.cells) else "" for at in numeric]

    def is_title(row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        if len(row.cells) < width - 1 or (len(filled) == 1 < len(numeric)):
            return numerals.is_word(filled[0])
        return width > 1 and len(filled) == 1 and numerals.is_word(row.cells[0])

    def has_words(row: Row) -> bool:
        return any(map(numerals.is_word, entries(row)))

    def is_data(row: Row) -> bool:
        return not is_title(row) and all(entries(row)) and not has_words(row)

    first = next((at for at, row in enumerate(rows) if is_data(row)), len(rows) // 2)
    above = [at for at in range(first) if not is_title(rows[at]) and has_words(rows[at])]
    if above and has_header is not False:
        at = _header_among(rows, above, entries)
        body = rows[at + 1 :]
        _refuse_dirty_sample(path, rows[at], entries(rows[at]), has_header)
        if body and _are_units(body[0], entries(body[0])):
            _skip(path, body.pop(0), "units below the header")
        return rows[at], body

    start = next((at for at, row in enumerate(rows) if not is_title(row)), 0)
    if has_header is None:
        if start and _is_wide(rows[start - 1]) and rows[start - 1].line + 1 == rows[start].line:
            return rows[start - 1], rows[start:]  # too short for the data, as `_names` will say
        has_header = _numbers_are_names(path, rows[start:], numeric)
    if has_header:
        return rows[start], rows[start + 1 :]
    if start:
        _skip(path, rows[start - 1], "a title above a table with no header")
    return None, rows[start:]


def _refuse_dirty_sample(path: Path, row: Row, cells: list[str], has_header: bool | None) -> None:
    """A first row such as ``<0.1, 2.5, 3`` is more likely a sample than a header."""
    words = [cell for cell in cells if numerals.is_word(cell)]
    is_dirty = all(re.search(r"^#\w+.*[!?]$|\d[.,]\d|^[<>]", word) for word in words)
    if has_header is None and is_dirty and any(map(numerals.is_numeral, cells)):
        raise ValueError(
            f"{path} has {words[0]!r} among the numbers of {_quoted(row)}; "
            "mend it, or give --header if that line names the columns"
        )


def _are_units(row: Row, cells: list[str]) -> bool:
    if any(map(numerals.has_value, cells)):
        return False
    return any(map(numerals.is_word, cells)) or set(row.cells) <= {"", "-"}


def _header_among(
    rows: list[Row], candidates: list[int], entries: Callable[[Row], list[str]]
) -> int:
    """The first that names most columns apart. Groups of columns share or skip names."""

    def distinct(at: int) -> int:
        return len(set(entries(rows[at])) - {""})

    def words(at: int) -> int:
        return sum(map(numerals.is_word, entries(rows[at])))

    # What an empty line parts from the last candidate is a preamble.
    joined = [
        at
        for at in candidates
        if rows[candidates[-1]].line - rows[at].line == candidates[-1] - at
        or words(at) > words(candidates[-1])
    ]
    return max(joined, key=distinct)


def _numbers_are_names(path: Path, rows: list[Row], numeric: list[int]) -> bool:
    """Whether a first row of numbers, such as wavelengths or years, is the header."""
    if len(rows) < 2:
        return False
    corner, below = rows[0].cells[0], [row.cells[0] for row in rows[1:_SAMPLED_ROWS]]
    if 0 not in numeric and (not corner or labels.is_heading(corner, below)):
        return bool(any(below))
    if not corner and labels.are_labels("", below):
        return True
    top, second = (
        np.array([numerals.roughly(cell) for cell in row.cells[numeric[0] : numeric[-1] + 1]])
        for row in rows[:2]
    )
    if _is_axis(top) and not _is_axis(second):
        raise ValueError(
            f"{path} begins with numbers in order ({_quoted(rows[0])}), which may name the "
            "columns or be a sample; give --header or --no-header"
        )
    return False


def _is_axis(values: np.ndarray) -> bool:
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    if len(values) == 2:
        return values.tolist() == [0, 1]
    if not (len(steps) and ((steps > 0).all() or (steps < 0).all())):
        return False
    return len(values) >= _UNLIKELY_RUN or bool(np.allclose(steps, steps[0]))


def _names(path: Path, header: Row, body: list[Row], width: int) -> list[str]:
    names = list(header.cells)
    names[0] = re.sub(r"^#\s*(?=\S)", "", names[0])  # as NumPy writes a header
    regular = [row.cells for row in body[:_SAMPLED_ROWS] if len(row.cells) == width]
    used = width - min(map(_trailing_blanks, regular), default=0)
    firsts = [row.cells[0] for row in body[:_SAMPLED_ROWS]]
    counts = [str(number + 1) for number in range(len(firsts))]
    if len(names) == used - 1 and (numerals.is_text(firsts) or firsts == counts):
        names.insert(0, "")  # R gives the labels no heading
    if len(names) < used:
        raise ValueError(
            f"{path} has {len(names)} names in its header ({_quoted(header)}) but {used} cells in "
            "a row; name every column, and put numbers with a comma in quotes"
        )
    names = names[: len(names) - _trailing_blanks(names)]
    return names + [""] * (width - len(names))


def _trailing_blanks(cells: list[str]) -> int:
    return next((count for count, cell in enumerate(reversed(cells)) if cell), len(cells))


def _fitted(path: Path, row: Row, width: int, numeric: list[int]) -> list[str]:
    """The cells of a row, which may differ from the others only in empty ones at its end."""
    if len(row.cells) == width:
        return row.cells
    if any(row.cells[width:]) or len(row.cells) <= numeric[-1]:
        raise ValueError(
            f"{path} has {len(row.cells)} cells in {_quoted(row)}, and {width} columns; "
            "mend that line, and put any cell that holds the separator in quotes"
        )
    return (row.cells + [""] * width)[:width]
