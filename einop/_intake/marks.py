"""Stored numbers become values: ``stored * scale_factor + add_offset``, or masked if missing.

This is the one rule for files and for containers. Missing values are recognised before unpacking,
as in the CF conventions (2.5.1 and 8.1) and the netCDF4 library. That library ignores an attribute
that the variable's type cannot hold exactly, such as a double 1e20 on float32 data. Here it is used
for what it plainly means.
"""

import base64
import math
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from einop._intake import sparse
from einop._intake.record import Record
from einop._intake.stored import chunks_on_disk
from einop._support.arrays import Array, is_dask, is_memory_map

# What NetCDF leaves in cells never written. Every value of a byte counts as data.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
}
_SAMPLED_ENTRIES = 2**20

# These describe the stored numbers, and would mask or rescale decoded ones.
MARKS = {"_FillValue", "missing_value", "FillValue", "nodata", "nodatavals"}
MARKS |= {"MissingValue", "CodeMissingValue", "NoDataValue"}
PACKING = {"scale_factor", "add_offset", "_Unsigned"}
LIMITS = {"valid_range", "valid_min", "valid_max"}
STORAGE_ATTRIBUTES = MARKS | PACKING | LIMITS


class Decoded:
    """A store, with the dtype of what `decode` makes of its slices."""

    def __init__(self, store: Any, decode: Callable[[Any], Array], dtype: np.dtype) -> None:
        self.store, self.decode, self.dtype = store, decode, dtype
        self.shape, self.chunks = tuple(store.shape), chunks_on_disk(store)

    def __getitem__(self, key: Any) -> Array:
        return self.decode(self.store[key])


def declared(store: Any) -> dict[str, Any]:
    """A store's storage attributes. In Zarr 2, xarray keeps `_FillValue` as the array's own."""
    if not isinstance(getattr(store, "attrs", None), Mapping):
        return {}
    attrs, fill = dict(store.attrs), getattr(store, "fillvalue", getattr(store, "fill_value", None))
    if "_ARRAY_DIMENSIONS" in attrs and fill is not None:
        attrs.setdefault("_FillValue", fill)
    elif "_Netcdf4Coordinates" not in attrs or store.dtype.itemsize > 1:
        attrs = chosen_fill(fill) | attrs
    return {key: attrs[key] for key in STORAGE_ATTRIBUTES & set(attrs)}


def chosen_fill(fill: Any) -> dict[str, Any]:
    """The mark of the cells never written in HDF5 or Zarr. `zeros` and `ones` fill with data."""
    is_mark = any(not math.isnan(own) and own not in (0, 1) for own in _numbers(fill))
    return {"FillValue": fill} if is_mark else {}


def decoded(record: Record, attrs: Mapping[str, Any], is_netcdf: bool = False) -> Record:
    """`record` as these storage attributes say that it is to be read."""
    if not (attrs or is_netcdf) or record.dtype.kind not in "iuf" or sparse.holds(record.entries):
        return record
    name = getattr(record.entries, "name", "the tensor")
    decoder = Decoder(record.entries, attrs, name, is_netcdf)
    return _mapped(record.entries, decoder, decoder.gives)


def masked_again(record: Record, attrs: Mapping[str, Any], dtype: np.dtype) -> Record:
    """Values that xarray has unpacked from this dtype, with the marks that it passes over."""
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)

    def packed(values: Any) -> Array:
        numbers = np.ma.masked_invalid((np.asarray(values, float) - offset) / scale)
        whole = np.rint(numbers.filled(0)).astype(np.int64) if dtype.kind in "iu" else numbers.data
        return np.ma.masked_array(whole.astype(dtype), numbers.mask)

    def masked(values: Any) -> Array:
        return np.ma.masked_array(values, np.ma.getmask(decoder(packed(values))))

    decoder = Decoder(Decoded(record.entries, packed, dtype), attrs, "the tensor", is_netcdf=True)
    return _mapped(record.entries, masked, record.dtype)


def _mapped(entries: Any, decode: Callable[[Any], Array], dtype: np.dtype) -> Record:
    if is_dask(entries):
        entries = entries.map_blocks(decode, meta=np.ma.empty([0] * entries.ndim, dtype))
    elif isinstance(entries, np.ndarray) and not is_memory_map(entries):
        entries = decode(entries)
    else:
        entries = Decoded(entries, decode, dtype)
    return Record(entries, dtype, masked=type(entries) is not np.ndarray)


