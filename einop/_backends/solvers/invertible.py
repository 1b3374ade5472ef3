"""A matrix together with its inverse, and the inverse of any backend that has one.

Inverses pass through products, Kronecker products, scalings and transposes. What is left is
factorised, and refused if it is singular to working precision however its rows and columns are
scaled: if `κ(R A C) ≥ 1 / (4 ε)` for R and C that make its largest entries one, as in LAPACK's
expert drivers.
"""

from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Cost, Traits, Transposed
from einop._backends.composites.composite import Product, ScaledPermuted, widened
from einop._backends.composites.kronecker import Kronecker
from einop._backends.diagonal import Diagonal
from einop._backends.solvers.assembly import assembled, has_entries
from einop._backends.solvers.factorized import inversions, shifted_kronsum, square_factors
from einop._backends.solvers.solver import Guard, Inversion, norm_estimate
from einop._support.arrays import Array, double, epsilon

_RUIZ_STEPS = 12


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
    if isinstance(backend, Invertible):
        return Invertible(backend.inverse, backend.matrix)
    if isinstance(backend, Diagonal):
        return Diagonal(_reciprocal(backend.weights))
    if isinstance(backend, Transposed):
        return inverse_of(backend.original, guard).T
    if isinstance(backend, ScaledPermuted):
        scale = _reciprocal(np.array(backend.scale, double(np.result_type(backend.scale)))).item()
        inner = inverse_of(backend.inner, guard)
        return ScaledPermuted(inner, scale, backend.conjugate, backend.col_order, backend.row_order)
    if isinstance(backend, Kronecker):
        if not all(map(_is_square, backend.factors)):
            raise _singular("a Kronecker product of factors that are not square has a lower rank")
        return Kronecker(_inverses(backend.factors, guard))
    if (factors := square_factors(backend)) is not None:
        return Product(_inverses(factors[::-1], guard), backend.shape, backend.dtype)
    return Invertible(_factorized(backend, guard), backend)


def _inverses(factors: list[Backend], guard: Guard) -> list[Backend]:
    """A factor that appears again, as in a power, is factorised once."""
    found = {factor: inverse_of(factor, guard) for factor in dict.fromkeys(factors)}
    return [found[factor] for factor in factors]


def _is_square(backend: Backend) -> bool:
    return backend.shape[0] == backend.shape[1]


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


def _factorized(backend: Backend, guard: Guard) -> Backend:
    require_entries(backend, "inv")
    inversion = next(inversions(backend, guard, regularize=False), None)
    if inversion is None:
        raise _singular("its factorisation has a zero pivot")
    # A matrix that had to be formed is not read again: its largest entry stands for its norm.
    is_at_hand = has_entries(backend) and not backend.traits.streamed
    size = norm_estimate(widened(backend, double(backend.dtype))) if is_at_hand else 0.0
    condition = max(1, size / abs(inversion.scale)) * norm_estimate(inversion.solver)
    if is_lost(condition, backend.dtype) and not shifted_kronsum(backend):
        condition = _equilibrated_condition(assembled(backend, guard), inversion)
    if is_lost(condition, backend.dtype):
        raise _singular(f"its condition number of {condition:.0e} is past {backend.dtype}'s digits")
    return Solves(inversion, backend.dtype)


def is_lost(condition: float, dtype: np.dtype) -> bool:
    """Whether rounding the entries could make a matrix of this condition number singular."""
    return not 4 * condition * epsilon(dtype) < 1


def _equilibrated_condition(matrix: Any, inversion: Inversion) -> float:
    """The least over three scalings: rows first, columns first, and both at once (Ruiz, 2001)."""
    sizes = abs(matrix.astype(double(matrix.dtype))) / abs(inversion.scale)
    solver, diags, conditions = inversion.solver, scipy.sparse.diags, []
    for powers in [(1, 0), (0, 1)], [(0, 1), (1, 0)], [(0.5, 0.5)] * _RUIZ_STEPS:
        rows, cols, scaled = np.ones(solver.shape[0]), np.ones(solver.shape[0]), sizes
        for row_power, col_power in powers:
            rows, cols = (
                rows * _peaks(scaled, 1) ** row_power,
                cols * _peaks(scaled, 0) ** col_power,
            )
            scaled = diags(1 / rows) @ sizes @ diags(1 / cols)
        size = np.linalg.norm(scaled.sum(axis=1)) / len(cols) ** 0.5
        inverse = Product([Diagonal(cols), solver, Diagonal(rows)], solver.shape, solver.dtype)
        conditions.append(float(size) * norm_estimate(inverse))
    return min(conditions)


def _peaks(sizes: Any, axis: int) -> Array:
    peaks = sizes.max(axis=axis)
    return np.maximum(peaks.toarray().ravel() if scipy.sparse.issparse(peaks) else peaks, 1e-300)
