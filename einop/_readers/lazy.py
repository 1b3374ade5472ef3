"""Arrays that stay on disk until they are sliced."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from einop._intake.marks import Decoder
from einop._intake.stored import chunks_on_disk
from einop._readers.common import reading
from einop._support import memory
from einop._support.arrays import Array, is_dataarray

Box = tuple[slice, ...]

_WHOLE_DTYPE = "whole_dtype"


@dataclass(frozen=True, eq=False)
class LazyArray(xr.backends.BackendArray):
    """`fetch` reads a box: one ascending slice for each axis. `chunks` are cheap to read whole.

    Floats with a `whole_dtype` return to those integers, once it is known that none is missing.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Box], Any]
    chunks: tuple[int, ...] | None = None
    whole_dtype: np.dtype | None = None

    @classmethod
    def of(cls, store: Any, path: Path, form: str) -> "LazyArray":
        """An array of a file, whose failures to read name that file."""

        def fetch(box: Box) -> Array:
            with reading(path, form):
                return np.asarray(store[box])

        return cls(tuple(store.shape), np.dtype(store.dtype), fetch, chunks_on_disk(store))

    def decoded(self, attrs: Mapping[str, Any], name: str, is_netcdf: bool = False) -> "LazyArray":
        """The values that these attributes make of the stored numbers, with NaN where missing."""
        decoder = Decoder(self, attrs, name, is_netcdf)
        dtype = decoder.float_dtype if decoder.is_declared or decoder.marks else decoder.dtype
        whole = decoder.dtype if decoder.dtype != dtype and not decoder.is_declared else None

        def fetch(box: Box) -> Array:
            values = decoder(self[box]).astype(dtype, copy=False)
            return np.ma.filled(values, np.nan)

        return LazyArray(self.shape, dtype, fetch, self.chunks, whole)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, key: Any) -> Array:
        if isinstance(key, indexing.ExplicitIndexer):
            support = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, self.shape, support, self.__getitem__)
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (len(self.shape) - len(key))
        wanted = [range(size)[own] for own, size in zip(key, self.shape, strict=True)]
        ranges = [own if isinstance(own, range) else range(own, own + 1) for own in wanted]
        shape = [len(own) for own in wanted if isinstance(own, range)]
        if not all(ranges):
            return np.empty(shape, self.dtype)
        box = tuple(slice(own.start, own.stop, own.step) for own in ranges)
        return np.asarray(self.fetch(box), self.dtype).reshape(shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[()], dtype)

    def __deepcopy__(self, memo: Any) -> "LazyArray":
        return self

    def labelled(
        self, dims: Sequence[Hashable], coords: Any = None, name: Any = None, attrs: Any = None
    ) -> Any:
        """A DataArray that stays lazy through selecting and transposing."""
        variable = xr.Variable(dims, indexing.LazilyIndexedArray(self), attrs)
        field = xr.DataArray(variable, coords, name=name)
        field.encoding["preferred_chunks"] = dict(zip(dims, self.chunks or (), strict=False))
        field.encoding[_WHOLE_DTYPE] = self.whole_dtype
        return field


def whole_dtype_of(store: Any) -> np.dtype | None:
    return getattr(store, "encoding", {}).get(_WHOLE_DTYPE)


def loaded_if_small(source: Any) -> Any:
    """`source` in memory if it is within the budget, and otherwise as it is."""
    is_lazy = isinstance(source, LazyArray) or is_dataarray(source)
    if not is_lazy or source.nbytes > memory.budget():
        return source
    values = np.asarray(source)
    if isinstance(source, LazyArray):
        return values
    if (whole := whole_dtype_of(source)) is not None and not np.isnan(values).any():
        values = values.astype(whole)
    return source.copy(deep=False, data=values)
