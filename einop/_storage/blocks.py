"""The blocks in which an array is written, checksummed and read."""

import itertools
import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from einop._support.arrays import Array, is_dask, is_instance
from einop._support.memory import MIB

Grid: TypeAlias = Sequence[Sequence[int]]  # the blocks' sizes along each axis, as in Dask
Region: TypeAlias = tuple[slice, ...]

_BLOCK_BYTES = 16 * MIB  # Ctrl-C waits for one block
_TEXT_COSTS_BYTES = 256


def grid(values: Any) -> Grid:
    """The chunks of a Dask array, or the whole of any other, cut down to blocks."""
    chunks = values.chunks if is_dask(values) else [[size] for size in values.shape]
    itemsize = _TEXT_COSTS_BYTES if values.dtype.kind == "O" else values.dtype.itemsize
    steps = within([max(sizes) for sizes in chunks], _BLOCK_BYTES // itemsize)
    return tuple(
        tuple(min(step, size - start) for size in sizes for start in range(0, size, step))
        for sizes, step in zip(chunks, steps, strict=True)
    )


def within(shape: Sequence[int], entries: int) -> tuple[int, ...]:
    """`shape`, with its leading axes cut until it has no more than so many entries."""
    sizes = [max(size, 1) for size in shape]
    return tuple(
        max(1, min(size, entries // math.prod(sizes[axis + 1 :])))
        for axis, size in enumerate(sizes)
    )


def regions(grid: Grid) -> list[Region]:
    """Where each block lies, in C order."""
    bounds = (itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in grid)
    return list(itertools.product(*([slice(*pair) for pair in pairs] for pairs in bounds)))


def checksum(block: Array) -> int:
    """The CRC-32 of little-endian numbers in C order, or of UTF-8 texts joined by NULs."""
    if block.dtype.kind == "O":
        return zlib.crc32("\0".join(block.ravel()).encode())
    return zlib.crc32(np.ascontiguousarray(block, block.dtype.newbyteorder("<")).data)


def compute(arrays: dict[str, Any], put: Callable[[str, Region, Array], None]) -> None:
    """Compute Dask arrays together, and `put` each chunk as it comes, always in this process."""
    import dask.array
    import dask.base
    import dask.multiprocessing

    scheduler = dask.base.get_scheduler(collections=list(arrays.values()))
    client = getattr(scheduler, "__self__", None)
    if is_instance(client, "distributed", "Client"):
        _fetch(client, arrays, put)
        return
    targets: list[Any] = [_Target(name, put) for name in arrays]
    scheduler = "threads" if scheduler is dask.multiprocessing.get else scheduler
    dask.array.store(list(arrays.values()), targets, lock=False, scheduler=scheduler)


class _Target:
    def __init__(self, name: str, put: Callable[[str, Region, Array], None]) -> None:
        self.name, self.put = name, put

    def __setitem__(self, region: Region, block: Array) -> None:
        self.put(self.name, region, block)

    def __dask_tokenize__(self) -> int:
        return id(self)


def _fetch(client: Any, arrays: dict[str, Any], put: Callable[[str, Region, Array], None]) -> None:
    """The workers need not see our disk, so each chunk comes here and is then released."""
    from distributed import as_completed

    chunks, places = {}, defaultdict(list)
    for name, array in arrays.items():
        # Optimized apart, the arrays would no longer share the tasks that they have in common.
        own = array.to_delayed(optimize_graph=False).flat
        for chunk, region in zip(own, regions(array.chunks), strict=True):
            chunks[chunk.key] = chunk
            places[chunk.key].append((name, region))
    futures = dict(zip(client.compute(list(chunks.values())), places.values(), strict=True))
    try:
        for future in as_completed(list(futures)):
            for name, region in futures[future]:
                put(name, region, future.result())
            future.release()
    finally:
        for future in futures:
            future.release()
