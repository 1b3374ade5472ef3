"""The numbers in the cells of a table, with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from einop._support.arrays import Array

if TYPE_CHECKING:
    from einop._readers.tables.layout import Table

_MISSING = frozenset({"", "-", "--", "—", ".", "?", "na", "n/a", "#n/a", "<na>", "nan", "null"})
_SAMPLED_CELLS = 1000


def _spelling(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"  # noqa: RUF001
    number = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{number}|inf(?:inity)?)", re.IGNORECASE | re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_THOUSAND_OR_FRACTION = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Meant as a number, though not readable as one: 12%, $5, <0.1.
_QUANTITY = re.compile(r"[-+<>~$€£¥ ]*[\d.,]*\d[%$€£¥ ]*")


def _plain(cell: str) -> str:
    """With ASCII digits, spaces and signs, and an accountant's negative as others write it."""
    if not cell.isascii():
        wide = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u2013", "-")
        cell = cell if re.search("[²³¹⁰-⁹]", cell) else wide
    if cell.endswith((")", "-")) and (found := re.fullmatch(r"\((\d.*)\)|(\d.*)-", cell)):
        return "-" + (found[1] or found[2])
    return cell


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_numeral(cell: str) -> bool:
    plain = _plain(cell)
    return any(spelling.fullmatch(plain) for spelling in _SPELLINGS.values())


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_numeral(cell))


def has_value(cell: str) -> bool:
    return is_numeral(cell) or bool(_QUANTITY.fullmatch(cell) and not _is_dotted_date(cell))


def _is_dotted_date(cell: str) -> bool:
    return cell.count(".") == 2 and "," not in cell


def is_text(cells: Sequence[str]) -> bool:
    """Whether most of a column is words. A few words among numbers are mistakes."""
    sample = cells[:: 1 + len(cells) // _SAMPLED_CELLS]
    present = [cell for cell in sample if not is_missing(cell)]
    is_error = re.compile(r"#[A-Z/0]+[!?]").fullmatch  # a spreadsheet's, such as #DIV/0!
    return 2 * sum(bool(has_value(cell) or is_error(cell)) for cell in present) < len(present)


def roughly(cell: str) -> float:
    """A value good enough to tell the order of numbers; NaN for anything else."""
    plain = _plain(cell)
    marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(plain)]
    return _value(plain, marks[0]) if marks else math.nan


def unambiguous(cells: Sequence[str]) -> Array | None:
    """The values of the cells, if all are numbers with one decimal mark that is beyond doubt."""
    plain = [_plain(cell) for cell in cells]
    marks = [mark for mark, own in _SPELLINGS.items() if all(map(own.fullmatch, plain))]
    if not marks or (len(marks) > 1 and any("," in cell for cell in plain)):
        return None
    return np.array([_value(cell, marks[0]) for cell in plain])


def _value(plain: str, mark: str) -> float:
    digits = re.sub(rf"[^-+\w{mark}]", "", plain.lower())
    return float(digits.replace(mark, ".").replace("d", "e"))


def matrix(path: Path, table: "Table", features: Sequence[int], mark: str) -> Array:
    """The numbers in these columns, with NaN where a cell is empty or says that it is missing."""
    columns = [table.columns[at] for at in features]
    values = np.empty((len(table.lines), len(features)))
    for at, cells, slot in zip(features, columns, values.T, strict=True):
        if (simple := _simple(cells, mark)) is not None:
            slot[:] = simple
            continue
        for row, cell in enumerate(cells):
            plain = _plain(cell)
            if not (is_missing(cell) or _SPELLINGS[mark].fullmatch(plain)):
                problem = "is not a number; mend it, or name a column of labels with --labels"
                if is_numeral(cell):
                    problem = f"does not have the decimal mark {mark!r}; use one mark throughout"
                raise ValueError(f"{_place(path, table, at, row)} {problem}")
            slot[row] = math.nan if is_missing(cell) else _value(plain, mark)
            if math.isinf(slot[row]):
                raise ValueError(f"{_place(path, table, at, row)} is infinite; replace it")
    return values


def _place(path: Path, table: "Table", at: int, row: int) -> str:
    cell = table.columns[at][row][:40]
    return f"{path}, line {table.lines[row]}: {cell!r} in column {table.names[at]!r}"


def _simple(cells: Sequence[str], mark: str) -> Array | None:
    """A whole column at once, if it has nothing but plain finite numbers."""
    joined = "\0".join(cells)
    if re.search(rf"[^-+0-9eE\0{mark}]", joined):
        return None
    try:
        values = np.array(joined.replace(mark, ".").split("\0"), float)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def decimal_mark(path: Path, table: "Table", features: Sequence[int], separator: str) -> str:
    """The first number that can be read in only one way decides."""
    doubtful, has_whole = None, False
    for at in features:
        for row, cell in enumerate(map(_plain, table.columns[at])):
            if "." not in cell and "," not in cell:
                has_whole = has_whole or cell.isdigit()
            elif _THOUSAND_OR_FRACTION.fullmatch(cell):
                if doubtful is None or "," in cell:
                    doubtful = at, row, cell
            elif marks := [mark for mark, own in _SPELLINGS.items() if own.fullmatch(cell)]:
                return marks[0]
    if doubtful is None:
        return "."
    at, row, cell = doubtful
    # Where commas part the cells they are no decimal mark, and programs pad every number alike.
    if "." in cell and (separator == "," or not (separator == ";" or has_whole)):
        return "."
    raise ValueError(
        f"{_place(path, table, at, row)} may have a decimal mark or a thousands separator, and no "
        "other number tells which; give --decimal point or --decimal comma"
    )
