"""Least squares for every column of a matrix at once, each on the entries that it has.

One read gives the normal equations for a step from the present `Guess`, so a large mean costs no
digits. A step has a level for each group of rows and a slope for each series. Each row lies in one
group, which lets the levels be eliminated: what is left is as small as the series are few.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from einop._applications.common.features import column_sums
from einop._backends.base import Backend
from einop._backends.column_sums import ColumnSums
from einop._backends.dense import Dense
from einop._backends.slabs import Matrix, densified, row_pieces
from einop._support import memory
from einop._support.arrays import Array

_FLOOR = 1e-13  # of the normal matrix, so that a slope which the entries leave open stays put
_CACHED_BYTES = 2 * memory.MIB


class Design(NamedTuple):
    """What is known of each row."""

    weights: Array
    series: Array
    groups: Array
    """The number of its group."""
    group_count: int
    """Zero where no level is fitted."""

    @classmethod
    def of(cls, weights: Array, series: Any = None, has_level: bool = True) -> "Design":
        """With all rows in one group."""
        series = np.zeros((len(weights), 0)) if series is None else series
        return cls(weights, series, np.zeros(len(weights), np.intp), int(has_level))

    @property
    def group_weights(self) -> Array:
        return np.bincount(self.groups, self.weights)[: self.group_count]

    def means(self, values: Array) -> Array:
        """Of each column of `values` in each group."""
        members = _in_groups(self.weights[:, None], self.groups, self.group_count)
        return np.asarray(members.T @ values / self.group_weights[:, None])


class Guess(NamedTuple):
    """For each entry: its feature's level in its sample's group, plus `series @ slopes.T`."""

    groups: Array
    series: Array
    coefficients: Array
    """For each feature: any levels, and then the slopes. A level of NaN makes a gap."""

    @property
    def level_count(self) -> int:
        return int(self.coefficients.shape[1] - self.series.shape[1])

    def of_samples(self, wanted: Array | slice) -> "Guess":
        return self._replace(groups=self.groups[wanted], series=self.series[wanted])

    def entries(self) -> Array:
        """With a row for each sample."""
        count = self.level_count
        levels, slopes = self.coefficients.T[:count], self.coefficients.T[count:]
        entries: Array = self.series @ slopes
        if count:
            entries += levels[self.groups] if count > 1 else levels
        return entries


@dataclass(frozen=True)
class Equations:
    """For some columns, the sums of residuals and of series about the means of their groups."""

    group_weights: Array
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

    def slope_step(self, slopes: Array, ridge: Any = 0.0) -> Array:
        """`ridge` times the square of each new slope is added to what is minimised."""
        damping = (self.floor[:, None] + ridge)[:, None] * np.eye(slopes.shape[1])
        step = np.linalg.solve(self.normal + damping, (self.right - ridge * slopes)[..., None])
        return np.asarray(step[..., 0])

    def solved(self, slopes: Array, ridge: Any = 0.0) -> tuple[Array, Array]:
        """The step of the levels and the slopes, and the sum of squares that it leaves."""
        step = self.slope_step(slopes, ridge)
        explained = np.vecdot(step, 2 * self.right - (self.normal @ step[..., None])[..., 0]).real
        levels = self.levels - (self.centres @ step[..., None])[..., 0]
        return np.hstack([levels, step]), np.maximum(self.squares - explained, 0)

    def has_digits(self, squares: Array) -> bool:
        """Whether these sums of squares, which are differences, have kept most of their digits."""
        return not (squares < 1e-6 * self.squares_before).any()


class _Layout(NamedTuple):
    """What a step has for each column, and which way round the data is."""

    groups: int
    series: int
    is_diagonal: bool = False
    features_are_rows: bool = False


def by_feature(
    matrices: Sequence[Backend],
    design: Design,
    guess: Guess,
    factors: Array,
    is_diagonal: bool = False,
) -> Iterator[tuple[slice, Equations]]:
    """For each band of the columns of matrices that lie side by side.

    The residuals of each feature are multiplied by its factor, which keeps their squares in range.
    """
    layout = _Layout(design.group_count, design.series.shape[1], is_diagonal)
    by_row = np.column_stack([*design[:3], guess.groups, guess.series])
    first = 0
    for matrix in matrices:
        own = slice(first, first := first + matrix.shape[1])
        by_col = factors[own], guess.coefficients[own]
        for band, found in _in_bands([matrix], layout, by_row, by_col):
            yield slice(own.start + band.start, own.start + band.stop), found


def by_sample(
    matrices: Sequence[Backend], basis: Array, guess: Guess, factors: Array
) -> Iterator[tuple[slice, Equations]]:
    """For each band of their rows, whose residuals times `factors` are fitted by a `basis`."""
    design = Design.of(np.ones(len(basis)), basis, has_level=False)
    by_row = np.column_stack([*design[:3], factors, guess.coefficients])
    layout = _Layout(0, basis.shape[1], features_are_rows=True)
    return _in_bands([matrix.T for matrix in matrices], layout, by_row, guess[:2])


def _in_bands(
    stacked: Sequence[Backend], layout: _Layout, by_row: Array, by_col: Sequence[Array]
) -> Iterator[tuple[slice, Equations]]:
    groups, series = layout[:2]
    dtype = np.result_type(by_row, *by_col, *(matrix.dtype for matrix in stacked))
    edges = np.cumsum([matrix.shape[0] for matrix in stacked])[:-1]
    shares = np.split(by_row.astype(dtype, copy=False), edges)
    work = functools.partial(_sums, layout=layout)
    width = 1 + (groups + (1 if layout.is_diagonal else series) + 1) * (series + 2)
    # Each band is another read, except of an array in memory.
    is_at_hand = all(isinstance(matrix, Dense) for matrix in stacked)
    room = min(_CACHED_BYTES, memory.budget() // 16) if is_at_hand else memory.budget() // 4
    for band in row_pieces((len(by_col[0]), width), room // dtype.itemsize):
        columns = np.column_stack([own[band] for own in by_col]).astype(dtype, copy=False)
        sums = functools.reduce(
            np.add,
            (
                column_sums(matrix, ColumnSums(work, own, columns, band.start))
                for matrix, own in zip(stacked, shares, strict=True)
            ),
        )
        for some in row_pieces(sums.shape, min(room, _CACHED_BYTES) // dtype.itemsize):
            with np.errstate(all="ignore"):  # the caller looks for what is not finite
                found = _equations(sums[some], layout)
            yield slice(band.start + some.start, band.start + some.stop), found


def _sums(piece: Matrix, by_row: Array, by_col: Array, layout: _Layout) -> Array:
    """Over the entries that are there: of the residual's squares, its products, and the terms'."""
    weights, series, groups, rest = np.split(by_row, np.cumsum([1, layout.series, 1]), axis=1)
    samples, features = (by_col, rest) if layout.features_are_rows else (rest, by_col)
    guess = Guess(samples[:, 0].real.astype(np.intp), samples[:, 1:], features[:, 1:])
    weights, groups, factors = weights.real, groups[:, 0].real.astype(np.intp), features[:, 0].real

    is_dense = isinstance(piece, np.ndarray)
    has_one_level = layout.groups == guess.level_count == 1
    if not is_dense and (not has_one_level or features[:, 2:].any() or np.isnan(piece.data).any()):
        by_rows = piece.tocsr()
        parts = row_pieces(piece.shape, max(2**18, 16 * piece.shape[1]))
        shares = (_sums(densified(by_rows[rows]), by_row[rows], by_col, layout) for rows in parts)
        return functools.reduce(np.add, shares)

    probes, members = weights * series.conj(), _in_groups(weights, groups, layout.groups)
    crossed = _in_groups(np.hstack([weights, weights * series]), groups, layout.groups)
    pairs = probes * series if layout.is_diagonal else _outer(probes, series)
    present = np.ones((len(weights), 1))
    if is_dense:
        residual = guess.entries()
        np.subtract(piece.T if layout.features_are_rows else piece, residual, out=residual)
        residual *= factors
        residual = residual.T if layout.features_are_rows else residual
        if (gaps := np.isnan(residual)).any():
            residual, present = np.where(gaps, 0, residual), (~gaps).astype(float)
        squares = (residual * residual.conj()).real.T @ weights
        found = [squares, (members.T @ residual).T, residual.T @ probes]
    else:
        scaled = piece @ scipy.sparse.diags_array(factors)
        levels = guess.coefficients[:, :1] * factors[:, None]
        found = [*_about_levels(scaled, weights, np.hstack([members, probes]), levels)]
    totals = ((own.T @ present).T for own in (crossed, pairs))
    whole = (np.broadcast_to(own, (piece.shape[1], own.shape[1])) for own in totals)
    return np.hstack([*found, *whole])


def _in_groups(values: Array, groups: Array, count: int) -> Any:
    """A matrix with columns for each group, in which a row has its `values` under its own."""
    height, width = values.shape
    if count <= 1:
        return values[:, : count * width]
    columns = (groups[:, None] * width + np.arange(width)).ravel()
    starts = np.arange(height + 1) * width
    return scipy.sparse.csr_array((values.ravel(), columns, starts), (height, count * width))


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


def _equations(sums: Array, layout: _Layout) -> Equations:
    count, (groups, series) = len(sums), layout[:2]
    sizes = [1, groups, series, groups * (1 + series)]
    squares, in_groups, right, crossed, normal = np.split(sums, np.cumsum(sizes), axis=1)
    crossed = crossed.reshape(count, groups, 1 + series)
    group_weights, totals = crossed[..., 0].real, crossed[..., 1:]
    divisors = np.where(group_weights > 0, group_weights, np.inf)
    levels, centres = in_groups / divisors, totals / divisors[..., None]
    adjoints = totals.conj().transpose(0, 2, 1)
    if layout.is_diagonal:
        size, normal = normal.sum(axis=1), normal - (totals.conj() * centres).sum(axis=1)
    else:
        normal = normal.reshape(count, series, series)
        size, normal = np.trace(normal, axis1=1, axis2=2), normal - adjoints @ centres
    return Equations(
        group_weights,
        squares[:, 0].real,
        squares[:, 0].real - np.vecdot(in_groups, levels).real,
        levels,
        centres,
        normal,
        right - (adjoints @ levels[..., None])[..., 0],
        _FLOOR * np.where(size.real > 0, size.real, 1),
    )


class Fit(NamedTuple):
    """For each column: its coefficients, and what its entries show."""

    coefficients: Array
    norms: Array
    """Of its residuals."""
    has_group: Array
    reach: Array
    """The sum of the squares of each series about its group's mean, on which its slope rests."""
    is_accurate: bool
    """Whether all the norms have kept most of their digits."""


def refitted(
    matrices: Sequence[Backend], design: Design, start: Array, units: Array, ridge: Any = 0.0
) -> Fit:
    """The fit of each feature, whose entries are very roughly of the size of its unit.

    The coefficients are written over `start`.
    """
    groups, count, is_accurate = design.group_count, len(start), True
    norms, has_group = np.empty(count), np.empty((count, groups), bool)
    reach = np.empty((count, design.series.shape[1]))
    guess = Guess(design.groups, design.series, start)
    for band, found in by_feature(matrices, design, guess, 1 / units):
        with np.errstate(all="ignore"):  # the caller looks for what is not finite
            step, squares = found.solved(start[band, groups:] / units[band, None], ridge)
            start[band] += step * units[band, None]
        norms[band], has_group[band] = np.sqrt(squares) * units[band], found.group_weights > 0
        reach[band] = np.diagonal(found.normal, axis1=1, axis2=2).real
        is_accurate &= found.has_digits(squares)
    return Fit(start, norms, has_group, reach, is_accurate)
