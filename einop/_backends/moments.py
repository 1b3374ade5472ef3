"""The mean and the spread of each column of a matrix, a piece at a time.

Each piece is measured about one of its own rows, so that a large mean cancels no digits and a
constant column gets a spread of exactly zero. Pieces are joined by the update of Chan, Golub and
LeVeque, "Algorithms for computing the sample variance" (1983):
`spread² = spread₁² + spread₂² + |mean₂ - mean₁|² n₁ n₂ / n`.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._backends.slabs import Matrix, Rows, row_pieces
from einop._support.arrays import Array, double, row_norms

_CACHED_ENTRIES = 2**17
_FEWEST_SAMPLES_A_PIECE = 32
_HARMLESS_CANCELLATION = 0.99  # of a sum of squares: two digits
_SQUARABLE = 1e-140, 1e140
_NO_SAMPLES = np.zeros(0, np.intp)


@dataclass(frozen=True)
class Moments:
    """For each feature: its mean, the norm of its deviations from that, and its NaNs."""

    count: int
    mean: Array
    spread: Array
    missing: Array
    empty_samples: Array
    """The samples in which every feature is NaN."""

    def joined(self, other: "Moments") -> "Moments":
        """The same features, over both groups of samples."""
        count, shift = self.count + other.count, other.mean - self.mean
        between = np.abs(shift) * math.sqrt(self.count * other.count / count)
        return Moments(
            count,
            self.mean + shift * (other.count / count),
            _hypot(self.spread, other.spread, between),
            self.missing + other.missing,
            np.concatenate([self.empty_samples, other.empty_samples]),
        )

    def among(self, samples: Rows) -> "Moments":
        """With the samples numbered as they are in a larger matrix."""
        own = self.empty_samples
        placed = own + samples.start if isinstance(samples, slice) else samples[own]
        return replace(self, empty_samples=placed)


def of_tiles(tiles: Iterable[tuple[Rows, Rows, Matrix]], features: int) -> Moments:
    """From the tiles of a grid, each with its samples and its features."""
    groups: dict[int, tuple[Rows, Moments]] = {}
    for samples, own, matrix in tiles:
        first = own.start if isinstance(own, slice) else int(own[0])
        part = of_matrix(matrix).among(samples)
        groups[first] = own, groups[first][1].joined(part) if first in groups else part
    return side_by_side(list(groups.values()), features)


def side_by_side(groups: list[tuple[Rows, Moments]], features: int) -> Moments:
    """From groups of features, each measured over all the samples."""
    first = groups[0][1]
    mean = np.empty(features, np.result_type(*{part.mean.dtype for _, part in groups}))
    spread, missing = np.empty(features), np.empty(features, np.intp)
    empty = np.sort(first.empty_samples)
    for own, part in groups:
        mean[own], spread[own], missing[own] = part.mean, part.spread, part.missing
        if len(empty):
            empty = np.intersect1d(empty, part.empty_samples)
    return Moments(first.count, mean, spread, missing, empty)


def of_matrix(matrix: Matrix) -> Moments:
    """Of an ndarray, or of a CSR or CSC matrix."""
    if isinstance(matrix, np.ndarray):
        return _of_dense(matrix)
    if matrix.format == "csr":
        parts = (_of_sparse_piece(piece).among(rows) for rows, piece in compressed_pieces(matrix))
        return functools.reduce(Moments.joined, parts)
    groups = [(own, _of_sparse_piece(piece.T)) for own, piece in compressed_pieces(matrix.T)]
    return side_by_side(list(groups), matrix.shape[1])


def compressed_pieces(matrix: Any) -> Iterator[tuple[slice, Any]]:
    """A CSR matrix a few rows at a time, each piece a copy with no entry listed twice."""
    (height, width), starts = matrix.shape, matrix.indptr
    step = max(2 * _CACHED_ENTRIES, 16 * width)
    cuts = np.searchsorted(starts, np.arange(step, starts[-1], step))
    for first, last in itertools.pairwise(np.unique([0, *cuts, height]).tolist()):
        own = slice(starts[first], starts[last])
        values = matrix.data[own].astype(double(matrix.dtype))
        arrays = values, matrix.indices[own].copy(), starts[first : last + 1] - own.start
        piece = type(matrix)(arrays, shape=(last - first, width))
        piece.sum_duplicates()
        yield slice(first, last), piece


def _of_dense(matrix: Array) -> Moments:
    count, features = matrix.shape
    if matrix.size <= _CACHED_ENTRIES:
        return _of_dense_piece(matrix)
    # A piece spans the side that is adjacent in memory, as far as the cache allows.
    is_by_rows = abs(matrix.strides[1]) <= abs(matrix.strides[0])
    height = min(count, _FEWEST_SAMPLES_A_PIECE if is_by_rows else _CACHED_ENTRIES // 32)
    groups: list[tuple[Rows, Moments]] = []
    for own in row_pieces((features, height), _CACHED_ENTRIES):
        strip = matrix[:, own]
        pieces = row_pieces(strip.shape, _CACHED_ENTRIES)
        parts = (_of_dense_piece(strip[rows]).among(rows) for rows in pieces)
        groups.append((own, functools.reduce(Moments.joined, parts)))
    return side_by_side(groups, features)


def _of_dense_piece(piece: Array) -> Moments:
    count, first = len(piece), piece[0].astype(double(piece.dtype))
    deviations = piece - first
    shift = np.ones(count) @ deviations / count
    missing, empty = np.zeros(len(first), np.intp), _NO_SAMPLES
    if (is_lost := ~np.isfinite(shift)).any():
        gaps = np.isnan(piece)
        missing, empty = gaps.sum(axis=0), np.flatnonzero(gaps.all(axis=1))
        deviations[:, is_lost] = 0
    spread = row_norms(deviations.T)
    cancelled = count * (np.abs(shift) / np.where(spread > 0, spread, 1)) ** 2
    spread *= np.sqrt(1 - cancelled)
    if (again := (cancelled > _HARMLESS_CANCELLATION) & ~is_lost).any():
        spread[again] = row_norms((deviations[:, again] - shift[again]).T)
    return Moments(count, first + shift, spread, missing, empty)


def _of_sparse_piece(piece: Any) -> Moments:
    (count, features), values = piece.shape, piece.data
    if piece.format == "csr":
        columns = piece.indices.astype(np.intp)
        zeros = count - np.bincount(columns, minlength=features)
    else:
        lengths = np.diff(piece.indptr)
        columns, zeros = np.repeat(np.arange(features), lengths), count - lengths

    def sums(terms: Array) -> Array:
        total = np.bincount(columns, terms.real, features).astype(float, copy=False)
        return total + 1j * sums(terms.imag) if terms.dtype.kind == "c" else total

    mean = sums(values) / count
    deviations = values - mean.take(columns)
    if not zeros.all():  # a full column may be constant, which its rounded mean would hide
        shift = np.where(zeros, 0, sums(deviations) / count)
        mean += shift
        deviations = values - mean.take(columns)
    sizes = np.abs(deviations)
    unit = np.ones(features)
    if not _is_squarable(sizes):
        unit = np.maximum(sums(sizes / count), np.finfo(float).tiny)
        sizes /= unit.take(columns)
    sizes *= sizes
    spread = _hypot(unit * np.sqrt(sums(sizes)), np.sqrt(zeros) * np.abs(mean))

    missing, empty = np.zeros(features, np.intp), _NO_SAMPLES
    if np.isnan(mean).any():
        gaps = type(piece)((np.isnan(values) * 1, piece.indices, piece.indptr), shape=piece.shape)
        missing = np.asarray(gaps.sum(axis=0)).ravel()
        empty = np.flatnonzero(np.asarray(gaps.sum(axis=1)) == features)
    return Moments(count, mean, spread, missing, empty)


def _is_squarable(sizes: Array) -> bool:
    least, most = _SQUARABLE
    if not sizes.max(initial=0) < most:
        return False
    return bool(sizes.min(initial=1) > least or not sizes[sizes <= least].any())


def _hypot(*sizes: Array) -> Array:
    """As `numpy.hypot`, which is too slow to use where the squares are in range."""
    if _is_squarable(total := sum(sizes[1:], sizes[0])):
        return np.sqrt(sum(size * size for size in sizes), out=total)
    return functools.reduce(np.hypot, sizes)
