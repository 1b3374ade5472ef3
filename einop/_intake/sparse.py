"""SciPy and pydata sparse arrays."""

from typing import Any

import scipy.sparse

from einop._backends.base import Backend
from einop._backends.sparse import Sparse
from einop._labels.modes import Axes
from einop._support.arrays import is_instance


def holds(data: Any) -> bool:
    return scipy.sparse.issparse(data) or is_instance(data, "sparse", "SparseArray")


def backend(data: Any, row_axes: Axes, col_axes: Axes) -> Backend:
    if scipy.sparse.issparse(data) and data.ndim == 2:
        matrix = Sparse.from_scipy(data)
        return matrix if row_axes == (0,) else matrix.T
    if getattr(data, "fill_value", 0) != 0:
        raise ValueError(
            f"the sparse tensor has fill_value {data.fill_value}, and only 0 is supported; "
            "replace it, or make the tensor dense"
        )
    listed, axes = data.asformat("coo"), row_axes + col_axes
    indices = [listed.coords[axis] for axis in axes]
    shape = tuple(data.shape[axis] for axis in axes)
    return Sparse.from_entries(listed.data, indices, shape, len(row_axes))
