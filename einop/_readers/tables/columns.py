"""Which columns of a table label its rows, and are not data."""

import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from einop._labels.roles import is_time_name
from einop._readers.common import listed
from einop._readers.tables import headings, numerals
from einop._readers.tables.layout import Table

# The headings of the parts of a date, the cells that they take, and what stands before each.
_DATE_PARTS = (
    ("year|yr|yyyy", r"\d{3,4}", ""),
    ("month|mon?|mm", r"0?[1-9]|1[0-2]", "-"),
    ("day|dy|dd", r"0?[1-9]|[12]\d|3[01]", "-"),
    ("hour|hr|hh", r"[01]?\d|2[0-3]", "T"),
    ("minute|min|mm", r"[0-5]?\d", ":"),
    ("second|sec|ss", r"[0-5]?\d", ":"),
)
_ALSO_MEASUREMENTS = "mm", "min"  # millimetres, and a minimum
_UNLIKELY_COUNT = 4  # so many measurements do not rise by one each


def with_one_date(table: Table, features: Collection[str]) -> Table:
    """First columns of the year and the month, and so on down to the second, become one."""
    parts: list[list[str]] = []
    for (heading, form, before), name, cells in zip(
        _DATE_PARTS, table.names, table.columns, strict=False
    ):
        is_part = re.fullmatch(heading, name.lower()) and name not in features
        if not (is_part and all(map(re.compile(form).fullmatch, cells))):
            break
        parts.append([before + cell.zfill(2 if before else 4) for cell in cells])
    if parts and table.names[len(parts) - 1].lower() in _ALSO_MEASUREMENTS:
        *earlier, last = parts
        if len(set(zip(*earlier, strict=True))) == len(last) and len(set(last)) > 1:
            parts.pop()  # the rows are told apart without it
    if len(parts) < 2:
        return table
    dates = ["".join(row) for row in zip(*parts, strict=True)]
    return replace(
        table,
        header=["date", *table.names[len(parts) :]],
        columns=[dates, *table.columns[len(parts) :]],
    )


def labelling(
    path: Path, table: Table, asked: Sequence[str] | None, features: Collection[str]
) -> list[int]:
    """Those asked for, or the first few if they hold labels; and then any other column of text.

    The `features` are known to be data.
    """
    texts = [at for at, cells in enumerate(table.columns) if numerals.is_text(cells)]
    if asked is not None:
        if absent := [name for name in asked if name not in table.names]:
            raise ValueError(f"{path} has no column {absent[0]!r}; it has {listed(table.names)}")
        named = [table.names.index(name) for name in dict.fromkeys(asked)]
    else:
        named = [at for at in _leading(table, texts) if table.names[at] not in features]
        if not features:
            _warn_of_numbers(path, table, named, texts)
    if others := [at for at in texts if at not in named]:
        shown = [f"{table.names[at]!r} (as in {max(table.columns[at][:20])!r})" for at in others]
        message = f"{path}: these columns are text, and so labels and not data: {listed(shown)}"
        warnings.warn(message, stacklevel=2)
    return sorted(named + others) if asked is None else named + others


def _leading(table: Table, texts: list[int]) -> list[int]:
    """The first column if it holds labels, and the numbers after it that carry the labels on."""
    if not (0 in texts or _starts_labels(table.given_name(0), table.columns[0])):
        return []
    found = [0]
    for at in range(1, len(table.names) - 1):
        if at not in texts:
            is_index_level = table.given_name(at) == table.given_name(at - 1) == ""
            if not (is_index_level or _continues_labels(table.names[at], table.columns[at])):
                break
            found.append(at)
    return found


def _starts_labels(name: str | None, cells: Sequence[str]) -> bool:
    if name is None:
        return False
    if not name:
        return len(set(cells)) == len(cells) or _are_whole(cells)
    if headings.is_identifier(name) or (headings.is_counter(name) and _are_keys(cells)):
        return True
    # A time that does not run one way is a measurement, and T is as often a temperature.
    bare = headings.without_units(name)
    return is_time_name(bare) and bare != "T" and _run_one_way(cells)


def _continues_labels(name: str, cells: Sequence[str]) -> bool:
    if headings.is_identifier(name):
        return _are_whole(cells)
    if headings.without_units(name).lower() == "time":  # the same few for each subject
        return 1 < len(set(cells)) <= len(cells) / 2
    return headings.is_counter(name) and _are_keys(cells)


def _are_whole(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells)


def _are_keys(cells: Sequence[str]) -> bool:
    """Whole numbers that are in order, or leave none out, or come again and again."""
    if not _are_whole(cells):
        return False
    distinct = set(map(int, cells))
    leave_none_out = max(distinct) - min(distinct) + 1 == len(distinct)
    return leave_none_out or 2 * len(distinct) <= len(cells) or _run_one_way(cells)


def _run_one_way(cells: Sequence[str]) -> bool:
    steps = np.diff([numerals.roughly(cell) for cell in cells])
    return bool((steps >= 0).all() or (steps <= 0).all())


def _counts_rows(cells: Sequence[str], is_first: bool) -> bool:
    """Whole numbers that never repeat, and leave few out or, in the first column, always rise."""
    if len(cells) < _UNLIKELY_COUNT or not _are_whole(cells) or len(set(cells)) < len(cells):
        return False
    numbers = np.array(cells, np.int64)
    if len(cells) < 2 * _UNLIKELY_COUNT:
        return is_first and bool((np.diff(numbers) == 1).all())
    return bool(np.ptp(numbers) < 1.5 * len(cells) or (is_first and (np.diff(numbers) > 0).all()))


def _may_be_measured(table: Table) -> bool:
    """Whether the first column, headed as labels are, has fractions or repeats in no order."""
    name, cells = table.given_name(0), table.columns[0]
    if not name or _run_one_way(cells):
        return False
    if headings.is_identifier(name):
        return all(re.fullmatch(r"-?\d*[.,]?\d+", cell) for cell in cells) and not _are_whole(cells)
    return len(set(cells)) < len(cells)


def _warn_of_numbers(path: Path, table: Table, leading: list[int], texts: list[int]) -> None:
    """Say which way each column went that could be either labels or data."""

    def may_label(at: int) -> bool:
        name, cells = table.names[at], table.columns[at]
        if headings.is_identifier(name) or headings.is_counter(name):
            return _are_whole(cells)
        return _counts_rows(cells, at == 0)

    def quoted(columns: list[int]) -> str:
        return listed([repr(table.names[at]) for at in columns])

    is_first_doubtful = leading[:1] == [0] and 0 not in texts and _may_be_measured(table)
    if taken := leading[0 if is_first_doubtful else 1 :]:
        warnings.warn(
            f"{path}: by their headings, these columns of numbers are labels and not data: "
            f"{quoted(taken)}; give --labels to choose otherwise",
            stacklevel=2,
        )
    data = [at for at in range(len(table.names)) if at not in leading and at not in texts]
    if doubtful := list(filter(may_label, data)):
        warnings.warn(
            f"{path}: these columns are data, though they look like labels: {quoted(doubtful)}; "
            "name the columns of labels with --labels, or give --labels '' for none",
            stacklevel=2,
        )
