"""Matrices one above the other, or side by side, with each part read once in a pass.

For A = [A₁; A₂; ...], AᴴA is the sum of the parts' own. Side by side it has the cross terms
AᵢᴴAⱼ too, so the parts are then read in step, the same rows of each at a time.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Fused, Traits
from einop._backends.composites.composite import ScaledPermuted, widened
from einop._backends.composites.entries import (
    Footprint,
    Guard,
    as_ndarray,
    guard_dense,
    tiled_footprint,
    writable_copy,
)
from einop._backends.composites.nesting import (
    Composite,
    Transpose,
    both_products,
    depth,
    entries_of,
    footprint,
    in_precision,
    matrix_of,
    uses,
)
from einop._backends.composites.weighted import Weighted
from einop._backends.slabs import SLAB_ENTRIES, Rows, Slab, Slabbed, in_slabs
from einop._backends.streams.rowwise import (
    as_indices,
    dense_bytes,
    panels_of,
    row_slabs,
    side_by_side,
    slab_view,
)
from einop._support import memory
from einop._support.arrays import Array, double
from einop._support.caching import cached_property

_SLABS_HELD_BY_A_READER = 3  # the one in use, the next, and a copy


class Stack(Composite, Fused):
    """Each part's rows fall into `groups` equal runs, and the parts take turns run by run.

    So the parts are joined along a mode that has `groups` entries in the modes before it.
    """

    def __init__(self, parts: Sequence[Backend], groups: int = 1) -> None:
        self.groups = groups
        self._parts: list[Backend] = []
        self.depth = 0
        for part in parts:
            if isinstance(part, Stack) and part.groups == groups:
                self._parts += part.parts
                self.depth = max(self.depth, part.depth)
            else:
                self._parts.append(part)
                self.depth = max(self.depth, depth(part) + 1)
        self.shape = sum(part.shape[0] for part in parts), parts[0].shape[1]
        self.dtype = np.result_type(*{part.dtype for part in parts})
        self.uses = sum(map(uses, parts))

    @property
    def parts(self) -> Sequence[Backend]:
        return self._parts

    @cached_property
    def _runs(self) -> list[slice]:
        """Where each part lies within one group."""
        edges = itertools.accumulate((p.shape[0] // self.groups for p in self._parts), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(edges)]

    def _share(self, block: Array, run: slice) -> Array:
        """A view of one part's share of a block over the rows, as `(vectors, groups, run)`."""
        return block.reshape(len(block), self.groups, -1)[:, :, run]

    def _placed(self, rows: Rows, run: slice) -> Rows:
        """Where these rows of a part lie in the stack."""
        if self.groups == 1 and isinstance(rows, slice):
            return slice(run.start + rows.start, run.start + rows.stop)
        group, within = np.divmod(as_indices(rows), run.stop - run.start)
        return group * (self.shape[0] // self.groups) + run.start + within

    @cached_property
    def row_order(self) -> Array | None:
        """Where each row lies when the parts are simply put one after another."""
        if self.groups == 1:
            return None
        pairs = zip(self._parts, self._runs, strict=True)
        rows = [as_indices(self._placed(slice(0, part.shape[0]), run)) for part, run in pairs]
        return np.argsort(np.concatenate(rows))

    def _transposed(self) -> Backend:
        return SideBySide(self)

    def _forward(self, block: Array) -> Array:
        image = np.empty((len(block), self.shape[0]), block.dtype)
        for part, run in zip(self._parts, self._runs, strict=True):
            self._share(image, run)[:] = part.forward(block).reshape(len(block), self.groups, -1)
        return image

    def _backward(self, block: Array) -> Array:
        total = np.zeros((len(block), self.shape[1]), block.dtype)
        for part, run in zip(self._parts, self._runs, strict=True):
            total += part.backward(self._share(block, run).reshape(len(block), -1))
        return total

    @cached_property
    def _fused_parts(self) -> list[Backend]:
        """The parts, each in a form that gives both products from one read if it has one."""
        return [
            (by_rows(part) or part) if part.traits.streamed and not part.traits.fused else part
            for part in self._parts
        ]

    def _traits(self) -> Traits:
        whole = super()._traits()
        # Beside a stream, the parts in memory hardly count.
        main = [part.traits for part in self._fused_parts if part.traits.streamed == whole.streamed]
        has_gram = all(part.traits.gram or by_rows(part) for part in self._parts)
        return whole.wrapped(
            fused=all(traits.fused for traits in main),
            threaded=all(traits.threaded for traits in main),
            gram=has_gram and any(traits.gram for traits in main),
        )

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        total = np.zeros_like(block)
        parts = self._fused_parts if self.is_shallow else self._parts
        for part, run in zip(parts, self._runs, strict=True):
            forward, back = both_products(part, block, keep_image=image is not None)
            total += back
            if image is not None and forward is not None:
                self._share(image, run)[:] = forward.reshape(len(block), self.groups, -1)
        return total

    def gram(self) -> Array:
        total = np.zeros((self.shape[1],) * 2, double(self.dtype))
        for part in (_as_precise(part, self.dtype) for part in self._parts):
            if part.traits.gram or not part.traits.entries:
                # The traits found room for it before it was widened.
                total += (part if part.traits.gram else by_rows(part, math.inf) or part).gram()
            else:
                matrix = writable_copy(entries_of(part, total.dtype), total.dtype)
                total += as_ndarray(matrix.conj().T @ matrix)
        return total

    def _slabs(self) -> Slabbed | None:
        if self.footprint and self.footprint.is_sparse:
            return None
        sources = [
            slabs for part in self._parts if (slabs := by_rows(_as_precise(part, self.dtype)))
        ]

        def read() -> Iterator[Slab]:
            for source, run in zip(sources, self._runs, strict=True):
                yield from ((self._placed(rows, run), slab) for rows, slab in source.slabs())

        is_streamed = any(part.traits.streamed for part in self._parts)
        return slab_view(self, read, is_streamed) if len(sources) == len(self._parts) else None

    def _footprint(self, parts: list[Footprint]) -> Footprint:
        return tiled_footprint(parts, self.shape)

    def entries(self) -> Any:
        return (
            super().entries() if self.footprint and self.footprint.is_sparse else self.to_matrix()
        )

    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        parts = [writable_copy(matrix, self.dtype) for matrix in matrices]
        sizes = [Footprint(part.size, scipy.sparse.issparse(part)) for part in parts]
        if tiled_footprint(sizes, self.shape).is_sparse:
            joined = scipy.sparse.vstack(list(map(scipy.sparse.csr_matrix, parts)), format="csr")
        else:
            guard_dense(self.shape, guard)
            joined = np.vstack(list(map(as_ndarray, parts)))
        return joined if self.row_order is None else joined[self.row_order]

    def to_matrix(self) -> Array:
        matrix = np.empty(self.shape, self.dtype)
        for part, run in zip(self._parts, self._runs, strict=True):
            matrix[self._placed(slice(0, part.shape[0]), run)] = matrix_of(part, self.dtype)
        return matrix

    def frobenius_norm(self) -> float:
        return math.hypot(*[part.frobenius_norm() for part in self._parts])


class SideBySide(Transpose, Fused):
    """The transpose of a stack."""

    original: Stack

    def _traits(self) -> Traits:
        whole, has_slabs = super()._traits(), self._in_step is not None
        return whole.wrapped(fused=has_slabs and whole.streamed, gram=has_slabs)

    @cached_property
    def _in_step(self) -> Slabbed | None:
        """The slabs, if the parts can be read together in bounded memory."""
        if (size := footprint(self.original)) and size.is_sparse:
            return None
        parts = [_as_precise(part, self.dtype).T for part in self.original.parts]
        streams = [part for part in parts if part.traits.streamed]
        formed_bytes = sum(dense_bytes(part) for part in parts if not part.traits.entries)
        fits = formed_bytes <= memory.budget()
        room = math.inf if fits else memory.budget() / len(parts)
        sources = [slabs for part in parts if (slabs := by_rows(part, room, len(streams) or 1))]
        if len(sources) < len(parts) or not (fits or _can_keep_step(streams)):
            return None
        return slab_view(self, functools.partial(self._joined, sources), bool(streams))

    def _joined(self, sources: list[Slabbed]) -> Iterator[Slab]:
        order = self.original.row_order
        for rows, slab in side_by_side(sources):
            yield rows, slab if order is None else slab[:, order]

    def _slabs(self) -> Slabbed | None:
        return self._in_step

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        return self._normal_through(self._in_step, block, image)

    def gram(self) -> Array:
        assert self._in_step is not None
        return self._in_step.gram()


def _as_precise(part: Backend, dtype: np.dtype) -> Backend:
    """`part`, whose slabs are as precise as `dtype` even if they have to come from products."""
    traits = part.traits
    if traits.entries or traits.streamed or traits.gram or in_slabs(part):
        return in_precision(part, dtype)
    return widened(part, np.result_type(part.dtype, np.finfo(dtype).dtype))


def by_rows(part: Backend, room: float | None = None, readers: int = 1) -> Slabbed | None:
    """`part` as slabs from one read, if need be as a single one of at most `room` bytes."""
    room = memory.budget() / 2 if room is None else room
    if isinstance(part, ScaledPermuted | Weighted) and part.traits.streamed and part.is_shallow:
        inner = by_rows(part.inner, room, readers)
        return inner and part.slabs_from(inner)
    return row_slabs(part, room, readers)


def _can_keep_step(streams: list[Backend]) -> bool:
    """Whether one slab of each fits in memory, and none would wait there for another's rows."""
    panel_bytes = slab_bytes = 0
    for part in streams:
        while isinstance(part, ScaledPermuted | Weighted):
            if getattr(part, "row_order", None) is not None and len(streams) > 1:
                return False
            part = part.inner
        if panels := panels_of(part):
            panel_bytes += panels.rows.largest * part.shape[1] * panels.entry_dtype.itemsize
        else:
            slab_bytes += min(dense_bytes(part), SLAB_ENTRIES * part.dtype.itemsize)
    held = _SLABS_HELD_BY_A_READER * (panel_bytes + slab_bytes)
    return panel_bytes <= memory.budget() and held <= memory.limit() / 4
