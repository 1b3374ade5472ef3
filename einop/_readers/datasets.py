"""One variable of a NetCDF file or a Zarr store, decoded and labelled, and still on disk."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from einop._intake.marks import STORAGE_ATTRIBUTES, declared, has_default_fill
from einop._labels import roles, stamps
from einop._labels.modes import unused_name
from einop._readers.common import Unreadable, chosen, listed, reading
from einop._readers.lazy import LazyArray


@dataclass(frozen=True)
class Hierarchy:
    """A file of groups of arrays. Names are paths, such as ``ocean/sst``."""

    path: Path
    form: str
    open_group: Callable[[str], Any]
    """A group as an undecoded Dataset, or None if its arrays have no names for their dims."""
    arrays: Callable[[], dict[str, Any]]
    """Every array at any depth, with its `shape`, `dtype` and `attrs`."""
    is_netcdf: bool = False
    shortcut: Callable[[str, Any], Any] = lambda name, variable: variable
    """What reads the stored numbers of a variable fastest."""

    def read(self, variable: str | None, also: Sequence[str]) -> Any:
        """`variable`, or the only likely one. Those in `also` become coordinates, if they exist."""
        group, _, name = (variable or "").strip("/").rpartition("/")
        raw = self._opened(group)
        if raw is not None and variable is None and (likely := _likely(raw)):
            name = chosen(self.path, likely, None, likely)
        if raw is not None and name in raw.variables:
            with self._reading():
                return self._field(raw, group, name, also)

        with self._reading():
            arrays = self.arrays()
        likely = [name for name, own in arrays.items() if _is_tensor(own)]
        at_top = [name for name in likely if "/" not in name]
        if variable is None and likely and not at_top:
            raise Unreadable(
                f"{self.path} keeps its arrays in groups; "
                f"choose with --variable group/name from: {listed(likely)}"
            )
        name = chosen(self.path, list(arrays), variable, at_top if variable is None else likely)
        return bare(arrays[name], self.path, self.form, name)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with reading(self.path, self.form), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Duplicate dimension names")
            yield

    def _opened(self, group: str) -> Any:
        with self._reading():
            return self.open_group(group)

    def _field(self, raw: Any, group: str, name: str, also: Sequence[str]) -> Any:
        stored = raw.variables[name]
        if stored.dtype.kind not in "biufc":
            raise Unreadable(f"{name!r} in {self.path} is not numeric; choose another --variable")
        coords = self._coordinates(self._lineage(raw, group), name, also)

        dims: list[Any] = []
        for dim in stored.dims:  # a covariance matrix lies on one dim twice
            dims.append(unused_name(f"{dim}_col", {*raw.variables, *dims}) if dim in dims else dim)
            if dims[-1] != dim and dim in coords:
                coords[dims[-1]] = xr.Variable(dims[-1], coords[dim].values, coords[dim].attrs)
        stored = stored.to_base_variable().copy(deep=False)
        stored.dims = tuple(dims)
        numbers = self.shortcut(f"{group}/{name}", stored)
        field = self._decoded(name, stored, numbers, coords)
        field.set_close(raw.close)
        return field

    def _coordinates(self, lineage: list[Any], name: str, also: Sequence[str]) -> dict[Any, Any]:
        """Those that the file declares, and the dates and places that it keeps as variables."""
        stored = lineage[0].variables[name]
        coords: dict[Any, Any] = {}
        places: dict[Any, Any] = {}
        for dataset in lineage:
            wanted = {*_coordinate_names(dataset), *also, *_named(stored, "coordinates")}
            for key, own in dataset.variables.items():
                if key == name or key in coords or not _lies_on(own, stored):
                    continue
                if key in wanted:
                    coords[key] = self._coordinate(key, own)
                    if (bounds := dataset.variables.get(own.attrs.get("bounds"))) is not None:
                        coords[key] = self._inside(coords[key], own, bounds, stored.attrs)
                elif roles.is_position(key, own):
                    places.setdefault(key, self._coordinate(key, own))
                elif own.dtype.kind in "OSU" and roles.is_time_name(key):
                    text = self._coordinate(key, own)
                    coords |= {key: text} if roles.has_dates(text) else {}
        coords = {key: own for key, own in coords.items() if set(own.dims) <= set(stored.dims)}
        return coords | {
            key: own for key, own in _fixed(places, coords).items() if key not in coords
        }

    def _inside(self, times: Any, stored: Any, bounds: Any, attrs: Any) -> Any:
        """A mean that is stamped at the end of its period gets the middle, and so its own month."""
        if not roles.is_time(times) or bounds.shape != (*times.shape, 2):
            return times
        coding = {key: stored.attrs[key] for key in {"units", "calendar"} & {*stored.attrs}}
        ends = self._coordinate(
            "", xr.Variable("end", bounds.values.ravel(), coding | bounds.attrs)
        )
        inside = stamps.inside_bounds(
            times.values, ends.values.reshape(bounds.shape), attrs.get("cell_methods")
        )
        return xr.Variable(times.dims, inside, times.attrs)

    def _lineage(self, raw: Any, group: str) -> list[Any]:
        """A group and those above it, whose coordinates it inherits."""
        parts = group.split("/") if group else []
        above = [self._opened("/".join(parts[:depth])) for depth in reversed(range(len(parts)))]
        return [raw, *(dataset for dataset in above if dataset is not None)]

    def _decoded(self, name: str, stored: Any, numbers: Any, coords: Any = None) -> Any:
        hidden = STORAGE_ATTRIBUTES | {"coordinates", "dtype"}
        attrs = {
            key: value
            for key, value in stored.attrs.items()
            if key not in hidden and _is_plain(value)
        }
        array = LazyArray.of(numbers, self.path, self.form)
        if stored.dtype.kind in "iuf":
            array = array.decoded(stored.attrs, name, self.is_netcdf)
        return array.labelled(stored.dims, coords, name, attrs)

    def _coordinate(self, name: str, stored: Any) -> Any:
        """Each is decoded alone, so that one with odd attributes spoils no other."""
        if stored.ndim > 1 and stored.dtype.kind in "iuf":
            return self._decoded(name, stored, stored).variable
        attrs = {
            key: value
            for key, value in stored.attrs.items()
            if key not in ("coordinates", "bounds", "climatology")  # those variables stay behind
            and not (key in STORAGE_ATTRIBUTES and isinstance(value, str))
        }
        if stored.dtype.kind == "f" and has_default_fill(stored.values):  # steps never written
            attrs.setdefault("_FillValue", stored.values.max())
        alone = xr.Dataset({"": (stored.dims, stored.values, attrs)})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            try:
                decoded = xr.decode_cf(alone, decode_timedelta=False).load()
            except (ValueError, OverflowError, ImportError):  # as in "months since": keep numbers
                decoded = xr.decode_cf(alone, decode_times=False, decode_timedelta=False)
            variable = decoded.variables[""]
            if variable.dtype.kind == "S":
                text = np.char.strip(np.char.decode(variable.values, errors="replace"))
                variable = xr.Variable(variable.dims, text, variable.attrs)
        is_text = variable.dtype.kind in "OU" and variable.size and not roles.has_dates(variable)
        if is_text and roles.is_time_name(name):
            texts = pd.Series(variable.values.ravel()).astype(str).str.strip()
            # WRF and MPAS write 2000-01-31_18:00:00, or 2000-01-31_18_00_00.
            if found := stamps.from_iso(texts.str.replace("_", "T", n=1).str.replace("_", ":")):
                dates = stamps.in_utc(*found)[1].reshape(variable.shape)
                return xr.Variable(variable.dims, dates, variable.attrs)
        return variable


def _fixed(places: dict[Any, Any], coords: dict[Any, Any]) -> dict[Any, Any]:
    """The latitudes and longitudes that are a grid, without the time along which they repeat."""
    timed = {own.dims[0] for own in coords.values() if own.ndim == 1 and roles.is_time(own)}
    fixed = {}
    for key, own in places.items():
        times = [dim for dim in own.dims if dim in timed or roles.is_time_name(dim)]
        if own.size and own.ndim > len(times):
            fixed[key] = roles.steady(own, times) if times else own
    return {key: own for key, own in fixed.items() if own is not None}


def bare(store: Any, path: Path, form: str, name: str) -> LazyArray:
    """An array with no names for its dims, decoded if its attributes ask for that."""
    array = LazyArray.of(store, path, form)
    if array.dtype.kind not in "biufc":
        raise Unreadable(f"{name!r} in {path} is not numeric; choose another --variable")
    attrs = declared(store)
    return array.decoded(attrs, name) if attrs and array.dtype.kind in "iuf" else array


def _is_plain(attribute: Any) -> bool:
    """Not one of HDF5's references or records, which mean nothing outside their file."""
    if isinstance(attribute, np.ndarray | np.generic):
        return attribute.dtype.kind not in "OV"
    return not type(attribute).__module__.startswith("h5py")


