"""Samples in rows and features in columns: their moments, and their centred operator."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.centred import CentredProducts, centred_in_slabs
from einop._backends.slabs import in_slabs, slabbed
from einop._backends.sparse import Sparse
from einop._support.arrays import Array, double, epsilon, row_norms

_CACHED_ENTRIES = 2**17
_FEWEST_SAMPLES_A_PIECE = 32
_SQUARABLE_DECADES = 140


@dataclass(frozen=True)
class Moments:
    """For each feature: its mean, the norm of its deviations from that, and its NaNs."""

    count: int
    mean: Array
    spread: Array
    missing: Array

    def joined(self, other: "Moments") -> "Moments":
        """Over both groups of samples (Chan, Golub and LeVeque, 1983)."""
        count, shift = self.count + other.count, other.mean - self.mean
        between = np.abs(shift) * math.sqrt(self.count * other.count / count)
        return Moments(
            count,
            self.mean + shift * (other.count / count),
            np.hypot(np.hypot(self.spread, other.spread), between),
            self.missing + other.missing,
        )


def moments(samples: Backend) -> Moments:
    """From one read. A constant feature gets a spread of exactly zero."""
    with np.errstate(all="ignore"):
        if samples.kind == "distributed":
            return _dask_moments(*_dask_array(samples))
        if offer := in_slabs(samples):
            slabs, features_are_rows = offer
            return _by_features(slabs) if features_are_rows else _by_samples(slabs)
        if samples.cost.entries:
            return _sparse_moments(samples.entries())
    raise TypeError(
        f"PCA needs the entries of its data, which an operator of kind '{samples.kind}' hides; "
        "give an array, a sparse matrix, or a stream from from_blocks"
    )


def _of_piece(piece: Array) -> Moments:
    first = piece[0].astype(double(piece.dtype))
    deviations = piece - first
    shift = deviations.mean(axis=0)
    deviations -= shift
    missing = np.isnan(piece).sum(axis=0) if np.isnan(shift).any() else np.zeros(len(shift), int)
    return Moments(len(piece), first + shift, row_norms(deviations.T), missing)


def _by_samples(slabs: Any) -> Moments:
    entries = max(_CACHED_ENTRIES, min(_FEWEST_SAMPLES_A_PIECE * slabs.shape[1], 2**22))
    parts = (_of_piece(piece) for _, piece in slabs.pieces(entries))
    total = next(parts)
    for part in parts:
        total = total.joined(part)
    return total


def _by_features(slabs: Any) -> Moments:
    features, count = slabs.shape
    mean = np.empty(features, double(slabs.dtype))
    spread, missing = np.empty(features), np.empty(features, int)
    for own, piece in slabs.pieces(4 * _CACHED_ENTRIES):
        part = _of_piece(piece.T)
        mean[own], spread[own], missing[own] = part.mean, part.spread, part.missing
    return Moments(count, mean, spread, missing)


def _sparse_moments(matrix: Any) -> Moments:
    listed = matrix.tocoo(copy=True)
    listed.sum_duplicates()
    (count, features), columns = listed.shape, listed.col
    zeros = count - np.bincount(columns, minlength=features)
    first = np.zeros(features, double(listed.dtype))
    first[columns] = listed.data
    first[zeros > 0] = 0
    shift = np.zeros_like(first)
    np.add.at(shift, columns, listed.data - first[columns])
    mean = first + shift / count
    deviations, unit = np.abs(listed.data - mean[columns]), np.full(features, np.finfo(float).tiny)
    np.maximum.at(unit, columns, deviations)  # keeps the squares in range
    stored = unit * np.sqrt(np.bincount(columns, (deviations / unit[columns]) ** 2, features))
    missing = np.bincount(columns[np.isnan(listed.data)], minlength=features)
    return Moments(count, mean, np.hypot(stored, np.sqrt(zeros) * np.abs(mean)), missing)


def _dask_array(samples: Any) -> tuple[Any, int]:
    if not hasattr(samples, "array"):
        raise TypeError("PCA takes a Dask array itself, not an operator derived from one")
    array, dtype = samples.array, samples.dtype
    filled = array.map_blocks(_nan_where_masked, dtype, meta=np.empty((0,) * array.ndim, dtype))
    return filled, samples.row_ndim


def _nan_where_masked(chunk: Any, working: np.dtype) -> Array:
    return np.ma.filled(chunk.astype(working, copy=False), np.nan)


def _dask_moments(array: Any, sample_ndim: int) -> Moments:
    import dask

    axes, count = tuple(range(sample_ndim)), math.prod(array.shape[:sample_ndim])
    first = array[(0,) * sample_ndim].astype(double(array.dtype))
    deviations = array - first
    mean, deviation, peak, missing = dask.compute(
        first + deviations.mean(axes),
        deviations.std(axes),
        abs(deviations).max(axes),
        np.isnan(array).sum(axes),
    )
    unit = np.where(peak > 0, peak, 1)
    if np.abs(np.log10(unit)).max() > _SQUARABLE_DECADES:  # rare enough to get a second read
        deviation = unit * (deviations / unit).std(axes).compute()
    return Moments(count, mean.ravel(), deviation.real.ravel() * math.sqrt(count), missing.ravel())


def centred(samples: Backend, mean: Array, factor: Array, norm: float = math.nan) -> Backend:
    """`(samples - mean) * factor`, whose Frobenius norm is `norm` if that is known.

    A feature that is left out has NaN for its mean.
    """
    is_complete = not np.isnan(mean).any()
    factor, mean = np.where(np.isnan(mean), 0, factor), np.nan_to_num(mean)
    if samples.kind == "distributed":
        return _centred_dask(samples, mean, factor)
    weights = None if (factor == 1).all() else factor
    if not in_slabs(samples):
        return _centred_sparse(samples.entries(), mean, factor, weights, norm)
    # Subtracting afterwards loses the square of this ratio in AᴴA.
    offset = row_norms((mean * factor)[None])[0] * math.sqrt(samples.shape[0])
    is_harmless = offset <= norm * (10 if epsilon(samples.dtype) < 1e-10 else 1)
    if is_complete and is_harmless and slabbed(samples) and not samples.cost.streamed:
        return CentredProducts(samples, mean, weights, False, norm)
    return centred_in_slabs(samples, mean, weights, norm)


def _centred_dask(samples: Any, mean: Array, factor: Array) -> Backend:
    import dask.array as da

    array, sample_ndim = _dask_array(samples)
    shape, chunks = array.shape[sample_ndim:], array.chunks[sample_ndim:]
    means, factors = (da.from_array(side.reshape(shape), chunks) for side in (mean, factor))
    standardised = da.where(factors == 0, 0, (array - means) * factors).astype(samples.dtype)
    backend: Backend = type(samples)(standardised, sample_ndim)
    return backend


def _centred_sparse(
    matrix: Any, mean: Array, factor: Array, weights: Array | None, norm: float
) -> Backend:
    """Only a column with no zeros can dwarf its spread, and that can be centred as it is stored."""
    listed = matrix.tocoo(copy=True)
    listed.sum_duplicates()
    is_full = np.bincount(listed.col, minlength=len(mean)) == matrix.shape[0]
    if is_full.any() or not factor.all():
        listed.data -= np.where(is_full, mean, 0)[listed.col]
        listed.data[factor[listed.col] == 0] = 0
        matrix, mean = listed, np.where(is_full, 0, mean)
    return CentredProducts(Sparse.from_scipy(matrix), mean, weights, False, norm)
