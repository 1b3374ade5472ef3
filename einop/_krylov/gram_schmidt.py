"""Orthonormalising a block against a basis, both with one vector in each row.

A new block is orthogonalised by classical Gram-Schmidt, repeated until a pass removes next to
nothing (Daniel, Gragg, Kaufman and Stewart, 1976), and within itself by Cholesky QR. Afterwards

    block = overlap @ basis + weights @ vectors,

with `vectors` orthonormal and orthogonal to `basis`, whatever the rank of the block.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from einop._krylov.inner_product import IndefiniteMass
from einop._krylov.protocol import Product, unweighted
from einop._support.arrays import (
    Array,
    double,
    epsilon,
    inner_products,
    overlaps,
    random_block,
    small_svd,
    squared_norm,
    times,
)
from einop._support.threads import in_parts_if_large, is_worth_threads

# A pass hands the basis's own error on in proportion to what it removes, so it must remove little.
_NEGLIGIBLE_SHARE = 0.02  # of a squared length
_HARMLESS_CONDITION = 5.0
_SMALL = 1_000_000  # entries, which are not worth threads or tiles
_MOST_PASSES = 5  # a vector that goes on losing most of itself lies within the basis


class Extension(NamedTuple):
    overlap: Array
    weights: Array
    vectors: Array


MaySkip = Callable[[Array, Array, float], bool]
"""Whether vectors of some length, orthogonal to a basis's last rows, are nearly so to all."""


def never(basis: Array, vectors: Array, length: float) -> bool:
    return False


def extend(
    basis: Array, block: Array, rng: np.random.Generator, first: int = 0, may_skip: MaySkip = never
) -> Extension:
    """Orthonormalise `block`, which is overwritten, against `basis` and within itself.

    A direction that lies within the basis gives way to a random one of weight zero. There are
    fewer vectors than rows only when the space is full. The rows from `first` on go first, which
    leaves one pass over the whole basis to do, or none.
    """
    overlap = np.zeros((len(block), len(basis)), double(block.dtype))
    overlap[:, first:] = project_out(basis[first:], block)
    room, rounding = basis.shape[1] - len(basis), epsilon(block.dtype)
    unit = _rescale(block)
    # Even a remainder the size of rounding error is kept: it may hold a value's only trace.
    weights, block, condition = _orthonormalised(block, 0.0, room, rng)
    weights *= unit
    if condition <= _HARMLESS_CONDITION and may_skip(basis, block, 1.0):
        return Extension(overlap, weights, block)
    while len(block):
        share = project_out(basis, block)
        overlap += weights @ share
        # What a pass over unit vectors leaves of those within the basis is the basis's own error.
        factor, block, condition = _orthonormalised(block, math.sqrt(rounding), room, rng)
        weights = weights @ factor
        removed = float(np.vecdot(share, share).real.sum())
        if removed <= _NEGLIGIBLE_SHARE and condition <= _HARMLESS_CONDITION:
            break
    return Extension(overlap, weights, block)


def orthogonalize(
    basis: Array, vector: Array, first: int, may_skip: MaySkip
) -> tuple[Array, float]:
    """`extend` for one vector of ordinary size, as in most steps, which needs no factorisation.

    It gives the overlap that it has taken out, and the length of what is left; or zero for that,
    if the vector still needs `extend`.
    """
    least, most = _safe_squares(vector.dtype)
    share = project_out(basis[first:], vector)
    square, removed = squared_norm(vector), 0.0
    if least < square < most and not may_skip(basis, vector, math.sqrt(square)):
        overlap = project_out(basis, vector).astype(double(vector.dtype), copy=False)
        square, removed = squared_norm(vector), np.vdot(overlap, overlap).real
    else:
        overlap = np.zeros((1, len(basis)), double(vector.dtype))
    overlap[:, first:] += share
    is_done = least < square < most and removed <= _NEGLIGIBLE_SHARE * square
    return overlap, math.sqrt(square) if is_done else 0.0


