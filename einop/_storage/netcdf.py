"""Named arrays and plain facts in one NetCDF-4 file.

The variables are laid out for any NetCDF reader. A JSON manifest in one attribute holds what
NetCDF cannot: the exact dtypes, names, attributes and indexes.
"""

import json
import os
import re
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from einop._labels.modes import unused_name
from einop._storage import codecs
from einop._storage.atomic import replacing
from einop._storage.tagged import from_json, to_json
from einop._support import memory
from einop._support.arrays import is_dataarray
from einop._support.extras import need

FORMAT_VERSION = 1
_VERSION, _KIND, _MANIFEST = "einop_format_version", "einop_kind", "einop_manifest"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DESCRIPTIONS = "units", "long_name", "standard_name"


@dataclass(frozen=True)
class Contents:
    kind: str
    arrays: dict[str, Any]
    facts: dict[str, Any]
    source: str | None = None
    """What it was made from, in words: a variable's name, a file's."""


def need_backend() -> None:
    need("h5py")
    need("h5netcdf")


def descriptions(attrs: Any) -> dict[str, str]:
    """The CF attributes that say what a variable is."""
    return {key: attrs[key] for key in _DESCRIPTIONS if codecs.is_plain_text(attrs.get(key))}


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    import xarray as xr

    need_backend()
    layout = _Layout(set(contents.arrays))
    manifest = {
        "arrays": {name: layout.add(name, array) for name, array in contents.arrays.items()},
        "facts": to_json(contents.facts),
    }
    attrs = {_VERSION: FORMAT_VERSION, _KIND: contents.kind, _MANIFEST: json.dumps(manifest)}
    if contents.source is not None:
        attrs["source"] = ascii(contents.source)[1:-1]
    dataset = xr.Dataset(layout.variables, attrs=attrs)
    dataset = dataset.set_coords([name for name in layout.variables if name not in contents.arrays])
    encoding = {
        name: {"_FillValue": None, "fletcher32": bool(variable.ndim and variable.size)}
        for name, variable in layout.variables.items()
        if variable.dtype.kind in "iuf"
    }
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def write_dataset(path: str | os.PathLike[str], dataset: Any) -> None:
    """Write a plain xarray Dataset for any NetCDF reader, mending the names that NetCDF forbids."""
    need_backend()
    names = {
        name: re.sub(r"[^\w .+-]", "_", str(name)) for name in {*dataset.dims, *dataset.variables}
    }
    mended = dataset.rename({old: new for old, new in names.items() if old != new})
    with replacing(path) as temporary:
        mended.drop_encoding().to_netcdf(temporary, engine="h5netcdf")


