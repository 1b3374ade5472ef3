"""The features of a PCA as one flat vector: those of a tensor, or of each variable of a Dataset."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._labels.fields import of_fields
from einop._labels.matching import as_index
from einop._labels.modes import Modes
from einop._support.arrays import Array, Tensor, is_dataset

# Stands for the variable's name where the data is one tensor.
WHOLE = None


@dataclass(frozen=True)
class Variables:
    """The feature modes of each variable, in the order in which they are laid end to end."""

    modes: Mapping[Hashable, Modes]

    @classmethod
    def of(cls, sample: Tensor, table_labels: Any = None) -> "Variables":
        """From one sample: a DataArray, a Dataset, or an ndarray and the labels that it had."""
        if table_labels is not None:
            each = table_labels if isinstance(table_labels, tuple) else (table_labels,)
            labels = tuple(own and as_index(own) for own in each)
            return cls({WHOLE: Modes(sample.shape, labels=labels)})
        return cls({name: Modes.of(own, range(own.ndim)) for name, own in parts(sample).items()})

    @property
    def table_labels(self) -> Any:
        """A table's columns as a list; for several feature modes, a tuple of lists; or None."""
        labels = next(iter(self.modes.values())).labels
        lists = tuple(None if own is None else own.tolist() for own in labels)
        return (lists[0] if len(lists) == 1 else lists) if any(lists) else None

    @property
    def are_named(self) -> bool:
        return WHOLE not in self.modes

    @property
    def size(self) -> int:
        return sum(modes.size for modes in self.modes.values())

    def __iter__(self) -> Iterator[tuple[Hashable, Modes, slice]]:
        """Each variable's name, its modes, and its stretch of the flat vector."""
        return of_fields(self.modes).stretches()

    def unflattened(self, flat: Array, leading: Modes | None = None) -> dict[Hashable, Tensor]:
        """Each variable's share of the last axis of `flat`, with `leading` modes before its own."""
        tensors = {}
        for name, features, own in self:
            modes = features if leading is None else Modes.joined([leading, features])
            tensors[name] = modes.label(flat[..., own].reshape(modes.shape))
        return tensors

    def flattened(self, tensor: Tensor) -> Array:
        """The reverse, as a matrix with a row for each leading index."""
        own = parts(tensor)
        rows = [np.asarray(own[name]).reshape(-1, modes.size) for name, modes in self.modes.items()]
        return rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1)

    def position(self, index: int) -> str:
        """A flat index in the user's terms."""
        name, modes, own = next(variable for variable in self if index < variable[2].stop)
        where = modes.position(index - own.start, "column")
        return where if name is WHOLE else f"variable {name!r}{', ' * bool(where)}{where}"


def parts(tensor: Tensor) -> dict[Hashable, Tensor]:
    """The variables of a Dataset, or a tensor as the only one."""
    return dict(tensor.data_vars) if is_dataset(tensor) else {WHOLE: tensor}


def gathered(tensors: Mapping[Hashable, Tensor]) -> Any:
    """The reverse of `parts`."""
    if WHOLE in tensors:
        return tensors[WHOLE]
    import xarray as xr

    return xr.Dataset(tensors)
