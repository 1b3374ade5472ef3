"""Solves with a matrix whose rows and columns are in very different units.

Pivoting compares entries by size, so units can mislead it: a Stokes system with the viscosity of
rock loses every digit. Units chosen to bring the logarithms of all entries nearest to zero are the
same whichever the matrix came in (Curtis and Reid, 1972). They can do harm too, so the
factorisation with the smaller backward error in each equation is kept (Oettli and Prager, 1964).
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from einop._backends.base import Backend
from einop._backends.composites.composite import Product
from einop._backends.composites.entries import as_ndarray, weighted_entries, writable_copy
from einop._backends.diagonal import Diagonal
from einop._direct.solver import ROUNDING, Inversion, norm_estimate
from einop._support.arrays import Array, double, random_block, row_norms, unit_rows

_BOTH_AT_ONCE = [(0.5, 0.5)] * 12  # Ruiz, 2001
_FITTING_STEPS = 50
_GRADED = 1e3  # the heaviest line over the lightest
_COLUMNS_SAMPLED, _ENTRIES_SAMPLED = 8, 1000
_SHARE_OF_RANGE = 0.4  # of the decades of all entries, that a gap between two tiers takes
_WIDEST_EXPONENT = 300  # of two, so that a product of three units stays in range
_STABLE = 1000 * ROUNDING
_SETTLING_STEPS, _MEASURED_STEPS, _STALLED = 2, 4, 0.25


class Units(NamedTuple):
    """What each row and each column is divided by."""

    rows: Array
    cols: Array

    def removed_from(self, matrix: Any) -> Any:
        return weighted_entries(matrix, 1 / self.rows, 1 / self.cols, double(matrix.dtype))


def rebalanced(
    matrix: Any, given: Inversion | None, factorize: Callable[[Any], Inversion | None]
) -> Inversion | None:
    """The `given` factorisation, unless one in other units is more stable."""
    sizes = _sizes(matrix)
    if not (_peaks(sizes, 0).all() and _peaks(sizes, 1).all()):
        return None
    units = _fitted(sizes)
    error = _backward_error(matrix, sizes, given, units)
    if error <= _STABLE or not (other := factorize(units.removed_from(matrix))):
        return given
    other = Inversion(_between(1 / units.cols, other.solver, 1 / units.rows), other.scale)
    return other if _backward_error(matrix, sizes, other, units) < error else given


def tier_gap(columns: Iterable[Array]) -> float:
    """If the entries of these columns are of two sizes, the ratio of those; or else 1.

    In `[[μ K, G], [Gᴴ, 0]]` every line has an entry of G, so only such a gap shows the units.
    """
    shares = [np.zeros(0)]
    for column in columns:
        sizes = abs(column[column != 0]).astype(float)
        some = np.append(sizes[:: 1 + len(sizes) // _ENTRIES_SAMPLED], [sizes.max(initial=0)])
        shares.append(some / (some[-1] or 1))
    sizes = np.sort(np.concatenate(shares))
    sizes = sizes[sizes > 0][len(sizes) // 10 :]  # a few tiny entries are chance
    gaps = np.diff(np.log(sizes), append=[0.0])
    if not len(sizes) or gaps.max() < -_SHARE_OF_RANGE * np.log(
        sizes[0]
    ):  # as where a kernel decays
        return 1.0
    ratio = 1 / float(sizes[np.argmax(gaps)])
    return ratio if ratio > _GRADED else 1.0


def sampled_columns(width: int) -> Array:
    return np.random.default_rng(0).choice(width, min(width, _COLUMNS_SAMPLED), replace=False)


def has_tiers(matrix: Any) -> bool:
    return tier_gap(as_ndarray(matrix[:, sampled_columns(matrix.shape[1])]).T) > 1


def in_units(
    matrix: Any, factorize: Callable[[Any], Iterable[Inversion]], sizes: Any = None
) -> Iterator[Inversion]:
    """The factorisations of a square or tall matrix; if it is graded, those of its equilibrium.

    Pivots are then chosen, and a singular matrix is moved, by each line's own size. The `sizes` of
    the entries are given for a difference, in which some may have cancelled.
    """
    is_square = matrix.shape[0] == matrix.shape[1]
    sizes = matrix if sizes is None else sizes
    peaks = line_peaks(sizes)
    filled = np.concatenate([side[side > 0] for side in peaks[0 if is_square else 1 :]])
    if _GRADED * filled.min(initial=np.inf) < filled.max(initial=0) < np.inf:
        # Weights on the rows of a tall matrix would change its pseudo-inverse.
        units = both_at_once(sizes) if is_square else Units(np.ones(len(peaks[0])), peaks[1])
    elif is_square and (_GRADED * abs(sizes.diagonal()) < peaks[0]).any() and has_tiers(sizes):
        units = _fitted(_sizes(sizes))
    else:
        yield from factorize(matrix)
        return
    # An empty line counts as the lightest, so that its zero comes before every other value.
    rows, cols = (
        np.exp2(np.round(np.log2(np.where(side > 0, scales, scales[side > 0].min()))))
        for side, scales in zip(peaks, units, strict=True)
    )
    lightest, spread = rows.min() * cols.min(), max(filled.max() / (rows.min() * cols.min()), 1)
    scaled = Units(rows, cols).removed_from(matrix)
    for found in factorize(scaled):
        # A resolvent passes on no weights on rows, and its damping would put a heavy zero last.
        damped = found.augmented
        if damped and (is_square or damped.least_value() < 100 * damped.damping):
            yield from factorize(matrix)
            return
        solver = _between(cols.min() / cols, found.solver, rows.min() / rows)
        augmented = damped and damped.with_columns(cols / cols.min())
        is_definite = found.is_definite and np.array_equal(rows, cols)
        yield Inversion(solver, found.scale * lightest, is_definite, augmented, spread)


def least_condition(matrix: Any, inversion: Inversion) -> float:
    """The least condition number among several choices of units."""
    sizes = _sizes(matrix)
    return min(_condition(sizes, inversion, units) for units in choices_of_units(sizes))


def both_at_once(matrix: Any) -> Units:
    """Units that treat rows and columns alike, and so keep a Hermitian matrix so."""
    return _equilibrated(_sizes(matrix), Units(*map(np.ones, matrix.shape)), _BOTH_AT_ONCE)


def choices_of_units(matrix: Any, is_tiered: bool = False) -> Iterator[Units]:
    """Several that equilibrate a matrix, the likeliest first."""
    sizes, ones = _sizes(matrix), Units(*map(np.ones, matrix.shape))
    # Both at once; and rows first and columns first, as in LAPACK's expert drivers.
    orders = _BOTH_AT_ONCE, [(1, 0), (0, 1)], [(0, 1), (1, 0)]
    if is_tiered:
        yield _fitted(sizes)
    yield from (_equilibrated(sizes, ones, powers) for powers in orders)
    if not is_tiered:
        yield _fitted(sizes)


def _sizes(matrix: Any) -> Any:
    sizes = abs(writable_copy(matrix, double(matrix.dtype)))
    if scipy.sparse.issparse(sizes):
        sizes.eliminate_zeros()
    return sizes


def _fitted(sizes: Any) -> Units:
    """By least squares in the logarithms. A few steps settle the units of whole blocks."""
    logs, count = sizes.copy(), sizes.shape[0]
    pattern = (sizes != 0).astype(float)
    values = logs.data if scipy.sparse.issparse(logs) else logs
    np.log2(values, out=values, where=values > 0)
    degrees, sums = (
        np.concatenate([terms @ np.ones(sizes.shape[1]), terms.T @ np.ones(count)])
        for terms in (pattern, logs)
    )

    def normal(x: Array) -> Array:
        return degrees * x + np.concatenate([pattern @ x[count:], pattern.T @ x[:count]])

    system = LinearOperator((len(sums), len(sums)), normal, dtype=float)
    exponents, _ = cg(
        system,
        sums,
        rtol=1e-4,
        maxiter=_FITTING_STEPS,
        M=scipy.sparse.diags(1 / np.maximum(degrees, 1)),
    )
    units = Units(*np.split(np.exp2(exponents.clip(-_WIDEST_EXPONENT, _WIDEST_EXPONENT)), [count]))
    # Powers of two round nothing.
    return Units(
        *(np.exp2(np.round(np.log2(side))) for side in _equilibrated(sizes, units, _BOTH_AT_ONCE))
    )


def _equilibrated(sizes: Any, units: Units, powers: Iterable[tuple[float, float]]) -> Units:
    """`units`, changed step by step so that the largest entry of each row and column nears one."""
    for row_power, col_power in powers:
        scaled = units.removed_from(sizes)
        rows, cols = (
            np.where(side > 0, side, 1) for side in (_peaks(scaled, 1), _peaks(scaled, 0))
        )
        if all(0.5 <= peaks.min() <= peaks.max() <= 2 for peaks in (rows, cols)):
            break
        units = Units(units.rows * rows**row_power, units.cols * cols**col_power)
    return units


def _peaks(sizes: Any, axis: int) -> Array:
    if not scipy.sparse.issparse(sizes):
        return sizes.max(axis=axis)
    entries, peaks = sizes.tocoo(), np.zeros(sizes.shape[1 - axis])
    np.maximum.at(peaks, entries.row if axis else entries.col, entries.data)
    return peaks


def line_peaks(matrix: Any) -> list[Array]:
    """The largest magnitude in each row and in each column, with no copy of a real ndarray."""
    if scipy.sparse.issparse(matrix) or matrix.dtype.kind != "f":
        sizes = _sizes(matrix)
        return [_peaks(sizes, axis) for axis in (1, 0)]
    return [np.maximum(matrix.max(axis), -matrix.min(axis), dtype=float) for axis in (1, 0)]


def _between(left: Array, solver: Backend, right: Array) -> Backend:
    return Product([Diagonal(left), solver, Diagonal(right)], solver.shape, solver.dtype)


def _backward_error(matrix: Any, sizes: Any, inversion: Inversion | None, units: Units) -> float:
    """The worst in any equation of four trial solves: each way, in the given units and in these."""
    if inversion is None:
        return np.inf
    solver, errors = inversion.solver, []
    noise = random_block(np.random.default_rng(0), 1, matrix.shape[0], solver.dtype)[0]
    ways = (
        (matrix, sizes, solver.forward, units.rows),
        (matrix.T, sizes.T, solver.backward, units.cols),
    )
    with np.errstate(all="ignore"):
        for entries, magnitudes, solve, scales in ways:
            targets = np.stack([noise, noise * scales])
            solutions = solve(targets).T / inversion.scale
            bounds = magnitudes @ abs(solutions) + abs(targets.T)
            errors.append((abs(entries @ solutions - targets.T) / bounds).max())
    return float(np.nan_to_num(np.max(errors), nan=np.finfo(float).max))


def _condition(sizes: Any, inversion: Inversion, units: Units) -> float:
    size = np.linalg.norm(units.removed_from(sizes).sum(axis=1)) / len(units.cols) ** 0.5
    inverse = _between(units.cols, inversion.solver, units.rows / abs(inversion.scale))
    return float(size) * norm_estimate(inverse)


def refinement_stalls(matrix: Any, inversion: Inversion) -> bool:
    """Whether solving again for the residual fails to shrink it, which no choice of units changes.

    Rounding leaves a singular matrix with small pivots, whose size is a matter of luck. But no
    solve removes the part of a right-hand side that lies along its left null vector.
    """
    solver, ratios = inversion.solver, []
    residual = unit_rows(random_block(np.random.default_rng(0), 1, matrix.shape[0], solver.dtype))
    with np.errstate(all="ignore"):
        for _ in range(_SETTLING_STEPS + _MEASURED_STEPS):
            residual = residual - matrix @ (solver.forward(residual)[0] / inversion.scale)
            ratios.append(row_norms(residual)[0])
            residual = unit_rows(residual)
    return not np.prod(ratios[_SETTLING_STEPS:]) < _STALLED**_MEASURED_STEPS
