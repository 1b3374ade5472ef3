"""A function that reads a tensor slab by slab."""

from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import DTypeLike

from einop._backends.streams.streamed import Blocks
from einop._intake.alignment import AlignedSlabs
from einop._intake.parts import Parts
from einop._labels.modes import Modes
from einop._support.arrays import numpy_dtype


def from_slabs(
    read: Callable[[], Iterable[Any]], row_shape: Any, col_shape: Any, dtype: DTypeLike, along: str
) -> Parts:
    """The arguments are those of `from_blocks`."""
    if not callable(read):
        raise TypeError(
            f"read must be a function that returns a fresh iterable of slabs, not a "
            f"{type(read).__name__}: the data is read several times, and a generator runs once"
        )
    if along not in ("rows", "cols"):
        raise ValueError(f'along must be "rows" or "cols", not {along!r}')
    rows, cols = Modes.parse(row_shape, "row_shape"), Modes.parse(col_shape, "col_shape")
    cut, whole = (rows, cols) if along == "rows" else (cols, rows)
    if not cut.shape:
        raise ValueError(f"there is no mode along the {along} to cut into slabs")
    modes = Modes.of_both_sides(rows, cols)
    slabs = AlignedSlabs(read, modes, 0 if along == "rows" else -1)
    backend = Blocks(slabs, cut.shape, whole.shape, numpy_dtype(dtype), cut_last=along == "cols")
    return Parts(backend if along == "rows" else backend.T, rows, cols)
