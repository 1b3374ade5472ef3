"""xarray's DataArrays and Variables, and Datasets as their variables."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from einop._intake import marks
from einop._intake.record import AsRecord, Record
from einop._support.arrays import is_dataarray, is_dataset, is_instance

# The CF attributes that name a variable which describes the grid, and is not data.
_GRID_ATTRIBUTES = "bounds", "climatology", "grid_mapping"


def recognises(source: Any) -> bool:
    return is_dataarray(source) or is_dataset(source) or is_instance(source, "xarray", "Variable")


def record(source: Any, as_record: AsRecord) -> Record:
    if is_dataset(source):
        raise TypeError(
            f"a Dataset is not a tensor; pick one of its variables: {list(source.data_vars)}"
        )
    if not is_dataarray(source):
        import xarray as xr

        source = xr.DataArray(source)
    entries = payload(source)
    inner = Record(entries, source.dtype) if entries is source.variable else as_record(entries)
    hidden = marks.MARKS | (marks.PACKING if source.dtype.kind in "iu" else set())
    attrs = {key: own for key, own in {**inner.attrs, **source.attrs}.items() if key not in hidden}
    decoded = _decoded(source, inner, hidden)
    if marks.LIMITS & {*attrs} and not inner.masked and np.ma.is_masked(decoded.entries):
        _refuse_stale_limits(np.asarray(entries)[decoded.entries.mask], decoded.entries.size)
    return replace(
        decoded,
        unit=inner.unit or str(attrs.get("units") or "") or None,
        dims=source.dims,
        coords=source.coords,
        labels=(),
        name=source.name,
        attrs=attrs,
        packed=not marks.PACKING.isdisjoint({*source.encoding, *(hidden & {*source.attrs})}),
    )


def _decoded(source: Any, inner: Record, used: set[str]) -> Record:
    """Arithmetic keeps attributes, so limits may be stale, and floats may be unpacked already.

    It drops the encoding, so a variable that has one is still as its file had it.
    """
    attrs, encoding = source.attrs, source.encoding
    is_as_read = "dtype" in encoding and not {"source", "preferred_chunks"}.isdisjoint(encoding)
    is_packed = np.any(attrs.get("scale_factor", 1) != 1) or np.any(attrs.get("add_offset", 0))
    if is_packed and source.dtype.kind == "f" and (is_as_read or _may_be_whole(inner.entries)):
        raise ValueError(
            "these floats have a scale_factor or an add_offset, and may be packed or not; use "
            "xarray.decode_cf if they are, or else drop those attributes"
        )
    stored = {key: attrs[key] for key in (used | marks.LIMITS if is_as_read else used) & {*attrs}}
    stored = marks.chosen_fill(encoding.get("fill_value")) | stored
    if is_as_read and "missing_value" in encoding:  # xarray misses one of another type
        stored["missing_value"] = encoding["missing_value"]
    has_default_fill = is_as_read and "fill_value" not in encoding and "_FillValue" not in encoding
    was_packed = is_as_read and marks.PACKING & {*encoding}
    if was_packed and (stored or has_default_fill):
        return marks.masked_again(inner, encoding | stored, np.dtype(encoding["dtype"]))
    if source.name and source.dtype.kind == "f" and type(inner.entries) is np.ndarray:
        has_default_fill = marks.has_default_fill(inner.entries)  # whatever was done to it
    return marks.decoded(inner, stored, is_netcdf=has_default_fill)


def _refuse_stale_limits(masked: Any, size: int) -> None:
    """Flags take a few values. Data that was changed in place leaves its range with many."""
    if len(np.unique(masked)) > max(10, size / 20):
        raise ValueError(
            f"{len(masked):,} of {size:,} values lie outside the valid range, which may be stale; "
            "drop the attributes valid_range, valid_min and valid_max, or mask them with where"
        )


def _may_be_whole(entries: Any) -> bool:
    first = entries.flat[:10_000].real if isinstance(entries, np.ndarray) else np.zeros(0)
    return not (np.abs(np.modf(first)[0]) > 0).any()


def payload(tensor: Any) -> Any:
    """The array behind a DataArray; for a file not yet read, the Variable that slices it."""
    if not is_dataarray(tensor):
        return tensor
    variable = tensor.variable
    if variable._in_memory or variable.chunks is not None:
        return variable.data
    # A pint quantity or a sparse array is not "in memory" to xarray, and yet is no file.
    is_unread = not hasattr(variable._data, "__array_function__")
    return variable if is_unread and isinstance(variable.dtype, np.dtype) else variable.data


def variables(dataset: Any) -> dict[Hashable, Any]:
    """The data of a Dataset, without the bounds and the projection of its grid."""
    described = {
        str(variable.attrs.get(key))
        for variable in dataset.variables.values()
        for key in _GRID_ATTRIBUTES
        if key in variable.attrs
    }
    found = {name: own for name, own in dataset.data_vars.items() if name not in described}
    if not found:
        raise ValueError("the Dataset has no data variables")
    return found
