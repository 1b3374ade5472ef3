"""CSV and TSV tables as people save them: a sample in each row, and a feature in each column.

What the file shows is used, and what it leaves open is refused with the option that settles it.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from einop._labels.modes import unused_name
from einop._labels.stamps import ZONE
from einop._readers.tables import labels
from einop._readers.tables.sheet import Dialect as Dialect
from einop._readers.tables.sheet import Sheet

SUFFIXES = ".csv", ".tsv", ".tab", ".txt"


def read(path: Path, dialect: Dialect) -> Any:
    """A DataArray on a dim named after the column of labels, and on ``column``."""
    return read_alike([path], dialect)[0]


def read_alike(paths: Sequence[Path], dialect: Dialect) -> list[Any]:
    """The tables of one series. What the labels of one leave open, another may settle."""
    sheets = [Sheet(path, dialect) for path in paths]
    coords: dict[Sheet, dict[str, Any]] = {sheet: {} for sheet in sheets}
    for name in dict.fromkeys(name for sheet in sheets for name in sheet.labels):
        holders = [sheet for sheet in sheets if name in sheet.labels]
        cells = [cell for sheet in holders for cell in sheet.labels[name]]
        found = labels.parsed(cells, dialect.date_format, f"{holders[0].path}: the labels {name!r}")
        start_alike = len({sheet.labels[name][0] for sheet in holders}) == 1 < len(holders)
        if name == "sample" and start_alike and found[0][0] in (0, 1):
            continue  # each file numbers its own rows
        stops = np.cumsum([len(sheet.values) for sheet in holders])[:-1]
        for key, whole in zip((name, name + ZONE), found, strict=True):
            parts = [] if whole is None else np.split(whole, stops)
            for sheet, part in zip(holders, parts, strict=False):
                coords[sheet][key] = next(iter(sheet.labels)), part
    tables = []
    for sheet, own in coords.items():
        dim = next(iter(sheet.labels), "sample")
        column = unused_name("column", {dim, *own})
        own |= {column: (column, sheet.features)} if sheet.features else {}
        own |= {"units": (column, sheet.units)} if sheet.units and "units" not in own else {}
        # Given anything but an Index, xarray imports every array library that it knows.
        indexed = {key: (own[key][0], pd.Index(own[key][1])) for key in (dim, column) if key in own}
        tables.append(xr.DataArray(sheet.values, own | indexed, (dim, column)))
    return tables
