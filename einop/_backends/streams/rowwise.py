"""Slabs of rows from backends that have none of their own, and from several at once."""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost, Traits
from einop._backends.slabs import SLAB_ENTRIES, Rows, Slab, Slabbed, row_pieces, slabbed, within
from einop._backends.streams.stored import Panels, Stored
from einop._backends.streams.streamed import Streamed
from einop._backends.streams.tiles import Tile, outside_memory, stacked
from einop._support import memory
from einop._support.arrays import Array


class _SlabView(Slabbed):
    def __init__(self, owner: Backend, read: Callable[[], Iterator[Slab]]) -> None:
        self.owner, self.read = owner, read
        self.shape, self.dtype = owner.shape, owner.dtype

    @property
    def cost(self) -> Cost:
        return self.owner.cost

    @property
    def traits(self) -> Traits:
        return self.owner.traits.wrapped(fused=True, gram=True)

    def reads(self, vectors: int) -> Any:
        return self.owner.reads(vectors)

    def slabs(self) -> Iterator[Slab]:
        return self.read()


class _StreamView(Streamed, _SlabView):
    def load(self) -> Generator[Slab]:
        yield from self.read()

    def tiles(self) -> Iterator[Tile]:
        """On this thread, since the sources read ahead by themselves."""
        return (Tile(rows, slice(0, self.shape[1]), slab) for rows, slab in self.load())


def slab_view(owner: Backend, read: Callable[[], Iterator[Slab]], streamed: bool) -> Slabbed:
    """The matrix of `owner`, as the slabs that `read()` gives in one pass."""
    return (_StreamView if streamed else _SlabView)(owner, read)


class SharedPanels(Panels):
    """The panels of one of several stores that are read at the same time."""

    readers = 1

    @property
    def _usual_entries(self) -> int:
        # Older versions of Dask cannot join SciPy's sparse chunks.
        return 0 if self.is_sparse else super()._usual_entries // self.readers


def panels_of(backend: Backend, readers: int = 1) -> SharedPanels | None:
    """A store or a Dask array by rows, whichever way it was being read, if its chunks allow."""
    source, transposed = outside_memory(backend) or (None, False)
    if source is None or source.masked_is_nan:
        return None
    if isinstance(source, Stored):
        store, sides = source.store, (source.rows, source.cols)
    elif source.array is not None:
        spread: Any = source  # whose class would import Dask
        store, sides = spread.array, (spread.row_side, spread.col_side)
    else:
        return None
    panels = SharedPanels(store, *(sides[::-1] if transposed else sides))
    panels.readers = readers
    is_offered = panels.panels_fit or (isinstance(source, Stored) and panels.can_spill)
    return panels if is_offered else None


def row_slabs(backend: Backend, room: float, readers: int) -> Slabbed | None:
    """`backend` by rows in one read, as a single slab if there is no other way and it has room."""
    traits, own = backend.traits, panels_of(backend, readers) or slabbed(backend)
    if own and own.reads(1) <= backend.reads(1):
        return own
    if traits.entries:
        return slab_view(backend, functools.partial(entry_slabs, backend), streamed=False)

    def whole() -> Iterator[Slab]:
        yield slice(0, backend.shape[0]), backend.to_matrix()

    fits = not traits.hidden and dense_bytes(backend) <= room
    return slab_view(backend, whole, traits.streamed) if fits else None


def dense_bytes(backend: Backend) -> int:
    return math.prod(backend.shape) * backend.dtype.itemsize


def entry_slabs(backend: Backend) -> Iterator[Slab]:
    matrix = backend.entries()
    yield slice(0, backend.shape[0]), matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()


def small_slabs(slabs: Iterable[Slab], height: int | None = None) -> Iterator[Slab]:
    """Slabs cut to so many rows. By default dense ones are cut until cheap to copy."""
    for rows, slab in slabs:
        if height is None and not isinstance(slab, np.ndarray):
            yield rows, slab
            continue
        entries = SLAB_ENTRIES if height is None else height * slab.shape[1]
        yield from ((within(rows, piece), slab[piece]) for piece in row_pieces(slab.shape, entries))


def as_indices(rows: Rows) -> Array:
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows


def side_by_side(parts: Sequence[Slabbed]) -> Iterator[Slab]:
    """The slabs of `hstack(parts)`, from one read of each part, however each is cut."""
    # A part in memory can wait for any order of the rows, so a streamed one sets it.
    leader = max(range(len(parts)), key=lambda position: parts[position].traits.streamed)
    with ExitStack() as open_readers:
        readers: list[Any] = [part.slabs() for part in parts]
        firsts = [next(open_readers.enter_context(closing(reader))) for reader in readers]
        dense_width = sum(slab.shape[1] for _, slab in firsts if isinstance(slab, np.ndarray))
        height = max(1, SLAB_ENTRIES // max(1, dense_width))
        queues = [
            _RowQueue(small_slabs(itertools.chain([firsts.pop(0)], reader), height))
            for reader in readers
        ]
        for rows, piece in queues[leader].reader:
            wanted = as_indices(rows)
            pieces = [piece if at == leader else own.take(wanted) for at, own in enumerate(queues)]
            held = sum(queue.nbytes for queue in queues)
            memory.require(held, "reading this stack's parts together", "give them equal chunks")
            yield rows, stacked(pieces, axis=1)
        for reader in readers:  # a stream checks its length at its end
            next(reader, None)


class _RowQueue:
    """Rows that were read before they were wanted."""

    def __init__(self, reader: Iterator[Slab]) -> None:
        self.reader = reader
        self.waiting: list[tuple[Array, Any, int]] = []  # rows, entries, and how many are unused

    @property
    def nbytes(self) -> int:
        return sum(piece.size * piece.dtype.itemsize for _, piece, _ in self.waiting)

    def take(self, wanted: Array) -> Any:
        arriving = ((as_indices(rows), piece, piece.shape[0]) for rows, piece in self.reader)
        earlier, self.waiting = iter(self.waiting), []
        missing, first, last = len(wanted), wanted.min(), wanted.max()
        targets, pieces = [], []
        for rows, piece, unused in itertools.chain(earlier, arriving):
            if rows.min() <= last and rows.max() >= first:
                _, source, target = np.intersect1d(rows, wanted, True, return_indices=True)
                targets.append(target)
                pieces.append(piece[source])
                unused, missing = unused - len(source), missing - len(source)
            if unused:
                self.waiting.append((rows, piece, unused))
            if not missing:
                break
        self.waiting.extend(earlier)
        found, places = stacked(pieces, axis=0), np.concatenate(targets)
        return found if (np.diff(places) > 0).all() else found[np.argsort(places)]
