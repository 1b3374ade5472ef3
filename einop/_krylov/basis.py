"""Orthonormal bases, stored with one vector in each row."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from einop._support.arrays import Array, double, epsilon, random_block, small_svd, times
from einop._support.threads import in_parts_if_large

_MOST_PASSES = 6
_HARMLESS_GROWTH = 1.2  # from √2 on, one pass magnifies the basis's own error at every restart
_HARMLESS_SKEW = 5.0
_ROTATED_ENTRIES = 2**18


class Extension(NamedTuple):
    """`block = overlap @ basis + weights @ vectors`, with `vectors` orthonormal to `basis`."""

    overlap: Array
    weights: Array
    vectors: Array
    broke_down: bool


class LocalRows(NamedTuple):
    """The rows of a basis known to hold nearly all of a block's overlap with it."""

    parts: tuple[slice, ...]
    is_enough: Callable[[Array], bool]
    """Whether vectors orthogonal to those rows are close enough to orthogonal to all."""


def extend(
    basis: Array,
    block: Array,
    rng: np.random.Generator,
    norm: float = 0.0,
    local: LocalRows | None = None,
) -> Extension:
    """Orthonormalise `block`, which is overwritten, against `basis` and within itself.

    A direction that is only rounding error, beside `norm` or the block itself, gives way to a
    random one of weight zero. There are fewer vectors than rows only when the space is full.
    The `local` rows go first, which leaves one pass over the whole basis to do, or none.
    """
    room = basis.shape[1] - len(basis)
    unit, longest = _rescale(block)
    noise = epsilon(block.dtype) * max(norm / unit, longest)
    overlap = np.zeros((len(block), len(basis)), double(block.dtype))
    weights = np.eye(len(block), dtype=overlap.dtype) * unit
    broke_down = False
    for _ in range(_MOST_PASSES):
        removed = np.zeros(len(block))
        for part in local.parts if local else (slice(None),):
            share = _project_out(basis[part], block)
            overlap[:, part] += weights @ share
            removed += np.vecdot(share, share).real
        factor, block, skew, growth = _factor(block, removed, noise, room, rng)
        weights = weights @ factor
        broke_down |= math.isinf(growth)
        if not room or (not local and growth <= _HARMLESS_GROWTH):
            break
        if local and skew <= _HARMLESS_SKEW and local.is_enough(block):
            break
        local, noise = None, 4 * epsilon(block.dtype)
    return Extension(overlap, weights, block, broke_down)


def _project_out(rows: Array, block: Array) -> Array:
    """Remove from `block` its share of these orthonormal rows, and return that share."""

    def share_of(columns: slice) -> Array:
        return times(block[:, columns].conj(), rows[:, columns].T).conj()

    def subtract(columns: slice) -> None:
        block[:, columns] -= times(share, rows[:, columns])

    share: Array = functools.reduce(np.add, in_parts_if_large(share_of, block.shape[1], rows.size))
    if len(rows):
        in_parts_if_large(subtract, block.shape[1], rows.size)
    return share


def orthonormal(block: Array, rng: np.random.Generator) -> Array:
    """Orthonormal rows, of which the first few span what the first few of `block` do."""
    return extend(block[:0], block.copy(), rng).vectors


def _rescale(block: Array) -> tuple[float, float]:
    """Bring the squares of `block` into range; return the unit taken out and its new length."""
    safe = float(np.finfo(block.dtype).max) ** 0.25
    with np.errstate(all="ignore"):
        longest = math.sqrt(np.vecdot(block, block).real.max())
    if 1 / safe < longest < safe or not block.any():
        return 1.0, longest
    unit = max(np.abs(block).max(), np.finfo(block.dtype).tiny)
    block /= unit
    return float(unit), float(np.linalg.norm(block, axis=1).max())


def _factor(
    block: Array, removed: Array, noise: float, room: int, rng: np.random.Generator
) -> tuple[Array, Array, float, float]:
    """`block = factor @ vectors`, and by how much that magnified rounding errors.

    The first figure is for those among the rows. The second includes those of the projection
    before, which took out these squared lengths.
    """
    gram = _small_gram(block)
    squares = gram.diagonal().real
    cholesky, invert = _triangular_routines(gram.dtype)
    factor, failed = cholesky(gram, lower=True)
    if len(block) <= room and not failed:
        inverse = invert(factor, lower=True)[0]
        spread = np.abs(inverse).max(axis=0)
        skew = (spread * np.sqrt(squares)).max()
        if skew < epsilon(block.dtype) ** -0.3 and spread.max() * noise < 1:
            vectors = np.dot(inverse.astype(block.dtype, copy=False), block)
            return factor, vectors, skew, (spread * np.sqrt(squares + removed)).max()

    # The rows are too nearly dependent for Cholesky, which squares their condition.
    right, values, left = small_svd(block.T)
    vectors, values = np.ascontiguousarray(right.T[:room]), values[:room]
    lost = values <= noise
    fresh = random_block(rng, int(lost.sum()), block.shape[1], block.dtype)
    vectors[lost] = fresh / math.sqrt(block.shape[1])
    factor = left.T[:, :room] * np.where(lost, 0, values)
    return factor, vectors, math.inf, math.inf if lost.any() else 1 / epsilon(block.dtype)


@functools.cache
def _triangular_routines(dtype: np.dtype) -> Any:
    """LAPACK's own, since NumPy's checks take longer than the work on so small a matrix."""
    return scipy.linalg.get_lapack_funcs(("potrf", "trtri"), dtype=dtype)


def _small_gram(block: Array) -> Array:
    """The inner products of the rows, in double precision."""
    if len(block) <= 2:  # BLAS-3 is slow to start on so few
        return np.vecdot(block, block[:, None]).astype(double(block.dtype), copy=False)
    return (block @ block.conj().T).astype(double(block.dtype), copy=False)


def rotate(basis: Array, combinations: Array) -> None:
    """Overwrite the first rows of `basis` with `combinations @ basis`, without a full copy."""
    new, old = combinations.shape
    combinations = combinations.astype(basis.dtype)
    step = max(256, _ROTATED_ENTRIES // max(old, 1))

    def in_place(part: slice) -> None:
        for first in range(part.start, part.stop, step):
            columns = basis[:, first : min(first + step, part.stop)]
            columns[:new] = combinations @ columns[:old]

    in_parts_if_large(in_place, basis.shape[1], old * basis.shape[1])


def enlarged(basis: Array, filled: int, capacity: int) -> Array:
    """`basis` with room for `capacity` vectors, and its first `filled` ones kept."""
    if capacity <= len(basis):
        return basis
    larger = np.empty((capacity, basis.shape[1]), basis.dtype)
    larger[:filled] = basis[:filled]
    return larger
