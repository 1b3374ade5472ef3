"""From whatever the user holds to a backend and the modes on its two sides."""

import math
from typing import Any

import numpy as np

from einop._intake import dense, distributed, sparse, stored
from einop._intake.parts import Parts
from einop._labels.modes import Modes, Names, refuse_repeats, split_axes
from einop._support.arrays import is_dask, is_dataarray, is_instance, working_dtype

# The first family that holds the entries makes their backend.
_FAMILIES = sparse, distributed, dense, stored


def from_tensor(source: Any, rows: Any, cols: Any, dims: Any) -> Parts:
    tensor = as_tensor(source)
    working_dtype(tensor.dtype)
    names = mode_names(tensor, dims)
    row_axes, col_axes = split_axes(len(tensor.shape), names, rows, cols)
    row_modes, col_modes = Modes.of(tensor, row_axes, names), Modes.of(tensor, col_axes, names)
    entries = payload(tensor)
    family = next(family for family in _FAMILIES if family.holds(entries))
    return Parts(family.backend(entries, row_axes, col_axes), row_modes, col_modes)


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
