"""Factorisations of `A - shift M`, for Hermitian matrices whose entries are at hand."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.composite import Sum
from einop._backends.diagonal import Diagonal
from einop._direct import fill
from einop._direct.assembly import assembled
from einop._direct.balancing import in_units
from einop._direct.banded import banded_inversion
from einop._direct.diagonals import diagonal_alone
from einop._direct.factorized import by_spectrum, matrix_inversions
from einop._direct.low_rank import as_low_rank
from einop._direct.solver import SHIFT, Guard, Inversion
from einop._support.arrays import Array, double, epsilon
from einop._support.caching import cached_property
from einop._support.declined import Declined

# Multiply-adds in a band, for each entry of the matrix. With fewer, any order is quick. With more,
# it is a solid's, and any is slow. Between, as on a plane mesh, a count may find far less.
_IN_DOUBT = 1e4, 5e4
_SLOWER, _WORK_AN_ENTRY = 4, 400  # SuperLU's entries beside a band's: in a solve, and to find each


def hermitian_entries(backend: Backend, guard: Guard) -> Any:
    """An ndarray or a CSC matrix in double precision, rid of the asymmetry that rounding left."""
    matrix = assembled(backend, guard)
    if not scipy.sparse.issparse(matrix):
        guard(3 * matrix.size * double(backend.dtype).itemsize, 0)
    half = matrix.astype(double(backend.dtype), copy=False) / 2
    whole = half + half.conj().T
    return scipy.sparse.csc_matrix(whole) if scipy.sparse.issparse(whole) else whole


def shifted_inversion(
    matrix: Any, mass: Any, shift: float, guard: Guard, allowed: float = SHIFT
) -> Inversion | None:
    """That of `matrix - shift * mass`, moved by a rounding error if it is singular.

    A `mass` of None is the identity. The solves may have the `allowed` backward error.
    """
    sizes = matrix
    if shift:
        mass = scipy.sparse.identity(matrix.shape[0], format="csc") if mass is None else mass
        matrix, sizes = matrix - shift * mass, abs(matrix) + abs(shift) * abs(mass)
    if not scipy.sparse.issparse(matrix):
        matrix, sizes = np.asarray(matrix), np.asarray(sizes)

    def factorize(scaled: Any) -> Iterator[Inversion]:
        if scipy.sparse.issparse(scaled) and (banded := banded_inversion(scaled.tocsc())):
            yield banded
        yield from matrix_inversions(scaled, guard, regularize=True, allowed=allowed)

    inversion = next(in_units(matrix, factorize, sizes), None)
    return None if inversion is None or inversion.augmented else inversion


def factor_size(matrix: Any) -> tuple[float, float]:
    """About the entries of a triangular factor and the multiply-adds to find it, as if banded."""
    if not scipy.sparse.issparse(matrix):
        return matrix.size / 2, len(matrix) ** 3 / 6
    reach = fill.envelope(matrix)
    entries, work = float(reach.sum()), float(np.square(reach).sum()) / 2
    is_crowded = np.diff(matrix.indptr).max() > fill.crowded(len(reach))
    if is_crowded or not _IN_DOUBT[0] < work / max(matrix.nnz, 1) < _IN_DOUBT[1]:
        return entries, work
    pattern = matrix, "MMD_AT_PLUS_A", False
    counted, counted_work = fill.known_size(*pattern) or fill.counted_size(*pattern)
    return min(entries, _SLOWER * counted), min(work, counted_work + _WORK_AN_ENTRY * counted)


class Pencil:
    """`A - shift M` for any shift, where A has entries and `mass` is M's matrix or None."""

    def __init__(self, backend: Backend, mass: Any, guard: Guard) -> None:
        self.backend, self.mass, self.guard = backend, mass, guard
        self.masses: Any = 1.0 if mass is None else diagonal_alone(mass)
        self.low_rank = None if self.masses is None else as_low_rank(backend)

    @cached_property
    def matrix(self) -> Any:
        return hermitian_entries(self.backend, self.guard)

    @cached_property
    def diagonal(self) -> Array:
        return (self.low_rank.whole_diagonal() if self.low_rank else self.matrix.diagonal()).real

    def factor_size(self) -> tuple[float, float]:
        if self.low_rank:
            entries = self.backend.shape[0] * self.low_rank.rank
            return 4 * entries, entries * self.low_rank.rank
        return factor_size(self.matrix if self.mass is None else self.matrix + self.mass)

    @property
    def sparse_entries(self) -> float:
        """Their number; infinite unless A is a sparse matrix."""
        with suppress(Declined):
            if not self.low_rank and scipy.sparse.issparse(self.matrix):
                return self.matrix.nnz
        return math.inf

    def lower_bound(self, sign: int) -> float:
        """On the values of `sign A`, by Gershgorin's theorem, and but for rounding."""
        if self.low_rank:
            return -math.inf
        diagonal = sign * self.diagonal
        sums = np.asarray(abs(self.matrix).sum(axis=0)).ravel()
        excess = diagonal + abs(diagonal) - sums
        excess[abs(excess) <= 4 * epsilon(self.backend.dtype) * sums] = 0
        if self.masses is None:
            return 0.0 if excess.min() >= 0 else -math.inf
        return float((excess / np.real(self.masses)).min())

    def just_definite(self, sign: int, value: float, error: float) -> Any:
        """`sign (A - shift M)` for a shift about at that end, near which a Ritz `value` lies."""
        matrix, value = sign * self.matrix, sign * value
        guess = min(value - error, 1.1 * value) if value < 0 else 0.0  # most spectra end at zero
        shift = max(guess, self.lower_bound(sign))
        mass = scipy.sparse.identity(matrix.shape[0]) if self.mass is None else self.mass
        return matrix - shift * scipy.sparse.csc_matrix(mass)

    def inversion(self, shift: float, allowed: float = SHIFT) -> Inversion | None:
        if not self.low_rank:
            return shifted_inversion(self.matrix, self.mass, shift, self.guard, allowed)
        weights = np.full(self.backend.shape[0], -shift) * np.real(self.masses)
        return by_spectrum(Sum(self.backend, Diagonal(weights)), regularize=True)
