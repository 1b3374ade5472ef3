"""SciPy and pydata sparse arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.sparse import Sparse, is_mostly_empty, sparse_backend
from einop._labels.modes import Axes
from einop._support.arrays import Array, is_instance


@dataclass(frozen=True, eq=False)
class CooTensor:
    """Another library's sparse tensor, entry by entry. SciPy's has two modes at most until 1.15."""

    data: Array
    coords: Array
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype


def holds(data: Any) -> bool:
    return not isinstance(data, np.ndarray) and (
        scipy.sparse.issparse(data)
        or isinstance(data, CooTensor)
        or is_instance(data, "sparse", "SparseArray")
    )


def backend(data: Any, row_axes: Axes, col_axes: Axes) -> Backend:
    if scipy.sparse.issparse(data) and data.ndim == 2 and not is_mostly_empty(data.shape, data.nnz):
        matrix = Sparse.from_scipy(data)
        return matrix if row_axes == (0,) else matrix.T
    if getattr(data, "fill_value", 0) != 0:
        raise ValueError(
            f"the sparse tensor has fill_value {data.fill_value}, and only 0 is supported; "
            "replace it, or make the tensor dense"
        )
    listed, axes = (
        data if isinstance(data, CooTensor) else data.asformat("coo"),
        row_axes + col_axes,
    )
    indices = [listed.coords[axis] for axis in axes]
    shape = tuple(data.shape[axis] for axis in axes)
    return sparse_backend(listed.data, indices, shape, len(row_axes))


def densified(data: Any) -> Array:
    if not isinstance(data, CooTensor):
        return np.asarray(data.todense())
    tensor = np.zeros(data.shape, data.dtype)
    np.add.at(tensor, tuple(data.coords), data.data)
    return tensor


def as_matrix(data: Any) -> Any:
    """`data` as its library has it; a `CooTensor` as SciPy's matrix, or dense if it is none."""
    if not isinstance(data, CooTensor):
        return data
    return backend(data, (0,), (1,)).entries() if len(data.shape) == 2 else densified(data)
