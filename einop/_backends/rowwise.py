"""Slabs of rows from backends that have none of their own, and from several at once."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost
from einop._backends.entries import as_ndarray
from einop._backends.slabs import SLAB_ENTRIES, Rows, Slab, Slabbed, row_pieces, slabbed
from einop._support import memory
from einop._support.arrays import Array, unmasked


class SlabView(Slabbed):
    """The matrix of `owner`, as the slabs that `read()` gives in one pass."""

    def __init__(self, owner: Backend, read: Callable[[], Iterator[Slab]]) -> None:
        self.owner, self.read = owner, read
        self.shape, self.dtype = owner.shape, owner.dtype

    @property
    def cost(self) -> Cost:
        return replace(self.owner.cost.wrapped(), fused=True, gram=True)

    def reads(self, vectors: int) -> Any:
        return self.owner.reads(vectors)

    def slabs(self) -> Iterator[Slab]:
        return self.read()


def row_slabs(backend: Backend, room: float) -> Slabbed | None:
    """`backend` by rows in one read, as a single slab if there is no other way and it has room."""
    if own := slabbed(backend):
        return own
    if backend.cost.entries:
        return SlabView(backend, functools.partial(entry_slabs, backend))
    if (strips := _dask_strips(backend)) is not None:
        return SlabView(backend, strips)
    if backend.cost.work is not None and dense_bytes(backend) <= room:
        return SlabView(backend, lambda: iter([(slice(0, backend.shape[0]), backend.to_matrix())]))
    return None


def dense_bytes(backend: Backend) -> int:
    return math.prod(backend.shape) * backend.dtype.itemsize


def entry_slabs(backend: Backend) -> Iterator[Slab]:
    matrix = backend.entries()
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()
    return ((rows, as_ndarray(matrix[rows])) for rows in row_pieces(backend.shape))


def _dask_strips(backend: Any) -> Callable[[], Iterator[Slab]] | None:
    """A reader of one row of chunks at a time, if a Dask array has them and they fit."""
    if backend.kind != "distributed" or not hasattr(backend, "array") or not backend.cost.fused:
        return None
    array, count = backend.array, backend.row_ndim

    def read() -> Iterator[Slab]:
        edges = [np.cumsum((0, *sizes)) for sizes in array.chunks[:count]]
        for where in itertools.product(*map(range, array.numblocks[:count])):
            ranges = [np.arange(*edge[at : at + 2]) for edge, at in zip(edges, where, strict=True)]
            rows = np.ravel_multi_index(np.ix_(*ranges), array.shape[:count]).ravel()
            if len(rows):
                yield rows, unmasked(array.blocks[where].compute()).reshape(len(rows), -1)

    return read


def as_indices(rows: Rows) -> Array:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def side_by_side(parts: Sequence[Slabbed], dtype: np.dtype) -> Iterator[Slab]:
    """The slabs of `hstack(parts)`, from one read of each part, however each is cut."""
    edges = np.cumsum([0, *(part.shape[1] for part in parts)])
    height = max(1, SLAB_ENTRIES // int(edges[-1]))
    # A part in memory can wait for any order of the rows, so a streamed one sets it.
    leader = max(range(len(parts)), key=lambda position: parts[position].cost.streamed)
    with ExitStack() as open_readers:
        readers: list[Any] = [part.pieces(height * part.shape[1]) for part in parts]
        queues = [_RowQueue(open_readers.enter_context(closing(reader))) for reader in readers]
        for rows, piece in readers[leader]:
            slab, wanted = np.empty((len(piece), edges[-1]), dtype), as_indices(rows)
            for position, own in enumerate(np.hsplit(slab, edges[1:-1])):
                if position == leader:
                    own[:] = piece
                else:
                    queues[position].fill(own, wanted)
            held = sum(queue.nbytes for queue in queues)
            memory.require(held, "reading this stack's parts in step", "chunk them alike")
            yield rows, slab
        for reader in readers:  # a stream checks its length at its end
            next(reader, None)


class _RowQueue:
    """Rows that were read before they were wanted."""

    def __init__(self, reader: Iterator[Slab]) -> None:
        self.reader = reader
        self.waiting: list[tuple[Array, Array, int]] = []  # rows, entries, and how many are unused

    @property
    def nbytes(self) -> int:
        return sum(piece.nbytes for _, piece, _ in self.waiting)

    def fill(self, out: Array, wanted: Array) -> None:
        arriving = ((as_indices(rows), piece, len(piece)) for rows, piece in self.reader)
        earlier, self.waiting = iter(self.waiting), []
        missing, first, last = len(wanted), wanted.min(), wanted.max()
        for rows, piece, unused in itertools.chain(earlier, arriving):
            found = 0
            if np.array_equal(rows, wanted):
                out[:], found = piece, len(rows)
            elif rows.min() <= last and rows.max() >= first:
                _, source, target = np.intersect1d(rows, wanted, True, return_indices=True)
                out[target], found = piece[source], len(source)
            if unused > found:
                self.waiting.append((rows, piece, unused - found))
            if not (missing := missing - found):
                break
        self.waiting.extend(earlier)
