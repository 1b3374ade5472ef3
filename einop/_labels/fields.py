"""Sides of several named tensors, such as a velocity and a pressure.

The fields lie end to end along one flat mode, which is all that a backend or a solver sees. A field
may itself be several fields. Whatever takes a side here takes a plain one too, as a lone field.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from einop._labels.modes import Modes, unused_name
from einop._support.arrays import Array, Tensor, is_dataarray, is_dataset

Path = tuple[Hashable, ...]
"""The keys that lead to one tensor."""


def of_fields(fields: Mapping[Hashable, Modes], is_dataset: bool = False) -> Modes:
    if not fields:
        raise ValueError("the dict is empty; it needs at least one tensor")
    size = sum(modes.size for modes in fields.values())
    return Modes((size,), fields=dict(fields), is_dataset=is_dataset)


def side_of(tensors: Any, modes_of: Callable[[Tensor], Modes]) -> Modes:
    """The side that a tensor lies on, or a dict or a Dataset of them."""
    if not isinstance(tensors, Mapping):
        return modes_of(tensors)
    fields = {key: side_of(tensor, modes_of) for key, tensor in tensors.items()}
    return of_fields(fields, is_dataset(tensors))


def ordered_like(side: Modes, model: Modes) -> Modes:
    """`side` with its fields in the order of the model's, if the keys are the same."""
    if not (side.fields and model.fields and side.fields.keys() == model.fields.keys()):
        return side
    fields = {key: ordered_like(side.fields[key], modes) for key, modes in model.fields.items()}
    return of_fields(fields, side.is_dataset)


def leaves(side: Modes, path: Path = (), start: int = 0) -> Iterator[tuple[Path, Modes, slice]]:
    """Each tensor of a side in order: its keys, its modes, and its stretch of a flat vector."""
    if not side.fields:
        yield path, side, slice(start, start + side.size)
    for key, modes, stretch in side.stretches():
        yield from leaves(modes, (*path, key), start + stretch.start)


def tensors_in(value: Any, path: Path = ()) -> dict[Path, Tensor]:
    """The tensors of a dict or a Dataset in order, by their keys."""
    if not isinstance(value, Mapping):
        return {path: value}
    inner = (tensors_in(tensor, (*path, key)) for key, tensor in value.items())
    return {keys: tensor for tensors in inner for keys, tensor in tensors.items()}


def nested(side: Modes, tensors: Iterable[Any]) -> Any:
    """One tensor for each of `leaves`, under its keys."""
    remaining = iter(tensors)
    if not side.fields:
        return next(remaining)
    fields = {key: nested(modes, remaining) for key, modes in side.fields.items()}
    return gathered(fields, side.is_dataset)


def gathered(tensors: dict[Hashable, Any], as_dataset: bool) -> Any:
    """A Dataset if that is wanted and every tensor has names, or else the dict."""
    if not (as_dataset and all(map(is_dataarray, tensors.values()))):
        return tensors
    import xarray as xr

    return xr.Dataset(tensors)


def mapped(function: Callable[[Tensor], Any], value: Any) -> Any:
    """`function` of a tensor, or of each one in a dict or a Dataset."""
    if not isinstance(value, Mapping):
        return function(value)
    tensors = {key: mapped(function, tensor) for key, tensor in value.items()}
    return gathered(tensors, is_dataset(value))


def unflattened(matrix: Any, side: Modes, extra: Modes | None = None) -> Any:
    """The tensors of a flat vector, or of a matrix whose columns run over the `extra` modes."""
    tensors = []
    for path, own, stretch in leaves(side):
        modes = own if extra is None or not extra.shape else Modes.joined([own, extra])
        tensors.append(modes.label((matrix[stretch] if path else matrix).reshape(modes.shape)))
    return nested(side, tensors)


class DenseBlocks(dict[Hashable, Any]):
    """``{row: {col: tensor}}``, which NumPy's functions take as the one flat matrix."""

    matrix: Any

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.matrix, dtype, copy=copy)


def labelled_matrix(matrix: Any, rows: Modes, cols: Modes) -> Any:
    """A matrix as the tensor over the modes of both sides, or as one for each field."""
    if rows.fields:
        tensors = {
            key: labelled_matrix(matrix[at], modes, cols) for key, modes, at in rows.stretches()
        }
        if not cols.fields:
            return gathered(tensors, rows.is_dataset)
        blocks = DenseBlocks(tensors)
        blocks.matrix = matrix
        return blocks
    if cols.fields:
        tensors = {
            key: labelled_matrix(matrix[:, at], rows, modes) for key, modes, at in cols.stretches()
        }
        return gathered(tensors, cols.is_dataset)
    modes = Modes.of_both_sides(rows, cols)
    return modes.label(matrix.reshape(modes.shape))


def in_one_dataset(side: Modes, prefix: str, others: Sequence[Modes]) -> dict[Path, Modes]:
    """Named modes for each tensor of a side, which one Dataset can hold beside the `others`.

    Fields share a dim only where they agree on its size and on every coordinate along it.
    """
    named: dict[Path, Modes] = {}
    for path, modes, _ in leaves(side):
        if modes.dims is None:
            stem, taken = "_".join(map(str, (prefix, *path))), side.taken_names
            dims = (unused_name(f"{stem}_{axis}", taken) for axis in range(len(modes.shape)))
            modes = Modes(modes.shape, tuple(dims))
        for other in others:
            modes = modes.apart_from(other)
        for other in named.values():
            if not _agree(modes, other):
                everything = set().union(*(own.taken_names for own in (*others, *named.values())))
                modes = modes.apart_from(other, "_" + "_".join(map(str, path)), everything)
        named[path] = modes
    return named


def _agree(first: Modes, second: Modes) -> bool:
    def meaning(modes: Modes, name: Hashable) -> Any:
        size = modes.shape[modes.dims.index(name)] if modes.dims and name in modes.dims else None
        return size, modes.coords[name].variable if name in modes.coords else None

    for name in first.taken_names & second.taken_names:
        (size, labels), (other_size, other_labels) = meaning(first, name), meaning(second, name)
        is_alike = labels is other_labels or (labels is not None and labels.equals(other_labels))
        if size != other_size or not is_alike:
            return False
    return True


def field_name(path: Path, whole: str) -> str:
    """How a message names one tensor of `whole`."""
    return f"field {'/'.join(map(repr, path))} of {whole}" if path else whole
