"""The exponential of an operator with no symmetry: by Arnoldi's method, or densely."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from einop._backends.base import Backend
from einop._backends.dense import Dense
from einop._krylov.functions.arnoldi import TAYLOR_DEGREE, Path, by_taylor
from einop._krylov.functions.exponential import exponential
from einop._krylov.protocol import Product
from einop._krylov.tolerance import FOUR_DIGITS
from einop._run import costs
from einop._run.counting import CountingOperator, in_user_precision
from einop._run.monitor import Monitor
from einop._run.similarity import balanced
from einop._run.units import HEAVY, line_norms, spread
from einop._solvers.functions.lazy import TOO_LONG, LazyFunction
from einop._support.arrays import Array, double, epsilon, frobenius, shaken
from einop._support.caching import cached_property
from einop._support.declined import Declined

_BASIS, _SMALLEST_BASIS = 64, 10
_ALWAYS_ORTHOGONAL = 2**17  # entries of a basis
_WORTH_ORTHOGONALITY = 3  # times as long a stride
_MOST_PRODUCTS = 2_000_000
_STRIDES_TO_SETTLE = 8  # the first are short, while the stiff part of b decays
_SAFETY = 0.1  # the errors of the steps may grow, or decay more slowly than the solution
_DENSE_PRODUCTS = 25
_ROUNDINGS = 100


def in_range(values: Array, dtype: np.dtype) -> Array:
    if not np.isfinite(values := values.astype(dtype, copy=False)).all():
        raise ValueError(f"the exponential overflows {dtype}; check the sign of the operator")
    return values


def dense_exponential(matrix: Array) -> Array:
    inner, (scales, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    return scales[:, None] * exponential(inner) / scales


class Evolution(LazyFunction):
    """The exponential of an operator with no symmetry."""

    def __init__(self, backend: Backend, tol: float | None) -> None:
        super().__init__(CountingOperator(backend, Monitor()), tol, backend.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return Evolution, (self.operator.backend, self.tol)

    @property
    def kind(self) -> str:
        return "expm"

    @property
    def _dense_cost(self) -> float:
        return costs.blas3(_DENSE_PRODUCTS * self.shape[0] ** 3, self.dtype)

    def _formed(self) -> Backend:
        matrix = self.operator.precise.formed().astype(double(self.dtype), copy=False)
        whole, norm = dense_exponential(matrix), abs(matrix).sum(axis=0).max()
        if (
            self.operator.rounding * norm > FOUR_DIGITS
        ):  # a penalty leaves digits; a long time may not
            other = dense_exponential(shaken(matrix, self.operator.rounding))
            is_repeated = frobenius(other - whole) <= 10 * FOUR_DIGITS * frobenius(whole)
            if np.isfinite(other).any() and not is_repeated:
                raise ValueError(TOO_LONG)
        return Dense(in_range(whole, matrix.dtype))

    @cached_property
    def _balanced(self) -> tuple[CountingOperator, Array | None]:
        return balanced(self.operator)

    def _iterated(self, block: Array, of_adjoint: bool) -> Iterator[Array]:
        operator, scales = self._balanced
        units = 1.0 if scales is None else scales.min() / scales if of_adjoint else scales
        product = functools.partial(
            in_user_precision,
            operator.adjoint if of_adjoint else operator.forward,
            operator.backend,
        )
        for done, row in enumerate(block, 1):
            spent, start = self.spent, row / units
            length = frobenius(start)
            yield (length * units * self._confirmed(product, start / length, units))[None]
            if done < len(block):
                self.spend(0, (self.spent - spent) * (len(block) - done))

    def _confirmed(self, product: Product, start: Array, units: Any) -> Array:
        """The strides' errors are a share of the solution on the way, which may then decay."""
        fitting = costs.basis_budget(self.operator) // start.nbytes - 4
        room, before = int(np.clip(fitting, _SMALLEST_BASIS, _BASIS)), 0 * start
        for tol, size in (_SAFETY * self.accuracy, room), (0.0, room * 4 // 5):
            path = self._evolved(product, start, tol, size)
            length = frobenius(units * path.vector)
            rounding = max(self.accuracy, _ROUNDINGS * self.operator.rounding * path.norm)
            is_repeated = frobenius(units * (path.vector - before)) < rounding * length
            if path.error <= self.accuracy * length or is_repeated or not length < math.inf:
                return path.vector
            # Rounded anew, lest the second path repeat the very errors of the first.
            before, start = path.vector, shaken(start, epsilon(float))
        self._require_reach(path.norm, TAYLOR_DEGREE * path.norm)
        self.spend(TAYLOR_DEGREE * path.norm * costs.step(self.operator, 1, 0))
        return by_taylor(product, start, path.norm)

    def _evolved(self, product: Product, vector: Array, tol: float, room: int) -> Path:
        path = Path(product, vector, tol, room, room * len(vector) <= _ALWAYS_ORTHOGONAL)
        for count in itertools.count(1):
            # Outlying eigenvalues slow a basis that is not orthogonal, so a long path tries one.
            before = path.taken
            is_trial = count == 2 and not path.is_orthogonal and path.left > 10 * before
            path.is_orthogonal |= is_trial
            path.stride()
            if is_trial:
                path.is_orthogonal = path.taken > _WORTH_ORTHOGONALITY * before
            to_come = path.left / path.taken if count >= _STRIDES_TO_SETTLE else 0
            self._require_reach(path.norm, room * (count + to_come))
            if path.has_ended:
                break
            price = room * costs.step(
                self.operator, 1, len(vector) * (room if path.is_orthogonal else 4)
            )
            self.spend(price, price * to_come)
        return path

    def _require_reach(self, norm: float, products: float) -> None:
        is_rounded = self.operator.rounding * norm > (
            self.accuracy if self.is_formable else FOUR_DIGITS
        )
        if products > _MOST_PRODUCTS or (is_rounded and self._is_graded):
            raise Declined(
                f"the operator is too stiff, with a norm of at least {norm:.1e}. Take a shorter "
                "time, eliminate any unknowns that a penalty pins, or use an implicit integrator"
            )

    @cached_property
    def _is_graded(self) -> bool:
        return spread(line_norms(self._balanced[0], 0)) > HEAVY