class Decoder:
    """The values of one stored variable.

    Outside NetCDF, a default fill of 16 bits is data: 65535 is a saturated pixel.
    """

    def __init__(self, stored: Any, attrs: Mapping, name: str, is_netcdf: bool = False) -> None:
        self.shape, self.name, self.has_warned = tuple(stored.shape), name, False
        self.file_dtype = self.dtype = stored.dtype.newbyteorder("=")
        if self.dtype.kind == "i" and "true" in str(attrs.get("_Unsigned")).lower():
            self.dtype = np.dtype(f"u{self.dtype.itemsize}")

        scale, offset = (_numbers(attrs.get(key))[:1] for key in ("scale_factor", "add_offset"))
        self.scale, self.offset = scale[0] if scale else 1, offset[0] if offset else 0
        self.is_packed = bool(self.scale != 1 or self.offset)
        self.float_dtype = np.result_type(self.dtype, np.float32, *scale, *offset)
        self.gives = self.float_dtype if self.is_packed else self.dtype

        fill = self._held(attrs.get("_FillValue"))
        missing = [mark for key in MARKS - {"_FillValue"} for mark in self._held(attrs.get(key))]
        default = None if self.dtype.itemsize == 2 and not is_netcdf else self._default_fill()
        self.marks = [mark for mark in (fill or self._held(default)) + missing if mark == mark]

        given = _numbers(attrs.get("valid_range"))
        ends = [[end] for end in given] if len(given) == 2 else None
        ends = ends or [_numbers(attrs.get(key)) for key in ("valid_min", "valid_max")]
        self.limits = self._stored_limits(stored, [end[0] if end else None for end in ends])
        self.is_declared = bool(scale or offset or fill or missing or any(ends))

    def _default_fill(self) -> Any:
        default = _DEFAULT_FILLS.get(self.file_dtype.str[1:])
        return None if default is None else self.file_dtype.type(default)

    def _held(self, attribute: Any) -> list[Any]:
        """The numbers of an attribute as stored numbers, without those that none can equal."""
        numbers = _numbers(attribute)
        if self.dtype.kind == "f":  # the greatest float is often written with six digits
            most = float(np.finfo(self.dtype).max)
            ends = (
                math.copysign(most, n) if abs(float(n)) > 0.99999 * most else n for n in numbers
            )
            return list(map(self.dtype.type, ends))
        whole = [self._unsigned(int(n)) for n in numbers if np.isfinite(n) and n == int(n)]
        bounds = np.iinfo(self.dtype)
        return [self.dtype.type(n) for n in whole if bounds.min <= n <= bounds.max]

    def _unsigned(self, number: int) -> int:
        is_wrapped = self.dtype != self.file_dtype and np.iinfo(self.file_dtype).min <= number < 0
        return number + 2 ** (8 * self.dtype.itemsize) if is_wrapped else number

    def _stored_limits(self, stored: Any, ends: list[Any]) -> list[Any]:
        """The least and the greatest valid stored number."""
        plain = [
            unbounded if end is None or end != end else [*self._held(end), end.item()][0]
            for end, unbounded in zip(ends, (-math.inf, math.inf), strict=True)
        ]
        given = [end for end in ends if end is not None and np.isfinite(end)]
        are_floats = any(end.dtype.kind == "f" for end in given)
        if self.dtype.kind == "f" or not (self.is_packed and self.scale and are_floats):
            return plain

        # Floats cannot be limits of packed integers in CF, but older files give unpacked ones so.
        unpacked = [
            unbounded if end is None or end != end else float(end)
            for end, unbounded in zip(ends, (-math.inf, math.inf), strict=True)
        ]
        low, high = sorted((end - float(self.offset)) / float(self.scale) for end in unpacked)
        repacked = [low - 0.5, high + 0.5]
        if not all(map(self._held, given)):
            return repacked
        sample = self._sample(stored)
        lost, lost_repacked = (_outside(sample, own).sum() for own in (plain, repacked))
        return repacked if lost > sample.size / 2 > lost_repacked else plain

    def _sample(self, stored: Any) -> Array:
        """The first stored numbers, without fill values."""
        box: list[slice] = []
        room = _SAMPLED_ENTRIES
        for size in reversed(self.shape):
            box.insert(0, slice(0, min(size, room)))
            room = max(1, room // max(size, 1))
        numbers = self._numbers(stored[tuple(box)])
        return numbers[~self._is_marked(numbers)]

    def _numbers(self, stored: Any) -> Array:
        return np.asarray(stored).astype(self.file_dtype, copy=False).view(self.dtype)

    def _is_marked(self, numbers: Array) -> Array:
        is_marked = np.zeros(numbers.shape, bool)
        for mark in self.marks:
            is_marked |= numbers == mark
        return is_marked

    def __call__(self, stored: Any) -> Array:
        """Some of the variable, as a masked array if any of that is missing."""
        numbers = self._numbers(stored)
        is_missing = self._is_marked(numbers) | np.ma.getmask(stored)
        if self.limits != [-math.inf, math.inf]:
            is_invalid = _outside(numbers, self.limits) & ~is_missing
            self._warn(int(is_invalid.sum()), is_whole=numbers.shape == self.shape)
            is_missing |= is_invalid
        if self.is_packed:
            numbers = np.where(is_missing, 0, numbers).astype(self.gives, copy=False)
            numbers *= self.scale
            numbers += self.offset
        return np.ma.masked_array(numbers, is_missing) if is_missing.any() else numbers

    def _warn(self, count: int, is_whole: bool) -> None:
        """Such limits often outlive the data that they were written for."""
        if count and not self.has_warned:
            self.has_warned = True
            where = "" if is_whole else " in one slab alone"
            warnings.warn(
                f"{count:,} values of {self.name!r} lie outside its valid range{where}: "
                "taken as missing",
                stacklevel=2,
            )


def has_default_fill(numbers: Array) -> bool:
    default = _DEFAULT_FILLS.get(numbers.dtype.str[1:])
    if numbers.dtype.kind == "f":  # it is the greatest, which takes no mask to find
        numbers = np.fmax.reduce(numbers, None, initial=0)
    return default is not None and bool((numbers == default).any())


def _outside(numbers: Array, limits: list[Any]) -> Array:
    return (numbers < limits[0]) | (numbers > limits[1])


def _numbers(attribute: Any) -> list[Any]:
    """The numbers in an attribute, which some write as text. Other text holds none."""
    if isinstance(attribute, str) and re.fullmatch(r"[\w+/]{11}=", attribute, re.ASCII):
        attribute = np.frombuffer(base64.b64decode(attribute), "<f8")  # as xarray does in Zarr 3
    values = np.ravel([] if attribute is None or np.iscomplexobj(attribute) else attribute)
    try:
        return list(values if values.dtype.kind in "iuf" else values.astype(float))
    except (TypeError, ValueError):
        return []
