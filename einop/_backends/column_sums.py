"""Sums down each column of a matrix, of any function of its entries, a piece at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from einop._backends.slabs import Matrix, Rows, row_pieces, within
from einop._support.arrays import Array

Work: TypeAlias = Callable[[Matrix, Array, Array], Array]
"""From a piece, and what belongs to its rows and to its columns: a row of sums for each column."""

_CACHED_ENTRIES = 2**17
_PIECE_HEIGHT = 512  # enough that adding up the pieces' sums costs little


@dataclass(frozen=True)
class ColumnSums:
    """`by_row` has a row for each row of the matrix, and `by_col` for each column from `first` on.

    Columns that `by_col` does not reach are passed over. Sparse pieces reach `work` as they are.
    """

    work: Work
    by_row: Array
    by_col: Array
    first: int = 0

    def inside(self, cols: Rows) -> tuple[Rows, Rows] | None:
        """Which of these columns are wanted, and their rows in `by_col`; None if none is."""
        first, end = self.first, self.first + len(self.by_col)
        if not isinstance(cols, slice):
            wanted = np.flatnonzero((first <= cols) & (cols < end))
            return (wanted, cols[wanted] - first) if len(wanted) else None
        low, high = max(first, cols.start), min(end, cols.stop)
        if low >= high:
            return None
        return slice(low - cols.start, high - cols.start), slice(low - first, high - first)

    def over(self, tiles: Iterable[tuple[Rows, Rows, Matrix]]) -> Array:
        """The sums, from each tile of a grid with its rows and its columns."""
        return self.added(share for tile in tiles for share in self._shares(*tile))

    def added(self, shares: Iterable[tuple[Rows, Array]]) -> Array:
        total: Any = None
        for places, share in shares:
            if total is None:
                total = np.zeros((len(self.by_col), share.shape[1]), share.dtype)
            total[places] += share
        return np.asarray(total)

    def _shares(self, rows: Rows, cols: Rows, matrix: Matrix) -> Iterator[tuple[Rows, Array]]:
        if (inside := self.inside(cols)) is None:
            return
        matrix, places = matrix[:, inside[0]], inside[1]
        if not isinstance(matrix, np.ndarray):
            yield places, self.work(matrix, self.by_row[rows], self.by_col[places])
            return
        height, width = matrix.shape
        for some in row_pieces((width, min(height, _PIECE_HEIGHT)), _CACHED_ENTRIES):
            own, strip = within(places, some), matrix[:, some]
            for part in row_pieces((height, max(strip.shape[1], 32)), _CACHED_ENTRIES):
                yield own, self.work(strip[part], self.by_row[within(rows, part)], self.by_col[own])
