"""Orthonormal bases, stored with one vector in each row."""

import math
from typing import NamedTuple

import numpy as np

from einop._arrays import Array, double, epsilon, random_block

_MOST_PASSES = 6
_HARMLESS_GROWTH = 3.0
_ROTATED_ENTRIES = 2**18


class Extension(NamedTuple):
    """`block = overlap @ basis + weights @ vectors`, with `vectors` orthonormal to `basis`."""

    overlap: Array
    weights: Array
    vectors: Array
    broke_down: bool


def extend(
    basis: Array, block: Array, rng: np.random.Generator, norm: float = 0.0, recent: int = 0
) -> Extension:
    """Orthonormalise `block`, which is overwritten, against `basis` and within itself.

    A direction that is only rounding error, beside `norm` or the block itself, gives way to a
    random one of weight zero. There are fewer vectors than rows only when the space is full.
    The rows from `recent` on are known to hold nearly all of the overlap. Removing those
    first leaves so little to cancel that one pass over the whole basis is usually enough.
    """
    room = basis.shape[1] - len(basis)
    unit, longest = _rescale(block)
    noise = epsilon(block.dtype) * max(norm / unit, longest)
    overlap = np.zeros((len(block), len(basis)), double(block.dtype))
    weights = np.eye(len(block), dtype=overlap.dtype) * unit
    broke_down = False
    first = recent
    for _ in range(_MOST_PASSES):
        against = basis[first:]
        share = (block.conj() @ against.T).conj()
        block -= share @ against
        overlap[:, first:] += weights @ share
        factor, block, growth = _factor(block, share, noise, room, rng)
        weights = weights @ factor
        broke_down |= math.isinf(growth)
        if not room or (first == 0 and growth <= _HARMLESS_GROWTH):
            break
        first, noise = 0, 4 * epsilon(block.dtype)
    return Extension(overlap, weights, block, broke_down)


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
) -> tuple[Array, Array, float]:
    """`block = factor @ vectors`, and by how much that magnified the last rounding errors."""
    gram = _small_gram(block)
    lengths = np.sqrt(gram.diagonal().real)
    if len(block) <= room and lengths.min() > noise:
        try:
            factor = np.linalg.cholesky(gram)
            inverse = np.linalg.inv(factor)
        except np.linalg.LinAlgError:
            pass
        else:
            spread = np.abs(inverse)
            if (spread * lengths).max() < epsilon(block.dtype) ** -0.3 and spread.max() * noise < 1:
                before = np.sqrt(lengths**2 + np.vecdot(removed, removed).real)
                return factor, inverse.astype(block.dtype) @ block, (spread * before).max()

    # The rows are too nearly dependent for Cholesky, which squares their condition.
    right, values, left = np.linalg.svd(block.T, full_matrices=False)
    vectors, values = np.ascontiguousarray(right.T[:room]), values[:room]
    lost = values <= noise
    fresh = random_block(rng, int(lost.sum()), block.shape[1], block.dtype)
    vectors[lost] = fresh / math.sqrt(block.shape[1])
    factor = left.T[:, :room] * np.where(lost, 0, values)
    return factor, vectors, math.inf if lost.any() else 1 / epsilon(block.dtype)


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
    for first in range(0, basis.shape[1], step):
        columns = basis[:, first : first + step]
        columns[:new] = combinations @ columns[:old]


def enlarged(basis: Array, filled: int, capacity: int) -> Array:
    """`basis` with room for `capacity` vectors, and its first `filled` ones kept."""
    if capacity <= len(basis):
        return basis
    larger = np.empty((capacity, basis.shape[1]), basis.dtype)
    larger[:filled] = basis[:filled]
    return larger
