"""Rows such as Total, Mean and SD, which sum up the samples and are none themselves."""

import re
import warnings
from pathlib import Path

import numpy as np

from einop._readers.tables import numerals
from einop._readers.tables.text import Row, leave_out

_PLAIN = re.compile(
    r"(?i)((grand |sub ?)?totals?|sum(me)?|gesamt|mean|average|avg|median|mittelwert|moyenne|"
    r"(st(an)?d(ard)?|st)[. _]*(dev(iation)?|err(or)?)(\.[sp])?|variance|minimum|maximum)\.?:?"
)
# These are also states, people and elements.
_TERSE = re.compile(
    r"(?i)(% ?)?(s\.?[de]|sem|std|rsd|cv|var|min|max|range|n|count)\.?( ?\(?%\)?)?:?"
)
_MOST_ROWS = 12
_SAMPLED_COLUMNS = 20


def without_summaries(path: Path, body: list[Row], numeric: list[int]) -> list[Row]:
    """Those that close the table are left out, and one among the samples is pointed out."""
    start = len(body)
    while start > max(1, len(body) - _MOST_ROWS) and _statistic(body, start - 1):
        start -= 1
    while start < len(body) and not _opens_summary(body, start, numeric):
        start += 1
    for row in body[start:]:
        leave_out(path, row, "a summary of the others")

    samples = body[:start]
    named = [at for at, row in enumerate(samples) if is_named_as_one(row)]
    for at in named[:1]:
        if _sums_up(samples[at], samples[:at] or samples[1:], numeric):
            warnings.warn(
                f"{path}: {samples[at]}, is read as a sample, though it sums up others; "
                "delete it if it is not a sample",
                stacklevel=2,
            )
    return samples


def is_named_as_one(row: Row) -> bool:
    return bool(_PLAIN.fullmatch(row.cells[0]))


def _statistic(body: list[Row], at: int) -> str | None:
    """The name of the statistic in this row, unless it is the label of samples above as well."""
    words = [cell for cell in body[at].cells if not numerals.has_value(cell)]
    words = list(filter(numerals.is_word, words))
    if len(words) != 1 or not (_PLAIN.fullmatch(words[0]) or _TERSE.fullmatch(words[0])):
        return None
    return None if any(words[0] in row.cells for row in body[:at]) else words[0]


def _opens_summary(body: list[Row], at: int, numeric: list[int]) -> bool:
    name = _statistic(body, at) or ""
    return bool(_PLAIN.fullmatch(name)) or _sums_up(body[at], body[:at], numeric)


def _sums_up(row: Row, others: list[Row], numeric: list[int]) -> bool:
    """Whether it holds one statistic of the others in every column, as far as it is rounded."""
    used = [at for at in numeric if numerals.is_numeral(row.cell(at))][:_SAMPLED_COLUMNS]
    if not used or len(others) < 2:
        return False
    given = np.array([numerals.roughly(row.cell(at)) for at in used])
    decimals = np.array([len("".join(re.findall(r"[.,](\d+)$", row.cell(at)))) for at in used])
    values = np.ma.masked_invalid(
        [[numerals.roughly(own.cell(at)) for at in used] for own in others]
    )
    count, spread = values.count(0), values.std(0, ddof=1)
    statistics = (
        *(values.sum(0), values.mean(0), np.ma.median(values, 0), values.min(0), values.max(0)),
        *(spread, values.std(0), spread**2, spread / np.ma.sqrt(count), count),
    )
    rounding = 0.51 * 10.0**-decimals
    return any(np.allclose(np.ma.filled(own, 0), given, 1e-6, rounding) for own in statistics)
