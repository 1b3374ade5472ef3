"""`expm`: the exponential of any square operator, as an operator."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from einop._backends.base import Backend
from einop._backends.composites.composite import ScaledPermuted
from einop._backends.composites.kronecker import Kronecker
from einop._backends.dense import Dense
from einop._backends.diagonal import Diagonal
from einop._direct.diagonals import diagonal_of
from einop._direct.factorized import kronecker_form
from einop._krylov.functions.arnoldi import Path
from einop._krylov.protocol import Product
from einop._krylov.tolerance import FOUR_DIGITS, Tolerance
from einop._operators.operator import EinsteinOperator, as_operator, assemble
from einop._run import costs
from einop._run.counting import CountingOperator, HermitianOperator, finite, in_user_precision
from einop._run.light_lines import is_hermitian_to_rounding
from einop._run.monitor import Monitor
from einop._run.options import checked_fraction
from einop._run.similarity import balanced
from einop._run.solving import solving
from einop._run.square import linear_square
from einop._run.units import HEAVY, line_norms, spread
from einop._solvers.functions.function import SpectralFunction
from einop._solvers.functions.funm import function_of
from einop._solvers.functions.lazy import LazyFunction
from einop._support.arrays import Array, double, frobenius
from einop._support.caching import cached_property
from einop._support.declined import Declined

_BASIS, _SMALLEST_BASIS = 64, 10
_ALWAYS_ORTHOGONAL = 2**17  # entries of a basis
_WORTH_ORTHOGONALITY = 3  # times as long a stride
_MOST_PRODUCTS = 2_000_000
_STRIDES_TO_SETTLE = 8  # the first are short, while the stiff part of b decays
_SAFETY = 0.1  # the errors of the steps may grow, or decay more slowly than the solution
_STIFF_NORM, _TAYLOR_NORM = 2.0**10, 2.0**-18
_DENSE_PRODUCTS = 20


def expm(
    A: Any, *, rows: Any = None, cols: Any = None, tol: float | None = None
) -> EinsteinOperator:
    """The exponential of a square operator: ``expm(t * A) @ b`` solves ``y' = A y`` up to t.

    For a Hermitian operator or a multiple of one, such as ``-1j * t * H``, it is a `funm`. For any
    other, each product takes steps of time by Arnoldi's method.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        Its row modes must match its column modes. A callable needs no adjoint, norm or trace.
    rows, cols, tol : optional
        As in `funm`.

    Returns
    -------
    EinsteinOperator
        On the modes of A. A product with it raises ValueError if it overflows, or cannot meet
        `tol`. Its adjoint needs that of A, unless A is a multiple of a Hermitian operator.

    Examples
    --------
    >>> einop.expm(np.array([[0.0, 2.0], [0.0, 0.0]])) @ np.array([1.0, 1.0])
    array([3., 1.])
    """
    monitor = Monitor()
    whole, modes = linear_square(as_operator(A, rows, cols)._parts, "expm", monitor)
    tol = None if tol is None else checked_fraction(tol, "tol")
    backend, scale = whole, complex(1)
    if isinstance(whole, ScaledPermuted) and not (whole.is_reordered or whole.conjugate):
        backend, scale = whole.inner, complex(whole.scale)
    operator = CountingOperator(backend, monitor)
    tolerance, is_declared = Tolerance(None, operator.dtype, modes.size), operator.traits.hermitian
    with solving(operator, tolerance, uses_adjoint=is_declared), np.errstate(all="ignore"):
        return assemble(_exponential(whole, operator, scale, tol), modes, modes)


def _exponential(
    whole: Backend, operator: CountingOperator, scale: complex, tol: float | None
) -> Backend:
    """That of `whole`, which is `scale` times the operator."""
    if (diagonal := diagonal_of(whole)) is not None:
        return Diagonal(_in_range(np.exp(finite(diagonal * np.ones(whole.shape[0]))), whole.dtype))
    if is_hermitian_to_rounding(operator):
        hermitian = HermitianOperator(operator.backend, operator.monitor)
        hermitian.signature = operator.signature
        return function_of(hermitian, _exp_of(scale), tol)
    if operator.dtype.kind == "c" and is_hermitian_to_rounding(operator, 1j):
        hermitian = HermitianOperator(ScaledPermuted(operator.backend, 1j), operator.monitor)
        return function_of(hermitian, _exp_of(-1j * scale), tol)
    if (form := kronecker_form(whole)) and form.is_sum:
        matrices = form.matrices
        matrices[0] = matrices[0] + form.shift * np.eye(len(matrices[0]))
        factors = [_dense_exponential(finite(matrix)).astype(whole.dtype) for matrix in matrices]
        limits = np.finfo(whole.dtype)
        if all(limits.tiny**0.5 < abs(factor).max() < limits.max**0.5 for factor in factors):
            return Kronecker([Dense(factor) for factor in factors])
    return Evolution(whole, tol)


def _exp_of(scale: complex) -> SpectralFunction:
    function = functools.partial(_scaled_exp, scale if scale.imag else scale.real)
    return SpectralFunction(function, "expm", is_smooth=True)


def _scaled_exp(scale: complex, values: Array) -> Array:
    return np.exp(scale * values)


def _in_range(values: Array, dtype: np.dtype) -> Array:
    if not np.isfinite(values := values.astype(dtype, copy=False)).all():
        raise ValueError(f"the exponential overflows {dtype}; check the sign of the operator")
    return values


def _dense_exponential(matrix: Array) -> Array:
    """A stiff one is squared as `exp(A) - I`, lest the identity round its slow rates away."""
    balanced_matrix, (scales, _) = scipy.linalg.matrix_balance(matrix, permute=False, separate=True)
    if (norm := abs(balanced_matrix).sum(axis=0).max()) < _STIFF_NORM:
        return scales[:, None] * scipy.linalg.expm(balanced_matrix) / scales
    squarings, identity = math.ceil(math.log2(norm / _TAYLOR_NORM)), np.eye(len(matrix))
    small = balanced_matrix * 2.0**-squarings
    change = small + small @ small @ (identity / 2 + small / 6)
    while squarings and abs(identity + change).sum(axis=0).max() > 1 / 2:
        change, squarings = 2 * change + change @ change, squarings - 1
    return scales[:, None] * np.linalg.matrix_power(identity + change, 2**squarings) / scales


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
        return Dense(_in_range(_dense_exponential(matrix), matrix.dtype))

    @cached_property
    def _balanced(self) -> tuple[CountingOperator, Array | None]:
        return balanced(self.operator)

    def _iterated(self, block: Array, of_adjoint: bool) -> Iterator[Array]:
        operator, scales = self._balanced
        if scales is not None and of_adjoint:
            scales = scales.min() / scales
        product = functools.partial(
            in_user_precision,
            operator.adjoint if of_adjoint else operator.forward,
            operator.backend,
        )
        for done, row in enumerate(block, 1):
            spent, start = self.spent, row if scales is None else row / scales
            length = frobenius(start)
            # The steps' errors are a share of the solution on the way, which may then decay.
            for tol in _SAFETY * self.accuracy, 0.0:
                last = self._evolved(product, start / length, tol)
                image = last.vector if scales is None else last.vector * scales
                if last.error <= self.accuracy * frobenius(image):
                    break
            yield length * image[None]
            if done < len(block):
                self.spend(0, (self.spent - spent) * (len(block) - done))

    def _evolved(self, product: Product, vector: Array, tol: float) -> Path:
        fitting = costs.basis_budget(self.operator) // vector.nbytes - 4
        room = int(np.clip(fitting, _SMALLEST_BASIS, _BASIS))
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
        is_rounded = self.rounding * norm > (self.accuracy if self.is_formable else FOUR_DIGITS)
        if products > _MOST_PRODUCTS or (is_rounded and self._is_graded):
            raise Declined(
                f"the operator is too stiff, with a norm of at least {norm:.1e}. Take a shorter "
                "time, eliminate any unknowns that a penalty pins, or use an implicit integrator"
            )

    @cached_property
    def _is_graded(self) -> bool:
        return spread(line_norms(self._balanced[0], 0)) > HEAVY
