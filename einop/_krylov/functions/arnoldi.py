"""`exp(A) b` by Arnoldi's method, in steps of time (Saad, 1992; Sidje, 1998).

With `A V = V H + h v eₖᵀ`, the path `V exp(s H) e₁` misses the equation `y' = A y` by a multiple of
v. The integral of that defect is the error of a step, and is one more row of a small exponential.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from einop._krylov.basis import Basis
from einop._krylov.protocol import Product
from einop._support.arrays import Array, epsilon, frobenius, row_norms

_MARKS = 32  # the times at which a step may end
_FEWEST_STEPS, _GROWTH = 6, 1.3


class Stride(NamedTuple):
    """The state after a step of time."""

    vector: Array
    left: float
    """The time that is still to go."""
    taken: float
    error: float
    """The sum of those of the steps so far, not grown or decayed since."""
    norm: float
    """A lower bound on ‖A‖₂."""


def strides(
    product: Product, vector: Array, tol: float, room: int, rng: np.random.Generator
) -> Iterator[Stride]:
    """From a unit vector to the time 1, each with a basis of up to `room` vectors."""
    room = min(room, len(vector))
    basis, hessenberg = (
        Basis(len(vector), vector.dtype, rng),
        np.zeros((room + 1,) * 2, vector.dtype),
    )
    basis.drift.allow(epsilon(float) ** 0.5, vector.dtype)
    stride, length, share = Stride(vector, 1.0, math.inf, 0.0, 0.0), 1.0, 1.0
    while stride.left and 0 < length < math.inf:
        basis.truncate(0)
        basis.append(stride.vector / length, room + 1)
        due: float = _FEWEST_STEPS if stride.left < stride.taken else room
        for size in range(1, room + 1):
            basis.make_room(room + 1)
            column, below = basis.extend(product(basis.vectors[-1:]), recent=0)
            hessenberg[:size, size - 1], hessenberg[size, size - 1] = column[0], below.sum()
            is_invariant = abs(below.sum()) <= 100 * epsilon(float) * abs(column).max()
            if size >= min(due, room) or is_invariant:
                due, small = _GROWTH * size, hessenberg[: size + 1, : size + 1].copy()
                small[:, size] = 0
                rate = max(tol * share, epsilon(float))
                taken, weights, error = _longest(small, stride.left, rate)
                if taken == stride.left:
                    break
        else:
            if stride.taken == math.inf:  # the error is to be a share of what is left at the end
                share = min(1, frobenius(scipy.linalg.expm(small[:-1, :-1])[:, 0]))
            rate, trial = max(tol * share, epsilon(float)), min(1.5 * stride.taken, stride.left)
            while (found := _longest(small, trial, rate))[0] < trial / 4:
                trial = 1.5 * max(found[0], trial / _MARKS)
            taken, weights, error = found
        vector = basis.combined(length * weights[None])[0]
        norm = max(stride.norm, row_norms(small.T).max())
        stride = Stride(vector, stride.left - taken, taken, stride.error + length * error, norm)
        length = frobenius(vector)
        yield stride


def _longest(small: Array, time: float, rate: float) -> tuple[float, Array, float]:
    """The last mark up to `time` that errs at no more than this rate; its weights and its error."""
    advance = scipy.linalg.expm(small * (time / _MARKS))
    path = np.eye(_MARKS + 1, len(small), dtype=small.dtype)
    for mark in range(_MARKS):
        path[mark + 1] = advance @ path[mark]
    times = time * np.arange(_MARKS + 1) / _MARKS
    errors = np.r_[0, np.cumsum(abs(np.diff(path[:, -1])))]
    # No step can err by less than the rounding of the small exponential.
    allowed = np.maximum(rate * times, 4 * epsilon(float)) * row_norms(path[:, :-1])
    mark = np.flatnonzero((errors <= allowed) & (allowed < np.inf))[-1]
    return float(times[mark]), path[mark, :-1], float(errors[mark])
