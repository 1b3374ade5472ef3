"""Which rows of a table are its title, its header, its data and its footer."""

import collections
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from einop._readers.tables import numerals, summaries
from einop._readers.tables.header import Grid, parted
from einop._readers.tables.text import Row, leave_out
from einop._support.caching import cached_property

_SAMPLED_ROWS = 300


@dataclass(frozen=True)
class Table:
    header: list[str] | None
    columns: list[Sequence[str]]
    lines: list[int]
    gaps: list[int]
    """The lines of the samples that a row of empty cells parts from the one before."""

    @cached_property
    def names(self) -> list[str]:
        return [self.given_name(at) or f"column {at + 1}" for at in range(len(self.columns))]

    def given_name(self, at: int) -> str | None:
        return None if self.header is None else self.header[at]


def table(path: Path, rows: list[Row], header_rows: int | None) -> Table:
    rows = [row for row in rows if not _is_comment(row)]
    while len(rows) > 1 and _is_note(rows[-1]) and any(row.is_wide for row in rows[-6:]):
        if len(rows[-1].cells) > 1 and not summaries.is_named_as_one(rows[-1]):
            break  # a sample whose cells are all empty
        leave_out(path, rows.pop(), "a note below the table")
    if not rows:
        raise ValueError(f"{path} is empty")
    sample = rows[len(rows) // 2 :][-_SAMPLED_ROWS:]
    width = collections.Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    columns = zip(*(row.cells for row in sample if len(row.cells) == width), strict=True)
    numeric = [at for at, own in enumerate(columns) if any(own) and not numerals.is_text(own)]
    if not numeric:
        raise ValueError(f"{path} has no rows of numbers, down to {rows[-1]}")

    header, body = parted(path, rows, Grid(width, numeric), header_rows)
    body = summaries.without_summaries(path, body, numeric)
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
        [row.line for row in body[1:] if row.follows_empty_cells],
    )


def _is_note(row: Row) -> bool:
    return not row.is_wide and numerals.is_word(row.cells[0])


def _is_comment(row: Row) -> bool:
    return len(row.cells) == 1 and row.cells[0].startswith("#") and _is_note(row)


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
            f"{path} has {len(names)} names in its header ({header}) but {used} cells in "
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
            f"{path} has {len(row.cells)} cells in {row}, and {width} columns; "
            "mend that line, and put any cell that holds the separator in quotes"
        )
    return (row.cells + [""] * width)[:width]
