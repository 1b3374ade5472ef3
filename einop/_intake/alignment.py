"""Arguments, results of functions and slabs, brought into the order of the declared modes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._intake import sparse
from einop._intake.record import Record
from einop._intake.tensors import as_record
from einop._labels.modes import Modes
from einop._support.arrays import Array, Tensor, floating, is_instance


def flatten(tensor: Tensor, modes: Modes, what: str = "the argument") -> tuple[Array, Modes]:
    """A tensor over `modes` and extra ones, as a block with a row for each extra index."""
    record, count = as_record(tensor), len(modes.shape)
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


@dataclass(frozen=True)
class AlignedResults:
    """A function whose results lie on `modes`. The caller checks the shape of a plain one."""

    function: Callable[[Array], Tensor]
    modes: Modes

    def __call__(self, argument: Array) -> Tensor:
        result = self.function(argument)
        if type(result) is np.ndarray:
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

    A sparse slab stays sparse, and masked cells become NaN.
    """

    read: Callable[[], Iterable[Tensor]]
    modes: Modes
    axis: int

    def __call__(self) -> Iterator[Tensor]:
        ndim, seen = len(self.modes.shape), 0
        first, units = None, set()
        for slab in self.read():
            record = as_record(slab).with_nan()
            units.add(record.unit)
            if len(units) > 1:
                raise ValueError(f"the slabs have the units {units}; convert them to one")
            if (record.dims or record.labels) and len(record.shape) == ndim and all(record.shape):
                first = first or record
                slab = self._arranged(record, first, seen)
            else:
                slab = _unlabelled(record)
            yield slab
            seen += slab.shape[self.axis]

    def _arranged(self, slab: Record, first: Record, seen: int) -> Any:
        declared = self.modes
        if first.dims is not None and not _shares_names(first, declared):
            declared = Modes(declared.shape, first.dims)
        cut = self.axis % len(declared.shape)
        whole = [axis for axis in range(len(declared.shape)) if axis != cut]
        axes, first_axes = _axes_like(slab, declared), _axes_like(first, declared)

        wanted, opening = declared.select(whole), first.modes([first_axes[at] for at in whole])
        if opening.dims is not None:
            wanted = wanted.completed_by(opening)
        elif not wanted.coords and wanted.shape == opening.shape:
            wanted = opening
        across = wanted.order_in(slab.modes([axes[at] for at in whole]))
        along = _order_along(declared.select([cut]), slab.modes([axes[cut]]), seen)
        if across is None and along is None and axes == sorted(axes):
            return _unlabelled(slab)

        values = np.moveaxis(slab.loaded("a slab").transpose(axes), cut, 0)
        if across is not None:
            values = values.reshape(len(values), -1)[:, across].reshape(-1, *wanted.shape)
        return np.moveaxis(values if along is None else values[along], 0, cut)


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


def _order_along(mode: Modes, given: Modes, seen: int) -> Array | None:
    """A slab's own stretch of the cut mode, against the labels that were declared for it."""
    end = seen + given.size
    counts_rows = given.labels and is_instance(given.labels[0], "pandas", "RangeIndex")
    if not mode.coords or end > mode.size or counts_rows:
        return None
    stretch = mode.coords.to_dataset().isel(
        dict.fromkeys(mode.dims or (), slice(seen, end)), missing_dims="ignore"
    )
    return Modes(given.shape, mode.dims, stretch.coords).order_in(given)
