"""An ordinary xarray Dataset as NetCDF variables, for any reader and not for `load`."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from einop._storage import codecs, names
from einop._storage.writer import Variable

# The attributes in which HDF5 and NetCDF keep their own affairs.
_RESERVED = (
    *("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"),
    *("_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict", "_NCProperties"),
    *("_Format", "_IsNetcdf4", "_SuperblockVersion"),
)


def variables(dataset: Any) -> dict[str, Variable]:
    """Each variable, under the nearest name that NetCDF allows. A MultiIndex becomes its levels."""
    from xarray.indexes import PandasMultiIndex

    stacked = [d for d in dataset.dims if isinstance(dataset.xindexes.get(d), PandasMultiIndex)]
    dataset = dataset.reset_index(stacked) if stacked else dataset
    stored = names.mended([*dataset.variables, *dataset.dims])
    auxiliary = [key for key in dataset.coords if key not in dataset.dims]
    for key in auxiliary:  # CF lists them with spaces between
        while " " in stored[key] or list(stored.values()).count(stored[key]) > 1:
            stored[key] = stored[key].replace(" ", "_") if " " in stored[key] else stored[key] + "_"

    laid_out = {}
    for key, variable in dataset.variables.items():
        values, attrs = _encoded(variable, is_data=key in dataset.data_vars)
        if stored[key] != key:
            attrs.setdefault("long_name", codecs.as_text(key))
        attrs.pop("coordinates", None)
        own = [stored[name] for name in auxiliary if set(dataset[name].dims) <= set(variable.dims)]
        if own and key in dataset.data_vars:
            attrs["coordinates"] = " ".join(own)
        laid_out[stored[key]] = Variable(
            tuple(map(stored.__getitem__, variable.dims)), values, attrs
        )
    return laid_out


def _encoded(variable: Any, is_data: bool) -> tuple[Any, dict[str, Any]]:
    values, attrs = codecs.values_of(variable), attributes(variable.attrs)
    if values.dtype.kind != "c":  # h5netcdf has a compound type for those, which xarray reads
        encoded = codecs.encode(values)
        values, attrs = encoded.values, {**attrs, **encoded.attrs}
    if values.dtype.kind == "f" and is_data:
        attrs.setdefault("_FillValue", np.nan)
    if not _can_hold(values.dtype, attrs.get("_FillValue")):
        attrs.pop("_FillValue", None)
    return values, attrs


def _can_hold(dtype: np.dtype, fill: Any) -> bool:
    if dtype.kind not in "iuf" or np.size(fill) != 1 or np.asarray(fill).dtype.kind not in "iuf":
        return False
    with np.errstate(all="ignore"):
        return dtype.kind == "f" or bool(np.asarray(fill).astype(dtype) == fill)


def attributes(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Numbers and lists of them stay as they are, and whatever else NetCDF lacks becomes text."""
    stored = names.mended(attrs, _RESERVED)
    return {stored[key]: _attribute(value) for key, value in attrs.items()}


def _attribute(value: Any) -> Any:
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
    items = list(value) if is_list else [value[()] if isinstance(value, np.ndarray) else value]
    if items and all(isinstance(item, numbers.Real | np.bool_) for item in items):
        array = np.asarray(value)
        if array.dtype.kind in "biufO":
            return codecs.encode(array.astype(float) if array.dtype.kind == "O" else array).values
    if is_list and items and all(isinstance(item, str) for item in items):
        return [codecs.as_text(item) for item in items]
    return codecs.as_text(value)
