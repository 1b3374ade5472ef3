"""Samples in rows and features in columns: their moments, and their centred operator."""

import math
from collections.abc import Iterator

import numpy as np

from einop._backends.base import Backend
from einop._backends.centred import MILD_RATIO, CentredProducts, Centring, Terms, centred_in_slabs
from einop._backends.column_sums import ColumnSums
from einop._backends.moments import Moments, of_matrix, of_tiles
from einop._backends.slabs import Slabbed, in_slabs, slabbed
from einop._backends.streams.tiles import Tile, outside_memory
from einop._support.arrays import Array, frobenius

__all__ = ["Moments", "centred", "column_sums", "moments"]


def moments(samples: Backend) -> Moments:
    """From one read. A constant feature gets a spread of exactly zero."""
    with np.errstate(all="ignore"):
        if outside := outside_memory(samples):
            source, transposed = outside
            return source.moments(of_rows=transposed)
        if offer := in_slabs(samples):
            return of_tiles(_tiles(*offer), samples.shape[1])
        if samples.traits.entries:
            return of_matrix(samples.entries())
    if samples.traits.lazy_forward:
        raise TypeError(
            "PCA needs the entries of its data, and cannot reach them through this operator on a "
            "Dask array; do the arithmetic on the array itself, or give it weights"
        )
    raise TypeError(
        f"PCA needs the entries of its data, which a '{samples.kind}' operator does not give; "
        "give an array, a sparse matrix, or a stream from from_blocks"
    )


def _tiles(slabs: Slabbed, transposed: bool) -> Iterator[Tile]:
    tiles = (Tile(rows, slice(0, slabs.shape[1]), slab) for rows, slab in slabs.slabs())
    return (tile.T if transposed else tile for tile in tiles)


def column_sums(matrix: Backend, sums: ColumnSums) -> Array:
    """From one read, of any matrix that has `moments`."""
    with np.errstate(all="ignore"):
        if outside := outside_memory(matrix):
            return outside[0].column_sums(sums, of_rows=outside[1])
        if offer := in_slabs(matrix):
            return sums.over(_tiles(*offer))
        return sums.over([(slice(0, matrix.shape[0]), slice(0, matrix.shape[1]), matrix.entries())])


def centred(
    samples: Backend,
    mean: Array,
    factor: Array,
    norm: float = math.nan,
    series: Terms | None = None,
    patterns: Terms | None = None,
) -> Backend:
    """`(samples - mean) * factor`, whose Frobenius norm is `norm` if that is known.

    A feature that is left out has NaN for its mean. `series` and `patterns` are further terms.
    """
    is_left_out = np.isnan(mean)
    factor = np.where(is_left_out, 0, factor).astype(np.float64, copy=False)
    mean = np.where(is_left_out, 0, mean).astype(np.result_type(mean, float), copy=False)
    offset = frobenius(mean * factor) * math.sqrt(samples.shape[0])
    is_mild = bool(offset <= MILD_RATIO * norm and not is_left_out.any() and not series)
    centring = Centring(
        mean, None if (factor == 1).all() else factor, is_mild, norm, False, series, patterns
    )

    if outside := outside_memory(samples):
        source, transposed = outside
        return source.centred(centring.T).T if transposed else source.centred(centring)
    if not in_slabs(samples):
        if not samples.traits.entries:
            moments(samples)  # which says why this operator will not do
        return centring.of_sparse(samples.entries())
    if is_mild and slabbed(samples) and samples.traits.entries:
        return CentredProducts(samples, centring)
    return centred_in_slabs(samples, centring)
