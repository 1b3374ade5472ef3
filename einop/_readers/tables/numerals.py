"""The numbers in the cells of a table, with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Sequence

MISSING = {"", "-", "--", "—", ".", "?", "NA", "N/A", "#N/A", "<NA>", "NaN", "NAN", "NULL"}
MISSING |= {word.lower() for word in MISSING}


def _spelling(mark: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"  # noqa: RUF001
    number = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[ed][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{number}|inf(?:inity)?)", re.IGNORECASE | re.ASCII)


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
# Meant as a number, though not readable as one: $5, <0.1, 9.16mg, 12 %, #DIV/0!, tensor(1.2).
_QUANTITY = (
    r"-?([<>≤≥~$€£¥]=? ?-?\d.*|\d+[.,]\d+(?![.,:/-]?\d).*|\d+( \D+\d?|[%°€].?))|#\w+.*[!?]|"
    r'(.*[(\["]|[A-Z]{3} )-?\d+\.\d+[)\]"]?'
)


def value(cell: str, marks: str = ".,") -> float:
    """Under the first of these decimal marks that fits; NaN if none does."""
    if cell.isdecimal():
        return float(cell)
    if not (cell.isascii() or re.search("[²³¹⁰-⁹]", cell)):
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("\u2013", "-")
    if cell.endswith((")", "-")):  # an accountant's negative
        cell = re.sub(r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2", cell)
    for mark in marks or ".":
        if _SPELLINGS[mark].fullmatch(cell):
            digits = re.sub(rf"[^-+\w{mark}]", "", cell.lower())
            return float(digits.replace(mark, ".").replace("d", "e"))
    return math.nan


def is_numeral(cell: str) -> bool:
    return not math.isnan(value(cell))


def is_word(cell: str) -> bool:
    return not (cell in MISSING or is_numeral(cell))


def has_value(cell: str) -> bool:
    return is_numeral(cell) or bool(re.fullmatch(_QUANTITY, cell))


def is_text(cells: Sequence[str]) -> bool:
    """Whether a column is words. Among fractions, or among more numbers, words are mistakes."""
    if all(map(_SPELLINGS["."].fullmatch, cells)):
        return False
    present = [cell for cell in cells if cell not in MISSING]
    units = {re.sub(r"^\d+(?=[a-zµ]{1,3}$)", "", cell) for cell in present}  # as in 5mg, 12mg
    fractions = sum(value(own) % 1 > 0 for own in present)
    is_measured = len(units) == 1 < len({*present}) or fractions > 1
    return 2 * sum(map(has_value, present)) < len(present) and not is_measured


def decimal_marks(cells: Sequence[str], separator: str) -> str:
    """That of the first number that can be read in only one way; both, if all such as 1,234 can."""
    doubtful = ""
    for cell in cells:
        point, comma = value(cell, "."), value(cell, ",")
        if math.isnan(point) != math.isnan(comma):
            return "," if math.isnan(point) else "."
        doubtful += cell * (abs(point - comma) > 0)
    # Where commas part the cells they are no decimal mark, and programs pad every number alike.
    is_padded = separator == "," or not (separator == ";" or any(map(str.isdigit, cells)))
    if not doubtful:
        return "." * (separator == ",")
    return "." if "," not in doubtful and is_padded else ".,"
