"""Flat triplets, and their residuals measured on the operator. An eigenpair is the case u = v."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from einop._krylov.cutoffs import Cutoff
from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Which
from einop._run.counting import CountingOperator
from einop._support.arrays import Array, epsilon, row_norms
from einop._support.signs import normalise_signs

_VERIFIED_ENTRIES = 2**19


class Noise(NamedTuple):
    """The error in a user's products."""

    level: float = 0.0
    """Relative to ‖A‖₂."""
    is_single_precision: bool = False
    """Whether it comes of rounding to single precision, within an operator of double."""


@dataclass(frozen=True)
class Triplets:
    """Vectors in rows, most extreme first. A lazy side has the shape `(k, *modes)`."""

    left: Any
    values: Array
    right: Any
    norm: float
    method: str
    outcome: Outcome = Outcome.CONVERGED
    residuals: Array = field(default_factory=lambda: np.zeros(0))
    cutoff: Cutoff | None = None
    """The cutoff whose every triplet is among these, if one was followed."""
    noise: Noise = field(default_factory=Noise)
    """That of a user's products, where it had to be measured."""
    errors: Array | None = None
    """Bounds on those of the values, from a route that knows more than the residuals show."""
    is_unswamped: bool = False
    """Whether no heavy line can have swamped the values, as after Jacobi's method."""

    @property
    def value_errors(self) -> Array:
        if self.errors is None:
            return self.residuals
        return np.where(self.values > 0, np.minimum(self.errors, self.residuals), self.residuals)

    @property
    def is_lazy(self) -> bool:
        return not all(isinstance(side, np.ndarray) for side in (self.left, self.right))

    def with_cutoff(self, cutoff: Cutoff | None) -> Self:
        return replace(self, cutoff=cutoff) if cutoff else self

    def take(self, chosen: Any) -> Self:
        arrays = {name: array for name, array in vars(self).items() if getattr(array, "ndim", 0)}
        taken = {id(array): array[chosen] for array in arrays.values()}  # the sides may be one
        return replace(self, **{name: taken[id(array)] for name, array in arrays.items()})

    def sorted(self, which: Which) -> "Triplets":
        order = np.argsort(-self.values if which == "largest" else self.values, kind="stable")
        return self if (np.diff(order) == 1).all() else self.take(order)

    def flipped_if(self, flipped: bool) -> "Triplets":
        """The triplets of the transpose, if `flipped`."""
        return replace(self, left=self.right.conj(), right=self.left.conj()) if flipped else self


def verified(operator: CountingOperator, triplets: Triplets) -> Triplets:
    """Measure both residuals of triplets of `operator`; return them the user's way round."""
    left, right = (np.asarray(side, operator.dtype) for side in (triplets.left, triplets.right))
    precise = operator.precise
    values = triplets.values[:, None].astype(left.real.dtype)
    # A few at a time stay in cache, unless each product costs a whole read of the tensor.
    is_read_bound = operator.cost.width > 1 or operator.traits.hidden
    step = len(values) if is_read_bound else max(1, _VERIFIED_ENTRIES // sum(operator.shape))
    residuals = np.empty(len(values))
    for first in range(0, len(values), step):
        some = slice(first, first + step)
        u, v = (side[some].astype(precise.dtype, copy=False) for side in (left, right))
        residuals[some] = np.maximum(
            distances(precise.forward(v), values[some], u),
            distances(precise.adjoint(u), values[some], v),
        )
    # LAPACK can give -0.0, which would make a condition number negative.
    measured = replace(
        triplets, left=left, values=abs(triplets.values), right=right, residuals=residuals
    )
    return measured.flipped_if(operator.flipped)


def rounded(operator: CountingOperator, triplets: Triplets) -> Triplets:
    """Triplets that may have been found in double precision, in that of the operator."""
    return triplets if triplets.left.dtype == operator.dtype else remeasured(operator, triplets)


def remeasured(operator: CountingOperator, triplets: Triplets) -> Triplets:
    """With the residuals that they have once rounded. They come and go the user's way round.

    A stream is not read again for this, and gets a bound instead.
    """
    if not operator.traits.streamed:
        return verified(operator, triplets.flipped_if(operator.flipped))
    left, right = (
        side.astype(operator.dtype, copy=False) for side in (triplets.left, triplets.right)
    )
    added = rounding_bound(triplets.values, triplets.norm, operator.dtype)
    return replace(triplets, left=left, right=right, residuals=triplets.residuals + added)


def with_fixed_signs(operator: CountingOperator, triplets: Triplets, tol: float | None) -> Triplets:
    """Make the leading entry of each vector on the shorter side real and positive, in place."""
    by_left = operator.shape[0] < operator.shape[1]
    deciding, other = (triplets.left, triplets.right)[:: 1 if by_left else -1]
    phases = normalise_signs(deciding, tol)
    other *= phases.reshape(-1, *[1] * (other.ndim - 1))
    triplets = replace(triplets, **{"right" if by_left else "left": other})
    # Turning a vector of single precision rounds it by enough to show in its residual.
    was_rounded = operator.dtype == np.complex64 and phases.imag.any()
    return (
        remeasured(operator, triplets) if was_rounded and not operator.traits.hidden else triplets
    )


def rounding_bound(values: Array, norm: float, dtype: np.dtype) -> Array:
    """The most that rounding u, s and v to `dtype` can add to each residual."""
    return epsilon(dtype) / 2 * (norm + 2 * values)


def distances(images: Array, values: Array, vectors: Array) -> Array:
    for image, value, vector in zip(images, values, vectors, strict=True):
        image -= value * vector
    return row_norms(images)
