"""The variables of a Dataset as matrices that share one side, for operators and for PCA."""

from collections.abc import Hashable
from typing import Any

from einop._intake.containers import labelled
from einop._intake.parts import Parts
from einop._intake.record import Record
from einop._intake.tensors import as_record, backend_of
from einop._labels.axes import find_axes
from einop._labels.modes import Axes, Names
from einop._support.arrays import is_integer

Records = dict[Hashable, Record]


def records(dataset: Any) -> Records:
    found = {}
    for name, variable in labelled.variables(dataset).items():
        if variable.dtype.kind not in "biufc":
            raise TypeError(
                f"variable {name!r} is not numeric: it has dtype {variable.dtype}; "
                "leave it out with drop_vars, or make it a coordinate with set_coords"
            )
        found[name] = as_record(variable)
    return found


def widest(records: Records) -> Hashable:
    """The variable with the most dims, whose order of the shared dims holds for all."""
    return max(records, key=lambda name: len(records[name].shape))


def all_dims(records: Records) -> Names:
    in_turn = [records[widest(records)], *records.values()]
    return tuple(dict.fromkeys(dim for record in in_turn for dim in record.dims or ()))


def _common_dims(records: Records) -> list[Hashable]:
    return [
        dim for dim in all_dims(records) if all(dim in (r.dims or ()) for r in records.values())
    ]


def shared_dims(records: Records, spec: Any, argument: str) -> Names:
    """Axis numbers serve only where they mean the same dims in every variable that has enough."""
    known = all_dims(records)
    is_single = isinstance(spec, str) or not hasattr(spec, "__iter__")
    named: list[Hashable] = []
    for item in [spec] if is_single else spec:
        (axis,) = find_axes([item], len(known), known, argument)
        meant = {item}
        if item not in known:
            own = (record.dims or () for record in records.values())
            meant = {names[item] for names in own if -len(names) <= item < len(names)}
        if len(meant) != 1:
            raise ValueError(
                f"axis {item} is not one dim in all of the Dataset's variables; name the samples' "
                f"dim, as in {argument}={(_common_dims(records) or [known[axis]])[0]!r}"
            )
        named += meant
    if not named:
        raise ValueError(f"{argument} is empty; name the dims that index the samples")
    return tuple(known[axis] for axis in find_axes(named, len(known), known, argument))


def axes_of(name: Hashable, record: Record, shared: Names, what: str) -> Axes:
    """Where the shared dims lie in one variable."""
    dims = record.dims or ()
    if lacking := [dim for dim in shared if dim not in dims]:
        raise ValueError(
            f"variable {name!r} lacks the {what} {lacking}, having {dims}; leave it out with "
            "drop_vars, or make it a coordinate with set_coords"
        )
    return tuple(map(dims.index, shared))


def matrices(dataset: Any, rows: Any, cols: Any) -> dict[Hashable, Parts]:
    """Each variable with the dims that `rows` or `cols` names, which all share, as its columns."""
    found = records(dataset)
    argument, spec = ("rows", rows) if cols is None else ("cols", cols)
    if (rows is None) == (cols is None) or is_integer(spec):
        common = _common_dims(found)
        times = [dim for dim in common if "time" in str(dim).lower()]
        raise ValueError(
            "a Dataset needs either rows= or cols=, with the names of dims that its variables "
            f"share, as in cols={(times or common or ['time'])[0]!r}; the variables are then the "
            "fields of the other side. Or pick one of them"
        )
    shared, parts = shared_dims(found, spec, argument), {}
    for name, record in found.items():
        axes = axes_of(name, record, shared, "shared dims")
        others = tuple(axis for axis in range(len(record.shape)) if axis not in axes)
        modes = record.modes(others), record.modes(axes)
        parts[name] = Parts(backend_of(record, others, axes), *modes)
    return parts
