"""A Dask array, multiplied chunk by chunk wherever its chunks live.

Each task takes a tile: one chunk, dense or sparse, or several where they are thin. A tile of
`m × n` entries makes `b × m` and `b × n` partial products, which would dwarf a thin one. Each
product is a new layer on the array's own graph, so graphs do not grow with the iterations.
The vectors travel inside each graph, since scattered data dies with its worker.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask.base
import dask.core
import numpy as np
import scipy.sparse

from einop._backends import moments
from einop._backends.base import Backend, Traits
from einop._backends.column_sums import ColumnSums
from einop._backends.slabs import Rows, Slabbed
from einop._backends.streams.chunks import Side, box_size
from einop._backends.streams.graphs import Key, Layer
from einop._backends.streams.passes import Summed, are_passes_compared, require_unchanged
from einop._backends.streams.stored import Panels, stored
from einop._backends.streams.tasks import Chunks, on_tile
from einop._backends.streams.tiles import (
    STREAMED_WIDTH,
    OutsideMemory,
    chained,
    grid,
    is_sparse,
)
from einop._support import memory
from einop._support.arrays import Array, double, is_instance, working_dtype
from einop._support.caching import cached_property

# A fused product holds one row of chunks until its first half is summed.
_MOST_HELD_BYTES = 512 * memory.MIB
_MOST_JOINED_BYTES = 128 * memory.MIB
_THIN = 2 * STREAMED_WIDTH


class _Group(NamedTuple):
    """Neighbouring chunks on one side: the index of each, and the rows or columns they fill."""

    chunks: list[tuple[int, ...]]
    where: Rows


class Distributed(OutsideMemory):
    """A Dask array whose first `row_ndim` modes are the rows."""

    is_steady = False
    """Whether its chunks are given and not computed, so that no pass can differ from another."""

    def __init__(self, array: Any, row_ndim: int) -> None:
        self.array, self.row_ndim = array, row_ndim
        self.rows, self.cols = tuple(range(row_ndim)), tuple(range(row_ndim, array.ndim))
        self.row_side = Side.of(array.shape, self.rows, array.chunks)
        self.col_side = Side.of(array.shape, self.cols, array.chunks)
        self.shape = self.row_side.size, self.col_side.size
        self.dtype = working_dtype(array.dtype)

    @property
    def traits(self) -> Traits:
        held = self.row_side.largest * self.shape[1] * self.array.itemsize
        fused = held <= _MOST_HELD_BYTES or self.col_side.largest == self.shape[1]
        return replace(super().traits, fused=fused, gram=fused, lazy_forward=True)

    @property
    def T(self) -> Backend:
        array = self.array.transpose(self.cols + self.rows)
        transpose = Distributed(array, len(self.cols))
        transpose.is_steady = self.is_steady
        return self._passed_on(transpose)

    def as_slabs(self) -> Slabbed | None:
        """Sparse chunks, fetched a row of them at a time for those who need dense pieces."""
        panels = Panels(self.array, self.row_side, self.col_side)
        return panels if panels.is_sparse and panels.panels_fit and not self.centring else None

    @cached_property
    def _optimised(self) -> Any:
        """One of the chunks, whose graph holds them all."""
        return self.array.to_delayed().flat[0]

    def _groups(self, side: Side, length: int) -> list[_Group]:
        """The chunks of `side` that have entries, joined until each group is that long."""
        occupied = (np.flatnonzero(self.array.chunks[axis]).tolist() for axis in side.axes)
        groups: list[list[Any]] = []
        filled = length
        for index, box in zip(itertools.product(*occupied), side.boxes(), strict=True):
            if filled + box_size(box) > length:
                groups.append([])
                filled = 0
            groups[-1].append((index, side.positions(box)))
            filled += box_size(box)
        return [_Group([i for i, _ in own], chained([at for _, at in own])) for own in groups]

    def _row_groups(self, length: int = _THIN) -> list[_Group]:
        most = _MOST_JOINED_BYTES // (self.shape[1] * self.array.itemsize)
        return self._groups(self.row_side, min(length, most))

    def _col_groups(self) -> list[_Group]:
        most = _MOST_JOINED_BYTES // (self.row_side.largest * self.array.itemsize)
        if self.col_side.largest < _THIN and self.traits.fused:  # they are held together anyway
            return self._groups(self.col_side, self.shape[1])
        return self._groups(self.col_side, min(_THIN, most))

    def _layer(self, rows: list[_Group], cols: list[_Group]) -> tuple[Layer, Callable[..., Key]]:
        """A new layer, and `task(work, i, j, *keys)`, which adds `work(tile, *values)` to it.

        In each pass, one task for each tile is `summed`, and its result goes to `_computed`.
        """
        layer = Layer(self._optimised)
        by_rows = self.centring is not None and self.centring.features_are_rows
        features, samples = (rows, cols) if by_rows else (cols, rows)
        # Each side's share travels once, and a task puts the two together.
        series, nothing = self.centring and self.centring.series, layer.data(None)
        alone = self.centring and replace(self.centring, series=None)
        centrings = [layer.data(alone and alone.part(own.where, own.where)) for own in features]
        terms = [layer.data(series.part(own.where)) if series else nothing for own in samples]
        reading = self.row_ndim, self.dtype, self.masked_is_nan
        is_compared = are_passes_compared() and not self.is_steady

        def task(work: Callable[..., Any], i: int, j: int, *keys: Key, summed: bool = False) -> Key:
            name = self.array.name
            chunks = [[(name, *row, *col) for row in rows[i].chunks] for col in cols[j].chunks]
            place = (rows[i].where, cols[j].where) if summed and is_compared else None
            function = functools.partial(on_tile, work, reading, place)
            centring = [centrings[i if by_rows else j], terms[j if by_rows else i]]
            return layer.task(function, chunks, centring, *keys)

        return layer, task

    def _computed(self, layer: Layer, keys: list[Key]) -> list[Any]:
        """The values of `keys`, unless this pass found other entries than the first did."""
        found = layer.compute(keys)
        if sums := [value.sums for value in found if isinstance(value, Summed)]:
            require_unchanged((self.array.name, self.rows), np.sum(sums, axis=0), self.dtype)
        return [value.value if isinstance(value, Summed) else value for value in found]

    def _images(
        self, block: Array, rows: list[_Group], cols: list[_Group], summed: bool = False
    ) -> tuple[Layer, Callable[..., Key], list[Key]]:
        """A layer with the image of `block` in each group of rows, in double precision."""
        layer, task = self._layer(rows, cols)
        parts = [layer.data(block[:, own.where].astype(double(block.dtype))) for own in cols]
        forward = functools.partial(task, Chunks.forward, summed=summed)
        images = [
            layer.reduced(np.add, [forward(i, j, part) for j, part in enumerate(parts)])
            for i in range(len(rows))
        ]
        return layer, task, images

    def _forward(self, block: Array) -> Array:
        rows = self._row_groups()
        layer, _, images = self._images(block, rows, self._col_groups(), summed=True)
        return _assembled(self._computed(layer, images), rows, self.shape[0], block.dtype)

    def _backward(self, block: Array) -> Array:
        rows, cols = self._row_groups(), self._col_groups()
        layer, task = self._layer(rows, cols)
        parts = [layer.data(block[:, group.where]) for group in rows]
        sums = _column_sums(layer, task, Chunks.backward, parts, len(cols))
        return _assembled(self._computed(layer, sums), cols, self.shape[1], block.dtype)

    def round_trip(self, block: Array) -> tuple[Array, Array]:
        if not self.traits.fused:
            return super().round_trip(block)
        rows, cols = self._row_groups(), self._col_groups()
        layer, task, images = self._images(block, rows, cols)
        sums = _column_sums(layer, task, Chunks.adjoint, images, len(cols))
        found = self._computed(layer, sums + images)
        back = _assembled(found[: len(cols)], cols, self.shape[1], block.dtype)
        return _assembled(found[len(cols) :], rows, self.shape[0], block.dtype), back

    def normal(self, block: Array) -> Array:
        rows, cols = self._row_groups(), self._col_groups()
        if len(cols) == 1:
            layer, task = self._layer(rows, cols)
            vectors = [layer.data(block[:, cols[0].where])] * len(rows)
            sums = _column_sums(layer, task, Chunks.normal, vectors, 1)
        else:
            layer, task, images = self._images(block, rows, cols)
            if not self.traits.fused:  # the images wait on the workers for the second read
                kept = layer.persist(images)
                layer, task = self._layer(rows, cols)
                layer.inputs.extend(kept)
            sums = _column_sums(layer, task, Chunks.adjoint, images, len(cols))
        return _assembled(self._computed(layer, sums), cols, self.shape[1], block.dtype)

    def gram(self) -> Array:
        width = self.shape[1]
        rows, cols = self._row_groups(max(_THIN, width)), self._groups(self.col_side, width)
        layer, task = self._layer(rows, cols)
        shares = [task(Chunks.gram, i, 0, summed=True) for i in range(len(rows))]
        (total,), where = self._computed(layer, [layer.reduced(np.add, shares)]), cols[0].where
        gram = np.empty_like(total)
        gram[grid(where, where)] = total
        return gram

    def lazy_forward(self, block: Array, mix: Array) -> Any:
        # In the tiles of `normal`, so that `mix` meets the very rounding that it corrects.
        rows, cols = self._row_groups(), self._col_groups()
        dtype = np.result_type(block.dtype, self.dtype)
        if len(cols) > 1:
            layer, _, parts = self._images(block, rows, cols)
            weights = layer.data(mix)
            images = [layer.task(np.matmul, weights, part) for part in parts]
        else:
            layer, task = self._layer(rows, cols)
            # Copied, since the caller may change the block before the array is computed.
            given = layer.data(block[:, cols[0].where].copy()), layer.data(mix)
            images = [task(Chunks.mixed_forward, i, 0, *given) for i in range(len(rows))]
        chunks = [tuple(filter(None, self.array.chunks[axis])) for axis in self.rows]
        sources = [own for own, group in zip(images, rows, strict=True) for _ in group.chunks]
        return layer.array(sources, ((len(mix),), *chunks), dtype)

    def _each_tile(self, work: Callable[..., Any]) -> Iterator[tuple[_Group, _Group, Any]]:
        rows, cols = self._row_groups(), self._col_groups()
        layer, task = self._layer(rows, cols)
        pairs = list(itertools.product(range(len(rows)), range(len(cols))))
        found = self._computed(layer, [task(work, i, j, summed=True) for i, j in pairs])
        return ((rows[i], cols[j], own) for (i, j), own in zip(pairs, found, strict=True))

    def to_matrix(self) -> Array:
        matrix = np.empty(self.shape, self.dtype)
        for rows, cols, entries in self._each_tile(Chunks.to_matrix):
            matrix[grid(rows.where, cols.where)] = entries
        return matrix

    def _plain_norm(self) -> float:
        return math.hypot(*(norm for _, _, norm in self._each_tile(Chunks.frobenius_norm)))

    def moments(self, of_rows: bool = False) -> moments.Moments:
        rows, cols = self._row_groups(), self._col_groups()
        layer, task = self.centred(None)._layer(rows, cols)
        features, samples = (rows, cols) if of_rows else (cols, rows)
        works = [
            functools.partial(Chunks.placed_moments, of_rows=of_rows, samples=own.where)
            for own in samples
        ]
        joined = [
            layer.reduced(
                moments.Moments.joined,
                [task(work, *((f, s) if of_rows else (s, f))) for s, work in enumerate(works)],
            )
            for f in range(len(features))
        ]
        groups = [
            (own.where, part) for own, part in zip(features, layer.compute(joined), strict=True)
        ]
        return moments.side_by_side(groups, self.shape[0 if of_rows else 1])

    def column_sums(self, sums: ColumnSums, of_rows: bool = False) -> Array:
        if of_rows:
            return self.T.column_sums(sums)  # type: ignore[attr-defined]
        rows, cols = self._row_groups(), self._col_groups()
        layer, task = self.centred(None)._layer(rows, cols)
        by_row = [layer.data(sums.by_row[group.where]) for group in rows]
        places, totals = [], []
        for j, group in enumerate(cols):
            if inside := sums.inside(group.where):
                work = functools.partial(Chunks.sums, work=sums.work, columns=inside[0])
                by_col = layer.data(sums.by_col[inside[1]])
                shares = [task(work, i, j, own, by_col) for i, own in enumerate(by_row)]
                places.append(inside[1])
                totals.append(layer.reduced(np.add, shares))
        return sums.added(zip(places, layer.compute(totals), strict=True))


def distributed(array: Any, row_axes: tuple[int, ...], col_axes: tuple[int, ...]) -> Backend:
    """`array` under this split.

    Chunks that each span the long side make partial products as long, and leave nothing to keep
    lazy. So if they are too large to hold together on one machine, they are read as a store's are.
    """
    if isinstance(array._meta, scipy.sparse.spmatrix):  # whose `*` is not entrywise, as Dask's is
        array = array.map_blocks(scipy.sparse.csr_array, meta=scipy.sparse.csr_array(array._meta))
    axes = row_axes + col_axes
    # SciPy's chunks refuse even the transposition that changes nothing.
    split = array.copy() if axes == tuple(sorted(axes)) else array.transpose(axes)
    backend = Distributed(split, len(row_axes))
    backend.is_steady = _has_no_tasks(array)
    short, long = sorted((backend.row_side, backend.col_side), key=lambda side: side.size)
    is_one_panel = long.largest == long.size and short.largest < short.size
    is_large = array.nbytes > _MOST_HELD_BYTES and not is_sparse(array._meta)
    if is_one_panel and is_large and not _has_cluster():
        return stored(array, row_axes, col_axes, None)
    return backend


def _has_no_tasks(array: Any) -> bool:
    layers = array.dask.layers.values()
    are_listed = all(layer.is_materialized() for layer in layers)
    return are_listed and not any(map(dask.core.istask, array.dask.values()))


def _has_cluster() -> bool:
    scheduler = dask.base.get_scheduler()
    return is_instance(getattr(scheduler, "__self__", None), "distributed", "Client")


def _column_sums(
    layer: Layer, task: Callable[..., Key], work: Callable[..., Any], parts: list[Key], count: int
) -> list[Key]:
    """For each of `count` groups of columns, the sum of `work` on its tiles and their `parts`."""
    return [
        layer.reduced(np.add, [task(work, i, j, part, summed=True) for i, part in enumerate(parts)])
        for j in range(count)
    ]


def _assembled(parts: Sequence[Array], groups: list[_Group], size: int, dtype: np.dtype) -> Array:
    block = np.empty((len(parts[0]), size), dtype)
    for part, group in zip(parts, groups, strict=True):
        block[:, group.where] = part
    return block
