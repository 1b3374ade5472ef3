"""`exp(A) b` by Arnoldi's method, in steps of time (Saad, 1992; Sidje, 1998).

With `A V = V H + h v eₖᵀ`, the path `V exp(s H) e₁` misses the equation `y' = A y` by a multiple of
v. The integral of that defect is the error of a stride, and is one more row of a small exponential.
That holds for any basis, so a new vector need only be orthogonal to the last two (Koskela, 2015).
"""

import math
from typing import NamedTuple

import numpy as np

from einop._krylov.basis import Basis
from einop._krylov.functions.exponential import exponential
from einop._krylov.protocol import Product
from einop._krylov.systems.vectors import add_multiple
from einop._support.arrays import Array, epsilon, frobenius, row_norms

_MARKS = 32  # the times at which a stride may end
_FEWEST_STEPS, _GROWTH = 6, 1.2
_MOST_CANCELLATION = 30
TAYLOR_DEGREE = 24  # to rounding, even if the norm is twice what was seen


class _End(NamedTuple):
    """Of a stride from a unit vector."""

    time: float
    weights: Array
    error: float


class Path:
    """From a unit vector to the time 1, with a basis of up to `room` vectors."""

    def __init__(
        self, product: Product, vector: Array, tol: float, room: int, is_orthogonal: bool
    ) -> None:
        self.product, self.vector, self.room = product, vector, min(room, len(vector))
        self.rate, self.is_orthogonal = max(tol, epsilon(float)), is_orthogonal
        self.basis = Basis(len(vector), vector.dtype, np.random.default_rng(0))
        self.basis.reserve(self.room + 1)
        self._hessenberg = np.zeros((self.room + 1,) * 2, vector.dtype)
        self.left, self.taken, self.length = 1.0, math.inf, 1.0
        self._errors: list[tuple[float, float]] = []
        self._growth = -math.inf
        self.norm = 0.0
        """A lower bound on ‖A‖₂."""

    @property
    def has_ended(self) -> bool:
        return not (self.left and 1e-300 < self.length < math.inf)

    @property
    def error(self) -> float:
        """That of the strides, if each has grown since as fast as the solution ever has."""
        errors, lefts = np.array(self._errors).T
        return float(np.exp(np.log(errors) + self._growth * (lefts - self.left)).sum())

    def stride(self) -> None:
        end = self._farthest()
        vector = self.basis.combined(self.length * end.weights[None])[0]
        length = frobenius(vector)
        is_lost = not self.length * frobenius(end.weights) <= _MOST_CANCELLATION * length
        if is_lost and not self.is_orthogonal:
            self.is_orthogonal = True
            return self.stride()
        self._errors.append((self.length * end.error * self._excess(end), self.left - end.time))
        self._growth = max(self._growth, math.log(length / self.length or 1e-300) / end.time)
        self.vector, self.length, self.left, self.taken = (
            vector,
            length,
            self.left - end.time,
            end.time,
        )

    def _excess(self, end: _End) -> float:
        """How much more than the solution an error may have grown, as an orthogonal basis shows."""
        if not self.is_orthogonal:
            return 1.0
        size = len(end.weights)
        growth = row_norms(exponential(end.time * self._hessenberg[:size, :size]).T).max()
        return max(float(growth) / max(frobenius(end.weights), 1), 1)

    def _farthest(self) -> _End:
        self.basis.truncate(0)
        self.basis.append(self.vector, self.room + 1, 1 / self.length)
        hessenberg = self._hessenberg
        hessenberg[:] = 0
        due: float = _FEWEST_STEPS if self.left < self.taken else self.room
        for size in range(1, self.room + 1):
            column = hessenberg[: size + 1, size - 1]
            column[:] = self._step()
            self.norm = max(self.norm, abs(column).max())
            is_invariant = abs(column[-1]) <= 100 * epsilon(float) * self.norm
            if size >= min(due, self.room) or is_invariant:
                due = _GROWTH * size
                end = _longest(hessenberg[: size + 1, : size + 1], self.left, self.rate)
                if end.time == self.left:
                    return end
                if not column[-1]:
                    break
        hessenberg = hessenberg[: size + 1, : size + 1]
        if self.taken == math.inf:  # the error is to be a share of what is left at the end
            share = min(1, frobenius(exponential(hessenberg[:-1, :-1])[:, 0]))
            self.rate = max(self.rate * share, epsilon(float))
        trial = min(1.5 * self.taken, self.left)
        while (end := _longest(hessenberg, trial, self.rate)).time < trial / 4:
            trial = 1.5 * max(end.time, trial / _MARKS)
        return end

    def _step(self) -> Array:
        """The next column of H."""
        basis = self.basis
        image, column = self.product(basis.vectors[-1:]), np.zeros(len(basis) + 1, basis.dtype)
        if self.is_orthogonal:
            overlap, below = basis.extend(image)
            return np.r_[overlap[0], below.sum()]
        for index in range(max(len(basis) - 2, 0), len(basis)):
            column[index] = np.vdot(basis.vectors[index], image)
            add_multiple(image[0], -column[index], basis.vectors[index])
        column[-1] = length = frobenius(image)
        basis.append(image[0], self.room + 1, 1 / length if length > 1e-300 else 0)
        return column


def _longest(small: Array, time: float, rate: float) -> _End:
    """At the last mark up to `time` that errs at no more than this rate."""
    advance = exponential(small * (time / _MARKS))
    path = np.eye(_MARKS + 1, len(small), dtype=small.dtype)
    for mark in range(_MARKS):
        path[mark + 1] = advance @ path[mark]
    times = time * np.arange(_MARKS + 1) / _MARKS
    errors = np.r_[0, np.cumsum(abs(np.diff(path[:, -1])))]
    # No stride can err by less than the rounding of the small exponential.
    allowed = np.maximum(rate * times, 4 * epsilon(float)) * row_norms(path[:, :-1])
    mark = np.flatnonzero((errors <= allowed) & (allowed < np.inf))[-1]
    return _End(float(times[mark]), path[mark, :-1], max(float(errors[mark]), epsilon(float)))


def by_taylor(product: Product, vector: Array, norm: float) -> Array:
    """The state at the time 1, by steps so short that no part of the vector errs.

    It is for a solution whose bulk dies away, and leaves what a stride would take for negligible.
    """
    steps = math.ceil(norm)
    for _ in range(steps):
        term, vector = vector[None], vector.copy()
        for degree in range(1, TAYLOR_DEGREE + 1):
            term = product(term) / (steps * degree)
            vector += term[0]
    return vector
