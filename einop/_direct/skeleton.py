"""The rank of a dense matrix in any units, and the lines that span it.

The rank is read from the equilibrated matrix, where no line hides another. That many *basic*
columns then give all the others, with weights that are small in the user's units (Goreinov et al.,
2010). A weight that is only rounding error is made zero, so that the rounding of a heavy line
never passes for a light one.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from einop._direct.balancing import choices_of_units
from einop._support.arrays import Array, epsilon

_LARGEST_WEIGHT = 4
_MOST_NEGLECTED = 1e5  # roundings: a larger weight may be uncertain, but leaving it out would show
_WIDEST_PREFERENCE = 1e4
_GOOD_CONDITION = 1e5  # past this, other units may do better
_LIGHTEST = 1e-140  # so that the scales of a row and of a column have a product


class Equilibrated(NamedTuple):
    """`A = diag(rows) matrix diag(cols)`."""

    matrix: Array
    rows: Array
    cols: Array
    rank: int
    condition: float
    """Of the part that is not zero to rounding."""


def equilibrated(matrix: Array, zero: float) -> Equilibrated:
    """In the units that show the highest rank, if `zero` is the relative error of the entries."""
    is_filled: list[Any] = [matrix.any(axis=1), matrix.any(axis=0)]
    choices = []
    for units in choices_of_units(matrix[np.ix_(*is_filled)]):
        rows, cols = map(_binary, units, is_filled)
        scaled = matrix / rows[:, None] / cols
        values = _singular_values(scaled, zero)
        rank = int((values > zero * values[0]).sum())
        choices.append(Equilibrated(scaled, rows, cols, rank, values[0] / values[rank - 1]))
        choices = [min(choices, key=lambda choice: (-choice.rank, choice.condition))]
        if rank == min(map(len, units)) and choices[0].condition < _GOOD_CONDITION:
            break
    return choices[0]


def _singular_values(matrix: Array, zero: float) -> Array:
    """The roundings of many equal terms add up, and may lift a zero. So those are taken again."""
    values = np.linalg.svd(matrix, compute_uv=False)
    sure = int((values > epsilon(float) * max(matrix.shape) * values[0]).sum())
    if (values[sure:] > zero * values[0]).any():
        left, _, right = np.linalg.svd(matrix, full_matrices=False)
        rest = matrix @ right[sure:].conj().T
        rest -= left[:, :sure] @ (left[:, :sure].conj().T @ rest)
        values[sure:] = np.linalg.svd(rest, compute_uv=False)
    return values


def _binary(scales: Array, is_filled: Array) -> Array:
    """Powers of two, which round nothing, for the empty lines too."""
    whole = np.full(len(is_filled), scales.max())
    whole[is_filled] = np.maximum(scales, _LIGHTEST * scales.max())
    return np.ldexp(1.0, np.frexp(whole)[1])


class Skeleton(NamedTuple):
    """`A[:, others] = A[:, basic] @ weights`, with the heaviest basic column first."""

    basic: Array
    others: Array
    weights: Array

    def row_space(self) -> tuple[Array, Array]:
        """A lower triangle L and orthonormal rows Q, with `A = A[:, basic] @ L @ Q`."""
        return orthonormalized(self._joined(np.eye(len(self.basic)), self.weights))

    def null_space(self, count: int) -> Array:
        """So many orthonormal rows, whose conjugates A sends to zero."""
        free = np.eye(count, len(self.others))
        return orthonormalized(self._joined(-self.weights[:, :count].conj().T, free))[1]

    def _joined(self, on_basic: Array, on_others: Array) -> Array:
        rows = np.empty((len(on_basic), len(self.basic) + len(self.others)), self.weights.dtype)
        rows[:, self.basic], rows[:, self.others] = on_basic, on_others
        return rows


def orthonormalized(rows: Array) -> tuple[Array, Array]:
    """By Cholesky, twice. Unlike a reflection, it leaves small entries their digits."""
    triangle = np.eye(len(rows))
    for _ in range(2 if len(rows) else 0):
        factor = np.linalg.cholesky(rows @ rows.conj().T)
        rows = scipy.linalg.solve_triangular(factor, rows, lower=True, check_finite=False)
        triangle = triangle @ factor
    return triangle, rows


def skeleton(
    matrix: Array, scales: Array, rank: int, condition: float, zero: float, noise: float = 0.0
) -> Skeleton:
    """That of `matrix * scales`, where `matrix` is equilibrated and has this rank and condition.

    Each entry errs by `zero` times itself, and by `noise`.
    """
    if rank == matrix.shape[1]:
        none = np.zeros((rank, 0), matrix.dtype)
        return Skeleton(np.argsort(-scales, kind="stable"), np.zeros(0, int), none)
    # Pivoting prefers heavy columns as far as is safe, which spares most of the exchanges.
    lead = np.log(scales / scales.min())
    widest = min(_WIDEST_PREFERENCE, (zero * condition) ** -0.25)
    preference = np.exp(lead * min(1, np.log(widest) / (lead.max() or 1)))
    q, triangle, order = scipy.linalg.qr(matrix * preference, mode="economic", pivoting=True)
    basic, others = order[:rank], order[rank:]
    triangle = triangle[:rank, :rank] / preference[basic]
    inverse = scipy.linalg.solve_triangular(triangle, q[:, :rank].conj().T)
    spanning, spanned = matrix[:, basic], matrix[:, others]
    weights = np.zeros((rank, len(others)), matrix.dtype)
    for _ in range(3):  # refinement gives the small weights digits of their own
        misfits = spanned - spanning @ weights
        weights += scipy.linalg.solve_triangular(triangle, q[:, :rank].conj().T @ misfits)
    errors = zero * abs(inverse) @ (abs(spanning) @ abs(weights))  # Skeel, 1979
    most, largest = max(_MOST_NEGLECTED * epsilon(float), 4 * zero), abs(weights).max(axis=0)
    weights[abs(weights) <= np.maximum(np.minimum(errors, most * largest), noise)] = 0
    while True:
        in_user_units = weights / scales[basic, None] * scales[others]
        row, col = np.unravel_index(np.argmax(abs(in_user_units)), weights.shape)
        if abs(in_user_units[row, col]) <= _LARGEST_WEIGHT:
            heaviest_first = np.argsort(-scales[basic], kind="stable")
            return Skeleton(basic[heaviest_first], others, in_user_units[heaviest_first])
        _exchange(weights, int(row), int(col), max(min(zero * condition, most), noise))
        basic[row], others[col] = others[col], basic[row]


def _exchange(weights: Array, row: int, col: int, noise: float) -> None:
    """One step of Gauss-Jordan elimination, in place."""
    pivot, across, down = weights[row, col], weights[row].copy(), weights[:, col].copy()
    change = np.outer(down / pivot, across)
    weights -= change
    weights[abs(weights) <= noise * abs(change)] = 0
    weights[row], weights[:, col] = across / pivot, -down / pivot
    weights[row, col] = 1 / pivot
