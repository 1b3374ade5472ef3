"""NumPy arrays in memory."""

import math
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import reordered
from einop._backends.dense import Dense, matrix_view
from einop._backends.streams.stored import stored
from einop._labels.modes import Axes, Modes
from einop._support import memory
from einop._support.arrays import Array, is_memory_map, unmasked


def holds(data: Any) -> bool:
    return isinstance(data, np.ndarray) and not is_memory_map(data)


def backend(data: Array, row_axes: Axes, col_axes: Axes) -> Backend:
    """A view wherever there is one; else one copy, or slabs if that would pass the budget."""
    tensor = unmasked(data)
    split = tensor.transpose(row_axes + col_axes)
    if (view := matrix_view(split, len(row_axes))) is not None:
        return Dense(view)

    # Each side may be contiguous in another order of its modes, as in a Fortran array.
    row_layout, col_layout = (
        sorted(axes, key=lambda axis: -tensor.strides[axis]) for axes in (row_axes, col_axes)
    )
    if (view := matrix_view(tensor.transpose(row_layout + col_layout), len(row_axes))) is not None:
        names = tuple(range(tensor.ndim))
        row_order, col_order = (
            Modes.of(tensor, axes, names).order_in(Modes.of(tensor, layout, names))
            for axes, layout in ((row_axes, row_layout), (col_axes, col_layout))
        )
        return reordered(Dense(view), row_order, col_order)

    if tensor.nbytes > memory.budget():
        return stored(tensor, row_axes, col_axes, None)
    packed = split.astype(tensor.dtype.newbyteorder("="), order="C")
    return Dense(packed.reshape(math.prod(split.shape[: len(row_axes)]), -1))
