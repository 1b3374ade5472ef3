"""`expm`: the exponential of any square operator, as an operator."""

import functools
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import ScaledPermuted
from einop._backends.composites.kronecker import Kronecker
from einop._backends.dense import Dense
from einop._backends.diagonal import Diagonal
from einop._direct.diagonals import diagonal_of
from einop._direct.factorized import kronecker_form
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import EinsteinOperator, as_operator, assemble
from einop._run.counting import CountingOperator, HermitianOperator, finite
from einop._run.light_lines import is_hermitian_to_rounding
from einop._run.monitor import Monitor
from einop._run.options import checked_fraction
from einop._run.solving import solving
from einop._run.square import linear_square
from einop._solvers.functions.evolution import Evolution, dense_exponential, in_range
from einop._solvers.functions.function import SpectralFunction
from einop._solvers.functions.funm import function_of
from einop._support.arrays import Array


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
        operator.require_no_constant()
        return assemble(_exponential(whole, operator, scale, tol), modes, modes)


def _exponential(
    whole: Backend, operator: CountingOperator, scale: complex, tol: float | None
) -> Backend:
    """That of `whole`, which is `scale` times the operator."""
    if (diagonal := diagonal_of(whole)) is not None:
        return Diagonal(in_range(np.exp(finite(diagonal * np.ones(whole.shape[0]))), whole.dtype))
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
        factors = [dense_exponential(finite(matrix)).astype(whole.dtype) for matrix in matrices]
        limits = np.finfo(whole.dtype)
        if all(limits.tiny**0.5 < abs(factor).max() < limits.max**0.5 for factor in factors):
            return Kronecker([Dense(factor) for factor in factors])
    return Evolution(whole, tol)


def _exp_of(scale: complex) -> SpectralFunction:
    function = functools.partial(_scaled_exp, scale if scale.imag else scale.real)
    return SpectralFunction(function, "expm", is_smooth=True)


def _scaled_exp(scale: complex, values: Array) -> Array:
    return np.exp(scale * values)
