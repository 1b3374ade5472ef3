"""`trace`: exact where that is cheap, and otherwise estimated with an honest error."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._backends.composites.traces import known_trace
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._run import costs
from einop._run.counting import CountingOperator, HermitianOperator, finite
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_fraction, generator
from einop._run.solving import ConvergenceWarning, Declined, solving
from einop._solvers.eigh.routes import exact, kronecker
from einop._solvers.square import squared_up
from einop._solvers.trace.hutchinson import Forms, Hutchinson, Total, dots
from einop._solvers.trace.quadrature import Quadrature, SpectralFunction
from einop._support.arrays import Array, epsilon
from einop._support.public import public

_ALWAYS_DENSE_SIDE = 400  # the fewest probes, of the fewest steps, take about so many products


@public
@dataclass(frozen=True)
class Estimate:
    """A number and its error. ``float()`` gives the value.

    Attributes
    ----------
    value : float or complex
        The number. It is complex only if its imaginary part is more than rounding error.
    error : float
        The standard error, plus a bound on the error of any quadrature. It is zero if the value is
        exact.
    products : int
        The number of vectors multiplied by the operator.
    """

    value: float | complex
    error: float
    products: int

    def __float__(self) -> float:
        if isinstance(self.value, complex):
            raise TypeError(f"the value {self.value:.6g} is complex; use complex() or .value")
        return self.value

    def __complex__(self) -> complex:
        return complex(self.value)


def trace(
    A: Any,
    f: Callable[[Array], Any] | None = None,
    *,
    rows: Any = None,
    cols: Any = None,
    tol: float = 1e-2,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The trace of an operator, or of a function of a Hermitian one.

    The result is exact if the entries or the structure give it, or if the exact sum takes no more
    products than an estimate. Otherwise `trace` estimates it from up to 20,000 random vectors.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        Its row modes must match its column modes. A callable needs no adjoint.
    f : callable, optional
        A function from an array of eigenvalues to an array. ``np.log`` gives the log-determinant.
        `f` gets exactly zero for an eigenvalue that is zero to rounding. So on a singular
        semidefinite operator, ``np.sqrt`` works and ``np.log`` is an error.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    tol : float, default 1e-2
        The wanted standard error, relative to the value.
    rng, progress : optional
        As in `svd`.
    callback : callable, optional
        A function that gets a `Step` after each round of random vectors, with the estimate in
        `values` and its error in `residuals`. It may return True to stop.

    Returns
    -------
    Estimate

    Raises
    ------
    ValueError
        If `f` is given and `A` is not Hermitian, or `f` is not finite on its spectrum.

    Warns
    -----
    ConvergenceWarning
        If the tolerance and the exact sum are both out of reach, as for a trace near zero.

    Notes
    -----
    With `f`, a first run of up to 1,000 steps looks for the ends of the spectrum, and for features
    of `f` down to about a 500th of the spectrum's width. If `f` jumps, as it does to count
    eigenvalues, each random vector takes all of those steps. On a large operator, that run can miss
    a negative eigenvalue that lies within about 1e-5 of the norm from the others.

    Examples
    --------
    >>> einop.trace(np.diag([1.0, 2.0, 4.0]))
    Estimate(value=7.0, error=0.0, products=0)
    >>> float(einop.trace(np.diag([1.0, 2.0, 4.0]), np.log2))
    3.0
    """
    if f is not None and not callable(f):
        raise TypeError(f"f must be a function of an array of eigenvalues, not {f!r}")
    backend, modes = squared_up(as_operator(A, rows, cols)._parts, "trace's operator")
    tol, rng = checked_fraction(tol, "tol"), generator(rng)
    monitor = Monitor(callback, progress, "trace")
    operator = (CountingOperator if f is None else HermitianOperator)(backend, monitor)
    tolerance = Tolerance(None, operator.dtype, modes.size)
    with solving(operator, tolerance, uses_adjoint=f is not None), np.errstate(all="ignore"):
        if f is not None and isinstance(operator, HermitianOperator):
            value, error = _of_function(operator, SpectralFunction(f, operator), tol, rng)
        else:
            value, error = _of_operator(operator, tol, rng)
    finite(np.array(value))
    if error > tol * abs(value) and not monitor.stopped:
        message = (
            f"trace did not converge: the estimate is {value:.3g}, with an error of {error:.2g}. "
            f"Neither tol={tol:g} nor the exact sum is within reach, since both take too many "
            "products. If that error is small enough for you, give a looser tol"
        )
        warnings.warn(ConvergenceWarning(message), stacklevel=2)
    is_real = abs(value.imag) <= 100 * epsilon(operator.dtype) * max(abs(value), error)
    return Estimate(
        float(value.real) if is_real else complex(value), float(error), monitor.products
    )


def _of_operator(operator: CountingOperator, tol: float, rng: np.random.Generator) -> Total:
    if (value := known_trace(operator.backend)) is not None:
        return Total(value)

    def forms(block: Array) -> Forms:
        images = operator.forward(block)
        return Forms(dots(block, images), 0.0, lambda: images)

    return Hutchinson(operator, forms, tol, rng).estimate()


def _of_function(
    operator: HermitianOperator, function: SpectralFunction, tol: float, rng: np.random.Generator
) -> Total:
    def summed(values: Array) -> complex:
        return function(values.ravel(), float(abs(values).max())).sum().item()

    def dense() -> complex:
        return summed(np.linalg.eigvalsh(exact.hermitian_matrix(operator)))

    if kronecker.has_factors(operator.backend):
        with suppress(Declined):
            return Total(summed(kronecker.decomposed(operator.backend)[0]))
    is_formable = operator.shape[0] <= costs.LARGEST_BASIS and exact.is_last_resort(operator)
    if is_formable and (operator.shape[0] <= _ALWAYS_DENSE_SIDE or not tol):
        return Total(dense())
    rules = Quadrature(operator, function, tol, rng)
    return Hutchinson(
        operator, rules.forms, tol, rng, rules.steps, dense if is_formable else None
    ).estimate()
