"""From the bytes of a table to its rows of cells: the encoding and the separator."""

import codecs
import csv
import io
import itertools
import re
import shlex
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from einop._readers.common import whole_text
from einop._readers.tables import numerals

_BYTES_PER_CHARACTER = 20  # each cell becomes a Python string
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = "\t;|,"  # a comma comes last, since it may be a decimal mark
_SPACES = " "
_SAMPLED_ROWS = 300


class Row(NamedTuple):
    line: int
    cells: list[str]
    follows_empty_cells: bool = False

    def __str__(self) -> str:
        shown = " | ".join(self.cells).rstrip(" |")
        return f"line {self.line}, {shown[:60] + '...' * (len(shown) > 60)!r}"

    @property
    def is_wide(self) -> bool:
        return sum(map(bool, self.cells)) > 1

    def cell(self, at: int) -> str:
        return self.cells[at] if at < len(self.cells) else ""


def leave_out(path: Path, row: Row, role: str) -> None:
    warnings.warn(f"{path}: left out {row}, as {role}", stacklevel=2)


def rows(path: Path, encoding: str | None) -> tuple[list[Row], str]:
    """The rows that are not empty, with their cells trimmed; and the separator."""
    text = _decoded(path, whole_text(path, "a table", _BYTES_PER_CHARACTER), encoding)
    if "\0" in text:
        raise ValueError(f"{path} is not a text table; if it is a workbook, save it as CSV")
    text = re.sub(r"\r\n?", "\n", text).removeprefix("\ufeff").removesuffix("\x1a")
    text = re.sub(r"(?m)^```.*", "", text)
    if declared := re.match(r'(?i)"?sep=(.)"?\n', text):  # Excel's own hint
        text, separator = text[declared.end() - 1 :], declared[1]
    else:
        separator = _separator(text)
    try:
        return list(_split(text, separator)), separator
    except csv.Error as error:
        raise ValueError(f"cannot read {path} as a table ({error}); check its quotes") from error


def _decoded(path: Path, raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not (known := marked or encoding) and b"\0" in raw[:2]:  # UTF-16 without its mark
        known = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        return raw.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown; give one like cp1250") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if known:
            raise ValueError(f"{path} is not {known} at line {line}; check its encoding") from None
    text = raw.decode("cp1252", errors="backslashreplace")
    # Numbers are the same in every code page, so only names can be wrong.
    word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[:1]
    warnings.warn(
        f"{path} is not UTF-8 at line {line}, and is read as Western European (cp1252), as in "
        f"{''.join(word)!r}; give --encoding to confirm that or to name another",
        stacklevel=2,
    )
    return text


def _split(text: str, separator: str) -> Iterator[Row]:
    if separator == _SPACES:
        for line, content in enumerate(text.split("\n"), 1):
            if words := _words(content):
                yield Row(line, words)
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    follows_empty_cells = False
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            yield Row(reader.line_num, cells, follows_empty_cells)
            follows_empty_cells = False
        elif len(cells) > 1:
            follows_empty_cells = True


def _words(line: str) -> list[str]:
    line = re.sub(r"^#\s+", "#", line)
    return shlex.split(line) if '"' in line and not line.count('"') % 2 else line.split()


def _separator(text: str) -> str:
    """The one that leaves the greatest share of numbers among the cells."""

    def share(separator: str) -> float:
        try:
            sample = [row.cells for row in itertools.islice(_split(text, separator), _SAMPLED_ROWS)]
        except (csv.Error, ValueError):
            return 0
        later = sample[len(sample) // 2 :]
        split = [row for row in later if len(row) > 1]
        cells = [cell for row in split for cell in row[:_SAMPLED_ROWS] if cell]
        if 2 * len(split) < len(later) or not cells:
            return 0
        return sum(map(numerals.is_numeral, cells)) / len(cells)

    best = max(_SEPARATORS, key=share)
    if share(_SPACES) > share(best) and (best == "," or not share(best)):
        # Decimal commas between spaces split at the commas too, into pieces that are no numbers.
        return _SPACES if not share(best) or share(_SPACES) == 1 else best
    return best if share(best) else max(",\t;|", key=text.count)
