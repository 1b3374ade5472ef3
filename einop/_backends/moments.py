"""The mean and the spread of each column of a matrix, a piece at a time.

Where a mean is large, a piece is shifted before it is squared, so that no digits cancel and a
constant column gets a spread of exactly zero. Pieces are joined by the update of Chan, Golub and
LeVeque (1983):
`spread² = spread₁² + spread₂² + |mean₂ - mean₁|² n₁ n₂ / n`.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.slabs import Matrix, Rows, csr_runs, row_pieces
from einop._support import threads
from einop._support.arrays import Array, double, row_norms

_CACHED_ENTRIES = 2**17
_THREADED_FROM_ENTRIES = 10**7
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
        if not len(own := self.empty_samples):
            return self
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
    if matrix.size < _THREADED_FROM_ENTRIES or getattr(matrix, "format", None) == "csc":
        return _of_rows(matrix, slice(0, matrix.shape[0]))
    parts = threads.in_parts(functools.partial(_of_rows, matrix), matrix.shape[0])
    return functools.reduce(Moments.joined, parts)


def _of_rows(matrix: Matrix, rows: slice) -> Moments:
    """Of these rows, which for a CSC matrix are all of them."""
    if isinstance(matrix, np.ndarray):
        return _of_dense(matrix[rows]).among(rows)
    if matrix.format == "csr":
        parts = (_of_sparse_piece(piece).among(own) for own, piece in _csr_pieces(matrix, rows))
        return functools.reduce(Moments.joined, parts)
    columns = _csr_pieces(matrix.T, slice(0, matrix.shape[1]))
    return side_by_side(
        [(own, _of_sparse_piece(piece.T)) for own, piece in columns], matrix.shape[1]
    )


def _csr_pieces(matrix: Any, rows: slice) -> Iterator[tuple[slice, Any]]:
    """A few of the rows at a time, each piece a copy with no entry listed twice."""
    width, starts = matrix.shape[1], matrix.indptr
    step = max(2 * _CACHED_ENTRIES, 16 * width)
    entries = np.arange(int(starts[rows.start]) + step, starts[rows.stop], step)
    for own, (values, indices, pointers) in csr_runs(matrix, entries, rows):
        arrays = values.astype(double(matrix.dtype)), indices.copy(), pointers
        piece = scipy.sparse.csr_array(arrays, shape=(own.stop - own.start, width))
        piece.sum_duplicates()
        yield own, piece


def _of_dense(matrix: Array) -> Moments:
    count, features = matrix.shape
    if matrix.size <= _CACHED_ENTRIES:
        return _of_dense_piece(matrix)
    # A piece spans the side that is adjacent in memory, as far as the cache allows.
    is_by_rows = abs(matrix.strides[1]) <= abs(matrix.strides[0])
    height = min(count, _FEWEST_SAMPLES_A_PIECE if is_by_rows else _CACHED_ENTRIES // 32)
    strips = row_pieces((features, height), _CACHED_ENTRIES)
    return side_by_side([(own, _of_strip(matrix[:, own])) for own in strips], features)


def _of_strip(strip: Array) -> Moments:
    first, *others = row_pieces(strip.shape, _CACHED_ENTRIES)
    total = _of_dense_piece(strip[first])
    # Features that vary about as much as their means need no shift, and so no copy.
    about_zero = bool((np.abs(total.mean) * math.sqrt(total.count) <= 4 * total.spread).all())
    for rows in others:
        total = total.joined(_of_dense_piece(strip[rows], about_zero).among(rows))
    return total


def _of_dense_piece(piece: Array, about_zero: bool = False) -> Moments:
    (count, features), dtype = piece.shape, double(piece.dtype)
    origin = 0 if about_zero else piece[0].astype(dtype)
    deviations = piece.astype(dtype, copy=False) if about_zero else piece - origin
    shift = np.ones(count) @ deviations / count
    missing, empty = np.zeros(features, np.intp), _NO_SAMPLES
    if (is_lost := ~np.isfinite(shift)).any():
        gaps = np.isnan(piece)
        missing, empty = gaps.sum(axis=0), np.flatnonzero(gaps.all(axis=1))
        deviations = np.where(is_lost, 0, deviations)
    spread = row_norms(deviations.T)
    cancelled = count * (np.abs(shift) / np.where(spread > 0, spread, 1)) ** 2
    spread *= np.sqrt(1 - cancelled)
    if (again := (cancelled > _HARMLESS_CANCELLATION) & ~is_lost).any():
        spread[again] = row_norms((deviations[:, again] - shift[again]).T)
    return Moments(count, origin + shift, spread, missing, empty)


def _of_sparse_piece(piece: Any) -> Moments:
    """From the sums and the sums of squares, unless those cancel or leave the range of floats."""
    (count, features), sizes = piece.shape, np.abs(piece.data)
    if not _is_squarable(sizes):
        return _about_the_mean(piece)
    mean = _column_sums(piece, piece.data) / count
    squares = _column_sums(piece, np.square(sizes, out=sizes))
    of_mean = count * np.abs(mean) ** 2
    if (of_mean > _HARMLESS_CANCELLATION * squares).any():
        return _about_the_mean(piece)
    return Moments(
        count, mean, np.sqrt(squares - of_mean), np.zeros(features, np.intp), _NO_SAMPLES
    )


def _about_the_mean(piece: Any) -> Moments:
    (count, features), values = piece.shape, piece.data
    is_csr = piece.format == "csr"
    columns = piece.indices if is_csr else np.repeat(np.arange(features), np.diff(piece.indptr))
    zeros = count - _column_sums(piece, np.ones(len(values)))
    mean = _column_sums(piece, values) / count
    # A full column may be constant, which its rounded mean would hide.
    mean += np.where(zeros, 0, _column_sums(piece, values - mean[columns]) / count)
    sizes = np.abs(values - mean[columns])
    unit = np.maximum(_column_sums(piece, sizes / count), np.finfo(float).tiny)
    stored = unit * np.sqrt(_column_sums(piece, (sizes / unit[columns]) ** 2))
    spread = _hypot(stored, np.sqrt(zeros) * np.abs(mean))

    missing, empty = np.zeros(features, np.intp), _NO_SAMPLES
    if np.isnan(mean).any():
        gaps = _with_values(piece, np.isnan(values).astype(np.intp))
        missing, empty = gaps.sum(axis=0), np.flatnonzero(gaps.sum(axis=1) == features)
    return Moments(count, mean, spread, missing, empty)


def _with_values(piece: Any, values: Array) -> Any:
    return type(piece)((values, piece.indices, piece.indptr), shape=piece.shape)


def _column_sums(piece: Any, values: Array) -> Array:
    """Of the matrix that has these `values` where `piece` has entries."""
    sums: Array = _with_values(piece, values).T @ np.ones(piece.shape[0])
    return sums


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
