"""Which row of a table names its columns, below any title and notes on how it was made."""

import itertools
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from einop._readers.tables import dates, numerals
from einop._readers.tables.numeric_header import Evidence
from einop._readers.tables.text import Row, leave_out

_MOST_SETTINGS = 10  # rows such as "Dilution,10,10,10" above a header of numbers


@dataclass(frozen=True)
class Grid:
    """How many cells a row of data has, and which of them are numbers."""

    width: int
    numeric: list[int]

    def entries(self, row: Row) -> list[str]:
        return [row.cell(at) for at in self.numeric]

    def words(self, row: Row) -> list[str]:
        return list(filter(numerals.is_word, self.entries(row)))

    def is_title(self, row: Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        if len(row.cells) < self.width - 1 or (len(filled) == 1 < len(self.numeric)):
            return numerals.is_word(filled[0])
        return self.width > 1 and len(filled) == 1 and numerals.is_word(row.cells[0])

    def is_sparse(self, row: Row) -> bool:
        """As a key and its value are, such as ``Instrument,UV-1800,,``."""
        filled = [bool(row.cell(at)) for at in self.numeric if at]
        return self.is_title(row) or 0 < 2 * sum(filled) <= len(filled)

    def is_data(self, row: Row) -> bool:
        return not self.is_title(row) and all(self.entries(row)) and not self.words(row)


def parted(
    path: Path, rows: list[Row], grid: Grid, header_rows: int | None
) -> tuple[Row | None, list[Row]]:
    """The header, and the data. What stands above them and fills fewer columns is a title."""
    has_header = None if header_rows is None else header_rows > 0
    if header_rows and header_rows > 1:
        tops = (at for at, row in enumerate(rows) if not (grid.is_title(row) and row.cells[0]))
        return _joined(rows, top := next(tops, 0), top + header_rows, grid)
    first = next((at for at, row in enumerate(rows) if grid.is_data(row)), len(rows) // 2)
    worded = [at for at in range(first) if not grid.is_title(rows[at]) and grid.words(rows[at])]
    start = _end_of_preamble(rows, grid, first, worded)
    if has_header is not False and (at := _headed_numbers(rows, grid, first)) is not None:
        for row in rows[first:at]:
            leave_out(path, row, "settings above the header")
    elif has_header is not False and worded and start is None:
        at = _header_among(rows, worded, grid)
        _refuse_dirty_sample(path, rows[at], grid, has_header)
    else:
        at = start or next((at for at, row in enumerate(rows) if not grid.is_title(row)), 0)
        if has_header is None and start is None and _follows_short_header(rows, at):
            return rows[at - 1], rows[at:]  # too short for the data, which is refused later
        if not (_are_names(path, rows, at, grid) if has_header is None else has_header):
            for row in rows[:at]:
                if row is rows[at - 1] or not grid.is_title(row):
                    leave_out(path, row, "a title above a table with no header")
            return None, rows[at:]
    if header_rows is None and len(levels := _levels(path, rows, at, grid)) > 1:
        return _joined(rows, levels.start, levels.stop, grid)
    body = rows[at + 1 :]
    if body and _are_units(body[0], grid):
        leave_out(path, body.pop(0), "units below the header")
    return rows[at], body


def _end_of_preamble(rows: list[Row], grid: Grid, first: int, worded: list[int]) -> int | None:
    """The first full row, if it has only numbers and what stands above it is no header."""
    at = next((at for at in range(first) if not grid.is_sparse(rows[at])), first)
    if not at or grid.words(rows[at]) or (worded and worded[-1] > at):
        return None
    evidence = Evidence(rows, at, grid.numeric)
    if evidence.has_heading or (worded and (evidence.is_strong or _is_set_off(rows, at))):
        return at
    return None


def _headed_numbers(rows: list[Row], grid: Grid, first: int) -> int | None:
    """A row such as ``sample,400,410,420``, which is the header whatever stands above it."""
    for at in range(max(first, 1), min(first + _MOST_SETTINGS, len(rows) // 2 + 1)):
        evidence = Evidence(rows, at, grid.numeric)
        if rows[at].cells[0] and evidence.has_heading and evidence.is_strong:
            return at
    return None


def _is_set_off(rows: list[Row], at: int) -> bool:
    """Whether more empty lines lie above this row than below it."""
    if at + 1 == len(rows):
        return False
    return rows[at].line - rows[at - 1].line > rows[at + 1].line - rows[at].line


def _follows_short_header(rows: list[Row], at: int) -> bool:
    return at > 0 and rows[at - 1].is_wide and rows[at - 1].line + 1 == rows[at].line


def _header_among(rows: list[Row], candidates: list[int], grid: Grid) -> int:
    """The first that names most columns apart. Groups of columns share or skip names."""
    last = candidates[-1]
    # What an empty line parts from the last candidate is a preamble.
    joined = [
        at
        for at in candidates
        if _adjoin(rows, at, last) or len(grid.words(rows[at])) > len(grid.words(rows[last]))
    ]
    return max(joined, key=lambda at: len(set(grid.entries(rows[at])) - {""}))


def _are_names(path: Path, rows: list[Row], at: int, grid: Grid) -> bool:
    evidence = Evidence(rows, at, grid.numeric)
    if evidence.has_heading:
        return True
    if evidence.is_strong:
        raise ValueError(
            f"{path} begins with numbers unlike those below ({rows[at]}), which may name the "
            "columns or be a sample; give --header or --no-header"
        )
    if evidence.is_notable:
        warnings.warn(
            f"{path}: {rows[at]}, is read as a sample, though it may name the columns; "
            "give --header or --no-header",
            stacklevel=2,
        )
    return False


def _adjoin(rows: list[Row], one: int, other: int) -> bool:
    return rows[other].line - rows[one].line == other - one


def _levels(path: Path, rows: list[Row], at: int, grid: Grid) -> range:
    """The header row `at`, with the rows around it that name the columns together with it."""
    columns = Grid(grid.width, [own for own in grid.numeric if own or rows[at].cells[0]])
    start, stop, count = at, at + 1, len(columns.numeric)

    def names() -> int:
        return len(set(zip(*map(columns.entries, rows[start:stop]), strict=True)) - {("",)})

    is_enough = names() == count
    while stop + 2 < len(rows) and all(columns.entries(row := rows[stop])):
        if words := columns.words(row):
            if names() == count or len(words) < count:
                break
        elif _is_level(path, rows[stop:], columns, are_grouped=2 * names() <= count):
            leave_out(path, row, "a further header row; give --header-rows 1 to keep it")
        else:
            break
        stop += 1
    while start and not is_enough and _adjoin(rows, start - 1, start):
        if grid.is_title(rows[start - 1]) and rows[start - 1].cells[0]:
            break
        start -= 1
    return range(start, stop)


def _is_level(path: Path, rows: list[Row], grid: Grid, are_grouped: bool) -> bool:
    """Whether the first of these rows of numbers carries on the header. A doubt is warned of."""
    evidence, corner = Evidence(rows, 0, grid.numeric), rows[0].cells[0]
    has_no_label = not corner and 0 not in grid.numeric and all(row.cells[0] for row in rows[3:])
    distinct = [len(set(grid.entries(row))) for row in rows[:9]]
    cycles = 1 < distinct[0] <= len(grid.numeric) / 2 < min(distinct[1:])
    is_unlike = has_no_label or cycles or evidence.is_strong
    is_above_dates = re.fullmatch(r"\D+", corner) and dates.is_date(rows[len(rows) // 2].cells[0])
    if is_above_dates or (are_grouped and (is_unlike or evidence.has_heading)):
        return True
    if is_unlike or (are_grouped and evidence.is_notable):
        message = f"{path}: {rows[0]}, is read as a sample, though it may be a further header row"
        warnings.warn(f"{message}; give --header-rows to say how many there are", stacklevel=2)
    return False


def _joined(rows: list[Row], start: int, stop: int, grid: Grid) -> tuple[Row, list[Row]]:
    """Several header rows as one, and the data. A group's name reaches to the next one's."""
    levels = [[row.cell(at) for at in range(grid.width)] for row in rows[start:stop]]
    for level, at in itertools.product(levels[:-1], grid.numeric[1:]):
        level[at] = level[at] or level[at - 1]
    names = [" ".join(filter(None, cells)) for cells in zip(*levels, strict=True)]
    below = rows[stop].cells if rows[stop:] else []
    if below and not (below[-1] or any(map(numerals.has_value, below))):  # pandas' names of labels
        names, stop = [own or name for name, own in zip(names, below, strict=False)], stop + 1
    return Row(rows[start].line, names), rows[stop:]


def _refuse_dirty_sample(path: Path, row: Row, grid: Grid, has_header: bool | None) -> None:
    """A first row such as ``<0.1, 2.5, 3`` is more likely a sample than a header."""
    words = grid.words(row)
    is_dirty = all(re.search(r"^#\w+.*[!?]$|\d[.,]\d|^[<>]", word) for word in words)
    if has_header is None and is_dirty and any(map(numerals.is_numeral, grid.entries(row))):
        raise ValueError(
            f"{path} has {words[0]!r} among the numbers of {row}; "
            "mend it, or give --header if that line names the columns"
        )


def _are_units(row: Row, grid: Grid) -> bool:
    if any(map(numerals.has_value, grid.entries(row))):
        return False
    return bool(grid.words(row)) or set(row.cells) <= {"", "-"}
