"""What every factorisation gives: solves with a matrix that was first scaled to size one."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.entries import Guard as Guard
from einop._support import memory, threads
from einop._support.arrays import Array, double, epsilon, random_block, row_norms, unit_rows
from einop._support.declined import Declined

_TRANSPOSED_ROWS = 256
_POWER_STEPS = 2
_UNLUCKY = 1e4  # a Gaussian vector has less than the reciprocal along a direction with that chance
HARMLESS_CONDITION = 1e5  # below this, eleven digits are right whatever the units
ROUNDING = epsilon(np.float64)
SHIFT = 32 * ROUNDING
"""Enough to make a semidefinite matrix of size one definite, whatever rounding does to it."""


def refusing(subject: str, advice: str) -> Guard:
    """For a factorisation that the user has asked for, and that has no alternative."""
    return lambda nbytes, work: memory.require(nbytes, f"factorising {subject}", advice)


def declining(most_work: float = math.inf) -> Guard:
    """For one that is only a shortcut."""

    def guard(nbytes: float, work: float) -> None:
        if nbytes > memory.limit() or work > most_work:
            raise Declined("its factors would not fit, or would take too long")

    return guard


class Singular(ArithmeticError):
    """The factorisation met a zero pivot."""


class Solver(Backend):
    """An inverse, applied in double precision whatever the precision of the block."""

    @abstractmethod
    def _solve(self, block: Array, transposed: bool) -> Array:
        """The inverse, or its plain transpose, times each row of a double-precision block."""

    @property
    def kind(self) -> str:
        return "inverse"

    def _forward(self, block: Array) -> Array:
        return self._solve(block, False)

    def _backward(self, block: Array) -> Array:
        return self._solve(block, True)


@dataclass(frozen=True)
class Inversion:
    """`solver` is the pseudo-inverse of `A / scale`."""

    solver: Backend
    scale: complex
    is_definite: bool = False
    """Whether `solver` is Hermitian positive definite."""
    augmented: Any = None
    """`solver` again, if it is `Augmented`: null vectors then lead only its resolvents."""
    spread: float = 1.0
    """The heaviest line over the lightest, if they are so far apart that A was equilibrated."""

    @property
    def damping(self) -> float:
        """The singular value of A below which the solves lose it."""
        return self.augmented.damping * abs(self.scale) if self.augmented else 0.0


def norm_estimate(backend: Backend, harmless: float = 0.0) -> float:
    """A lower bound on ‖A‖₂ by the power method; infinite if the products overflow.

    One product may show that the norm is `harmless`, and its rough estimate then stands.
    """
    vector = random_block(np.random.default_rng(0), 1, backend.shape[1], backend.dtype)
    with np.errstate(all="ignore"), threads.serial_blas():
        for step in range(_POWER_STEPS):
            image = backend.forward(unit_rows(vector) if step else vector)
            if not step and _UNLUCKY * row_norms(image)[0] < harmless:
                return float(row_norms(image)[0] / row_norms(vector)[0])
            vector = backend.adjoint(unit_rows(image))
        return float(np.nan_to_num(row_norms(vector)[0], nan=np.inf, posinf=np.inf))


def binary_scale(values: Array) -> float:
    """The power of two just under the largest magnitude: dividing by it rounds nothing."""
    if values.dtype.kind == "c":
        largest = float(np.abs(values).max(initial=0))
    else:
        largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    if not math.isfinite(largest):
        raise ValueError("the operator has NaN or infinite entries; fill or drop them")
    return math.ldexp(1.0, max(math.frexp(largest)[1] - 1, -1022)) if largest else 1.0


def diagonal_sign(diagonal: Array) -> int:
    """1 or -1 if this could be the diagonal of a semidefinite matrix of that sign, or else 0."""
    real = diagonal.real
    return 1 if real.min() >= 0 else -1 if real.max() <= 0 else 0


def scaled_copy(matrix: Array, scale: float) -> Array:
    """`matrix / scale` in double precision, laid out for LAPACK."""
    copy = np.empty(matrix.shape, double(matrix.dtype), order="F")
    height = len(matrix) if matrix.flags.f_contiguous else _TRANSPOSED_ROWS
    for first in range(0, len(matrix), height):  # so few rows stay in cache as they are transposed
        rows = slice(first, first + height)
        np.divide(matrix[rows].T, scale, out=copy[rows].T, dtype=copy.dtype)
    return copy


def diagonal_shifts(diagonal: Array) -> Array:
    """What makes a semidefinite matrix definite: a few rounding errors in each diagonal entry.

    One shift for all would swamp the small values of a matrix with some huge entries.
    """
    sizes = np.abs(diagonal)
    return SHIFT * np.where(sizes > 0, sizes, sizes.min(where=sizes > 0, initial=1))


def has_hermitian_entries(matrix: Any, tolerance: float = 4 * ROUNDING) -> bool:
    """Whether each entry is within `tolerance * sqrt(|aᵢᵢ aⱼⱼ|)` of its mirror image."""
    dtype = double(matrix.dtype)
    roots = np.sqrt(tolerance * np.abs(matrix.diagonal().astype(dtype)))
    if scipy.sparse.issparse(matrix):
        listed = (matrix - matrix.conj().T).tocoo()
        return bool((np.abs(listed.data) <= roots[listed.row] * roots[listed.col]).all())
    first, height = 0, 1  # most matrices fail on their first row
    while first < len(matrix):
        rows = slice(first, first + height)
        difference = np.subtract(matrix[rows, first:], matrix[first:, rows].conj().T, dtype=dtype)
        if not (np.abs(difference) <= np.outer(roots[rows], roots[first:])).all():
            return False
        first, height = first + height, 128
    return True
