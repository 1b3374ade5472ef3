"""DataArrays from users' functions, brought into the order of the modes that were declared."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._labels.modes import Modes, label_positions
from einop._support.arrays import Array, Tensor, is_dataarray


@dataclass(frozen=True)
class AlignedResults:
    """A function whose results lie on `modes`."""

    function: Callable[[Array], Tensor]
    modes: Modes

    def __call__(self, argument: Array) -> Tensor:
        result = self.function(argument)
        return _arranged(result, _indexes(self.modes)) if is_dataarray(result) else result


@dataclass(frozen=True)
class AlignedSlabs:
    """A reader of slabs cut along `axis`. What `modes` leave open, the first slab settles."""

    read: Callable[[], Iterable[Tensor]]
    modes: Modes
    axis: int

    def __call__(self) -> Iterator[Tensor]:
        indexes, seen = _indexes(self.modes), 0
        for slab in self.read():
            if is_dataarray(slab) and slab.ndim == len(self.modes.shape):
                if indexes.keys().isdisjoint(slab.dims):
                    indexes = dict.fromkeys(slab.dims)
                cut = list(indexes)[self.axis]
                for name, labels in indexes.items():
                    if labels is None and name != cut:
                        indexes[name] = slab.indexes.get(name)
                end = seen + slab.sizes.get(cut, 0)
                stretch = None if indexes[cut] is None else indexes[cut][seen:end]
                slab = _arranged(slab, {**indexes, cut: stretch})
            yield slab
            seen += np.shape(slab)[self.axis]


def _indexes(modes: Modes) -> dict[Hashable, Any]:
    return {name: modes.index(name) for name in modes.dims or ()}


def _arranged(tensor: Tensor, indexes: dict[Hashable, Any]) -> Tensor:
    """With these dims first, and their labels in this order; by position if it has none of them."""
    if indexes.keys().isdisjoint(tensor.dims):
        return tensor
    if not indexes.keys() <= set(tensor.dims):
        raise ValueError(
            f"a function gave a DataArray with the dims {tensor.dims}, but the operator's modes "
            f"are {tuple(indexes)}; named modes match by name, so rename them"
        )
    for name, wanted in indexes.items():
        if (where := label_positions(name, wanted, tensor.indexes.get(name))) is not None:
            tensor = tensor.isel({name: where})
    return tensor.transpose(*indexes, ...)