def _is_tensor(array: Any) -> bool:
    return len(array.shape or ()) >= 2 and array.dtype.kind in "biufc"


def _named(holder: Any, attribute: str) -> list[str]:
    return str(holder.attrs.get(attribute, "")).split()


def _coordinate_names(raw: Any) -> set[Any]:
    holders = [raw, *raw.variables.values()]
    return {*raw.coords, *(name for own in holders for name in _named(own, "coordinates"))}


def _lies_on(coordinate: Any, variable: Any) -> bool:
    """Text may have one dim more, for its characters."""
    sizes = list(zip(coordinate.dims, coordinate.shape, strict=True))
    sizes = sizes[:-1] if coordinate.dtype == "S1" else sizes
    return len(set(sizes)) == len(sizes) and set(sizes) <= set(variable.sizes.items())


def _likely(raw: Any) -> list[str]:
    """The variables that could be the data: those that describe the grid only if no other is."""
    described = _coordinate_names(raw)
    for own in raw.variables.values():
        described.update(_named(own, "bounds"), _named(own, "climatology"))
    tensors = {
        name: own
        for name, own in raw.variables.items()
        if _is_tensor(own) and name not in described
    }
    fields = [
        name
        for name, own in tensors.items()
        if not (roles.is_latitude(name, own) or roles.is_longitude(name, own))
        and not re.search(r"_(bnds|bounds)$", name)
    ]
    return fields or list(tensors)
