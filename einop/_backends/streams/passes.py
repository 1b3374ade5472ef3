"""Noticing that a user's stream gives other data from one pass to the next.

Noise would keep a solve from converging, and shuffled slabs would put its left vectors in the
wrong order. Each pass is summed up in a few numbers `Wᴴ A x`, with W and x fixed but irregular, so
that their relative change is about that of the entries.
"""

from collections.abc import Generator, Hashable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar

import numpy as np

from einop._backends.slabs import Slab
from einop._support.arrays import Array, epsilon, frobenius

_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Knuth's hashing
_OVER_TOLERANCE = 10  # a few numbers give the change only roughly
_SHUFFLED = 0.3  # no tolerance excuses so large a change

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


def compared(
    slabs: Generator[Slab], source: Hashable, columns: int, dtype: np.dtype
) -> Generator[Slab]:
    """One pass over `source`, which ends in an error if it differs from the first."""
    if (comparison := _COMPARED.get()) is None:
        yield from slabs
        return
    tolerance, first_sums = comparison
    weights = np.random.default_rng(0).standard_normal(columns).astype(dtype)
    sums = np.zeros((1, 4), complex)
    with closing(slabs):
        for rows, slab in slabs:
            is_dense = isinstance(slab, np.ndarray)
            with np.errstate(all="ignore"):
                # einsum converts no whole slab, and wakes no threads beside those of the solve.
                image = np.einsum("ij,j->i", slab, weights) if is_dense else slab @ weights
                sums += np.nan_to_num(image) @ _row_weights(rows)
            yield rows, slab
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


def _row_weights(rows: slice | Array) -> Array:
    """Four numbers for each row, which depend on its position alone, however the slabs are cut."""
    positions = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    scrambled = (positions.astype(np.uint64) + np.uint64(1)) * _SCRAMBLER
    scrambled = (scrambled ^ (scrambled >> np.uint64(32))) * _SCRAMBLER
    return scrambled.view(np.int16).reshape(-1, 4) / 2**15
