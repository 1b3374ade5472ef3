"""Least squares for every column of a matrix at once, each on the entries that it has.

A column x is fitted by `groups @ levels + series @ slopes + fixed @ known`. One read gives the
normal equations for a step from the present coefficients, so a large mean costs no digits. Each
row lies in one group, which lets the levels be eliminated: what is left is as small as `series`.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from einop._applications.features import column_sums
from einop._backends.base import Backend
from einop._backends.column_sums import ColumnSums
from einop._backends.slabs import Matrix, densified, row_pieces
from einop._support import memory
from einop._support.arrays import Array

_FLOOR = 1e-13  # of the normal matrix, so that a slope which the entries leave open stays put
_CACHED_BYTES = 2 * memory.MIB


class Design(NamedTuple):
    """What is known of each row."""

    weights: Array
    groups: Array
    """Ones and zeros, with a column for each group; or no columns."""
    series: Array
    fixed: Array
    """Terms whose coefficients are not fitted."""

    @classmethod
    def of(
        cls, weights: Array, groups: Any = None, series: Any = None, fixed: Any = None
    ) -> "Design":
        none = np.zeros((len(weights), 0))
        return cls(weights, *(none if own is None else own for own in (groups, series, fixed)))


@dataclass(frozen=True)
class Equations:
    """For some columns, the sums of residuals and of series about the means of their groups."""

    weight: Array
    """Of the entries that are there."""
    squares_before: Array
    squares: Array
    levels: Array
    """The mean residual in each group."""
    centres: Array
    """The mean of each series in each group."""
    normal: Array
    """The matrix, or for `is_diagonal` its diagonal."""
    right: Array
    floor: Array

    def solved(self, slopes: Array, ridge: Any = 0.0) -> tuple[Array, Array]:
        """The step of the levels and the slopes, and the sum of squares that it leaves.

        `ridge` times the square of each new slope is added to what is minimised.
        """
        damping = (self.floor[:, None] + ridge)[:, None] * np.eye(slopes.shape[1])
        step = np.linalg.solve(self.normal + damping, (self.right - ridge * slopes)[..., None])
        explained = np.vecdot(step[..., 0], 2 * self.right - (self.normal @ step)[..., 0]).real
        levels = self.levels - (self.centres @ step)[..., 0]
        return np.hstack([levels, step[..., 0]]), np.maximum(self.squares - explained, 0)

    def has_digits(self, squares: Array) -> bool:
        """Whether these sums of squares, which are differences, have kept most of their digits."""
        return not (squares < 1e-6 * self.squares_before).any()


def by_feature(
    matrices: Sequence[Backend], design: Design, coefficients: Array, is_diagonal: bool = False
) -> Iterator[tuple[slice, Equations]]:
    """For each band of the columns of matrices that lie side by side."""
    first = 0
    for matrix in matrices:
        own = coefficients[first : first + matrix.shape[1]]
        for band, found in _in_bands([matrix], design, own, is_diagonal):
            yield slice(first + band.start, first + band.stop), found
        first += matrix.shape[1]


def by_sample(
    matrices: Sequence[Backend], design: Design, coefficients: Array
) -> Iterator[tuple[slice, Equations]]:
    """For each band of their rows."""
    return _in_bands([matrix.T for matrix in matrices], design, coefficients, False)


def _in_bands(
    stacked: Sequence[Backend], design: Design, coefficients: Array, is_diagonal: bool
) -> Iterator[tuple[slice, Equations]]:
    groups, series = design.groups.shape[1], design.series.shape[1]
    dtype = np.result_type(coefficients, *design, *(matrix.dtype for matrix in stacked))
    edges = np.cumsum([matrix.shape[0] for matrix in stacked])[:-1]
    by_row = np.split(np.column_stack(design).astype(dtype, copy=False), edges)
    work = functools.partial(_sums, groups=groups, series=series, is_diagonal=is_diagonal)
    width = 2 + (groups + (1 if is_diagonal else series) + 1) * (series + 1) + groups
    # Each band is another read, except of an array in memory.
    is_at_hand = all(matrix.kind == "dense" for matrix in stacked)
    room = min(_CACHED_BYTES, memory.budget() // 4) if is_at_hand else memory.budget() // 4
    for band in row_pieces((len(coefficients), width), room // dtype.itemsize):
        sums = functools.reduce(
            np.add,
            (
                column_sums(matrix, ColumnSums(work, own, coefficients[band], band.start))
                for matrix, own in zip(stacked, by_row, strict=True)
            ),
        )
        for some in row_pieces(sums.shape, _CACHED_BYTES // dtype.itemsize):
            with np.errstate(all="ignore"):  # the caller looks for what is not finite
                found = _equations(sums[some], groups, series, is_diagonal)
            yield slice(band.start + some.start, band.start + some.stop), found


def _sums(
    piece: Matrix, by_row: Array, coefficients: Array, groups: int, series: int, is_diagonal: bool
) -> Array:
    """Over the entries that are there: of the residual's squares, its products, and the terms'."""
    is_dense = isinstance(piece, np.ndarray)
    if not is_dense and (groups != 1 or coefficients[:, 1:].any() or np.isnan(piece.data).any()):
        rest, by_rows = (coefficients, groups, series, is_diagonal), piece.tocsr()
        parts = row_pieces(piece.shape, max(2**18, 16 * piece.shape[1]))
        shares = (_sums(densified(by_rows[rows]), by_row[rows], *rest) for rows in parts)
        return functools.reduce(np.add, shares)

    weights, terms = by_row[:, :1].real, by_row[:, 1:]
    probes = weights * terms[:, : groups + series].conj()
    own = terms[:, groups : groups + series]
    partners = np.hstack([np.ones_like(weights), own])
    pairs = probes[:, groups:] * own if is_diagonal else _outer(probes[:, groups:], own)
    products = np.hstack([weights, _outer(probes[:, :groups], partners), pairs])
    totals = np.broadcast_to(products.sum(axis=0), (piece.shape[1], products.shape[1]))
    if not is_dense:
        return np.hstack([*_about_levels(piece, weights, probes, coefficients[:, :1]), totals])

    residual = np.matmul(terms, coefficients.T, out=np.empty_like(piece, terms.dtype))
    np.subtract(piece, residual, out=residual)
    if (gaps := np.isnan(piece)).any():
        residual = np.where(gaps, 0, residual)
        totals = (~gaps).T.astype(products.dtype) @ products
    squares = (residual * residual.conj()).real.T @ weights
    return np.hstack([squares, residual.T @ probes, totals])


def _outer(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _about_levels(piece: Any, weights: Array, probes: Array, levels: Array) -> tuple[Array, Array]:
    """The sums of the residual of a sparse piece from one level for each column, kept sparse."""
    entries = piece.tocsc(copy=True)
    entries.sum_duplicates()
    counts = np.diff(entries.indptr)
    deviations = entries.data - np.repeat(levels, counts)

    def summed(values: Array, rows: Array) -> Array:
        matrix = type(entries)((values, entries.indices, entries.indptr), shape=entries.shape)
        return np.asarray(matrix.T @ rows)

    both = np.hstack([weights, probes])
    of_zeros = both.sum(axis=0) - summed(np.ones(len(deviations)), both)
    of_zeros[counts == entries.shape[0]] = 0  # exactly, since a full column's level may be huge
    squares = summed(np.abs(deviations) ** 2, weights) + np.abs(levels) ** 2 * of_zeros[:, :1].real
    return squares, summed(deviations, probes) - levels * of_zeros[:, 1:]


def _equations(sums: Array, groups: int, series: int, is_diagonal: bool) -> Equations:
    count, sizes = len(sums), [1, groups, series, 1, groups * (1 + series)]
    squares, in_groups, right, weight, crossed, normal = np.split(sums, np.cumsum(sizes), axis=1)
    crossed = crossed.reshape(count, groups, 1 + series)
    group_weights, totals = crossed[..., 0].real, crossed[..., 1:]
    divisors = np.where(group_weights > 0, group_weights, np.inf)
    levels, centres = in_groups / divisors, totals / divisors[..., None]
    adjoints = totals.conj().transpose(0, 2, 1)
    if is_diagonal:
        size, normal = normal.sum(axis=1), normal - (totals.conj() * centres).sum(axis=1)
    else:
        normal = normal.reshape(count, series, series)
        size, normal = np.trace(normal, axis1=1, axis2=2), normal - adjoints @ centres
    return Equations(
        weight[:, 0].real,
        squares[:, 0].real,
        squares[:, 0].real - np.vecdot(in_groups, levels).real,
        levels,
        centres,
        normal,
        right - (adjoints @ levels[..., None])[..., 0],
        _FLOOR * np.where(size.real > 0, size.real, 1),
    )


class Fit(NamedTuple):
    """For each column: its coefficients, and the squares and the weight of its residuals."""

    coefficients: Array
    squares: Array
    weight: Array


def refitted(
    matrices: Sequence[Backend], design: Design, coefficients: Array, ridge: Any = 0.0
) -> tuple[Fit, bool]:
    """The fit of each feature, from a start; and whether its squares have kept most digits."""
    groups, count = design.groups.shape[1], len(coefficients)
    fit, is_accurate = Fit(coefficients.copy(), np.empty(count), np.empty(count)), True
    for band, found in by_feature(matrices, design, coefficients):
        with np.errstate(all="ignore"):  # the caller looks for what is not finite
            step, fit.squares[band] = found.solved(coefficients[band, groups:], ridge)
            fit.coefficients[band] += step
        fit.weight[band] = found.weight
        is_accurate &= found.has_digits(fit.squares[band])
    return fit, is_accurate
