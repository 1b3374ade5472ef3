"""The modes on one side of an operator: their sizes, names and coordinates."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from einop._labels.differences import listed
from einop._labels.matching import entry_order
from einop._labels.matching import label_positions as label_positions
from einop._support.arrays import Array, Tensor, is_dataarray, is_instance, is_integer

Names = tuple[Hashable, ...]
Axes = tuple[int, ...]

_MOST_FIELDS_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Modes:
    """Modes that flatten, in C order, to one axis of a matrix."""

    shape: tuple[int, ...]
    dims: Names | None = None
    coords: Any = field(default_factory=dict)  # xarray Coordinates, if there are any
    labels: tuple[Any, ...] = ()  # for a table's unnamed modes: a pandas Index, or None, for each
    fields: "Mapping[Hashable, Modes] | None" = None  # several tensors, end to end on one mode
    is_dataset: bool = False  # whether the fields are a Dataset's variables

    def __post_init__(self) -> None:
        if self.dims is not None:
            refuse_repeats(self.dims)
        for name, size in zip(self.dims or range(len(self.shape)), self.shape, strict=True):
            if size < 1:
                raise ValueError(f"mode {name!r} is empty (size {size}); every mode needs entries")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def stretches(self) -> Iterator[tuple[Hashable, "Modes", slice]]:
        """The key of each field, its modes, and its stretch of a flat vector."""
        fields = self.fields or {}
        ends = itertools.accumulate(modes.size for modes in fields.values())
        for (key, modes), end in zip(fields.items(), ends, strict=True):
            yield key, modes, slice(end - modes.size, end)

    def __str__(self) -> str:
        if self.fields:
            shown = [f"{key!r}: {modes}" for key, modes in self.fields.items()]
            if (more := len(shown) - _MOST_FIELDS_SHOWN) > 0:
                shown[-more:] = [f"and {more:,} more"]
            return "{" + ", ".join(shown) + "}"
        if self.dims is None:
            return str(self.shape)
        pairs = zip(self.dims, self.shape, strict=True)
        return "(" + ", ".join(f"{name}: {size}" for name, size in pairs) + ")"

    @classmethod
    def parse(cls, spec: Any, argument: str) -> "Modes":
        """Modes from sizes, or from a mapping of names to sizes or to coordinate values."""
        if not isinstance(spec, Mapping):
            sizes = tuple(spec) if isinstance(spec, Iterable) else (spec,)
            if not all(map(is_integer, sizes)):
                raise TypeError(
                    f"{argument} must be sizes, or a mapping from name to size or to "
                    f"coordinate values, not {spec!r}"
                )
            return cls(tuple(map(int, sizes)))
        if is_instance(spec, "xarray", "Coordinates"):
            spec = _by_dim(spec)
        beside = {name: own for name, own in spec.items() if _is_auxiliary(name, own, spec)}
        modes = {name: own for name, own in spec.items() if name not in beside}
        labelled = {name: labels for name, labels in modes.items() if not is_integer(labels)}
        parts = [_coordinate(name, labels, argument) for name, labels in labelled.items()]
        coords = _merge([*parts, *(own.coords for own in beside.values())])
        shape = tuple(len(own) if name in labelled else int(own) for name, own in modes.items())
        return cls(shape, tuple(modes), coords)

    @classmethod
    def of(cls, tensor: Tensor, axes: Sequence[int], dims: Names | None = None) -> "Modes":
        """The modes of `tensor` at `axes`, with the coordinates that lie on them alone."""
        shape = tuple(int(tensor.shape[axis]) for axis in axes)
        if not is_dataarray(tensor):
            return cls(shape, None if dims is None else tuple(dims[axis] for axis in axes))
        names = tuple(tensor.dims[axis] for axis in axes)
        return cls(shape, names, coords_on(tensor.coords, names))

    def select(self, axes: Sequence[int]) -> "Modes":
        """The modes at `axes`, with the coordinates that lie on them alone."""
        shape = tuple(self.shape[axis] for axis in axes)
        if self.dims is None:
            return Modes(shape, labels=self.labels and tuple(self.labels[axis] for axis in axes))
        names = tuple(self.dims[axis] for axis in axes)
        return Modes(shape, names, coords_on(self.coords, names))

    @classmethod
    def joined(cls, parts: Sequence["Modes"]) -> "Modes":
        """The modes of each part in turn; named only if every part is."""
        shape = tuple(size for part in parts for size in part.shape)
        if any(part.dims is None for part in parts):
            return cls(shape)
        dims = tuple(name for part in parts for name in part.dims or ())
        refuse_repeats(dims)
        coords = [part.without_scalars_of(*parts).coords for part in parts]
        return cls(shape, dims, _merge(coords))

    @classmethod
    def of_both_sides(cls, rows: "Modes", cols: "Modes") -> "Modes":
        """The modes of a whole tensor. A name that both sides have gets `_col` on the second."""
        return cls.joined([rows, cols.apart_from(rows)])

    @property
    def is_named(self) -> bool:
        """Whether any tensor on these modes is a DataArray."""
        return self.dims is not None or any(own.is_named for own in (self.fields or {}).values())

    @property
    def taken_names(self) -> set[Hashable]:
        if self.fields:
            keys = set(self.fields) if self.is_dataset else set()
            return keys.union(*(modes.taken_names for modes in self.fields.values()))
        return {*(self.dims or ()), *self.coords}

    @property
    def scalar_names(self) -> set[Hashable]:
        """Those of the coordinates that lie on no mode, as selecting one label leaves them."""
        if self.fields:
            return set().union(*(modes.scalar_names for modes in self.fields.values()))
        variables = self.coords.variables if self.coords else {}
        return {name for name, variable in variables.items() if not variable.ndim}

    def without_scalars_of(self, *others: "Modes") -> "Modes":
        """Less each scalar coordinate that is a whole mode, or labels one, among the `others`."""
        if not (scalars := self.scalar_names):
            return self
        varying = set().union(*(other.taken_names - other.scalar_names for other in others))
        return self.without(scalars & varying)

    def without(self, names: Iterable[Hashable]) -> "Modes":
        """Less those of these coordinates that it has."""
        if not (present := self.taken_names.intersection(names)):
            return self
        if self.fields:
            return replace(self, fields={k: own.without(present) for k, own in self.fields.items()})
        if not self.coords:
            return self
        return replace(
            self, coords=self.coords.to_dataset().drop_vars(present, errors="ignore").coords
        )

    def apart_from(
        self, other: "Modes", suffix: str = "_col", reserved: Iterable[Hashable] = ()
    ) -> "Modes":
        """These modes, with a suffix added to each name that `other` has too, bar equal scalars."""
        if self.dims is None:
            return self
        own, other = self.without_scalars_of(other), other.without_scalars_of(self)
        taken = own.taken_names.union(other.taken_names, reserved)
        agreed = {name for name, is_equal in own._scalars_beside(other).items() if is_equal}
        clashes = (own.taken_names & other.taken_names) - agreed
        renamed = {name: unused_name(f"{name}{suffix}", taken) for name in clashes}
        coords = own.coords
        if coords:
            dataset = coords.to_dataset()
            present = {*dataset.dims, *dataset.coords}
            coords = dataset.rename({old: renamed[old] for old in clashes & present}).coords
        return Modes(self.shape, tuple(renamed.get(name, name) for name in self.dims), coords)

    def _scalars_beside(self, other: "Modes") -> dict[Hashable, bool]:
        """For each scalar coordinate whose name `other` has too, whether the two are equal."""
        return {
            name: coord.variable.equals(other.coords[name].variable)
            for name, coord in self.coords.items()
            if not coord.ndim and name in other.coords
        }

    def label(self, data: Any) -> Tensor:
        """`data`, of this shape, as a DataArray if the modes have names."""
        if self.dims is None:
            return data
        import xarray as xr

        labelled = xr.DataArray(data, dims=self.dims, coords=self.coords or None)
        labelled.name = None  # a Dask array would lend its key
        return labelled

    def has_names_of(self, other: "Modes") -> bool:
        """Whether both have the same named modes, or the same fields, in any order."""
        own, theirs = (set(side.fields or side.dims or ()) for side in (self, other))
        return bool(own) and own == theirs

    def order_in(self, source: "Modes") -> Array | None:
        """Where each of these entries lies in a flat vector over `source`; None if in place."""
        return entry_order(self, source)

    def completed_by(self, other: "Modes") -> "Modes":
        """These modes, with the names and labels that only the matching `other` has."""
        if self.fields:
            theirs = other.fields or self.fields
            fields = {key: own.completed_by(theirs[key]) for key, own in self.fields.items()}
            return replace(self, fields=fields)
        if self.dims is None:
            return other if other.dims is not None or len(self.shape) == 1 else self
        if other.dims is None or not other.coords:
            return self
        # Along these the other's entries may lie in another order.
        own = {name for name in self.dims if self.index(name) is not None}.union(
            *(coord.dims for name, coord in self.coords.items() if name in other.coords)
        )
        lent = other.coords.to_dataset().drop_dims(own, errors="ignore").coords
        coords = _merge([self.coords, lent])
        # As in xarray's arithmetic: a sum of two levels is at neither.
        if disputed := [name for name, equal in self._scalars_beside(other).items() if not equal]:
            coords = coords.to_dataset().drop_vars(disputed).coords
        return Modes(self.shape, self.dims, coords)

    def index(self, name: Hashable) -> Any:
        """The labels along one mode as a pandas Index, whatever indexes them; or None."""
        variable = self.coords.variables.get(name) if self.coords else None
        return variable.to_index() if variable is not None and variable.dims == (name,) else None

    def flat_index(self) -> Any:
        """A pandas Index with a label for each entry, in C order; None for one unlabelled mode."""
        names = self.dims or (None,) * len(self.shape)
        indexes = self.labels or [self.index(name) for name in names]
        if len(indexes) < 2:
            return indexes[0] if indexes else None
        import pandas as pd

        levels = [
            pd.RangeIndex(size, name=name) if index is None else index.to_flat_index()
            for index, size, name in zip(indexes, self.shape, names, strict=True)
        ]
        return pd.MultiIndex.from_product(levels)

    def position(self, index: int, noun: str = "row") -> str:
        """A flat index in the user's terms. `noun` is what a table's mode is called."""
        for key, modes, stretch in self.stretches():
            if index < stretch.stop:
                return f"field {key!r}, {modes.position(index - stretch.start, noun)}"
        where = tuple(map(int, np.unravel_index(index, self.shape)))
        if self.dims is not None:
            return ", ".join(map(self._labelled_position, self.dims, where))
        if self.labels and all(labels is not None for labels in self.labels):
            labels = (listed(own[[at]]) for own, at in zip(self.labels, where, strict=True))
            return f"{noun} {', '.join(labels)}"
        return f"index {where}"

    def _labelled_position(self, dim: Hashable, at: int) -> str:
        if (index := self.index(dim)) is not None:
            return f"{dim}={index[at]}"
        others = [
            f"{name}={coord.variable.to_index()[at]}"
            for name, coord in self.coords.items()
            if coord.dims == (dim,)
        ]
        return f"{dim}={at}" + (f" ({', '.join(others)})" if others else "")


def coords_on(coords: Any, names: Names) -> Any:
    """Those of xarray's `coords` that lie on these dims alone."""
    if not coords:
        return {}
    dataset = coords.to_dataset()
    others = [name for name in dataset.dims if name not in names]
    return (dataset.drop_dims(others) if others else dataset).coords