def project_out(rows: Array, block: Array, weigh: Product = unweighted) -> Array:
    """Remove from `block` its share of these orthonormal rows, and return that share."""
    if len(block) == 1 and rows.size < _SMALL and weigh is unweighted and rows.flags.c_contiguous:
        share = block.conj().dot(rows.T).conj()
        block -= share.dot(rows)
        return share
    weighed = weigh(block)
    if not is_worth_threads(rows.size):
        share = overlaps(weighed, rows)
        block -= times(share, rows)
        return share

    def share_of(columns: slice) -> Array:
        return overlaps(weighed[:, columns], rows[:, columns])

    def subtract(columns: slice) -> None:
        block[:, columns] -= times(share, rows[:, columns])

    share = functools.reduce(np.add, in_parts_if_large(share_of, block.shape[1], rows.size))
    in_parts_if_large(subtract, block.shape[1], rows.size)
    return share


def extend_weighted(
    basis: Array, vector: Array, weigh: Product, rng: np.random.Generator
) -> tuple[Array, float]:
    """`extend` by one row, in place, in the inner product of `weigh`: its overlap and weight."""
    weight = _rescale(vector)
    overlap = weight * project_out(basis, vector, weigh)
    if len(basis) == basis.shape[1]:
        return overlap, 0.0
    for passes in itertools.count(1):
        if passes % _MOST_PASSES == 0 or not vector.any():
            vector[:], weight = random_block(rng, 1, vector.size, vector.dtype), 0.0
        weight *= _rescale(vector)
        weighed = weigh(vector)
        square, share = np.vdot(vector, weighed).real, overlaps(weighed, basis)
        if not square > 0:
            raise IndefiniteMass(
                "mass is not positive definite: <v, mass v> is not positive for some v"
            )
        vector -= times(share, basis)
        overlap += weight * share
        if (removed := squared_norm(share)) <= _NEGLIGIBLE_SHARE * square:
            break
    length = math.sqrt(square - removed)
    vector *= 1 / length
    return overlap, weight * length


def orthonormal(block: Array, rng: np.random.Generator) -> Array:
    """Orthonormal rows, of which the first few span what the first few of `block` do."""
    return extend(block[:0], block.copy(), rng).vectors


@functools.cache
def _safe_squares(dtype: np.dtype) -> tuple[float, float]:
    """The squared lengths that are far from overflow and underflow."""
    most = math.sqrt(float(np.finfo(dtype).max))
    return 1 / most, most


def _rescale(block: Array) -> float:
    """Bring the squares of `block` into range, and return the unit taken out."""
    least, most = _safe_squares(block.dtype)
    with np.errstate(all="ignore"):
        if least < np.vecdot(block, block).real.max() < most:
            return 1.0
    unit = max(np.abs(block).max(), np.finfo(block.dtype).tiny)
    block /= unit
    return float(unit)


def _orthonormalised(
    block: Array, negligible: float, room: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """`block = factor @ vectors`, and the condition number of its rows at equal lengths.

    Directions of `negligible` length are replaced by random ones, and the condition is infinite.
    """
    rounding = epsilon(block.dtype)
    gram = inner_products(block)
    lengths = np.sqrt(gram.diagonal().real)
    negligible = max(negligible, rounding**2 * float(lengths.max()))
    cholesky, invert = _triangular_routines(gram.dtype)
    factor, failed = cholesky(gram, lower=True)
    if len(block) <= room and not failed:
        inverse = invert(factor, lower=True)[0]
        spread = np.abs(inverse).max(axis=0)
        condition = float((spread * lengths).max())
        if condition < rounding**-0.3 and spread.max() * negligible < 1:
            return factor, np.dot(inverse.astype(block.dtype, copy=False), block), condition

    # The rows are too nearly dependent for Cholesky, which squares their condition.
    right, values, left = small_svd(block.T.astype(gram.dtype, copy=False))
    vectors, values = right.T[:room].astype(block.dtype, order="C"), values[:room]
    lost = values <= negligible
    fresh = random_block(rng, int(lost.sum()), block.shape[1], block.dtype)
    vectors[lost] = fresh / math.sqrt(block.shape[1])
    return left.T[:, :room] * np.where(lost, 0, values), vectors, math.inf


@functools.cache
def _triangular_routines(dtype: np.dtype) -> Any:
    """LAPACK's own, since NumPy's checks take longer than the work on so small a matrix."""
    return scipy.linalg.get_lapack_funcs(("potrf", "trtri"), dtype=dtype)
