"""Arguments, results of functions and slabs, brought into the order of the declared modes."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._intake import sparse
from einop._intake.containers.labelled import variables
from einop._intake.record import Record
from einop._intake.tensors import as_record
from einop._labels import units
from einop._labels.differences import listed, require_fields
from einop._labels.modes import Modes
from einop._support.arrays import Array, Tensor, floating, is_dataset, is_instance


def flatten(tensor: Tensor, modes: Modes, what: str = "the argument") -> tuple[Array, Modes]:
    """A tensor over `modes` and extra ones, as a block with a row for each extra index."""
    if isinstance(tensor, Mapping):
        return _flatten_fields(tensor, modes, what)
    record, count = as_record(tensor), len(modes.shape)
    if modes.fields and record.shape[:1] != modes.shape:
        raise ValueError(f"{what} has shape {record.shape}; give a dict with the fields {modes}")
    axes = list(range(len(record.shape)))
    if record.dims is not None and modes.dims is not None:
        if missing := [name for name in modes.dims if name not in record.dims]:
            raise ValueError(f"{what} lacks the dims {missing}; it has {record.dims}")
        own = [record.dims.index(name) for name in modes.dims]
        axes = own + [axis for axis in axes if axis not in own]
    elif record.shape[:count] != modes.shape:
        raise ValueError(f"{what} has shape {record.shape}, which must start with {modes}")
    else:
        record = replace(record, dims=None) if record.dims else record
    order = modes.order_in(record.modes(axes[:count])) if record.dims or record.labels else None
    block = floating(record.loaded(what), what).transpose(axes).reshape(modes.size, -1).T
    return block if order is None else block[:, order], record.modes(axes[count:])


def _flatten_fields(tensors: Mapping[Any, Tensor], modes: Modes, what: str) -> tuple[Array, Modes]:
    tensors = variables(tensors) if is_dataset(tensors) else tensors
    if not modes.fields:
        raise TypeError(
            f"{what} has the fields {listed(list(tensors))}; give one tensor on {modes}"
        )
    require_fields(modes.fields, tensors, what)
    first, *others = modes.fields
    pieces = {
        key: flatten(tensors[key], own, f"field {key!r} of {what}")
        for key, own in modes.fields.items()
    }
    blocks, extra = [pieces[first][0]], pieces[first][1]
    for key in others:
        block, own = pieces[key]
        if len(own.shape) != len(extra.shape) or own.size != extra.size:
            raise ValueError(
                f"beyond the operator's modes, field {first!r} of {what} has the modes {extra} "
                f"and field {key!r} has {own}; give every field the same, since none is broadcast"
            )
        order = extra.order_in(own)
        blocks.append(block if order is None else block[order])
        extra = extra.completed_by(own)
    return np.concatenate(blocks, axis=1), extra


@dataclass(frozen=True)
class AlignedResults:
    """A function whose results lie on `modes`. The caller checks the shape of a plain one."""

    function: Callable[[Array], Tensor]
    modes: Modes

    def __call__(self, argument: Array) -> Tensor:
        result = self.function(argument)
        if type(result) is np.ndarray and not result.dtype.hasobject:
            return result
        if result is None:
            raise ValueError("the function returned None, and must return a tensor")
        record, modes = as_record(result), self.modes
        is_table = record.labels and record.shape[: len(modes.shape)] == modes.shape
        if not (is_table or _shares_names(record, modes)):
            return record.loaded()
        block, extra = flatten(record, modes, "the result of the function")
        return block.T.reshape(modes.shape + extra.shape)


@dataclass(frozen=True)
class AlignedSlabs:
    """A reader of slabs cut along `axis`. What `modes` leave open, the first slab settles.

    A sparse slab stays sparse, and a masked one keeps its mask.
    """

    read: Callable[[], Iterable[Tensor]]
    modes: Modes
    axis: int

    def __call__(self) -> Iterator[Tensor]:
        ndim, seen = len(self.modes.shape), 0
        template, unit = None, None
        for slab in self.read():
            record = as_record(slab)
            units.require_same(unit := unit or record.unit, record.unit, "the stream")
            if (record.dims or record.labels) and len(record.shape) == ndim and all(record.shape):
                template = template or _Template(self.modes, self.axis % ndim, record)
                slab = template.arranged(record, seen)
            else:
                slab = _unlabelled(record)
            yield slab
            seen += slab.shape[self.axis]


class _Template:
    """The declared modes, completed by the first labelled slab, which every slab must match."""

    def __init__(self, declared: Modes, cut: int, first: Record) -> None:
        if first.dims is not None and not _shares_names(first, declared):
            declared = Modes(declared.shape, first.dims)
        self.declared, self.cut, self.cut_mode = declared, cut, declared.select([cut])
        self.others = [axis for axis in range(len(declared.shape)) if axis != cut]
        axes = _axes_like(first, declared)
        self.whole, opening = declared.select(self.others), first.modes(self._other(axes))
        if opening.dims is not None:
            self.whole = self.whole.completed_by(opening)
        elif not self.whole.coords and self.whole.shape == opening.shape:
            self.whole = opening

    def _other(self, axes: list[int]) -> list[int]:
        return [axes[axis] for axis in self.others]

    def arranged(self, slab: Record, seen: int) -> Any:
        """The entries of the slab that starts at `seen` along the cut mode."""
        axes, cut = _axes_like(slab, self.declared), self.cut
        across = self.whole.order_in(slab.modes(self._other(axes)))
        along = self._order_along(slab.modes([axes[cut]]), seen) if self.cut_mode.coords else None
        if across is None and along is None and axes == sorted(axes):
            return _unlabelled(slab)
        values = np.moveaxis(slab.loaded("a slab").transpose(axes), cut, 0)
        if across is not None:
            values = values.reshape(len(values), -1)[:, across].reshape(-1, *self.whole.shape)
        return np.moveaxis(values if along is None else values[along], 0, cut)

    def _order_along(self, given: Modes, seen: int) -> Array | None:
        """A slab's stretch of the cut mode, against the labels that were declared for it."""
        mode, end = self.cut_mode, seen + given.size
        counts_rows = given.labels and is_instance(given.labels[0], "pandas", "RangeIndex")
        if end > mode.size or counts_rows:
            return None
        stretch = dict.fromkeys(mode.dims or (), slice(seen, end))
        coords = mode.coords.to_dataset().isel(stretch, missing_dims="ignore").coords
        return Modes(given.shape, mode.dims, coords).order_in(given)


def _unlabelled(record: Record) -> Any:
    return sparse.as_matrix(record.entries) if sparse.holds(record.entries) else record.loaded()


def _shares_names(record: Record, modes: Modes) -> bool:
    return not set(record.dims or ()).isdisjoint(modes.dims or ())


def _axes_like(record: Record, modes: Modes) -> list[int]:
    """The axis of `record` for each of `modes`: by name, or by position where either has none."""
    if record.dims is None or modes.dims is None:
        return list(range(len(modes.shape)))
    if set(record.dims) != set(modes.dims):
        raise ValueError(
            f"a function gave a DataArray with the dims {record.dims}, but the operator's modes "
            f"are {modes.dims}; named modes match by name, so rename them"
        )
    return [record.dims.index(name) for name in modes.dims]
