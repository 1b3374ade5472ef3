"""Stored numbers become values: ``stored * scale_factor + add_offset``, or NaN where missing.

Missing values are recognised before unpacking, as in the CF conventions (2.5.1 and 8.1) and the
netCDF4 library. That library ignores an attribute that the variable's type cannot hold exactly,
such as a double 1e20 on float32 data. Here it is used for what it plainly means.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from einop._readers.lazy import Box, LazyArray
from einop._support.arrays import Array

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
STORAGE_ATTRIBUTES = frozenset(
    {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}
    | {"scale_factor", "add_offset", "_Unsigned"}
)
# These name other variables.
_REFERENCES = (
    *("bounds", "climatology", "grid_mapping"),
    *("cell_measures", "ancillary_variables", "formula_terms"),
)


class Decoder:
    """The values of one stored variable.

    Outside NetCDF, a default fill of 16 bits is data: 65535 is a saturated pixel.
    """

    def __init__(self, stored: LazyArray, attrs: Mapping, name: str, is_netcdf: bool) -> None:
        self.stored, self.name, self.has_warned = stored, name, False
        self.file_dtype = self.dtype = stored.dtype.newbyteorder("=")
        if self.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            self.dtype = np.dtype(f"u{self.dtype.itemsize}")

        scale, offset = (_numbers(attrs.get(key))[:1] for key in ("scale_factor", "add_offset"))
        self.scale, self.offset = scale[0] if scale else 1, offset[0] if offset else 0
        self.is_packed = bool(scale or offset)
        self.float_dtype = np.result_type(self.dtype, np.float32, *scale, *offset)

        fill, missing = (self._held(attrs.get(key)) for key in ("_FillValue", "missing_value"))
        default = None if self.dtype.itemsize == 2 and not is_netcdf else self._default_fill()
        self.marks = [mark for mark in (fill or self._held(default)) + missing if mark == mark]

        given = _numbers(attrs.get("valid_range"))
        ends = [[end] for end in given] if len(given) == 2 else None
        ends = ends or [_numbers(attrs.get(key)) for key in ("valid_min", "valid_max")]
        self.limits = self._stored_limits([end[0] if end else None for end in ends])
        self.is_declared = bool(self.is_packed or fill or missing or any(ends))

    def array(self) -> LazyArray:
        dtype = self.float_dtype if self.is_declared or self.marks else self.dtype
        could_be_whole = self.dtype.kind in "iu" and self.marks and not self.is_declared
        whole = self.dtype if could_be_whole else None
        return LazyArray(self.stored.shape, dtype, self._decoded, self.stored.chunks, whole)

    def _default_fill(self) -> Any:
        default = _DEFAULT_FILLS.get(self.file_dtype.str[1:])
        return None if default is None else self.file_dtype.type(default)

    def _held(self, attribute: Any) -> list[Any]:
        """The numbers of an attribute as stored numbers, without those that none can equal."""
        numbers = _numbers(attribute)
        if self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return [self.dtype.type(number) for number in numbers]
        whole = [self._unsigned(int(n)) for n in numbers if np.isfinite(n) and n == int(n)]
        bounds = np.iinfo(self.dtype)
        return [self.dtype.type(n) for n in whole if bounds.min <= n <= bounds.max]

    def _unsigned(self, number: int) -> int:
        is_wrapped = self.dtype != self.file_dtype and np.iinfo(self.file_dtype).min <= number < 0
        return number + 2 ** (8 * self.dtype.itemsize) if is_wrapped else number

    def _stored_limits(self, ends: list[Any]) -> list[Any]:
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
        sample = self._sample()
        lost, lost_repacked = (_outside(sample, own).sum() for own in (plain, repacked))
        return repacked if lost > sample.size / 2 > lost_repacked else plain

    def _sample(self) -> Array:
        """The first stored numbers, without fill values."""
        box: list[slice] = []
        room = _SAMPLED_ENTRIES
        for size in reversed(self.stored.shape):
            box.insert(0, slice(0, min(size, room)))
            room = max(1, room // max(size, 1))
        numbers = self._read(tuple(box))
        return numbers[~self._is_marked(numbers)]

    def _read(self, box: Box) -> Array:
        return self.stored[box].astype(self.file_dtype, copy=False).view(self.dtype)

    def _is_marked(self, numbers: Array) -> Array:
        is_marked = np.zeros(numbers.shape, bool)
        for mark in self.marks:
            is_marked |= numbers == mark
        return is_marked

    def _decoded(self, box: Box) -> Array:
        numbers = self._read(box)
        if not (self.is_declared or self.marks):
            return numbers
        is_missing = self._is_marked(numbers)
        if self.limits != [-math.inf, math.inf]:
            is_invalid = _outside(numbers, self.limits) & ~is_missing
            self._warn(int(is_invalid.sum()), is_whole=numbers.shape == self.stored.shape)
            is_missing |= is_invalid
        values = numbers.astype(self.float_dtype)
        values[is_missing] = np.nan
        if self.is_packed:
            values *= self.scale
            values += self.offset
        return values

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


def with_sound_references(dataset: Any) -> Any:
    """A copy without the attributes that name variables which it lacks."""
    dataset, held = dataset.copy(), set(dataset.variables)
    for own in dataset.variables.values():
        own.attrs = {key: text for key, text in own.attrs.items() if _named(key, text) <= held}
    return dataset


def _named(key: str, text: Any) -> set[str]:
    """The variables that an attribute names. In ``area: cell_area``, the first word is a role."""
    words = str(text).split() if key in _REFERENCES else []
    return {own.rstrip(":") for own in words if key == "grid_mapping" or not own.endswith(":")}


def has_default_fill(numbers: Array) -> bool:
    default = _DEFAULT_FILLS.get(numbers.dtype.str[1:])
    return default is not None and bool((numbers == default).any())


def _outside(numbers: Array, limits: list[Any]) -> Array:
    return (numbers < limits[0]) | (numbers > limits[1])


def _numbers(attribute: Any) -> list[Any]:
    """The numbers in an attribute, which some write as text. Other text holds none."""
    values = np.ravel([] if attribute is None else attribute)
    try:
        return list(values if values.dtype.kind in "iuf" else values.astype(float))
    except (TypeError, ValueError):
        return []
