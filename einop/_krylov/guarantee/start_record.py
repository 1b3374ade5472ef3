"""A bound, from the run's own steps, on the chance that a value was missed.

Let x be a unit eigenvector of M with eigenvalue λ, orthogonal to the converged Ritz vectors. For
every other Ritz pair (θ, y), the factorization's relation `M y = θ y + F cᴴ` gives

    yᴴx = c (Fᴴx) / (λ - θ),  with  ‖Fᴴx‖ <= 1.

The start Ω is a combination of Ritz vectors, so this bounds `Ωᴴx`; for one start vector the bound
is the reciprocal of the Lanczos polynomial at λ. A Gaussian start is unlikely to be that nearly
orthogonal to x (van Dorsselaer, Hochstenbach and van der Vorst, 2000; Hochstenbach, 2013). Where
q converged values lie so close to λ that x might be any vector of a (q + 1)-dimensional space,
`Ωᴴx` is as small as the least singular value of a Gaussian matrix (Chen and Dongarra, 2005), and
a block of q or fewer shows nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.target import Boundary, Check
from einop._support.arrays import Array, row_norms

_MOST_RECORDED_ENTRIES = 2**21
_MOST_RECORDED_RESTARTS = 100
# The bound falls with λ but for cancellation, so it is taken at several multiples of the gap.
_STEPS_OUTWARD = 0, 1, 4
# How much of `Ωᴴx` the error of a converged vector may explain, before its value counts as close.
_LEAKS = 0.5 * 10.0 ** -np.arange(9)


class _Cycle(NamedTuple):
    """The active Ritz pairs at the end of one cycle, of which the first `kept` went on."""

    values: Array
    coupling: Array
    head: Array
    """Their coordinates on the vectors that the cycle began with."""
    kept: int
    norm: float


class StartRecord:
    """The Gaussian start of a Krylov sequence, followed through its restarts."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights  # Ω, on the first vectors of the sequence
        self.cycles: list[_Cycle] = []

    def _cycle(self, factorization: Factorization, ritz: Ritz, kept: int) -> _Cycle:
        active = ritz.take(~ritz.is_locked) if factorization.locked else ritz
        began_with = self.weights.shape[1] + (self.cycles[-1].kept if self.cycles else 0)
        head = active.right[:, factorization.locked :][:, :began_with].copy()
        return _Cycle(active.values, active.coupling, head, kept, factorization.norm or 1)

    def follow(self, factorization: Factorization, ritz: Ritz, kept: int) -> bool:
        """Record a Ritz restart that is about to happen; False if the record must end here."""
        if factorization.width < len(self.weights):  # the space is nearly full
            return False
        self.cycles.append(self._cycle(factorization, ritz, kept))
        entries = sum(cycle.head.size for cycle in self.cycles)
        return len(self.cycles) <= _MOST_RECORDED_RESTARTS and entries <= _MOST_RECORDED_ENTRIES

    def chance_of_a_miss(
        self, factorization: Factorization, check: Check, converged: int, boundary: Boundary
    ) -> float:
        """An upper bound on that chance, which may exceed 1; infinite if no step would lower it.

        The first `converged` Ritz values include all that lie past the boundary.
        """
        block, ritz = len(self.weights), check.ritz
        found = np.flatnonzero(~ritz.is_locked[:converged])
        # Lanczos leaves rounding error out of its residuals, and here all of each one counts.
        couplings = row_norms(ritz.coupling[found]) * factorization.norm
        residuals = np.maximum(ritz.residuals[found], couplings)
        offsets = boundary.beyond(ritz.values[found])
        # Under a transform, the margin differs from value to value as the aim does.
        blur = boundary.margin / 2 * (check.aims[found] / check.aims[check.k - 1])
        if _most_overlapping(offsets, (residuals + blur)[None])[0] >= block:
            return math.inf

        last = self._cycle(factorization, ritz, len(found))
        gap = float(np.abs(last.values[last.kept :] - boundary.value).min(initial=math.inf))
        # The error of a Ritz vector leaks its share of Ω into an eigenvector at unit distance.
        leaks = residuals * self._shares_in_converged(factorization, last)
        spare = block - _most_overlapping(offsets, leaks / _LEAKS[:, None] + blur)
        if math.isinf(gap) or not np.isfinite(leaks).all() or spare.max() < 1:
            return math.inf

        points = (boundary.value + boundary.sign * gap * far for far in _STEPS_OUTWARD)
        share = max(self._share_of_start(factorization, last, point) for point in points)
        shares, spare = (share + 2 * _LEAKS)[spare >= 1], spare[spare >= 1]
        tails = (math.e * math.sqrt(block) * shares / spare) ** spare / np.sqrt(2 * np.pi * spare)
        return float(tails.min()) * max(len(found), 1)

    def _share_of_start(self, factorization: Factorization, last: _Cycle, value: float) -> float:
        """The most that `‖Ωᴴx‖` can be for an x with this value."""
        width = last.coupling.shape[1]
        unknown = np.concatenate([np.zeros((last.kept, width)), np.eye(width)])
        shares = self._traced_back(factorization, last, unknown, np.full(width, value))
        return float(np.linalg.norm(shares, 2)) if np.isfinite(shares).all() else math.inf

    def _shares_in_converged(self, factorization: Factorization, last: _Cycle) -> Array:
        """`‖Ωᴴy‖` for each converged Ritz vector. On a plateau it is nearly all of Ω."""
        vectors = np.eye(last.kept + last.coupling.shape[1], last.kept)
        shares = self._traced_back(factorization, last, vectors, last.values[: last.kept])
        return np.linalg.norm(shares, axis=0)

    def _traced_back(
        self, factorization: Factorization, last: _Cycle, parts: Array, values_of_x: Array
    ) -> Array:
        """`Ωᴴx` for vectors x with these values, from their `parts` along `last`'s kept and F."""
        eigenvalues = factorization.eigenvalues
        for values, coupling, head, kept, norm in [last, *reversed(self.cycles)]:
            distances = eigenvalues(values_of_x, norm) - eigenvalues(values[kept:, None], norm)
            reach = coupling[kept:] @ parts[kept:]
            dropped = np.divide(reach, distances, out=np.zeros_like(reach), where=reach != 0)
            parts = head.T @ np.concatenate([parts[:kept], dropped])
        return np.asarray(self.weights.conj() @ parts)

    def count_past(self, factorization: Factorization, ritz: Ritz, boundary: Boundary) -> float:
        """About the fewest values that lie past the boundary, by Gauss quadrature."""
        if self.cycles or factorization.locked:
            return 0.0
        # At least half of a Ritz vector's spectrum lies within its residual of its value.
        is_past = boundary.beyond(ritz.values) >= ritz.residuals
        starts = ritz.right[is_past, : self.weights.shape[1]] @ self.weights.conj().T
        variance = 2 if np.iscomplexobj(starts) else 1
        return float((row_norms(starts) ** 2).sum()) / (2 * variance * len(self.weights))

    def flattened(self, convert: Callable[[Any], Any]) -> tuple[Array, list[Any]]:
        """One array and its layout, for `from_flattened`, with `convert` applied to each value."""
        arrays, numbers = [self.weights], []
        for values, coupling, head, kept, norm in self.cycles:
            arrays += convert(values), coupling, head
            numbers.append([kept, float(convert(norm))])
        shapes = [list(array.shape) for array in arrays]
        return np.concatenate([array.ravel() for array in arrays]), [shapes, numbers]

    @classmethod
    def from_flattened(
        cls, flat: Array, layout: list[Any], convert: Callable[[Any], Any]
    ) -> "StartRecord":
        shapes, numbers = layout
        pieces = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        weights, *rest = (piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True))
        record = cls(weights)
        for index, (kept, norm) in enumerate(numbers):
            values, coupling, head = rest[3 * index : 3 * index + 3]
            record.cycles.append(_Cycle(convert(values.real), coupling, head, kept, convert(norm)))
        return record


def _most_overlapping(centres: Array, radii: Array) -> Array:
    """For each row of radii, the most intervals around `centres` that meet at or above zero."""
    lower, upper = np.maximum(centres - radii, 0), centres + radii
    lower[upper < 0] = upper[upper < 0] = math.inf  # these do not reach zero
    order = np.argsort(np.concatenate([lower, upper], axis=1), axis=1, kind="stable")
    changes = np.where(order < len(centres), 1, -1)
    is_real = np.arange(2 * len(centres)) < 2 * np.isfinite(lower).sum(axis=1, keepdims=True)
    return np.asarray((np.cumsum(changes, axis=1) * is_real).max(axis=1, initial=0))
