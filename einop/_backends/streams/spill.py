"""A temporary file that turns tiles of all the rows into slabs of all the columns."""

import tempfile
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

from einop._backends.slabs import Slab, densified, row_pieces, within
from einop._backends.streams.tiles import Tile, chained
from einop._support.arrays import Array


def across(tiles: Iterable[Tile], entries: int) -> Iterator[Slab]:
    """Tiles that lie side by side, as slabs of about so many entries across them all."""
    with tempfile.TemporaryFile(prefix="einop-") as file:
        places, columns = [], []
        for tile in tiles:
            (height, width), rows = tile.matrix.shape, tile.rows
            places.append((file.tell(), width, tile.matrix.dtype))
            columns.append(tile.cols)
            for piece in row_pieces((height, width), entries):
                _write(file, np.ascontiguousarray(densified(tile.matrix[piece])))
        cols = chained(columns)
        order = slice(None) if isinstance(cols, slice) else np.argsort(cols)
        for piece in row_pieces((height, sum(width for _, width, _ in places)), entries):
            parts = [_read(file, *place, piece).T for place in places]
            yield within(rows, piece), np.concatenate(parts)[order].T


def _write(file: IO[bytes], part: Array) -> None:
    try:
        file.write(part.data)
    except OSError as error:
        raise OSError(
            error.errno,
            f"cannot regroup the chunks in {tempfile.gettempdir()} ({error.strerror}); "
            "set TMPDIR to a folder with room, or raise EINOP_BUDGET_MIB",
        ) from error


def _read(file: IO[bytes], start: int, width: int, dtype: np.dtype, rows: slice) -> Array:
    row_bytes = width * dtype.itemsize
    file.seek(start + rows.start * row_bytes)
    return np.frombuffer(file.read((rows.stop - rows.start) * row_bytes), dtype).reshape(-1, width)
