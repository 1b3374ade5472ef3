"""What the user asked of `eig`, and the eigenpairs that answer it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.tolerance import FOUR_DIGITS, Tolerance
from einop._solvers.eig.pencil import Pencil, Which
from einop._support.arrays import Array, double, epsilon, row_norms, unit_rows
from einop._support.signs import normalise_signs

_CLOSEST = 1e-8  # values farther apart than this share of their size do not tie


class Found(NamedTuple):
    """Eigenpairs in no order, with their vectors in rows."""

    values: Array
    vectors: Array
    errors: Array
    """Estimates of those of the values, which without symmetry may far exceed the residuals."""
    method: str
    outcome: Outcome = Outcome.CONVERGED
    residuals: Array = np.zeros(0)


@dataclass(frozen=True)
class Request:
    k: int
    which: Which
    near: complex | None
    tolerance: Tolerance
    guarantee: bool
    start: Array | None

    def ranks(self, values: Array) -> Array:
        """The lower, the more wanted."""
        if self.near is not None:
            return abs(values - self.near)
        return -self.sign * values.real if self.sign else -abs(values)

    @property
    def sign(self) -> int:
        """Of the wanted end of the real line, if any."""
        return {"rightmost": 1, "leftmost": -1}.get(self.which, 0)

    def wanted(self, values: Array, errors: Array) -> Array:
        """Their indices. Values that tie go from right to left, the upper of a pair first."""
        slack = np.minimum(errors + 8 * epsilon(float) * abs(values), _CLOSEST * abs(values))

        def tiers(keys: Array) -> Array:
            order = np.argsort(keys, kind="stable")
            is_apart = np.diff(keys[order]) > slack[order][1:] + slack[order][:-1]
            return np.r_[0, np.cumsum(is_apart)][np.argsort(order)]

        keys = tiers(abs(values.imag)), tiers(-values.real), tiers(self.ranks(values))
        return np.lexsort((-values.imag, *keys))[: self.k]

    def verified(self, pencil: Pencil, found: Found) -> Found:
        """The wanted ones in order, measured as the user gets them."""
        chosen, dtype = (
            self.wanted(found.values, found.errors),
            np.result_type(self.tolerance.dtype, 1j),
        )
        values = found.values[chosen]
        vectors = unit_rows(found.vectors[chosen])
        normalise_signs(vectors, self.tolerance.tol)
        is_real = pencil.dtype.kind != "c" and not np.imag(vectors).any()
        values, vectors = values.astype(dtype), vectors.astype(dtype, copy=False)
        exact, numbers = (part.real if is_real else part for part in (vectors, values))
        exact = np.ascontiguousarray(exact, double(exact.dtype))
        misfits = pencil.operator.in_double(exact) - numbers[:, None] * pencil.weigh(exact)
        return found._replace(
            values=values,
            vectors=vectors,
            errors=found.errors[chosen],
            residuals=row_norms(misfits),
        )

    def norm(self, pencil: Pencil, found: Found) -> float:
        """That to which the residuals are relative. It takes products only if they need it to."""
        largest, rough = float(abs(found.values).max()), pencil.operator.rough_norm
        if pencil.mass:
            return (pencil.norm or 1) + largest * pencil.mass_norm
        is_enough = found.residuals.max() <= self._bound * max(largest, rough)
        return max(largest, rough if is_enough else pencil.norm)

    @property
    def _bound(self) -> float:
        return max(self.tolerance.nominal, self.tolerance.attainable * (not self.tolerance.tol))

    def has_small_residuals(self, pencil: Pencil, found: Found) -> bool:
        return bool(found.residuals.max() <= self._bound * self.norm(pencil, found))

    def has_digits(self, pencil: Pencil, found: Found, share: float = 1) -> bool:
        """Whether the values are certain, beside the largest; or are zero to what a root leaves."""
        digits = share * max(FOUR_DIGITS, math.sqrt(self.tolerance.nominal))
        size = max(abs(found.values).max(), abs(self.near or 0))
        if (error := found.errors.max()) <= digits * size:
            return True
        zero = max(4 * math.sqrt(epsilon(self.tolerance.dtype)), 10 * (self.tolerance.tol or 0))
        return bool(error <= share * zero * pencil.typical_value)

    def accepts(self, pencil: Pencil, found: Found) -> bool:
        is_accurate = self.has_small_residuals(pencil, found) and self.has_digits(pencil, found)
        return is_accurate and found.outcome is Outcome.CONVERGED