class _Layout:
    """Gives each dim and coordinate a name in the file, shared where arrays agree on it."""

    def __init__(self, reserved: set[Hashable]) -> None:
        self.taken = reserved | {"real_imag"}
        self.variables: dict[str, Any] = {}
        self.dims: list[tuple[Hashable, int, Any, str]] = []
        self.coords: list[tuple[Hashable, tuple[str, ...], Any, dict[str, Any]]] = []

    def add(self, name: str, array: Any) -> dict[str, Any]:
        """Lay out one array, and return its entry in the manifest."""
        if not is_dataarray(array):
            dims = tuple(self._free(f"{name}_{axis}") for axis in range(array.ndim))
            return self._variable(name, dims, array, {})
        stored = {dim: self._dim(array, dim) for dim in array.dims}
        levels = {
            dim: list(array.indexes[dim].names)
            for dim in array.dims
            if dim in array.indexes and array.indexes[dim].nlevels > 1
        }
        coords = [
            self._coord(key, coord.variable, stored)
            for key, coord in array.coords.items()
            if key not in levels
        ]
        stacked = {dim: (names, array.coords[dim].attrs) for dim, names in levels.items()}
        labels = to_json({"name": array.name, "dims": array.dims, "stacked": stacked})
        entry = self._variable(name, tuple(stored.values()), array.data, array.attrs)
        return {**entry, "labels": labels, "coords": coords}

    def _free(self, wanted: Hashable) -> str:
        name = unused_name(re.sub(r"\W", "_", str(wanted))[:100].lstrip("_") or "dim", self.taken)
        self.taken.add(name)
        return name

    def _dim(self, array: Any, dim: Hashable) -> str:
        size, labels = array.sizes[dim], array.coords[dim].variable
        for known, known_size, known_labels, stored in self.dims:
            if (known, known_size) == (dim, size) and _same(known_labels, labels):
                return stored
        self.dims.append((dim, size, labels, self._free(dim)))
        return self.dims[-1][-1]

    def _coord(self, key: Hashable, variable: Any, stored: dict[Hashable, str]) -> dict[str, Any]:
        dims = tuple(stored[dim] for dim in variable.dims)
        for known, known_dims, known_variable, entry in self.coords:
            if (known, known_dims) == (key, dims) and _same(known_variable, variable):
                return entry
        is_index = variable.dims == (key,) and dims[0] not in self.variables
        name = dims[0] if is_index else self._free(key)
        entry = self._variable(name, dims, _values(variable), variable.attrs)
        entry["labels"] = to_json({"name": key, "dims": variable.dims})
        self.coords.append((key, dims, variable, entry))
        return entry

    def _variable(
        self, name: str, dims: tuple[str, ...], values: Any, attrs: Any
    ) -> dict[str, Any]:
        import xarray as xr

        stored, recipe, cf_attrs = codecs.encode(values)
        dims += ("real_imag",) * (stored.ndim - len(dims))
        self.variables[name] = xr.Variable(dims, stored, {**descriptions(attrs), **cf_attrs})
        return {"variable": name, "recipe": recipe, "attrs": to_json(dict(attrs))}


def _same(first: Any, second: Any) -> bool:
    return bool(first.dtype == second.dtype and first.identical(second))


def _values(variable: Any) -> Any:
    return variable.values if isinstance(variable.dtype, np.dtype) else variable.to_index().array


def read(path: str | os.PathLike[str]) -> Contents:
    import xarray as xr

    need_backend()
    with Path(path).open("rb") as file:
        signature = file.read(len(_HDF5_SIGNATURE))
    foreign = ValueError(f"{path} is not an einop file: it was not written by einop")
    if not _HDF5_SIGNATURE.startswith(signature):
        raise foreign
    try:
        with xr.open_dataset(path, engine="h5netcdf", decode_cf=False, phony_dims="sort") as stored:
            version = stored.attrs.get(_VERSION)
            contents = _contents(stored) if version is not None and version == 1 else None
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is truncated or damaged, and cannot be read; restore it or compute it again"
        ) from error
    if version is None:
        raise foreign
    if contents is None:
        raise ValueError(
            f"{path} has format version {version}, newer than this einop's {FORMAT_VERSION}; "
            "upgrade einop to open it"
        )
    return contents


def _contents(stored: Any) -> Contents:
    manifest = json.loads(stored.attrs[_MANIFEST])
    arrays = {name: _array(stored, entry) for name, entry in manifest["arrays"].items()}
    facts = from_json(manifest["facts"])
    return Contents(stored.attrs[_KIND], arrays, facts, stored.attrs.get("source"))


def _array(stored: Any, entry: dict[str, Any]) -> Any:
    import xarray as xr

    if "labels" not in entry:
        return _decoded(stored, entry)
    coords = {}
    for coord in entry["coords"]:
        own = from_json(coord["labels"])
        coords[own["name"]] = (own["dims"], _decoded(stored, coord), from_json(coord["attrs"]))
    labels = from_json(entry["labels"])
    values, attrs = _decoded(stored, entry), from_json(entry["attrs"])
    array = xr.DataArray(values, coords, labels["dims"], attrs=attrs)
    array.name = labels["name"]
    for dim, (levels, dim_attrs) in labels["stacked"].items():
        array = array.set_index({dim: levels})
        array.coords[dim].attrs.update(dim_attrs)
    return array


def _decoded(stored: Any, entry: dict[str, Any]) -> Any:
    variable = stored.variables[entry["variable"]]
    if variable.nbytes <= memory.limit():
        return codecs.decode(variable.values, entry["recipe"])
    need("dask")  # it was lazy when it was saved, and stays so
    return codecs.decode(variable.chunk("auto").data, entry["recipe"])
