"""The user's data, split into samples and features."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._applications.pca.variables import WHOLE, Variables
from einop._backends.base import Backend
from einop._backends.composites.nesting import footprint
from einop._backends.slabs import in_slabs
from einop._backends.streams.tiles import outside_memory
from einop._backends.submatrix import submatrix
from einop._direct.assembly import formed_if_small
from einop._intake import datasets
from einop._intake.callables import is_linear_operator
from einop._intake.parts import Parts
from einop._intake.record import Record
from einop._intake.tensors import as_record, backend_of, shape_and_names
from einop._labels import roles, stamps
from einop._labels.axes import find_axes
from einop._labels.differences import listed
from einop._labels.matching import has_labels_of
from einop._labels.modes import Axes, Modes, Names
from einop._operators.operator import as_operator
from einop._support.arrays import Array, is_dataset
from einop._support.wording import advice, setting


@dataclass(frozen=True)
class Field:
    """One variable, as a matrix with a sample in each row."""

    backend: Backend
    samples: Modes
    features: Modes
    axes: Axes
    """Where the sample modes lay in the data."""
    record: Record | None
    """None for an operator."""

    def of_samples(self, wanted: Array) -> "Field":
        backend = submatrix(self.backend, wanted, np.ones(self.features.size, bool))
        return replace(self, backend=backend, samples=Modes(backend.shape[:1]))


Fields = dict[Hashable, Field]


def for_fit(X: Any, sample_dims: Any) -> Fields:
    if not is_dataset(X):
        data = _entered(X)
        if sample_dims is None:
            sample_dims = 0 if isinstance(X, list | tuple) else default_dim(data)
        shape, names = shape_and_names(data)
        axes = tuple(sorted(find_axes(sample_dims, len(shape), names, "sample_dims")))
        if not 0 < len(axes) < len(shape):
            raise ValueError(
                f"{setting('sample_dims', sample_dims)} must leave both samples and features in "
                f"data of shape {shape}"
                + advice(". Reshape your data, as with [:, None] for a single feature")
            )
        return {WHOLE: _split(data, axes)}
    records = datasets.records(X)
    if sample_dims is None:
        sample_dims = default_dim(records[datasets.widest(records)])
    shared = datasets.shared_dims(records, sample_dims, "sample_dims")
    dims = tuple(dim for dim in datasets.all_dims(records) if dim in shared)
    return {name: _split_by_name(name, record, dims) for name, record in records.items()}


def default_dim(data: Any) -> Hashable:
    """Where the samples of a record, a DataArray or an operator lie: along time, or else axis 0."""
    shape, names = shape_and_names(data)
    if not (names and all(shape)) or len(set(names)) < len(names):
        return 0
    coords = Modes.of_both_sides(*data[1:]).coords if isinstance(data, Parts) else data.coords
    field = Modes(shape, names, coords).label(np.broadcast_to(False, shape))
    times, first = roles.time_dims(field), names[0]
    if len(times) == 1 and (first != "sample" or field.sizes[times[0]] == 1):
        return 0 if first == "sample" else times[0]
    places = [name for name in {*names, *coords} if roles.is_position(name, field[name])]
    grid = {dim for name in places for dim in field[name].dims}
    grid |= roles.map_dims(field) if len(names) > 2 else set()
    if times or (first in grid and len(grid) > 1):
        cause = f"{listed(times)} may be" if times else "no dim is"
        raise ValueError(
            f"the data does not say which of its dims {names} holds the samples, since {cause} "
            f"their time; choose with {setting('sample_dims')}"
        )
    return 0


def with_periods(X: Any) -> Any:
    """A Dataset whose dates lie in their bounds, and no longer name them."""
    for name, own in X.coords.items() if is_dataset(X) else ():
        bounds = {**own.encoding, **own.attrs}.get("bounds")
        if bounds in X.variables and roles.has_dates(own):
            methods = [variable.attrs.get("cell_methods") for variable in X.data_vars.values()]
            inside = stamps.inside_bounds(own.values, X[bounds].values, methods)
            attrs = {key: value for key, value in own.attrs.items() if key != "bounds"}
            X = X.drop_vars(bounds).assign_coords({name: (own.dims, inside, attrs)})
    return X


def for_transform(X: Any, fitted: Variables, axes: Any) -> Fields:
    """`X` split as the fit's data was, whose samples lay along `axes`."""
    if not fitted.are_named:
        data = _entered(X)
        return {WHOLE: _split(data, _sample_axes(data, fitted.modes[WHOLE], axes))}
    if not is_dataset(X):
        raise TypeError(
            f"the fit had a Dataset of {listed(list(fitted.modes))}, so give a Dataset and not a "
            f"{type(X).__name__}"
        )
    records = datasets.records(X)
    require_variables(list(records), fitted, "the Dataset")
    widest = datasets.widest(records)
    features = fitted.modes[widest].dims or ()
    dims = tuple(name for name in records[widest].dims or () if name not in features)
    return {name: _split_by_name(name, records[name], dims) for name in fitted.modes}


