"""A user's solve that belongs to a slightly different operator, such as one with another shift.

It can lead to true vectors whose values are not the closest. The operator and the solve then
disagree on each value, by an *offset*. So more are found, until none outside them can be closer.
"""

from collections.abc import Iterator

from einop._support.arrays import Array

_SPARE_VALUES = 20


def counts_to_try(k: int, space: int) -> Iterator[int]:
    most = min(4 * k + _SPARE_VALUES, space)
    yield k
    while k < most:
        yield (k := min(2 * k + 1, most))


def covers(distances: Array, offsets: Array, errors: Array, wanted: int) -> bool:
    """Whether the first so many of these ascending distances are the least that there are."""
    unexplained = (offsets - 4 * errors).max()
    return bool(unexplained <= 0 or distances[wanted - 1] + 2 * offsets.max() <= distances[-1])
