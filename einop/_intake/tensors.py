"""From whatever the user holds to a record, and from that to a backend and its modes."""

from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._intake import dense, distributed, sparse, stored
from einop._intake.containers import FAMILIES
from einop._intake.containers.labelled import payload as payload
from einop._intake.parts import Parts
from einop._intake.record import Record
from einop._labels.axes import split_axes
from einop._labels.modes import Axes, Modes, Names, refuse_repeats
from einop._support.arrays import is_dataarray, working_dtype

# The first that holds the entries makes their backend.
_HOLDERS = dense, sparse, distributed, stored


def as_record(source: Any) -> Record:
    """The one way in for every container."""
    if isinstance(source, Record):
        return source
    if (type(source) is np.ndarray and source.dtype.char in "fdFD") or sparse.holds(source):
        return Record(source, source.dtype)  # the commonest, without asking each family
    family = next(family for family in FAMILIES if family.recognises(source))
    record: Record = family.record(source, as_record)
    return record


def backend_of(record: Record, row_axes: Axes, col_axes: Axes) -> Backend:
    working_dtype(record.dtype)
    if not (row_axes and col_axes):  # a single row or column
        entries = record.filled().transpose(row_axes + col_axes)
        return dense.backend(entries.reshape((-1, 1) if row_axes else (1, -1)), (0,), (1,))
    holder = next((holder for holder in _HOLDERS if holder.holds(record.entries)), None)
    if holder is None:
        return dense.backend(np.asarray(record.entries), row_axes, col_axes)
    backend: Backend = holder.backend(record.entries, row_axes, col_axes)
    return backend


def split(record: Record, rows: Any, cols: Any) -> Parts:
    """The matrix of a record under a split, with the labels of each side."""
    if record.dims is not None:
        refuse_repeats(record.dims)
    row_axes, col_axes = split_axes(len(record.shape), record.dims, rows, cols)
    row_modes, col_modes = record.modes(row_axes), record.modes(col_axes)
    return Parts(backend_of(record, row_axes, col_axes), row_modes, col_modes)


def from_tensor(source: Any, rows: Any, cols: Any, dims: Any) -> Parts:
    """A tensor as an operator. A table is a plain matrix here, as it is to NumPy."""
    record = as_record(source)
    if record.labels:
        _refuse_empty_cells(record)
    if dims is not None or record.labels:
        record = replace(record, dims=mode_names(record, dims), labels=())
    return split(record, rows, cols)


def shape_and_names(data: Any) -> tuple[tuple[int, ...], Names | None]:
    """Of a tensor or a record; of an operator's parts, those of the rows and then the columns."""
    if not isinstance(data, Parts):
        return data.shape, getattr(data, "dims", None)
    _, rows, cols = data
    return rows.shape + cols.shape, rows.dims + cols.dims if rows.dims and cols.dims else None


def about(source: Any) -> dict[str, str]:
    """The `units` of a DataArray and, as `source`, what it is called; where it says."""
    if not is_dataarray(source):
        return {}
    attrs = source.attrs
    name = attrs.get("long_name") or attrs.get("standard_name") or source.name
    found = {"units": attrs.get("units"), "source": name}
    return {key: text for key, text in found.items() if isinstance(text, str) and text}


def _refuse_empty_cells(table: Record) -> None:
    """Said here, since the solver will not know the names of the columns."""
    entries = table.entries
    is_held = dense.holds(entries) and entries.ndim == 2 and entries.size
    if is_held and entries.dtype.kind == "f" and np.isnan(entries.min()):
        row, column = np.argwhere(np.isnan(entries))[0]
        raise ValueError(
            f"{table.modes([1]).position(column, 'column')} has an empty cell (NaN), at "
            f"{table.modes([0]).position(row)}; fill it in (fillna), or drop it (dropna)"
        )


def as_tensor(source: Any) -> Any:
    """A DataArray if the modes of `source` have names, or else its entries."""
    record = as_record(source)
    if record.dims is None:
        return record.entries
    if is_dataarray(source) and record.entries is payload(source):
        return source
    tensor = Modes(record.shape, record.dims, record.coords).label(
        record.filled() if record.masked else record.entries
    )
    tensor.name, tensor.attrs = record.name, dict(record.attrs)
    return tensor


def mode_names(tensor: Any, dims: Any) -> Names | None:
    """The names of the modes of `tensor`: its own, or else `dims`."""
    record = as_record(tensor)
    names = None if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)
    if record.dims is not None:
        if names not in (None, record.dims):
            raise ValueError(f"dims= is for plain arrays; this one has the dims {record.dims}")
        names = record.dims
    if names is not None:
        if len(names) != len(record.shape):
            raise ValueError(f"dims has {len(names)} names for {len(record.shape)} modes")
        refuse_repeats(names)
    return names