def transposed(tensor: Tensor, axes: Iterable[Any]) -> Tensor:
    """An ndarray or a DataArray with its modes in the order of these axis numbers."""
    return tensor.transpose(*(tensor.dims[axis] if is_dataarray(tensor) else axis for axis in axes))


def refuse_repeats(names: Sequence[Hashable]) -> None:
    for position, name in enumerate(names):
        if name in names[:position]:
            raise ValueError(f"mode {name!r} is repeated in {tuple(names)}; give each mode once")


def unused_name(name: str, taken: set[Hashable]) -> str:
    """`name`, with underscores added until it is free."""
    while name in taken:
        name += "_"
    return name


def _by_dim(coords: Any) -> dict[Hashable, Any]:
    """An array's `coords` in the order of its dims, with the size of any that has no labels."""
    return {dim: coords.sizes[dim] for dim in coords.dims} | dict(coords)


def _is_auxiliary(name: Hashable, labels: Any, modes: Mapping[Hashable, Any]) -> bool:
    """Whether `labels` is a coordinate of this name that lies on other modes, or on none."""
    is_coordinate = is_dataarray(labels) and labels.name == name and name in labels.coords
    return is_coordinate and all(dim != name and dim in modes for dim in labels.dims)


def _coordinate(name: Hashable, labels: Any, argument: str) -> Any:
    import pandas as pd
    import xarray as xr

    if is_dataarray(labels) and name in labels.xindexes and labels.equals(labels[name]):
        return labels[name].coords
    if isinstance(labels, pd.MultiIndex):
        return xr.Coordinates.from_pandas_multiindex(labels, name)
    if np.ndim(labels) != 1:
        raise TypeError(f"{argument}[{name!r}] must be a size or 1-D coordinates, not {labels!r}")
    if is_dataarray(labels):
        return xr.Coordinates({name: (name, labels.data, labels.attrs)})
    return xr.Coordinates({name: (name, labels)})


def _merge(parts: Sequence[Any]) -> Any:
    """All the coordinates of `parts`; where two have the same name, the first stands."""
    present = [part for part in parts if part]
    if len(present) < 2:
        return present[0] if present else {}
    import xarray as xr

    # Put together directly, since `assign` spends a millisecond on aligning them.
    variables: dict[Hashable, Any] = {}
    indexes: dict[Hashable, Any] = {}
    for part in present:
        for index, members in part.xindexes.group_by_index():
            if variables.keys().isdisjoint(members):
                indexes |= dict.fromkeys(members, index)
        variables |= {name: own for name, own in part.variables.items() if name not in variables}
    return xr.Coordinates(variables, indexes)
