"""The user's data, split into samples and features."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from einop._applications.variables import WHOLE, Variables
from einop._backends.base import Backend
from einop._intake.callables import is_linear_operator
from einop._intake.containers import labelled
from einop._intake.parts import Parts
from einop._intake.record import Record
from einop._intake.tensors import as_record, backend_of
from einop._labels.differences import listed
from einop._labels.matching import has_labels_of
from einop._labels.modes import Axes, Modes, Names, find_axes
from einop._operators.operator import as_operator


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


Fields = dict[Hashable, Field]


def for_fit(X: Any, sample_dims: Any) -> Fields:
    if not labelled.is_dataset(X):
        data = _entered(X)
        shape, names = _shape_and_names(data)
        axes = tuple(sorted(find_axes(sample_dims, len(shape), names, "sample_dims")))
        if not 0 < len(axes) < len(shape):
            raise ValueError(
                f"sample_dims={sample_dims!r} must leave both samples and features in data of "
                f"shape {shape}. Reshape your data, as with [:, None] for a single feature"
            )
        return {WHOLE: _split(data, axes)}
    records = _records(X)
    dims = _shared_sample_dims(records, sample_dims, tuple(X.dims))
    return {name: _split_by_name(name, record, dims) for name, record in records.items()}


def for_transform(X: Any, fitted: Variables, axes: Any) -> Fields:
    """`X` split as the fit's data was, whose samples lay along `axes`."""
    if not fitted.are_named:
        data = _entered(X)
        return {WHOLE: _split(data, _sample_axes(data, fitted.modes[WHOLE], axes))}
    if not labelled.is_dataset(X):
        raise TypeError(
            f"the fit had a Dataset of {listed(list(fitted.modes))}, so give a Dataset and not a "
            f"{type(X).__name__}"
        )
    records = _records(X)
    require_variables(list(records), fitted, "the Dataset")
    widest = _widest(records)
    features = fitted.modes[widest].dims or ()
    dims = tuple(name for name in records[widest].dims or () if name not in features)
    return {name: _split_by_name(name, records[name], dims) for name in fitted.modes}


def require_variables(names: Sequence[Hashable], fitted: Variables, what: str) -> None:
    if absent := [name for name in fitted.modes if name not in names]:
        raise ValueError(f"{what} lacks the variables {listed(absent)}; add them")
    if extra := [name for name in names if name not in fitted.modes]:
        raise ValueError(f"{what} has the extra variables {listed(extra)}; drop them")


def _entered(X: Any) -> Record | Parts:
    return as_operator(X)._parts if is_linear_operator(X) else as_record(X).with_nan()


def _shape_and_names(data: Record | Parts) -> tuple[tuple[int, ...], Names | None]:
    if isinstance(data, Record):
        return data.shape, data.dims
    _, rows, cols = data
    return rows.shape + cols.shape, rows.dims + cols.dims if rows.dims and cols.dims else None


def _records(dataset: Any) -> dict[Hashable, Record]:
    records = {}
    for name, variable in labelled.variables(dataset).items():
        if variable.dtype.kind not in "biufc":
            raise TypeError(
                f"variable {name!r} is not numeric: it has dtype {variable.dtype}; "
                "leave it out with drop_vars, or make it a coordinate with set_coords"
            )
        records[name] = as_record(variable).with_nan()
    return records


def _widest(records: dict[Hashable, Record]) -> Hashable:
    """The variable with the most dims, whose order of the sample dims is that of the scores."""
    return max(records, key=lambda name: len(records[name].shape))


def _shared_sample_dims(records: dict[Hashable, Record], sample_dims: Any, dims: Names) -> Names:
    """Axis numbers serve only where they mean the same dims in every variable that has enough."""
    widest = records[_widest(records)].dims or ()
    known = widest + tuple(name for name in dims if name not in widest)
    is_single = isinstance(sample_dims, str) or not hasattr(sample_dims, "__iter__")
    items = [sample_dims] if is_single else list(sample_dims)
    named: list[Hashable] = []
    for item in items:
        (axis,) = find_axes([item], len(known), known, "sample_dims")
        meant = {item}
        if item not in known:
            own = (record.dims or () for record in records.values())
            meant = {names[item] for names in own if -len(names) <= item < len(names)}
        if len(meant) != 1:
            shared = [dim for dim in known if all(dim in (r.dims or ()) for r in records.values())]
            raise ValueError(
                f"axis {item} is not one dim in all of the Dataset's variables; name the samples' "
                f"dim, as in sample_dims={(shared or [known[axis]])[0]!r}"
            )
        named += meant
    if not named:
        raise ValueError("sample_dims is empty; name the dims that index the samples")
    return tuple(known[axis] for axis in sorted(find_axes(named, len(known), known, "sample_dims")))


def _split_by_name(name: Hashable, record: Record, sample_dims: Names) -> Field:
    dims = record.dims or ()
    if lacking := [dim for dim in sample_dims if dim not in dims]:
        raise ValueError(
            f"variable {name!r} lacks the sample dims {lacking}, having {dims}; leave it out with "
            "drop_vars, or make it a coordinate with set_coords"
        )
    return _split(record, tuple(map(dims.index, sample_dims)))


def _sample_axes(data: Record | Parts, features: Modes, fitted_axes: Axes) -> Axes:
    """Where the samples of new data lie. A single sample has no such axis."""
    shape, names = _shape_and_names(data)
    if names and features.dims:
        if lacking := [name for name in features.dims if name not in names]:
            raise ValueError(f"the data lacks the feature dims {lacking}; it has {names}")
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
            + ". Reshape your data, or select the features of the fit"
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
    if axes and others:
        return Field(backend_of(data, axes, others), samples, features, axes, data)
    matrix = data.filled().transpose(axes + others).reshape(samples.size, features.size)
    return Field(backend_of(as_record(matrix), (0,), (1,)), samples, features, axes, data)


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
