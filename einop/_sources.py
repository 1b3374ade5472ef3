"""From whatever the user holds to a backend and the modes on its two sides."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from einop import _memory
from einop._alignment import AlignedResults
from einop._arrays import Array, is_dask, is_dataarray, is_instance, unmasked, working_dtype
from einop._backends.base import Backend
from einop._backends.composite import reordered, widened
from einop._backends.dense import Dense, matrix_view
from einop._backends.function import Function
from einop._backends.sparse import Sparse
from einop._backends.stored import stored
from einop._modes import Modes, Names, refuse_repeats, split_axes

Axes = tuple[int, ...]


class Parts(NamedTuple):
    """What an operator is made of."""

    backend: Backend
    rows: Modes
    cols: Modes

    def reshaped(self, row_shape: Any, col_shape: Any) -> "Parts":
        """The same matrix with other modes, where they are given."""
        rows = self.rows if row_shape is None else Modes.parse(row_shape, "row_shape")
        cols = self.cols if col_shape is None else Modes.parse(col_shape, "col_shape")
        if (rows.size, cols.size) != self.backend.shape:
            raise ValueError(
                f"row_shape {rows} and col_shape {cols} make a {rows.size} by {cols.size} matrix, "
                f"but the source has shape {self.backend.shape}"
            )
        return Parts(self.backend, rows, cols)

    def promoted(self, dtype: DTypeLike | None) -> "Parts":
        """The same matrix, computing in a wider `dtype` if one is given."""
        backend = self.backend
        if dtype is None:
            return self
        if not np.can_cast(backend.dtype, working_dtype(dtype)):
            raise TypeError(
                f"dtype={np.dtype(dtype)} would lose part of {backend.dtype} entries; "
                "convert the data itself with astype"
            )
        return self._replace(backend=widened(backend, working_dtype(dtype)))


def is_linear_operator(source: Any) -> bool:
    """By its methods, since PyLops' operators are not SciPy's."""
    return hasattr(source, "matvec") and hasattr(source, "shape")


def from_callable(
    function: Callable[[Array], Any],
    adjoint: Callable[[Array], Any] | None,
    row_shape: Any,
    col_shape: Any,
    dtype: DTypeLike | None,
    batched: bool,
) -> Parts:
    if row_shape is None or col_shape is None:
        raise TypeError(
            "a callable needs row_shape and col_shape, the shapes of what it returns and takes: "
            "EinsteinOperator(f, adjoint=g, row_shape=..., col_shape=...)"
        )
    if adjoint is not None and not callable(adjoint):
        raise TypeError(f"adjoint must be a callable, not {type(adjoint).__name__}")
    rows, cols = Modes.parse(row_shape, "row_shape"), Modes.parse(col_shape, "col_shape")
    function = AlignedResults(function, rows)
    adjoint = None if adjoint is None else AlignedResults(adjoint, cols)
    return Parts(Function(function, adjoint, rows.shape, cols.shape, dtype, batched), rows, cols)


def from_linear_operator(source: Any, dtype: DTypeLike | None, batched: bool) -> Parts:
    if len(source.shape) != 2:
        raise ValueError(f"a batch of operators, shape {source.shape}, is not one; pick one")
    height, width = map(int, source.shape)
    rows = Modes.parse(getattr(source, "dimsd", height), "row_shape")  # PyLops knows its modes
    cols = Modes.parse(getattr(source, "dims", width), "col_shape")
    # SciPy's default matmat hands (N, 1) columns to matvec, which many mishandle silently.
    batched = batched or type(source).__name__ == "MatrixLinearOperator"
    forward = source.matmat if batched else source.matvec
    adjoint = getattr(source, "rmatmat" if batched else "rmatvec", None)
    dtype = getattr(source, "dtype", None) if dtype is None else dtype
    return Parts(Function(forward, adjoint, (height,), (width,), dtype, batched), rows, cols)


def from_tensor(source: Any, rows: Any, cols: Any, dims: Any) -> Parts:
    tensor = as_tensor(source)
    working_dtype(tensor.dtype)
    names = mode_names(tensor, dims)
    row_axes, col_axes = split_axes(len(tensor.shape), names, rows, cols)
    row_modes, col_modes = Modes.of(tensor, row_axes, names), Modes.of(tensor, col_axes, names)
    return Parts(_tensor_backend(tensor, row_axes, col_axes), row_modes, col_modes)


def as_tensor(source: Any) -> Any:
    """`source` itself if it has a shape and a dtype, or else as an ndarray."""
    if is_instance(source, "xarray", "Dataset"):
        raise TypeError(
            f"a Dataset is not a tensor; pick one of its variables: {list(source.data_vars)}"
        )
    if is_instance(source, "xarray", "Variable"):
        import xarray as xr

        return xr.DataArray(source)
    if is_dask(source) and math.isnan(source.size):
        raise ValueError("the Dask array's shape is unknown; call its compute_chunk_sizes()")
    if hasattr(source, "shape") and isinstance(getattr(source, "dtype", None), np.dtype):
        return source
    if not (hasattr(source, "__array__") or isinstance(source, list | tuple)):
        raise TypeError(
            f"cannot make an operator of a {type(source).__name__}; give an array, a sparse "
            "matrix, a LinearOperator or a callable, or use from_blocks for a stream"
        )
    return np.asarray(source)


def mode_names(tensor: Any, dims: Any) -> Names | None:
    """The names of the modes of `tensor`: its own, or else `dims`."""
    names = None if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)
    if is_dataarray(tensor):
        if names not in (None, tensor.dims):
            raise ValueError(f"dims= is for plain arrays; this one has the dims {tensor.dims}")
        names = tensor.dims
    if names is not None:
        if len(names) != len(tensor.shape):
            raise ValueError(f"dims has {len(names)} names for {len(tensor.shape)} modes")
        refuse_repeats(names)
    return names


def payload(tensor: Any) -> Any:
    """The array behind a DataArray; for a file not yet read, the Variable that slices it."""
    if not is_dataarray(tensor):
        return tensor
    is_unread = tensor.chunks is None and not tensor.variable._in_memory
    return tensor.variable if is_unread else tensor.data


def is_sparse(data: Any) -> bool:
    return scipy.sparse.issparse(data) or is_instance(data, "sparse", "SparseArray")


def _tensor_backend(tensor: Any, row_axes: Axes, col_axes: Axes) -> Backend:
    data = payload(tensor)
    if is_sparse(data):
        return _sparse_backend(data, row_axes, col_axes)
    if is_dask(data):
        from einop._backends.distributed import Distributed

        return Distributed(data.transpose(row_axes + col_axes), len(row_axes))
    if isinstance(data, np.ndarray) and not _is_memory_map(data):
        return _dense_backend(unmasked(data), row_axes, col_axes)
    return stored(data, row_axes, col_axes, _chunks_on_disk(data))


def _is_memory_map(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and array.filename is not None:
            return True
        array = array.base
    return False


def _chunks_on_disk(store: Any) -> Sequence[int] | None:
    if is_instance(store, "xarray", "Variable"):
        preferred = store.encoding.get("preferred_chunks", {})
        return [int(np.max(preferred.get(name, 1))) for name in store.dims]
    return getattr(store, "chunks", None)


def _dense_backend(tensor: Array, row_axes: Axes, col_axes: Axes) -> Backend:
    """A view wherever there is one; else one copy, or slabs if that would pass the budget."""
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

    if tensor.nbytes > _memory.budget():
        return stored(tensor, row_axes, col_axes, None)
    packed = split.astype(tensor.dtype.newbyteorder("="), order="C")
    return Dense(packed.reshape(math.prod(split.shape[: len(row_axes)]), -1))


def _sparse_backend(data: Any, row_axes: Axes, col_axes: Axes) -> Backend:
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
