"""Labelled arrays as NetCDF variables with entries in a manifest, and back."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from einop._labels.modes import unused_name
from einop._storage import codecs, legends, names
from einop._storage.tagged import from_json, to_json
from einop._storage.writer import Variable
from einop._support.arrays import is_dataarray


class Layout:
    """Gives each dim and coordinate a name in the file, shared where arrays agree on it."""

    def __init__(self, arrays: Iterable[str]) -> None:
        self.variables: dict[str, Variable] = {}
        self._taken: set[Hashable] = {"real_imag"}
        self._arrays = {name: self._free(name) for name in arrays}
        self._dims: list[tuple[Hashable, int, Any, str]] = []
        self._coords: list[tuple[Hashable, tuple[str, ...], Any, dict[str, Any]]] = []

    def add(self, key: str, array: Any, legend: dict[str, Any]) -> dict[str, Any]:
        """Lay out one array, with `legend` for its attributes, and return its entry."""
        name = self._arrays[key]
        if not is_dataarray(array):
            dims = tuple(self._free(f"{name}_{axis}") for axis in range(array.ndim))
            return {**self._variable(name, dims, array, legend), "attrs": to_json({})}
        stored = {dim: self._dim(array, dim) for dim in array.dims}
        stacked = _stacked(array)
        coords = [
            self._coord(own, coord.variable, stored)
            for own, coord in array.coords.items()
            if own not in stacked
        ]
        legend = {**legend, **self._references(coords, stored.values())}
        dims = tuple(stored[dim] for dim in array.dims)
        labels = {"name": array.name, "dims": array.dims, "stacked": stacked}
        return {
            **self._variable(name, dims, codecs.values_of(array.variable), legend),
            "attrs": to_json(dict(array.attrs)),
            "labels": to_json({**labels, **_unusual_indexes(array, stacked)}),
            "coords": coords,
        }

    def _free(self, wanted: Hashable) -> str:
        name = unused_name(names.plain(wanted), self._taken)
        self._taken.add(name)
        return name

    def _dim(self, array: Any, dim: Hashable) -> str:
        size, labels = array.sizes[dim], array.coords[dim].variable
        for known, known_size, known_labels, stored in self._dims:
            if (known, known_size) == (dim, size) and _same(known_labels, labels):
                return stored
        self._dims.append((dim, size, labels, self._free(dim)))
        return self._dims[-1][-1]

    def _coord(self, key: Hashable, variable: Any, stored: dict[Hashable, str]) -> dict[str, Any]:
        dims = tuple(stored[dim] for dim in variable.dims)
        for known, known_dims, known_variable, entry in self._coords:
            if (known, known_dims) == (key, dims) and _same(known_variable, variable):
                return entry
        is_index = variable.dims == (key,) and dims[0] not in self.variables
        name = dims[0] if is_index else self._free(key)
        legend = legends.of_coordinate(key, variable.attrs)
        entry = {
            **self._variable(name, dims, codecs.values_of(variable), legend),
            "attrs": to_json(dict(variable.attrs)),
            "labels": to_json({"name": key, "dims": variable.dims}),
        }
        self._coords.append((key, dims, variable, entry))
        return entry

    def _references(self, coords: list[dict[str, Any]], dims: Iterable[str]) -> dict[str, str]:
        """The attributes by which CF ties a variable to its coordinates and map projection."""
        shown = [entry.get("shown", entry["variable"]) for entry in coords]
        maps = [name for name in shown if "grid_mapping_name" in self.variables[name].attrs]
        others = " ".join(name for name in shown if name not in {*dims, *maps})
        references = {"coordinates": others, "grid_mapping": maps[0] if maps else ""}
        return {key: text for key, text in references.items() if text}

    def _variable(
        self, name: str, dims: tuple[str, ...], values: Any, legend: dict[str, Any]
    ) -> dict[str, Any]:
        encoded = codecs.encode(values)
        if encoded.values.dtype.kind == "O":  # a reader might take the text for dates
            legend = {key: text for key, text in legend.items() if key != "units"}
        parts = ("real_imag",) * (encoded.values.ndim - len(dims))
        self.variables[name] = Variable(dims + parts, encoded.values, {**legend, **encoded.attrs})
        if encoded.recipe:
            return {"variable": name, "recipe": encoded.recipe}
        exact, companion = codecs.encode_exactly(values), self._free(f"{name}_exact")
        attrs = {"long_name": f"{name} in the exact form that einop.load reads"}
        self.variables[companion] = Variable(dims, exact.values, attrs)
        return {"variable": companion, "recipe": exact.recipe, "shown": name}


def _same(first: Any, second: Any) -> bool:
    return bool(first.dtype == second.dtype and first.identical(second))


def _stacked(array: Any) -> dict[Hashable, Any]:
    """The levels and the attributes of each MultiIndex."""
    from xarray.indexes import PandasMultiIndex

    return {
        dim: (list(index.index.names), array.coords[dim].attrs)
        for dim in array.dims
        if isinstance(index := array.xindexes.get(dim), PandasMultiIndex)
    }


def _unusual_indexes(array: Any, stacked: dict[Hashable, Any]) -> dict[str, Any]:
    """How the indexes differ from those that the coordinates would be given by default."""
    indexes = []
    for index, coords in array.xindexes.group_by_index():
        kind, keys = type(index).__name__, list(coords)
        is_default = kind == "PandasIndex" and keys[0] in array.dims
        if not is_default and stacked.keys().isdisjoint(keys):
            indexes.append([kind, keys, [index.start, index.stop] if kind == "RangeIndex" else []])
    bare = [dim for dim in array.dims if dim in array.coords and dim not in array.xindexes]
    return {key: own for key, own in {"indexes": indexes, "unindexed": bare}.items() if own}


def restore(entry: dict[str, Any], stored: Callable[[str], Any]) -> Any:
    """The array that `entry` describes. `stored` gives the values of a variable in the file."""
    import xarray as xr

    def decoded(own: dict[str, Any]) -> Any:
        return codecs.decode(stored(own["variable"]), own["recipe"])

    if "labels" not in entry:
        return decoded(entry)
    coords = {}
    for coord in entry["coords"]:
        own = from_json(coord["labels"])
        coords[own["name"]] = (own["dims"], decoded(coord), from_json(coord["attrs"]))
    labels = from_json(entry["labels"])
    array = xr.DataArray(decoded(entry), coords, labels["dims"], attrs=from_json(entry["attrs"]))
    for dim, (levels, dim_attrs) in labels["stacked"].items():
        array = array.set_xindex(levels, xr.indexes.PandasMultiIndex)
        array.coords[dim].attrs.update(dim_attrs)
    for index in labels.get("indexes", ()):
        array = _with_index(array, *index)
    array = array.drop_indexes(labels.get("unindexed", []), errors="ignore")
    array.name = labels["name"]
    return array


def _with_index(array: Any, kind: str, keys: list[Hashable], bounds: list[float]) -> Any:
    """Only xarray's own indexes are rebuilt, since a file must not choose what code to run."""
    import xarray as xr

    if kind not in ("PandasIndex", "NDPointIndex", "RangeIndex") or not hasattr(xr.indexes, kind):
        return array
    bare, index_class = array.drop_indexes(keys, errors="ignore"), getattr(xr.indexes, kind)
    if kind != "RangeIndex":
        return bare.set_xindex(keys, index_class)
    labels = array.coords[keys[0]]
    index = index_class.linspace(
        *bounds, labels.size, endpoint=False, coord_name=labels.name, dim=labels.dims[0]
    )
    ranged = bare.assign_coords(xr.Coordinates.from_xindex(index))
    ranged.coords[labels.name].attrs.update(labels.attrs)
    return ranged if (ranged.coords[labels.name].values == labels.values).all() else array
