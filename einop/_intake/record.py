"""What every container becomes."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from einop._intake import sparse
from einop._labels.modes import Modes, Names, coords_on
from einop._support import memory
from einop._support.arrays import Array, is_dask, unmasked, working_dtype


@dataclass(eq=False)
class Record:
    """A tensor, whatever held it."""

    entries: Any
    """An ndarray, a sparse or a Dask array, or a store that is read by slicing."""
    dtype: np.dtype
    """That of the values as they are read, which for a packed variable is not that on disk."""
    masked: bool = False
    """Whether a mask may mark missing cells. Otherwise only NaN does."""
    dims: Names | None = None
    coords: Any = field(default_factory=dict)
    labels: tuple[Any, ...] = ()
    """A table's: a pandas Index, or None, for each mode. Results on a table stay plain arrays."""
    column_dtypes: tuple[np.dtype, ...] = ()
    """A table's, as they were before one dtype took them all."""
    name: Hashable = None
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    packed: bool = False
    """Whether the values were unpacked from a file, to whose numbers `attrs` may still refer."""
    unit: str | None = None
    """That of a quantity, whose magnitudes the entries are; or the attribute `units`."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.entries.shape)

    def modes(self, axes: Sequence[int] | None = None) -> Modes:
        """The modes at `axes`, or all of them, with their labels."""
        sizes = self.entries.shape
        axes = range(len(sizes)) if axes is None else axes
        shape = tuple([int(sizes[axis]) for axis in axes])
        if self.dims is None:
            return Modes(shape, labels=self.labels and tuple(self.labels[axis] for axis in axes))
        names = tuple(self.dims[axis] for axis in axes)
        return Modes(shape, names, coords_on(self.coords, names))

    def with_nan(self) -> "Record":
        """The same, with NaN in place of a mask in memory. `dtype` stays that of the values.

        A store keeps its masks, which its backend takes for NaN where missing cells are allowed.
        """
        if not (self.masked and isinstance(self.entries, np.ndarray)):
            return self
        return replace(self, entries=nan_filled(self.entries), masked=False)

    def loaded(self, what: str = "the tensor") -> Array:
        """The entries as an ndarray in memory, which is a masked one where cells are masked."""
        entries = self.entries
        if isinstance(entries, np.ndarray):
            return entries
        nbytes = np.prod(self.shape, dtype=float) * self.dtype.itemsize
        memory.require(nbytes, what, "einop must hold it as a dense array, so give it in parts")
        if is_dask(entries):
            entries = entries.compute()
        elif not sparse.holds(entries):
            entries = entries[(slice(None),) * len(self.shape)]
        if sparse.holds(entries):
            return sparse.densified(entries)
        return entries if isinstance(entries, np.ndarray) else np.asarray(entries)

    def values(self, what: str = "the tensor") -> Array:
        """The entries as a plain ndarray. Masked cells are refused."""
        return unmasked(self.loaded(what), what)

    def filled(self, what: str = "the tensor") -> Array:
        """The entries as a plain ndarray, with NaN in the masked cells."""
        entries = self.loaded(what)
        return nan_filled(entries) if np.ma.is_masked(entries) else np.asarray(entries)


# What a container calls on the things inside it.
AsRecord = Callable[[Any], Record]


def nan_filled(entries: Any) -> Array:
    return np.ma.filled(entries.astype(working_dtype(entries.dtype), copy=False), np.nan)
