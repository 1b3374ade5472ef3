"""Arrays of any dtype as the numbers and text that NetCDF-4 holds, and back without loss."""

import json
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from einop._storage import times
from einop._storage.tagged import from_json, to_json
from einop._support.arrays import Array, is_dask
from einop._support.extras import need


@dataclass(frozen=True)
class Encoded:
    """What any reader sees of an array, and the CF attributes that it needs to make sense of it.

    `recipe` tells `decode` how to restore the array. It is None where `values` have lost something.
    """

    values: Any
    recipe: dict[str, Any] | None
    attrs: dict[str, Any] = field(default_factory=dict)


def encode(values: Any) -> Encoded:
    """The nearest that NetCDF has to `values`. Complex numbers gain a last axis of length two."""
    if not isinstance(values.dtype, np.dtype):
        return _approximate(np.asarray(values, object))
    kind = values.dtype.kind
    values = values if is_dask(values) and kind in "biufc" else np.asarray(values)
    recipe = {"codec": "plain", "dtype": _spelling(values.dtype)}
    if kind == "c":
        return Encoded(_pairs(values), {**recipe, "codec": "complex"})
    if kind in "biuf":
        stored = {"b1": "i1", "f2": "f4"}.get(values.dtype.str[1:], values.dtype.newbyteorder("="))
        attrs = {"dtype": "bool"} if kind == "b" else {}  # as xarray marks them
        return Encoded(values.astype(stored, copy=False), recipe, attrs)
    if kind in "mM":
        coarse, is_exact = times.coarsest(values)
        recipe.update(codec="times", counts=coarse.dtype.name)
        counts = coarse.astype(np.int64)
        return Encoded(counts, recipe if is_exact else None, times.attributes(coarse))
    items = values.ravel().tolist()
    if all(map(is_plain_text, items)):
        return Encoded(values.astype(object), recipe)
    if times.share_a_calendar(items):
        calendar = {"calendar": items[0].calendar, "has_year_zero": items[0].has_year_zero}
        counts, units = times.from_cftime(values, calendar)
        attrs = {"units": units, "calendar": items[0].calendar}
        return Encoded(counts, {"codec": "cftime", "units": units, "calendar": calendar}, attrs)
    return _approximate(values)


def encode_exactly(values: Any) -> Encoded:
    """A form for `decode` alone, of values that `encode` cannot keep whole."""
    if not isinstance(values.dtype, np.dtype):
        return Encoded(_as_json(np.asarray(values, object)), _pandas_recipe(values.dtype))
    values, recipe = np.asarray(values), {"dtype": _spelling(values.dtype)}
    if values.dtype.kind in "mM":
        return Encoded(values.astype(np.int64), {**recipe, "codec": "plain"})
    return Encoded(_as_json(values), {**recipe, "codec": "json"})


def decode(stored: Any, recipe: dict[str, Any]) -> Any:
    """The array that was encoded."""
    codec = recipe["codec"]
    if codec == "complex":
        return stored.view(f"c{2 * stored.itemsize}")[..., 0].astype(recipe["dtype"], copy=False)
    if codec == "plain":
        return stored.astype(_dtype(recipe), copy=False)
    if codec == "times":
        return stored.astype(recipe["counts"]).astype(recipe["dtype"])
    if codec == "cftime":
        units = recipe.get("units", times.FINEST_UNITS)
        return np.asarray(need("cftime").num2date(stored, units, **recipe["calendar"]))
    items = (from_json(json.loads(text)) for text in stored.ravel())
    values = np.fromiter(items, object, stored.size).reshape(stored.shape)
    if codec == "json":
        return values.astype(_dtype(recipe))
    import pandas as pd

    if codec == "categorical":
        return pd.Categorical(values, from_json(recipe["categories"]), recipe["ordered"])
    return pd.Index(values, dtype=recipe["dtype"], tupleize_cols=False)


def values_of(variable: Any) -> Any:
    """The array inside an xarray Variable: NumPy's, Dask's or one of pandas' own."""
    if isinstance(variable.dtype, np.dtype):
        return variable.data if is_dask(variable.data) else variable.values
    return variable.to_index().array


def is_plain_text(value: object) -> bool:
    """Whether HDF5 would keep it as it is: a NUL would end it, and a surrogate break it."""
    return isinstance(value, str) and value.isprintable()


def as_text(value: object) -> str:
    """`value` as text that HDF5 can hold, with an escape for each character that it cannot."""
    raw = value if isinstance(value, bytes) else str(value).encode(errors="backslashreplace")
    return raw.decode(errors="backslashreplace").replace("\0", r"\x00")


def _spelling(dtype: np.dtype) -> str:
    if dtype.kind == "T":  # NumPy's text of any length, which xarray makes of pandas 3's
        return "T?" if hasattr(dtype, "na_object") else "T"
    return dtype.str


def _dtype(recipe: dict[str, Any]) -> Any:
    return np.dtypes.StringDType(na_object=np.nan) if recipe["dtype"] == "T?" else recipe["dtype"]


def _pairs(values: Any) -> Any:
    """The real and imaginary parts along a new last axis, without a copy."""
    if is_dask(values):
        dtype, chunks = values.real.dtype.newbyteorder("="), (*values.chunks, (2,))
        return values.map_blocks(_pairs, dtype=dtype, chunks=chunks, new_axis=values.ndim)
    native = np.asarray(values, values.dtype.newbyteorder("="))
    return native[..., None].view(native.real.dtype)


def _approximate(values: Array) -> Encoded:
    """Objects as the dates or the numbers that they are, or else as text."""
    import pandas as pd

    flat = values.ravel().astype(object)
    items = np.where(pd.isna(flat), None, flat).tolist()  # type: ignore[call-overload]
    nearest = times.from_objects(items)
    if nearest is None and all(item is None or isinstance(item, numbers.Real) for item in items):
        nearest = np.array(items)
        nearest = nearest.astype(float) if nearest.dtype.kind == "O" else nearest
    if nearest is None:
        texts = ["" if item is None else as_text(item) for item in items]
        return Encoded(np.array(texts, object).reshape(values.shape), None)
    encoded = encode(nearest.reshape(values.shape))
    return Encoded(encoded.values, None, encoded.attrs)


def _as_json(values: Array) -> Array:
    texts = [json.dumps(to_json(item)) for item in values.ravel().tolist()]
    return np.array(texts, object).reshape(values.shape)


def _pandas_recipe(dtype: Any) -> dict[str, Any]:
    import pandas as pd

    if dtype.name == "category":
        categories = to_json(dtype.categories.tolist())
        return {"codec": "categorical", "categories": categories, "ordered": bool(dtype.ordered)}
    try:
        pd.api.types.pandas_dtype(str(dtype))
    except (TypeError, NotImplementedError):  # such as a time zone with no name to be found by
        return {"codec": "pandas", "dtype": "object"}
    return {"codec": "pandas", "dtype": str(dtype)}
