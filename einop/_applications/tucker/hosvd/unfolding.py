"""The left singular vectors of one mode's unfolding X.

For a short mode they are gathered from groups of columns: `X Xᴴ` is the sum of the groups' own,
and so is `Rᴴ R` for the triangle R of a running QR factorisation of Xᴴ, which is slower but
keeps all digits (Demmel, Grigori, Hoemmen and Langou, 2012). Any other goes to `svd`.
"""

import math
from typing import Any

import numpy as np
import scipy.linalg

from einop._applications.tucker.hosvd.goal import LEAST_SQUARED, ROUNDING, Goal, not_finite, tail
from einop._solvers.svd.entry import svd
from einop._support import memory
from einop._support.arrays import Array, frobenius, small_svd

_LONGEST_SHORT_MODE = 2048
_ALWAYS_SHORT = 256
_SAFE_SQUARES = 1e-250, 1e250


def is_short(length: int, columns: int) -> bool:
    """Whether a mode's Gram matrix is cheap beside its unfolding with so many columns."""
    fits = length <= _LONGEST_SHORT_MODE and 64 * length**2 <= memory.budget()
    return length <= _ALWAYS_SHORT or (fits and length <= 2 * columns)


def is_tight(share: float | None) -> bool:
    """Whether this relative error is past what a Gram matrix can resolve."""
    return share is not None and share < LEAST_SQUARED


class Gatherer:
    """Takes in the columns of an unfolding, through their Gram matrix or, if `exact`, by QR."""

    def __init__(self, length: int, dtype: np.dtype, exact: bool) -> None:
        self.exact, self.square = exact, np.zeros((length, length), dtype)

    def add(self, columns: Array) -> None:
        if not self.exact:
            with np.errstate(all="ignore"):
                self.square += columns @ columns.conj().T
            return
        length = len(columns)
        stacked = np.concatenate([self.square.T, columns.conj()], axis=1).T
        self.square = scipy.linalg.qr(stacked, True, mode="raw", check_finite=False)[1][:length]

    def spectrum(self) -> tuple[Array, Array] | None:
        """Falling values, and vectors in columns; None if the squares left the range."""
        if not self.exact:
            return gram_spectrum(self.square)
        if not np.isfinite(self.square).all():
            raise not_finite()
        return small_svd(self.square.conj().T)[1::-1]


def gram_spectrum(gram: Array) -> tuple[Array, Array] | None:
    if not _SAFE_SQUARES[0] < np.abs(gram).max() < _SAFE_SQUARES[1]:
        return None
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]


def truncated(
    spectrum: tuple[Array, Array] | None, exact: bool, goal: Goal, mode: int, share: float | None
) -> tuple[Array, float, float] | None:
    """The vectors to keep, and the norms of the whole and of the rest.

    The rest may be `share` of the whole. None if that needs more digits than the spectrum has.
    """
    if spectrum is None:
        return None
    values, vectors = spectrum
    norm = tail(values, 0)
    if share is not None and not exact:
        share = math.sqrt(max(0, share**2 - len(values) * ROUNDING))
    count = goal.count(mode, values, None if share is None else share * norm)
    loss = tail(values, count)
    if not exact and count < len(values) and loss < LEAST_SQUARED * norm:
        return None
    return np.ascontiguousarray(vectors[:, :count]), norm, loss


def by_svd(unfolding: Any, rank: int, share: float | None) -> Array:
    """The leading left vectors of an operator, in columns: `rank`, or enough for `share`."""
    # The residuals add to the error, so they must be well below it.
    tol = 0 if share is not None and share < 1e-8 else None
    if share is None:
        result = svd(unfolding, min(rank, *unfolding.shape), rng=0)
    else:
        result = svd(unfolding, error=min(share, 0.99), tol=tol, rng=0)
    return np.asarray(result.U).reshape(unfolding.shape[0], -1)


def outside(basis: Array, columns: Array) -> float:
    """The norm of what `basis` leaves of these columns, measured without cancellation."""
    return frobenius(columns - basis @ (basis.conj().T @ columns))
