"""Visiting a tensor a box at a time, and room for results that may not fit in memory."""

import itertools
import math
import shutil
import tempfile
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from einop._support import disk, memory
from einop._support.arrays import Array, double

Box = tuple[Any, ...]
"""A slice for each mode; a stream has an array of indices for the mode that it is cut along."""


def boxes(edges: Sequence[Sequence[int]], whole: Collection[int], entries: int) -> Iterator[Box]:
    """Boxes of about so many entries, cut only at these edges, and not at all in `whole`."""
    widths = [along[-1] if mode in whole else widest(along) for mode, along in enumerate(edges)]
    cuts: list[list[slice]] = [[slice(None)] for _ in edges]
    for mode, along in reversed(list(enumerate(edges))):  # first along what is adjacent in memory
        if mode not in whole:
            step = max(1, entries // math.prod(widths))
            widths[mode] = min(along[-1], step * widths[mode])
            cuts[mode] = [
                slice(*ends) for ends in itertools.pairwise([*along[:-1:step], along[-1]])
            ]
    return itertools.product(*cuts)


def widest(edges: Sequence[int]) -> int:
    return edges.step if isinstance(edges, range) else int(np.diff(edges).max())


def columns(part: Array, mode: int) -> Array:
    """The unfolding of an ndarray in double precision, copied once at the most."""
    length, dtype = part.shape[mode], double(part.dtype)
    if _is_innermost(part, mode):
        return np.ascontiguousarray(np.moveaxis(part, mode, -1), dtype).reshape(-1, length).T
    moved = np.moveaxis(part, mode, 0)
    if part.dtype != dtype:
        moved = np.ascontiguousarray(moved, dtype)
    return moved.reshape(length, -1)


def _is_innermost(part: Array, mode: int) -> bool:
    return math.prod(part.shape[mode + 1 :]) == 1


def mode_product(matrix: Array, part: Array, mode: int) -> Array:
    """`matrix` times every fibre of an ndarray along `mode`."""
    others = part.shape[:mode] + part.shape[mode + 1 :]
    if _is_innermost(part, mode):
        return np.moveaxis((columns(part, mode).T @ matrix.T).reshape(*others, -1), -1, mode)
    return np.moveaxis((matrix @ columns(part, mode)).reshape(-1, *others), 0, mode)


def scratch(shape: Sequence[int], dtype: np.dtype, room: float) -> Array:
    """An array in memory if it takes at most `room` bytes, or else in a temporary file."""
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes <= room:
        return np.empty(shape, dtype)
    folder = tempfile.gettempdir()
    if nbytes > shutil.disk_usage(folder).free:
        raise ValueError(
            f"the partly compressed tensor is too large: it needs {nbytes / 1e9:,.1f} GB in "
            f"{folder}; lower the ranks, allow a larger error, or set TMPDIR to a larger disk"
        )
    return disk.temporary_array(shape, dtype)


def piece_entries(usual: int) -> int:
    """`usual`, or fewer if the budget is small: a piece is held several times over."""
    return max(1, min(usual, memory.budget() // 128))
