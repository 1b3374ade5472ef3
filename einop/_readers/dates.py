"""Dates that a file keeps as text, as WRF and MPAS do: ``2000-01-31_18:00:00``."""

import re
from typing import Any

import numpy as np
import xarray as xr

_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(?:[_T ](\d\d[:_]\d\d(?:[:_]\d\d(?:\.\d+)?)?)Z?)?")


def from_text(variable: Any) -> Any:
    """The variable as dates; or None, unless it is text and every label is one."""
    if variable.dtype.kind not in "OU" or not variable.size:
        return None
    texts = []
    for label in variable.values.flat:
        if not (isinstance(label, str) and (found := _DATE.fullmatch(label.strip()))):
            return None
        texts.append(f"{found[1]}T{(found[2] or '00').replace('_', ':')}")
    try:
        stamps = np.array(texts, "M8[us]").reshape(variable.shape)
        # Through CF's numbers, so that years out of NumPy's range come as other files' do.
        first_day = stamps.min().astype("M8[D]")
        coding = {"units": f"microseconds since {first_day}", "calendar": "proleptic_gregorian"}
        numbers = xr.Dataset({"": (variable.dims, (stamps - first_day).astype(np.int64), coding)})
        dates = xr.decode_cf(numbers).variables[""].values
    except (ValueError, OverflowError, ImportError):  # such as 30 February
        return None
    attrs = {key: own for key, own in variable.attrs.items() if key not in coding}
    return xr.Variable(variable.dims, dates, attrs)
