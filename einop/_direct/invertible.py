"""A matrix together with its inverse, and the inverse of any backend that has one.

Inverses pass through products, Kronecker products, scalings and transposes. What is left is
factorised, and refused if it is singular to working precision however its rows and columns are
scaled: if `κ(R A C) ≥ 1 / (4 ε)` for each R and C that `balancing` tries.
"""

from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost, Traits, Transposed
from einop._backends.composites.composite import Product, ScaledPermuted, widened
from einop._backends.composites.kronecker import Kronecker
from einop._backends.composites.ranks import rank_bound
from einop._backends.diagonal import Diagonal
from einop._direct.assembly import assembled, has_entries
from einop._direct.balancing import least_condition, rebalanced, refinement_stalls
from einop._direct.factorized import (
    inversions,
    matrix_inversions,
    shifted_kronsum,
    square_factors,
)
from einop._direct.solver import Guard, Inversion, norm_estimate
from einop._support.arrays import Array, double, epsilon

_HARMLESS_CONDITION = 1e5  # below this, eleven digits are right whatever the units
_COPIES_TO_BALANCE = 4


class Invertible(Backend):
    """`matrix`, which knows its `inverse`."""

    def __init__(self, matrix: Backend, inverse: Backend) -> None:
        self.matrix, self.inverse = matrix, inverse
        self.shape, self.dtype = matrix.shape, matrix.dtype

    @property
    def cost(self) -> Cost:
        return self.matrix.cost

    @property
    def traits(self) -> Traits:
        return self.matrix.traits.wrapped(entries=self.matrix.traits.entries, inverted=True)

    @property
    def kind(self) -> str:
        return self.matrix.kind

    @property
    def T(self) -> Backend:
        return Invertible(self.matrix.T, self.inverse.T)

    def _forward(self, block: Array) -> Array:
        return self.matrix.forward(block)

    def _backward(self, block: Array) -> Array:
        return self.matrix.backward(block)

    def entries(self) -> Any:
        return self.matrix.entries()

    def inverted(self) -> Backend:
        return self.inverse

    def to_matrix(self) -> Array:
        return self.matrix.to_matrix()

    def frobenius_norm(self) -> float:
        return self.matrix.frobenius_norm()


class Solves(Backend):
    """The inverse that a factorisation gives, at the matrix's own scale and precision."""

    def __init__(self, inversion: Inversion, dtype: np.dtype) -> None:
        self.solver, self.scale = inversion.solver, inversion.scale
        self.shape, self.dtype = self.solver.shape, dtype

    @property
    def cost(self) -> Cost:
        return Cost(work=self.solver.cost.work)

    @property
    def kind(self) -> str:
        return "inverse"

    def _forward(self, block: Array) -> Array:
        return (self.solver.forward(block) / self.scale).astype(block.dtype, copy=False)

    def _backward(self, block: Array) -> Array:
        return (self.solver.backward(block) / self.scale).astype(block.dtype, copy=False)


def inverse_of(backend: Backend, guard: Guard) -> Backend:
    """The inverse of a square backend, in the same dtype."""
    if (rank := rank_bound(backend)) < backend.shape[0]:
        raise _singular(
            f"the way it is built gives it a rank of at most {rank:,} of {backend.shape[0]:,}"
        )
    return _inverse(backend, backend.dtype, guard)


def _inverse(backend: Backend, whole: np.dtype, guard: Guard) -> Backend:
    """That of one part, as precise as the dtype of the `whole`."""
    dtype = np.result_type(backend.dtype, np.finfo(whole).dtype)
    if isinstance(backend, Invertible):
        return Invertible(backend.inverse, backend.matrix)
    if isinstance(backend, Diagonal):
        return Diagonal(_reciprocal(backend.weights.astype(dtype)))
    if isinstance(backend, Transposed):
        return _inverse(backend.original, dtype, guard).T
    if isinstance(backend, ScaledPermuted):
        scale = _reciprocal(np.array(backend.scale, double(np.result_type(backend.scale)))).item()
        inner = _inverse(backend.inner, dtype, guard)
        return ScaledPermuted(inner, scale, backend.conjugate, backend.col_order, backend.row_order)
    if isinstance(backend, Kronecker):
        return Kronecker(_inverses(backend.factors, dtype, guard))
    if (factors := square_factors(backend)) is not None:
        return Product(_inverses(factors[::-1], dtype, guard), backend.shape, dtype)
    return Invertible(_factorized(backend, dtype, guard), backend)


def _inverses(factors: list[Backend], whole: np.dtype, guard: Guard) -> list[Backend]:
    """A factor that appears again, as in a power, is factorised once."""
    found = {factor: _inverse(factor, whole, guard) for factor in dict.fromkeys(factors)}
    return [found[factor] for factor in factors]


def _reciprocal(values: Array) -> Array:
    with np.errstate(all="ignore"):
        reciprocal = 1 / values
    if not np.isfinite(reciprocal).all():
        raise _singular(f"a weight or a scale is zero, or too small to invert in {values.dtype}")
    return reciprocal


def _singular(cause: str) -> ValueError:
    return ValueError(
        f"the operator is singular, so it has no inverse: {cause}. Add a multiple of the "
        'identity, or find its null space with svd(which="smallest")'
    )


def require_entries(backend: Backend, function: str) -> None:
    if backend.traits.hidden:
        raise ValueError(
            f"{function} needs the operator's entries, and a callable or a LinearOperator hides "
            "them; give a matrix, form one with to_dense(), or wrap a solve of your own in "
            "EinsteinOperator"
        )


def _factorized(backend: Backend, dtype: np.dtype, guard: Guard) -> Backend:
    require_entries(backend, "inv")

    def factorize(matrix: Any) -> Inversion | None:
        return next(matrix_inversions(matrix, guard, regularize=False), None)

    matrix = None if shifted_kronsum(backend) else assembled(backend, guard)
    if matrix is None:
        inversion = next(inversions(backend, guard, regularize=False), None)
    else:
        inversion = factorize(matrix)
    condition = np.inf
    if inversion:
        # A matrix that had to be formed is not read again: its largest entry stands for its norm.
        is_at_hand = has_entries(backend) and not backend.traits.streamed
        size = norm_estimate(widened(backend, double(backend.dtype))) if is_at_hand else 0.0
        condition = max(1, size / abs(inversion.scale)) * norm_estimate(inversion.solver)
    is_suspect = matrix is not None and condition > _HARMLESS_CONDITION
    is_definite = inversion is not None and inversion.is_definite  # so that it needed no pivots
    if matrix is not None and is_suspect and not is_definite:
        guard(_COPIES_TO_BALANCE * matrix.size * double(matrix.dtype).itemsize, 0)
        inversion = rebalanced(matrix, inversion, factorize)
    if inversion is None:
        raise _singular("its factorisation has a zero pivot")
    if matrix is not None and is_lost(condition, dtype):
        condition = least_condition(matrix, inversion)
    if is_lost(condition, dtype):
        raise _singular(f"its condition number of {condition:.0e} is too large for {dtype}")
    if is_suspect and refinement_stalls(matrix, inversion):
        raise _singular("some right-hand sides have no solution")
    return Solves(inversion, dtype)


def is_lost(condition: float, dtype: np.dtype) -> bool:
    """Whether rounding the entries could make a matrix of this condition number singular."""
    return not 4 * condition * epsilon(dtype) < 1
