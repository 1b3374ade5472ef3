"""What one Dask task does with its chunks."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.centred import Centring
from einop._backends.column_sums import ColumnSums, Work
from einop._backends.moments import Moments
from einop._backends.slabs import Rows, Slab, piece_entries, row_pieces
from einop._backends.streams.passes import Summed, column_weights, sums_of
from einop._backends.streams.streamed import Streamed
from einop._backends.streams.tiles import Tile, as_chunk, as_matrix, is_sparse, stacked
from einop._support.arrays import Array, double


class Chunks(Streamed):
    """The chunks of one tile, in a task. Dense ones are joined only a few rows at a time."""

    def __init__(self, columns: list[Any], dtype: np.dtype, centring: Centring | None) -> None:
        self.columns, self.dtype, self.centring = columns, dtype, centring
        self.shape = columns[0].shape[0], sum(own.shape[1] for own in columns)

    def load(self) -> Generator[Slab]:
        if len(self.columns) == 1 or any(map(is_sparse, self.columns)):
            yield slice(0, self.shape[0]), stacked(self.columns, 1)
            return
        for rows in row_pieces(self.shape, piece_entries(self.shape[1])):
            yield rows, stacked([own[rows].T for own in self.columns], 0).T

    def tiles(self) -> Iterator[Tile]:
        return (Tile(rows, slice(0, self.shape[1]), slab) for rows, slab in self.load())

    def mixed_forward(self, block: Array, mix: Array) -> Array:
        """`mix @ forward(block)`, which is never held whole in double precision."""
        image = np.empty((len(mix), self.shape[0]), np.result_type(block.dtype, self.dtype))
        precise = block.astype(double(block.dtype), copy=False)
        for piece in self._row_pieces(len(block)):
            image[:, piece.rows] = mix @ self._operand(piece).forward(precise)
        return image

    def placed_moments(self, of_rows: bool, samples: Rows) -> Moments:
        return self.moments(of_rows).among(samples)

    def sums(self, by_row: Array, by_col: Array, work: Work, columns: Rows) -> Array:
        """Those of some of the columns, for which `by_col` has a row each."""
        tiles = ((rows, slice(0, len(by_col)), slab[:, columns]) for rows, slab in self.load())
        return ColumnSums(work, by_row, by_col).over(tiles)


def on_tile(
    work: Callable[..., Any],
    reading: tuple[int, np.dtype, bool],
    place: tuple[Rows, Rows] | None,
    chunks: list[list[Any]],
    shares: list[Any],
    *arguments: Any,
) -> Any:
    """`work` on the tile whose `chunks` are listed column by column.

    `shares` are the centring of its features, and the terms of its samples. Given the tile's
    `place`, the result is `Summed`.
    """
    centring = shares[0] and replace(shares[0], series=shares[1])
    row_ndim, dtype, masked_is_nan = reading

    def unfolded(chunk: Any) -> Any:
        axes = range(chunk.ndim)
        return as_matrix(as_chunk(chunk), axes[:row_ndim], axes[row_ndim:], masked_is_nan)

    columns = [stacked([unfolded(chunk) for chunk in column], 0) for column in chunks]
    with np.errstate(all="ignore"):  # the solver checks the sum
        result = work(Chunks(columns, dtype, centring), *arguments)
    if place is None:
        return result
    edges = np.cumsum([column.shape[1] for column in columns[:-1]], dtype=int)
    weights = np.split(column_weights(place[1], dtype), edges)
    pairs = zip(columns, weights, strict=True)
    return Summed(result, np.sum([sums_of(part, place[0], w) for part, w in pairs], axis=0))
