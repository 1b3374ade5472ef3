"""Reading entries from the products with the columns of one colour.

The first product is with random signs on those columns, and the others with the signs times a code
for each column. In a row that holds one unknown entry of the colour, the first is that entry, and
the ratios of the others to it spell its column. Two entries spell nonsense, since each code has a
random fraction.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from einop._direct.recovery.survey import OTHER_DIGITS, ROUNDINGS, repeats
from einop._support.arrays import Array

_MOST_CHANCE = 1e-3  # that nonsense is read as a column. A later round takes such an entry out
_WIDEST_MISFIT = 0.1  # of a digit


class Reading(NamedTuple):
    rows: Array
    cols: Array
    values: Array
    """They replace what was known there, and a zero takes that out."""
    stuck: Array
    """The rows that hold more than could be read."""


def least_share(rounding: float) -> float:
    """An entry so small beside the others of its colour keeps two thirds of its digits."""
    return rounding ** (1 / 3)


class Colour:
    """Some columns, and their `known` entries in the rows that are still open."""

    def __init__(
        self, members: Array, known: Any, base: float, dtype: np.dtype, rng: np.random.Generator
    ) -> None:
        count, self.width, self.dtype = len(members), known.shape[1], dtype
        self.members, self.known = members, known[:, members]
        self.signs = 2.0 * rng.integers(2, size=count) - 1  # which round nothing
        length = math.ceil(math.log(count) / math.log(base))
        self.base = math.ceil(count ** (1 / length)) if length else 1
        self.powers = self.base ** np.arange(length)
        digits = np.arange(count) // self.powers[:, None] % self.base
        codes = (digits + rng.uniform(0.25, 0.75, digits.shape)) / self.base
        self.codes = codes.astype(np.finfo(dtype).dtype).astype(float)

    def probes(self, weights: Array) -> Array:
        block = np.zeros((len(weights), self.width), self.dtype)
        block[:, self.members] = weights * self.signs
        return block

    def further_probes(self, image: Array, noise: Array, rounding: float) -> Array:
        """Those that are worth taking, given the image of the signs and each row's noise."""
        self.image, self.noise, self.rounding = image, noise, rounding
        self.left, self.bulk = image - self.known @ self.signs, abs(self.known) @ abs(self.signs)
        self.is_loud = abs(self.left) > ROUNDINGS * noise
        # Under the noise of its whole row lies either a tiny entry, or what cancelling has left.
        self.is_faint = ~self.is_loud & (abs(self.left) > least_share(rounding) * self.bulk)
        if self.is_faint.any():
            return self.probes(np.vstack([self.codes, np.full(len(self.signs), OTHER_DIGITS)]))
        return self.probes(self.codes if self.is_loud.any() else self.codes[:0])

    def read(self, images: Array) -> Reading:
        """From the images of the further probes."""
        if self.is_faint.any():
            self.is_faint &= repeats(self.image, images[-1], ROUNDINGS * self.rounding, self.bulk)
        rows = np.flatnonzero(self.is_loud | self.is_faint)
        if not len(rows):
            return Reading(rows, rows, self.left[rows], rows)
        whole, bulk = images[: len(self.codes), rows], self.bulk[rows]
        left = whole - (self.known @ (self.codes * self.signs).T).T[:, rows]
        places, is_read = self._spelled(rows, self.left[rows], left)
        values = self.left[rows] * self.signs[places]

        shared = np.flatnonzero(is_read & (bulk > 0))
        old = entries_at(self.known, rows[shared], places[shared])
        values[shared] += old
        is_gone = abs(values[shared]) <= ROUNDINGS * self.rounding**0.75 * abs(old)
        is_precise = abs(values[shared]) >= least_share(self.rounding) * (bulk[shared] - abs(old))
        values[shared[is_gone]], is_read[shared] = 0, is_gone | is_precise

        # The error in a known entry may be too small to spell its column, and the entry is not.
        rest = np.flatnonzero(~is_read & (bulk > 0))
        places[rest], is_read[rest] = self._spelled(
            rows[rest], self.image[rows[rest]], whole[:, rest]
        )
        values[rest] = self.image[rows[rest]] * self.signs[places[rest]]
        stuck = np.union1d(rows[~is_read], rows[rest]) if len(rest) else rows[~is_read]
        return Reading(rows[is_read], self.members[places[is_read]], values[is_read], stuck)

    def _spelled(self, rows: Array, first: Array, others: Array) -> tuple[Array, Array]:
        """The member that the ratios name in each row, and whether they fit its code."""
        digits = np.nan_to_num((others / first).real * self.base).clip(0, self.base - 1)
        places = np.minimum(self.powers @ digits.astype(int), len(self.members) - 1)
        widest = min(_MOST_CHANCE ** (1 / max(len(digits), 1)), _WIDEST_MISFIT) / self.base
        allowed = ROUNDINGS * np.maximum(self.noise[rows], self.rounding * abs(first))
        misfits = abs(others - self.codes[:, places] * first)
        return places, (misfits <= np.minimum(allowed, widest * abs(first))).all(axis=0)


def entries_at(matrix: Any, rows: Array, cols: Array) -> Array:
    return np.asarray(matrix[rows, cols]).ravel() if len(rows) else np.zeros(0, matrix.dtype)
