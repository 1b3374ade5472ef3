"""Weights and stacks of Dask arrays as Dask arrays, which stay wherever their chunks live."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.composite import ScaledPermuted
from einop._intake import distributed
from einop._labels.modes import Axes
from einop._support.arrays import Array, is_dask


def array_of(backend: Backend) -> tuple[Any, int] | None:
    """The Dask array that `backend` is, and how many of its modes are the rows."""
    if isinstance(backend, ScaledPermuted):
        if backend.is_reordered or not (inner := array_of(backend.inner)):
            return None
        array = inner[0].astype(backend.dtype) * backend.scale
        return array.conj() if backend.conjugate else array, inner[1]
    source: Any = backend
    if not is_dask(getattr(source, "array", None)) or source.masked_is_nan:
        return None
    # Dask can neither reshape SciPy's sparse chunks nor broadcast against them.
    return None if scipy.sparse.issparse(source.array._meta) else (source.array, source.row_ndim)


def backend_of(array: Any, row_ndim: int) -> Backend:
    axes = tuple(range(array.ndim))
    return distributed.backend(array, axes[:row_ndim], axes[row_ndim:])


def weighted(backend: Backend, left: Array | None, right: Array | None) -> Backend | None:
    if not (found := array_of(backend)):
        return None
    import dask.array as da

    array, row_ndim = found[0].astype(backend.dtype), found[1]
    for weights, side in ((left, slice(row_ndim)), (right, slice(row_ndim, None))):
        if weights is not None:
            spread = da.from_array(weights.reshape(array.shape[side]), array.chunks[side])
            spare = array.ndim - row_ndim if side.start is None else 0
            array = array * spread[(..., *[None] * spare)]
    return backend_of(array, row_ndim)


def stacked(parts: Sequence[Backend], rows: Sequence[Axes], axis: int) -> Backend | None:
    """The parts, with row modes of the sizes in `rows`, joined along one of those."""
    found = [array_of(part) for part in parts]
    arrays = [array for array, _ in filter(None, found)]
    sides = [(array.shape[:count], array.shape[count:]) for array, count in filter(None, found)]
    if len(arrays) < len(parts) or len({cols for _, cols in sides}) > 1:
        return None
    # Only modes of size one may come or go: any other reshaping would move data between chunks.
    if any(_longer(own) != _longer(wanted) for (own, _), wanted in zip(sides, rows, strict=True)):
        return None
    import dask.array as da

    dtype, cols = np.result_type(*{part.dtype for part in parts}), sides[0][1]
    shaped = [
        array.reshape(*wanted, *cols).astype(dtype)
        for array, wanted in zip(arrays, rows, strict=True)
    ]
    return backend_of(da.concatenate(shaped, axis), len(rows[0]))


def _longer(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size > 1]
