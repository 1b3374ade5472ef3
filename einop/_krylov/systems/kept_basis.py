"""The vectors of a three-term recurrence, kept while orthogonalising against them pays.

Once a Ritz value has converged, rounding brings its vector back, and the recurrence spends steps on
finding it again (Paige, 1980). So the share of the values that have converged tells what a basis
saves. When it costs more than that, or no longer fits, only converged vectors stay, and each new
vector is kept orthogonal to those (Parlett and Scott, 1979).

With a preconditioner M the inner product is `<x, M y>`, and each vector has a *dual*, M times it.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from einop._krylov.basis import Basis
from einop._krylov.protocol import Product
from einop._krylov.reorthogonalization import PartialReorthogonalization
from einop._krylov.systems.calls import Calls
from einop._support.arrays import Array, epsilon, frobenius, row_norms

_FEWEST = 12  # vectors: no value converges sooner
_CACHED_ENTRIES = 2**20  # so small a basis is not worth the eigenproblem that would judge it
_STORING = 20  # vectors: what it costs to put one in fresh memory, and to measure the drift
_SLIGHT = 0.05  # of the price of a step: a basis may cost so much before it saves anything
_CONVERGING = 1e-3  # the last entry of a Ritz vector
_REVIEWS = 1.5  # the growth of the basis between two
_SKETCH_LAG = 8  # the drift lies along converged vectors, in which the newest rows have no part


class Allowance(NamedTuple):
    """What a run may spend on a basis, in vectors."""

    room: int = 0
    """So many fit the budget."""
    usual: float = 0.0
    """A pass over so many costs as much as the products of a step."""
    dear: float = 0.0
    """The same, if a user's function is as dear as those whose values fall fast tend to be."""


def dual_of(vector: Array, M: Product | None) -> Calls[tuple[Array, float]]:
    """Its dual, and its length, which has the sign of `<vector, M vector>`."""
    if M is None:
        return vector, row_norms(vector[None]).item()
    dual = yield M, vector
    square = float(np.vdot(vector, dual).real)
    return dual, math.copysign(math.sqrt(abs(square)), square)


def steps_saved(converged_share: float) -> float:
    """For each step taken: a guess that the benchmarks of kernels and stencils bear out."""
    return 30 * converged_share**3


class KeptBasis:
    def __init__(
        self, like: Array, has_duals: bool, allowance: Allowance, rng: np.random.Generator
    ) -> None:
        self.sides = [Basis(len(like), like.dtype, rng) for _ in range(1 + has_duals)]
        self.allowance, self.rounding = allowance, epsilon(like.dtype)
        self.room = max(min(allowance.room // len(self.sides), len(like) + 1), 2)
        self.is_whole = allowance.usual > 0
        """Whether it holds every vector so far."""
        self._drift = PartialReorthogonalization(rng, _SKETCH_LAG)
        self._drift.allow(self.rounding**0.75, like.dtype)
        self._converged = [side.vectors for side in self.sides]
        self._diagonal, self._beside = list[float](), list[float]()
        self._read, self._reviewed, self._granted = 0, 0, _SLIGHT * allowance.usual
        self._due = max(_FEWEST, _CACHED_ENTRIES // len(like))

    def __len__(self) -> int:
        return len(self.sides[0])

    @property
    def vectors(self) -> Array:
        return self.sides[0].vectors

    @property
    def duals(self) -> Array:
        return self.sides[-1].vectors

    def append(self, vector: Array, dual: Array) -> None:
        for side, row in zip(self.sides, (vector, dual), strict=False):
            side.append(row, self.room)

    def orthogonalize(self, vector: Array, length: float) -> Array | None:
        """Take the drift out of a vector of about this length; return that, if the basis has it."""
        if not self.is_whole:
            if len(self._converged[0]):
                _project_out(self._converged[0], self._converged[-1], vector)
            return None
        if self._drift.may_skip(self.duals, vector[None], length):
            return None
        self._read += len(self)
        share = _project_out(self.vectors, self.duals, vector)
        # A pass hands on the basis's own error in proportion to what it removes.
        if frobenius(share) > self.rounding**0.25 * length:
            share += _project_out(self.vectors, self.duals, vector)
        return share

    def goes_on(self, alpha: float, beta: float) -> bool:
        """Given the new entries of the tridiagonal matrix: whether to keep the next vector too."""
        self._diagonal.append(alpha)
        self._beside.append(beta)
        if (count := len(self)) >= self.room:
            return False
        if count < self._due:
            return True
        upkeep = _STORING + self._read / (count - self._reviewed)
        self._read, self._reviewed, self._due = 0, count, int(_REVIEWS * count)
        if upkeep > self._granted:
            self._review()
        return upkeep <= self._granted

    def conjugate_direction(self) -> Array | None:
        """`Z T⁻¹ eₖ` for the duals Z and the tridiagonal T; None unless T is definite."""
        sign, last = math.copysign(1, self._diagonal[0]), np.eye(1, len(self), len(self) - 1)[0]
        diagonal, beside = sign * np.array(self._diagonal), sign * np.array(self._beside[:-1])
        *_, weights, failed = scipy.linalg.lapack.dptsv(diagonal, beside, sign * last)
        return None if failed else np.dot(weights.astype(self.duals.dtype), self.duals)

    def _review(self) -> Array:
        """Set what the basis may cost; return the converged Ritz vectors, the outermost first."""
        values, vectors = scipy.linalg.eigh_tridiagonal(self._diagonal, self._beside[:-1])
        lasts = abs(vectors[-1])
        saved = steps_saved(float(np.mean(lasts <= _CONVERGING)))
        self._granted = _SLIGHT * self.allowance.usual + saved * self.allowance.dear
        is_exact = lasts * self._beside[-1] <= 100 * self.rounding * abs(values).max()
        chosen = np.flatnonzero(is_exact & (lasts <= _CONVERGING))
        return vectors.T[chosen[np.argsort(-abs(values[chosen] - self._diagonal[-1]))]]

    def forget(self) -> None:
        """Hold only converged vectors from now on, as many as pay."""
        combinations = self._review()[: int(self._granted)]
        for index, side in enumerate(self.sides):
            side.rotate(0, combinations)
            is_most = 2 * len(side) > len(self._diagonal)
            self._converged[index] = side.vectors if is_most else side.vectors.copy()
            side.reset()
        self.is_whole = False


def _project_out(vectors: Array, duals: Array, vector: Array) -> Array:
    share: Array = (duals @ vector.conj()).conj()
    vector -= share @ vectors
    return share
