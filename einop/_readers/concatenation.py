"""Arrays end to end, still on disk, and the chunks in which that is cheapest to read."""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from einop._backends.streams.chunks import Side
from einop._intake.stored import chunks_on_disk
from einop._readers.lazy import Box, LazyArray, whole_dtype_of
from einop._support import memory
from einop._support.arrays import Array

# Reading so many takes about as long as opening the file that holds them.
_ENTRIES_FOR_EACH_OPENING = 2**18


def concatenated(arrays: Sequence[Any], axis: int, order: Array) -> LazyArray:
    """The arrays end to end along `axis`, with those steps then taken in `order`."""
    counts = [array.shape[axis] for array in arrays]
    owners = np.repeat(np.arange(len(arrays)), counts)[order]
    steps = np.concatenate([np.arange(count) for count in counts])[order]
    dtype = np.result_type(*{array.dtype.newbyteorder("=") for array in arrays})
    shape = (*arrays[0].shape[:axis], len(order), *arrays[0].shape[axis + 1 :])

    def fetch(box: Box) -> Array:
        block = np.empty([len(range(n)[cut]) for n, cut in zip(shape, box, strict=True)], dtype)
        who, which = owners[box[axis]], steps[box[axis]]
        edges = [0, *(np.flatnonzero(np.diff(who)) + 1), len(who)]
        for start, stop in itertools.pairwise(edges):
            run = which[start:stop]
            key = (*box[:axis], slice(run.min(), run.max() + 1), *box[axis + 1 :])
            part = np.asarray(arrays[who[start]][key])
            if part.shape[axis] != len(run) or (np.diff(run) != 1).any():
                part = part.take(run - run.min(), axis)
            block[(slice(None),) * axis + (slice(start, stop),)] = part
        return block

    whole, *others = set(map(whole_dtype_of, arrays))
    return LazyArray(shape, dtype, fetch, chunks_on_disk(arrays[0]), None if others else whole)


def wide_chunks(series: Any, step_axes: Collection[int], file_count: int) -> tuple[int, ...]:
    """The chunks of a series, joined over its other axes until each is worth opening a file for.

    A solve reads panels of whole chunks across all the steps, and opens every file for each. So
    the chunks grow only as far as such a panel fits the budget.
    """
    shape = series.shape
    chunks = list(chunks_on_disk(series) or [1] * len(shape))
    if all(shape):
        steps = math.prod(shape[axis] for axis in step_axes)
        worthwhile = _ENTRIES_FOR_EACH_OPENING * file_count // steps
        fitting = memory.budget() // (steps * series.dtype.itemsize)
        others = [axis for axis in range(len(shape)) if axis not in step_axes]
        merged = Side.of(shape, others, chunks).merged(min(worthwhile, fitting))
        for axis, width in zip(others, merged.widths, strict=True):
            chunks[axis] = width
    return tuple(chunks)
