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
from einop._readers.tables import columns, labels, layout, numerals, text
from einop._support.arrays import Array

SUFFIXES = ".csv", ".tsv", ".tab", ".txt"


@dataclass(frozen=True)
class Dialect:
    """What the user says of a table. None leaves it to the file."""

    encoding: str | None = None
    decimal: str | None = None
    header: int | None = None
    """How many rows name the columns."""
    labels: Sequence[str] | None = None
    features: Sequence[str] = ()
    """The columns that a model was fitted on, which are data whatever they look like."""


@dataclass(frozen=True)
class _Sheet:
    """A table's numbers, and its columns of labels still as they are written."""

    path: Path
    values: Array
    features: list[str] | None
    labels: dict[str, Sequence[str]]
    decimal: str


def read(path: Path, dialect: Dialect) -> Any:
    """A DataArray on a dim named after the column of labels, and on ``column``."""
    return read_alike([path], dialect)[0]


def read_alike(paths: Sequence[Path], dialect: Dialect) -> list[Any]:
    """The tables of one series, whose labels are read in the same way."""
    sheets = [_sheet(path, dialect) for path in paths]
    parsed: list[dict[str, labels.Labels]] = [{} for _ in sheets]
    for name in dict.fromkeys(name for sheet in sheets for name in sheet.labels):
        holders = [at for at, sheet in enumerate(sheets) if name in sheet.labels]
        found = labels.parsed_alike(
            [sheets[at].labels[name] for at in holders], [sheets[at].decimal for at in holders]
        )
        for at, own in zip(holders, found, strict=True):
            own.warn(f"{sheets[at].path}: the dates in column {name!r}")
            parsed[at][name] = own
    return [_labelled(sheet, own) for sheet, own in zip(sheets, parsed, strict=True)]


def _sheet(path: Path, dialect: Dialect) -> _Sheet:
    rows, separator = text.rows(path, dialect.encoding)
    table = layout.table(path, rows, dialect.header)
    if dialect.labels is None:
        table = columns.with_one_date(table, dialect.features)
    labelling = columns.labelling(path, table, dialect.labels, dialect.features)
    features = [at for at in range(len(table.names)) if at not in labelling]
    if not features:
        raise ValueError(f"{path} has no column of numbers among: {listed(table.names)}")
    mark = dialect.decimal or numerals.decimal_mark(path, table, features, separator)
    values = numerals.matrix(path, table, features, mark)
    # Between every two samples, empty rows are only spacing.
    if table.gaps and not labelling and len(table.gaps) < max(2, len(values) - 1):
        warnings.warn(
            f"{path}: left out the empty cells above line {table.gaps[0]}, so the samples from "
            "there on are numbered without them; write NA in them to keep the place",
            stacklevel=2,
        )

    cells: dict[str, Sequence[str]] = {}
    for at in labelling:
        name = table.names[at] if cells else table.given_name(at) or "sample"
        cells[unused_name(name, set(cells))] = table.columns[at]
    names = None if table.header is None else [table.names[at] for at in features]
    return _Sheet(path, values, names, cells, mark)


def _labelled(sheet: _Sheet, parsed: dict[str, labels.Labels]) -> Any:
    import xarray as xr

    dim = next(iter(sheet.labels), "sample")
    coords: dict[str, Any] = {}
    for name in sheet.labels:
        coords[name] = dim, parsed[name].values
        if (offsets := parsed[name].utc_offsets) is not None:
            coords[unused_name(f"{name}_zone", set(parsed))] = dim, offsets
    column = unused_name("column", {dim, *coords})
    if sheet.features is not None:
        coords[column] = np.array(sheet.features)
    return xr.DataArray(sheet.values, coords, (dim, column))
