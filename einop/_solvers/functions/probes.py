"""Random signs and unit vectors, in blocks that fit the budget."""

from collections.abc import Iterator

import numpy as np

from einop._run.counting import CountingOperator
from einop._support import memory
from einop._support.arrays import Array

FEWEST_PROBES = 30  # fewer would misjudge their own spread
MOST_PROBES = 20_000
ALWAYS_DENSE_SIDE = 400  # the fewest probes, of the fewest steps, take about so many products
_ARRAYS_A_PROBE, _WIDEST_BLOCK = 6, 256


def stretches(operator: CountingOperator, count: int) -> Iterator[slice]:
    """Of so many rows."""
    row_bytes = _ARRAYS_A_PROBE * max(operator.shape) * operator.dtype.itemsize
    width = min(max(memory.budget() // row_bytes, 1), _WIDEST_BLOCK)
    return (slice(first, min(first + width, count)) for first in range(0, count, width))


def sign_blocks(
    operator: CountingOperator, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    for rows in stretches(operator, count):
        shape = rows.stop - rows.start, operator.shape[1]
        yield (2 * rng.integers(2, size=shape, dtype=np.int8) - 1).astype(operator.dtype)


def identity_blocks(operator: CountingOperator) -> Iterator[Array]:
    size = operator.shape[1]
    for rows in stretches(operator, size):
        yield np.eye(rows.stop - rows.start, size, rows.start, operator.dtype)
