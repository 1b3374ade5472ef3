"""CSV and TSV tables as people save them: a sample in each row, and a feature in each column.

What the file shows is used, and what it leaves open is refused with the option that settles it.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from einop._labels.modes import unused_name
from einop._readers.common import listed
from einop._readers.tables import labels, layout, numerals, text

SUFFIXES = ".csv", ".tsv", ".tab", ".txt"


@dataclass(frozen=True)
class Dialect:
    """What the user says of a table. None leaves it to the file."""

    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    labels: Sequence[str] | None = None


def read(path: Path, dialect: Dialect) -> Any:
    """A DataArray whose first dim is named after the column of labels, and whose second is
    ``column``."""
    import xarray as xr

    rows, separator = text.rows(path, dialect.encoding)
    table = layout.table(path, rows, dialect.header)
    if dialect.labels is None:
        table = _with_one_date(table)
    labelling = _label_columns(path, table, dialect.labels)
    features = [at for at in range(len(table.names)) if at not in labelling]
    if not features:
        raise ValueError(f"{path} has no column of numbers among: {listed(table.names)}")
    values = numerals.matrix(path, table, features, separator, dialect.decimal)

    dim = table.given_name(labelling[0]) or "sample" if labelling else "sample"
    coords: dict[str, Any] = {}
    for at in labelling:
        name = unused_name(table.names[at], set(coords)) if coords else dim
        coords[name] = dim, labels.parsed(path, name, table.columns[at])
    column = unused_name("column", {dim, *coords})
    if table.header is not None:
        coords[column] = np.array([table.names[at] for at in features])
    return xr.DataArray(values, coords, (dim, column))


def _with_one_date(table: layout.Table) -> layout.Table:
    """First columns of the year and the month, and perhaps the day, become one of dates."""
    names = [name.lower() for name in table.names[:3]]
    count = 3 if names == ["year", "month", "day"] else 2
    parts = table.columns[:count]
    if names[:2] != ["year", "month"] or not all(cell.isdecimal() for own in parts for cell in own):
        return table
    dates = ["-".join(part.zfill(2) for part in row) for row in zip(*parts, strict=True)]
    return layout.Table(
        ["date", *table.names[count:]], [dates, *table.columns[count:]], table.lines
    )


def _label_columns(path: Path, table: layout.Table, asked: Sequence[str] | None) -> list[int]:
    """Those asked for, or the first if it holds labels; and then any other column of text."""
    texts = [at for at, cells in enumerate(table.columns) if numerals.is_text(cells)]
    if asked is not None:
        if absent := [name for name in asked if name not in table.names]:
            raise ValueError(f"{path} has no column {absent[0]!r}; it has {listed(table.names)}")
        named = [table.names.index(name) for name in dict.fromkeys(asked)]
    else:
        named = (
            [0] if 0 in texts or labels.are_labels(table.given_name(0), table.columns[0]) else []
        )
    if others := [at for at in texts if at not in named]:
        shown = [f"{table.names[at]!r} (as in {max(table.columns[at][:20])!r})" for at in others]
        message = f"{path}: these columns are text, and so labels and not data: {listed(shown)}"
        warnings.warn(message, stacklevel=2)
    return named + others
