"""Arrays of any dtype as the numbers and text that NetCDF-4 holds, and back without loss."""

import json
from typing import Any

import numpy as np

from einop._storage.tagged import from_json, to_json
from einop._support.arrays import is_instance
from einop._support.extras import need

_CF_UNITS = {
    "D": "days",
    "h": "hours",
    "m": "minutes",
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
}
_CFTIME_UNITS = "microseconds since 1970-01-01"


def encode(values: Any) -> tuple[Any, dict[str, Any], dict[str, str]]:
    """What to store, the recipe that `decode` needs, and CF attributes for other readers.

    Complex values gain a last axis of length two.
    """
    if not isinstance(values.dtype, np.dtype):
        return _as_json(np.asarray(values, object)), _pandas_recipe(values.dtype), {}
    kind, recipe = values.dtype.kind, {"dtype": values.dtype.str}
    if kind == "c":
        return np.stack([values.real, values.imag], -1), {**recipe, "codec": "complex"}, {}
    if kind in "biuf":
        stored = {"b1": "i1", "f2": "f4"}.get(values.dtype.str[1:], values.dtype.newbyteorder("="))
        return values.astype(stored, copy=False), {**recipe, "codec": "plain"}, {}
    values = np.asarray(values)
    if kind in "mM":
        unit = _CF_UNITS.get(np.datetime_data(values.dtype)[0])
        attrs = {"units": unit + " since 1970-01-01" * (kind == "M")} if unit else {}
        return values.astype(np.int64), {**recipe, "codec": "plain"}, attrs
    items = values.ravel().tolist()
    if all(map(is_plain_text, items)):
        return values.astype(object), {**recipe, "codec": "plain"}, {}
    if is_instance(items[0], "cftime", "datetime") and len(set(map(type, items))) == 1:
        calendar = {"calendar": items[0].calendar, "has_year_zero": items[0].has_year_zero}
        counts = np.asarray(need("cftime").date2num(values, _CFTIME_UNITS, **calendar), np.int64)
        attrs = {"units": _CFTIME_UNITS, "calendar": items[0].calendar}
        return counts, {"codec": "cftime", "calendar": calendar}, attrs
    return _as_json(values), {**recipe, "codec": "json"}, {}


def decode(stored: Any, recipe: dict[str, Any]) -> Any:
    codec = recipe["codec"]
    if codec == "complex":
        return (stored[..., 0] + 1j * stored[..., 1]).astype(recipe["dtype"], copy=False)
    if codec == "plain":
        return stored.astype(recipe["dtype"], copy=False)
    if codec == "cftime":
        return np.asarray(need("cftime").num2date(stored, _CFTIME_UNITS, **recipe["calendar"]))
    items = (from_json(json.loads(text)) for text in stored.ravel())
    values = np.fromiter(items, object, stored.size).reshape(stored.shape)
    if codec == "json":
        return values.astype(recipe["dtype"])
    import pandas as pd

    if codec == "categorical":
        return pd.Categorical(values, from_json(recipe["categories"]), recipe["ordered"])
    return pd.Index(values, dtype=recipe["dtype"])


def is_plain_text(value: object) -> bool:
    """Whether HDF5 would keep it as it is: a NUL would end it, and a surrogate break it."""
    return isinstance(value, str) and value.isprintable()


def _as_json(values: Any) -> Any:
    texts = [json.dumps(to_json(item)) for item in values.ravel().tolist()]
    return np.array(texts, object).reshape(values.shape)


def _pandas_recipe(dtype: Any) -> dict[str, Any]:
    if dtype.name != "category":
        return {"codec": "pandas", "dtype": str(dtype)}
    categories = to_json(dtype.categories.tolist())
    return {"codec": "categorical", "categories": categories, "ordered": bool(dtype.ordered)}
