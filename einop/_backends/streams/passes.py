"""Noticing that a user's stream or Dask array gives other data from one pass to the next.

Noise would keep a solve from converging, and shuffled slabs would put its left vectors in the
wrong order. Each pass is summed up in a few numbers `Wᴴ A x`, with W and x fixed but irregular, so
that their relative change is about that of the entries.
"""

from collections.abc import Generator, Hashable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from einop._backends.slabs import Matrix, Rows
from einop._support.arrays import Array, epsilon, frobenius

_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Knuth's hashing
_OVER_TOLERANCE = 10  # a few numbers give the change only roughly
_SHUFFLED = 0.3  # no tolerance excuses so large a change

Part = TypeVar("Part", bound=tuple[Any, ...])

_COMPARED: ContextVar[tuple[float, dict[Hashable, Array]] | None] = ContextVar(
    "passes", default=None
)


@contextmanager
def passes_compared(tolerance: float) -> Iterator[None]:
    """Within this, a stream whose entries change by more than a relative tolerance is refused."""
    token = _COMPARED.set((tolerance, {}))
    try:
        yield
    finally:
        _COMPARED.reset(token)


def are_passes_compared() -> bool:
    return _COMPARED.get() is not None


def is_first_in_solve(check: Hashable) -> bool:
    """Whether this solve has yet to make a check. Outside of a solve, it is always due."""
    if (comparison := _COMPARED.get()) is None:
        return True
    mark = np.zeros(0)
    return comparison[1].setdefault(check, mark) is mark


class Summed(NamedTuple):
    """What a task made of some tiles, and their share of the sums of the pass."""

    value: Any
    sums: Array


def compared(
    parts: Generator[Part], source: Hashable, columns: int, dtype: np.dtype
) -> Generator[Part]:
    """One pass over slabs or tiles, which ends in an error if it differs from the first."""
    if not are_passes_compared():
        yield from parts
        return
    weights, sums = column_weights(slice(0, columns), dtype), np.zeros(4, complex)
    with closing(parts):
        for part in parts:
            rows, *cols, matrix = part
            sums += sums_of(matrix, rows, weights[cols[0]] if cols else weights)
            yield part
    require_unchanged(source, sums, dtype)


def column_weights(cols: Rows, dtype: np.dtype) -> Array:
    """Never near zero, which would hide a column."""
    weights = _scrambled(cols).sum(axis=1)
    return (weights + np.copysign(0.5, weights)).astype(dtype)


def sums_of(matrix: Matrix, rows: Rows, weights: Array) -> Array:
    """The share of a tile in the sums of a pass, given the weights of its columns."""
    is_dense = isinstance(matrix, np.ndarray)
    with np.errstate(all="ignore"):
        # einsum converts no whole tile, and wakes no threads beside those of the solve.
        image = np.einsum("ij,j->i", matrix, weights) if is_dense else matrix @ weights
        return np.nan_to_num(image) @ _scrambled(rows)


def require_unchanged(source: Hashable, sums: Array, dtype: np.dtype) -> None:
    """Compare the sums of a pass over `source` with those of the first."""
    if (comparison := _COMPARED.get()) is None:
        return
    tolerance, first_sums = comparison
    first = first_sums.setdefault(source, sums)
    change = frobenius(sums - first) / (max(frobenius(first), frobenius(sums)) or 1)
    if change > min(max(_OVER_TOLERANCE * tolerance, 1e3 * epsilon(dtype)), _SHUFFLED):
        raise changed(change)


def changed(share: float) -> ValueError:
    return ValueError(
        f"the data changed between passes, by about {share:.0e} of its size. Every pass must give "
        "the same entries in the same order: turn off shuffling and random augmentation, or seed "
        "them afresh for each pass. If the change is noise, a tol above it will do"
    )


def _scrambled(lines: Rows) -> Array:
    """Four numbers for each row or column, which depend on its position alone."""
    positions = np.arange(lines.start, lines.stop) if isinstance(lines, slice) else lines
    scrambled = (positions.astype(np.uint64) + np.uint64(1)) * _SCRAMBLER
    scrambled = (scrambled ^ (scrambled >> np.uint64(32))) * _SCRAMBLER
    return scrambled.view(np.int16).reshape(-1, 4) / 2**15
