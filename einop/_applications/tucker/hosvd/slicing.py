"""Stores, and their weighted sums, as tensors from which any box can be read."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._applications.tucker.hosvd.boxes import Box
from einop._backends.base import Backend, Transposed
from einop._backends.composites.composite import Product, ScaledPermuted, Sum
from einop._backends.composites.weighted import Weighted
from einop._backends.dense import Dense
from einop._backends.streams.reading import reading
from einop._backends.streams.stored import Stored
from einop._backends.streams.tiles import as_chunk
from einop._intake import sparse
from einop._intake.stored import chunks_on_disk
from einop._operators import dask_arrays
from einop._support.arrays import Array, unmasked, working_dtype

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Sliced:
    """`read` takes a slice for each mode."""

    read: Callable[[Box], Array]
    dtype: np.dtype
    chunks: Sequence[Any] | None
    """For each mode, the length of a chunk or of every chunk; None for an array in memory."""
    layout: Sequence[int]
    """The modes in their order in the store, slowest first."""

    def transposed(self, axes: Sequence[int]) -> "Sliced":
        back = np.argsort(axes).tolist()
        return Sliced(
            lambda box: self.read(tuple(box[mode] for mode in back)).transpose(axes),
            self.dtype,
            self.chunks and [self.chunks[axis] for axis in axes],
            [back[axis] for axis in self.layout],
        )

    def changed(self, change: Callable[[Box, Array], Array], dtype: np.dtype) -> "Sliced":
        def read(box: Box) -> Array:
            with np.errstate(all="ignore"):  # what is not finite is refused later
                return change(box, self.read(box).astype(dtype, copy=False))

        return replace(self, read=read, dtype=dtype)


def of_store(store: Any) -> Sliced:
    def read(box: Box) -> Array:
        with reading("the tensor"):
            part = as_chunk(store[box])
        return unmasked(sparse.densified(part) if sparse.holds(part) else part)

    order = len(store.shape)
    chunks = chunks_on_disk(store) or [1] * order
    return Sliced(read, working_dtype(store.dtype), chunks, range(order))


def of_backend(backend: Backend, rows: Shape, cols: Shape) -> Sliced | None:
    """The tensor of shape `rows + cols`, unless a part of it cannot be sliced."""
    if isinstance(backend, Stored):
        axes = backend.row_axes + backend.col_axes
        is_as_stored = tuple(backend.store.shape[axis] for axis in axes) == rows + cols
        return of_store(backend.store).transposed(axes) if is_as_stored else None
    if found := dask_arrays.array_of(backend):
        return of_store(found[0]) if found[0].shape == rows + cols else None
    if isinstance(backend, Dense):
        array = backend.entries().reshape(rows + cols)
        return Sliced(array.__getitem__, backend.dtype, None, range(array.ndim))
    if not getattr(backend, "is_shallow", True):
        return None
    if isinstance(backend, Transposed):
        inner = of_backend(backend.original, cols, rows)
        return inner and inner.transposed(np.roll(range(len(rows + cols)), len(rows)).tolist())
    if isinstance(backend, Sum):
        return _sum([of_backend(term, rows, cols) for term in backend.terms], backend.dtype)
    if (change := _entrywise(backend, rows, cols)) is None:
        return None
    inner = of_backend(backend.parts[0], rows, cols)  # type: ignore[attr-defined]
    return inner and inner.changed(change, backend.dtype)


def _sum(terms: list[Sliced | None], dtype: np.dtype) -> Sliced | None:
    present = list(filter(None, terms))
    if len(present) < len(terms):
        return None
    first, *others = sorted(present, key=lambda term: term.chunks is None)
    return first.changed(lambda box, part: sum((term.read(box) for term in others), part), dtype)


def _entrywise(backend: Backend, rows: Shape, cols: Shape) -> Callable[[Box, Array], Array] | None:
    """What a wrapper does to a box of the one backend inside it, if it moves no entry."""
    if isinstance(backend, Product) and len(backend.factors) == 1:
        return lambda _, part: part
    if isinstance(backend, ScaledPermuted) and not backend.is_reordered:
        scale, conjugate = backend.scale, backend.conjugate
        return lambda _, part: (part * scale).conj() if conjugate else part * scale
    if isinstance(backend, Weighted):
        sides = (backend.left, rows + (1,) * len(cols)), (backend.right, cols)
        weights = [
            np.broadcast_to(w.reshape(own), rows + cols) for w, own in sides if w is not None
        ]
        return lambda box, part: functools.reduce(operator.mul, (w[box] for w in weights), part)
    return None
