"""The small problem of GMRES and MINRES: `min ‖e₁ - H y‖`, as H gains a column at each step.

Givens rotations turn H into a triangle R, and e₁ into a target for it and a residual.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from einop._support.arrays import Array, double


class Column(NamedTuple):
    """A new column of H, after the rotations so far."""

    above: list[complex]
    """The last entries of R above its diagonal."""
    diagonal: complex


class Hessenberg:
    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.residual = double(dtype), 1.0
        self.target: list[complex] = []
        self.pivots: list[float] = []
        self._rotations: list[tuple[complex, float]] = [(1.0, 0.0)]
        self._triangle: list[Array] | None = []  # packed, as BLAS takes it

    def __len__(self) -> int:
        return len(self.target)

    def rotated(self, entries: list[complex]) -> Column:
        """From the last entries of a column, down to the diagonal."""
        above: list[complex] = []
        carried: complex = 0.0
        for (cosine, sine), entry in zip(self._rotations[-len(entries) :], entries, strict=True):
            above.append(cosine.conjugate() * carried + sine * entry)
            carried = cosine * entry - sine * carried
        return Column(above[len(above) > len(self) :], carried)

    def add(self, column: Column, below: float) -> bool:
        """False, with no change, if R would be singular."""
        if not 0 < (pivot := math.hypot(abs(column.diagonal), below)) < math.inf:
            return False
        if self._triangle is not None:
            zeros = np.zeros(len(self) - len(column.above), self.dtype)
            self._triangle += [zeros, np.array([*column.above, pivot], self.dtype)]
        self._rotations.append((column.diagonal / pivot, below / pivot))
        self.pivots.append(pivot)
        self.target.append(column.diagonal.conjugate() / pivot * self.residual)
        self.residual *= -below / pivot
        return True

    def solved(self, target: Array | list[complex]) -> Array:
        """R⁻¹ times `target`."""
        if not self._triangle:
            return np.zeros(0, self.dtype)
        self._triangle = [packed := np.concatenate(self._triangle)]
        solution: Array = get_blas_funcs("tpsv", dtype=self.dtype)(len(self), packed, target)
        return solution

    def forget(self) -> None:
        """Keep R no longer."""
        self._triangle = None