def require_variables(names: Sequence[Hashable], fitted: Variables, what: str) -> None:
    if absent := [name for name in fitted.modes if name not in names]:
        raise ValueError(f"{what} lacks the variables {listed(absent)}; add them")
    if extra := [name for name in names if name not in fitted.modes]:
        raise ValueError(f"{what} has the extra variables {listed(extra)}; drop them")


def _entered(X: Any) -> Record | Parts:
    if not is_linear_operator(X):
        return as_record(X).with_nan()
    parts = as_operator(X)._parts.without_fields()
    return parts._replace(backend=_with_entries(parts.backend))


def _with_entries(backend: Backend) -> Backend:
    """In a form whose slabs or sparse entries can be read, if it has one."""
    if outside_memory(backend) or in_slabs(backend):
        return backend
    if backend.traits.without_empty_lines or not footprint(backend):
        return formed_if_small(backend)
    return backend_of(as_record(backend.entries()), (0,), (1,))


def _split_by_name(name: Hashable, record: Record, sample_dims: Names) -> Field:
    return _split(record.with_nan(), datasets.axes_of(name, record, sample_dims, "sample dims"))


def _sample_axes(data: Record | Parts, features: Modes, fitted_axes: Axes) -> Axes:
    """Where the samples of new data lie. A single sample has no such axis."""
    shape, names = shape_and_names(data)
    if names and features.dims:
        if lacking := [name for name in features.dims if name not in names]:
            raise ValueError(f"the data lacks the feature dims {lacking}; it has {names}")
        if isinstance(data, Parts) and len(set(names)) < len(names):  # a name on both sides
            sides = (data.rows.dims, data.cols.dims)
            are_features = [set(side or ()) == set(features.dims) for side in sides]
            on_cols = are_features[1] and (not are_features[0] or 0 in fitted_axes)
            count = len(data.rows.shape)
            return tuple(range(count) if on_cols else range(count, len(names)))
        return tuple(axis for axis, name in enumerate(names) if name not in features.dims)
    labels = data.labels if isinstance(data, Record) else ()
    titles = [getattr(own, "name", None) for own in labels]
    if features.dims and set(features.dims) <= set(titles):
        return tuple(axis for axis, title in enumerate(titles) if title not in features.dims)
    if isinstance(data, Record) and names and len(shape) == 2 and len(features.labels) == 1:
        # A table's columns may lie along either dim of a DataArray.
        fitting = [axis for axis in (0, 1) if has_labels_of(data.modes([axis]), features.labels[0])]
        if len(fitting) == 1:
            return (1 - fitting[0],)

    axes = () if len(shape) == len(features.shape) else fitted_axes
    found = tuple(size for axis, size in enumerate(shape) if axis not in axes)
    fits = len(shape) == len(axes) + len(features.shape)
    # Where both sides have labels, matching them will say which are at fault.
    by_label = (labels or names) and (features.labels or features.coords)
    if not fits or (found != features.shape and not by_label):
        counts = f"X has {math.prod(found)} features, but PCA is expecting {features.size} features"
        raise ValueError(
            f"the data has shape {shape}, but the fit had the features {features} and samples "
            f"along the axes {fitted_axes}"
            + (f": {counts} as input" if fits and math.prod(found) != features.size else "")
            + advice(". Reshape your data, or select the features of the fit")
        )
    return axes


def _split(data: Record | Parts, axes: Axes) -> Field:
    if isinstance(data, Parts):
        return _split_operator(data, axes)
    shape = data.shape
    others = tuple(axis for axis in range(len(shape)) if axis not in axes)
    for side, kind in (axes, "sample"), (others, "feature"):
        if not all(shape[axis] for axis in side):
            raise ValueError(
                f"the data is empty: it has 0 {kind}(s) (shape={shape}) while a minimum of 1 is "
                "required."
            )
    samples, features = data.modes(axes), data.modes(others)
    return Field(backend_of(data, axes, others), samples, features, axes, data)


def _split_operator(parts: Parts, axes: Axes) -> Field:
    backend, rows, cols = parts
    every = tuple(range(len(rows.shape + cols.shape)))
    if axes == every[: len(rows.shape)]:
        return Field(backend, rows, cols, axes, None)
    if axes == every[len(rows.shape) :]:
        return Field(backend.T, cols, rows, axes, None)
    raise ValueError(
        f"sample_dims must be all the row modes of the operator, {rows}, or all its column "
        f"modes, {cols}"
    )
