"""The rules that choose a damping, and two forms of a problem in which trying one is cheap.

With `A = U diag(s) Vᴴ`, damping by λ keeps the share `s² / (s² + λ²)` of each component of the
solution (Hansen, Discrete Inverse Problems, chapters 4 and 5). Here b has length one.
"""

import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy  # which loads `optimize` only once it is used, and so spares `svd` 0.1 s
import scipy.linalg

from einop._krylov.protocol import Operator
from einop._krylov.recurrence import GolubKahanRecurrence
from einop._support.arrays import Array, frobenius, small_svd

_MOST_DAMPING = 1e9  # times the norm: x is then zero to rounding in the residual
_STEPS_A_DECADE = 6
_DECADES_ABOVE_NORM = 3
_MOST_STEPS_DRAWN = 600
_SLIGHT = 1e-2  # times the norm
_FLAT = 4  # the mean of (norm / value)², if the values lie within a factor of about four


class Fit(NamedTuple):
    """What one damping gives."""

    residual: float
    length: float
    """Of x."""
    gradient: float = 0.0
    """`‖Aᴴ r - damp² x‖`, which is zero once x is exact."""


@dataclass(frozen=True)
class Spectrum:
    """The singular values, and the share of b along each left vector and outside them all."""

    values: Array
    shares: Array
    outside: float

    def fit(self, damp: float) -> Fit:
        sizes = np.hypot(self.values, damp)
        lost, kept = self.shares * (damp / sizes) ** 2, self.shares * (self.values / sizes) / sizes
        return Fit(math.hypot(frobenius(lost[None]), self.outside), frobenius(kept[None]))

    def spectrum(self) -> "Spectrum":
        return self


@dataclass
class Projection:
    """The problem on a Krylov space: the bidiagonal matrix B of Golub-Kahan, begun from b."""

    entries: "array[float]" = field(default_factory=lambda: array("d"))
    """Down the two diagonals of B in turn, and then the alpha of the next step."""

    @property
    def steps(self) -> int:
        return len(self.entries) // 2

    def solved(self, damp: float) -> tuple[Array, Array]:
        """The residual and the solution, on the left and the right basis.

        `[[λ, B], [Bᵀ, -λ]]` is tridiagonal once its unknowns alternate, and squares nothing.
        """
        beside = np.array(self.entries[:-1]) / damp
        diagonal, target = np.ones(len(beside) + 1), np.eye(len(beside) + 1, 1)
        diagonal[1::2] = -1
        both = scipy.linalg.lapack.dgtsv(beside, diagonal, beside, target)[3][:, 0]
        return both[::2], both[1::2] / damp

    def fit(self, damp: float) -> Fit:
        residual, x = self.solved(damp)
        return Fit(
            frobenius(residual[None]), frobenius(x[None]), self.entries[-1] * abs(residual[-1])
        )

    def least_value(self) -> float:
        """Of B. Those of `[[0, B], [Bᵀ, 0]]` are a zero, and B's with either sign."""
        if not self.steps:
            return math.inf
        beside, index = np.array(self.entries[:-1]), self.steps + 1
        unit = beside.max() or 1.0
        found = scipy.linalg.eigvalsh_tridiagonal(
            np.zeros(len(beside) + 1), beside / unit, "i", (index, index), check_finite=False
        )
        return float(found[0] * unit)

    def spectrum(self) -> Spectrum:
        """That of the first steps, whose values approach A's."""
        steps = min(self.steps, _MOST_STEPS_DRAWN)
        entries = np.array(self.entries[: 2 * steps])
        matrix = (
            np.eye(steps + 1, steps) * entries[::2] + np.eye(steps + 1, steps, -1) * entries[1::2]
        )
        left, values, _ = small_svd(matrix, full=True)
        return Spectrum(values, abs(left[0, :steps]), abs(left[0, steps]))


Form: TypeAlias = Spectrum | Projection


def projection_of(operator: Operator, target: Array) -> Projection:
    """For the plots of a solve that has never seen the spectrum."""
    recurrence, form = GolubKahanRecurrence(operator, target[None]), Projection()
    form.entries.extend(recurrence.alphas)
    for _ in range(min(_MOST_STEPS_DRAWN, 2 * min(operator.shape))):
        recurrence.step()
        form.entries.extend(recurrence.betas + recurrence.alphas)
    return form


def by_discrepancy(
    residual: Callable[[float], float], noise: float, least: float, norm: float
) -> float | None:
    """The damping at which the residual is the noise (Morozov, 1966); None if none is so low."""
    low, high = math.log(least), math.log(_MOST_DAMPING) + math.log(norm)

    def excess(logarithm: float) -> float:
        return math.log(max(residual(math.exp(logarithm)) / noise, 1e-300))

    if excess(low) > 0:
        return None
    return math.exp(
        high if excess(high) <= 0 else scipy.optimize.brentq(excess, low, high, xtol=1e-10)
    )


def by_cross_validation(
    measure: Callable[[float], tuple[float, float] | None], least: float, norm: float
) -> tuple[float, bool]:
    """The damping of least `residual / freedom` (Golub et al., 1979), and whether it is sure.

    `measure` gives those two, where the freedom is `trace(I - A A⁺)` for the damped inverse; or
    None where it cannot yet tell. The search goes down from heavy damping, and ends at the first
    None. Where the values are much alike and no rows are to spare, every damping scores the same:
    nothing tells noise from signal, and nothing is damped.
    """
    heaviest, slight = measure(_MOST_DAMPING * norm), measure(_SLIGHT * norm)
    if heaviest and slight and slight[1] <= _FLAT * _SLIGHT**2 * heaviest[1]:
        return 0.0, True
    count = int(_STEPS_A_DECADE * (math.log10(norm / least) + _DECADES_ABOVE_NORM))
    dampings = norm * np.logspace(_DECADES_ABOVE_NORM, math.log10(least / norm), count)
    best, lowest, has_risen, reached = 0, math.inf, False, math.inf
    for index, damp in enumerate(dampings):
        if (measured := measure(damp)) is None:
            reached = index
            break
        residual, freedom = measured
        score = residual / freedom if freedom > 0 else math.inf
        # With little freedom the score is mostly chance, so a second minimum must be clearly lower.
        if score * (1 + 3 / math.sqrt(freedom) if has_risen and freedom > 0 else 1) < lowest:
            best, lowest, has_risen = index, score, False
        has_risen |= score > lowest * (1 + 1e-6)

    def score_at(logarithm: float) -> float:
        residual, freedom = measure(math.exp(logarithm)) or (2 * lowest, 1)
        return residual / freedom if freedom > 0 else 2 * lowest

    if reached <= best + 2 or not 0 < best < count - 1:
        return float(dampings[best]), reached > best + 2
    around = np.log(dampings[[best + 1, best - 1]])
    return math.exp(
        scipy.optimize.minimize_scalar(score_at, bounds=around, options={"xatol": 1e-4}).x
    ), True
