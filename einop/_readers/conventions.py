"""The CF conventions for missing values, where xarray would take them for data."""

import warnings
from typing import Any

import numpy as np

from einop._support import memory
from einop._support.extras import need

# What NetCDF leaves in cells never written. In 16 bits it could as well be data.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i4": -2147483647,
    "i8": -9223372036854775806,
}
_FILL_NAMES = {"_FillValue", "missing_value"}


def decoded(raw: Any) -> Any:
    """An undecoded dataset unpacked, with NaN for its fill values."""
    import xarray as xr

    for variable in raw.data_vars.values():
        _settle_fill_values(variable)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        try:
            return xr.decode_cf(raw, decode_timedelta=False)
        except (ValueError, OverflowError, ImportError):  # as in "months since": keep the numbers
            return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


def _settle_fill_values(variable: Any) -> None:
    attrs, default = variable.attrs, _DEFAULT_FILLS.get(variable.dtype.str[1:])
    given = _FILL_NAMES & set(attrs)
    if variable.dtype.kind == "f":
        for name in given:  # 1e20 in double precision equals no float32, and some write it as text
            with np.errstate(over="ignore"):
                attrs[name] = np.asarray(attrs[name]).astype(variable.dtype)[()]
    if given or not default:
        return
    # Packed integers span their whole type, and others should stay integers if they can.
    if variable.dtype.kind == "f" or (
        "scale_factor" not in attrs
        and (variable.nbytes > memory.budget() or (variable.values == default).any())
    ):
        attrs["_FillValue"] = variable.dtype.type(default)


def within_valid_range(field: Any) -> Any:
    """`field` with NaN outside its `valid_range`, `valid_min` or `valid_max`."""
    attrs, encoding = field.attrs, field.encoding
    given = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    limits = [limit for limit in np.ravel(np.array(given, object)) if limit is not None]
    if field.dtype.kind not in "iuf" or np.size(given) != 2 or not limits:
        return field
    if any(isinstance(limit, str | bytes) for limit in limits) or "_Unsigned" in encoding:
        return field
    ends = np.array([given[0], given[1]], float)
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends)
    scale = float(encoding.get("scale_factor", 1))
    is_packed = "scale_factor" in encoding or "add_offset" in encoding
    # Whole-number limits are in packed units, and others in the unpacked ones.
    if is_packed and all(isinstance(limit, int | np.integer) for limit in limits):
        ends = np.sort(ends * scale + float(encoding.get("add_offset", 0)))
    slack = abs(scale) / 2 if is_packed else 1e-7 * np.abs(ends[np.isfinite(ends)]).max(initial=0)
    if field.nbytes > memory.budget():
        need("dask")
        field = field.chunk("auto")
    is_invalid = (field < ends[0] - slack) | (field > ends[1] + slack)
    if not field.chunks:
        if not (count := int(is_invalid.sum())):
            return field
        # Such limits often outlive the data that they were written for.
        message = (
            f"{count:,} values of {field.name!r} lie outside its valid range: taken as missing"
        )
        warnings.warn(message, stacklevel=2)
    return field.where(~is_invalid)
