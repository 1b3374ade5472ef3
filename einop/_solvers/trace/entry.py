"""`trace`: exact where that is cheap, and otherwise estimated with an honest error."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from einop._direct.traces import known_trace
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._run.counting import CountingOperator, HermitianOperator, finite
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_fraction, generator
from einop._run.shortcomings import not_converged
from einop._run.solving import solving
from einop._run.square import squared_up
from einop._run.units import spread
from einop._solvers.trace.choice import Finding, estimate
from einop._solvers.trace.direct import Direct
from einop._solvers.trace.function import SpectralFunction
from einop._solvers.trace.hutchinson import Forms, Hutchinson, Total, dots
from einop._support.arrays import Array, epsilon, frobenius
from einop._support.public import public

_ALWAYS_DENSE_SIDE = 400  # the fewest probes, of the fewest steps, take about so many products
_ROUNDINGS = 10  # in a sum of forms
_OUT_OF_REACH = (
    "neither the tol nor the exact sum is within reach, since both take too many products. If that "
    "error is small enough for you, give a looser tol"
)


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
        exact, and infinite if an end of the spectrum where `f` is unbounded was not reached.
    products : int
        The number of vectors multiplied by the operator.
    counts : dict
        The number of vectors by what they went through: ``"products"``, and ``"inverse"`` for any
        solves.
    """

    value: float | complex
    error: float
    products: int
    counts: dict[str, int] = field(default_factory=dict, repr=False, compare=False)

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
        semidefinite operator, ``np.sqrt`` works and ``np.log`` is an error. A value that
        is small only because of the units of some rows is no zero.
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
        If the tolerance and the exact sum are both out of reach, as for a trace near zero; or if
        an operator is too large to form, and the eigenvalues that matter to `f` cannot be resolved.

    Notes
    -----
    With `f`, a first run bounds the spectrum, but for a chance of 1e-4 at each end. It also looks
    for features of `f` down to about a 500th of the spectrum's width, and for finer ones near zero.
    If `f` jumps, as it does to count eigenvalues, each random vector takes 1,000 steps. Where `f`
    is finite at zero and undefined below, as ``np.sqrt`` is, an operator that can be neither formed
    nor factorised is taken for semidefinite unless that run finds a negative eigenvalue.

    Examples
    --------
    >>> einop.trace(np.diag([1.0, 2.0, 4.0]))
    Estimate(value=7.0, error=0.0, products=0)
    >>> float(einop.trace(np.diag([1.0, 2.0, 4.0]), np.log2))
    3.0
    """
    if f is not None and not callable(f):
        raise TypeError(f"f must be a function of an array of eigenvalues, not {f!r}")
    monitor = Monitor(callback, progress, "trace")
    backend, modes = squared_up(as_operator(A, rows, cols)._parts, "trace's operator", monitor)
    tol, rng = checked_fraction(tol, "tol"), generator(rng)
    operator = (CountingOperator if f is None else HermitianOperator)(backend, monitor)
    tolerance = Tolerance(None, operator.dtype, modes.size)
    with solving(operator, tolerance, uses_adjoint=f is not None), np.errstate(all="ignore"):
        if f is not None and isinstance(operator, HermitianOperator):
            (value, error), cause = _of_function(operator, SpectralFunction(f), tol, rng)
        else:
            (value, error), cause = _of_operator(operator, tol, rng)
    finite(np.array(value))
    rounding = _ROUNDINGS * epsilon(operator.dtype)
    if error:  # once a few heavy directions are deflated, the probes' spread may be far less
        error = max(error, rounding * abs(value))
    if not Total(value, error).meets(max(tol, rounding)) and not monitor.stopped:
        state = f"the estimate is {value:.3g}, with an error of {error:.2g}"
        cause = f"{state}, and {cause or _OUT_OF_REACH}"
        warnings.warn(not_converged("trace", cause, f" to tol={tol:g}"), stacklevel=2)
    is_real = abs(value.imag) <= 10 * rounding * max(abs(value), error if error < np.inf else 0)
    return Estimate(
        float(value.real) if is_real else complex(value),
        float(error),
        monitor.products,
        monitor.counts,
    )


def _of_operator(operator: CountingOperator, tol: float, rng: np.random.Generator) -> Finding:
    if (value := known_trace(operator.backend)) is not None:
        return Total(value), None
    rows: list[Array] = []  # their sizes, in the image of the first probe

    def forms(block: Array) -> Forms:
        images = operator.forward(block)
        if not rows:
            rows.append(abs(images[0]))
        return Forms(dots(block, images), 0.0, lambda: images)

    total = Hutchinson(operator, forms, tol, rng).estimate()
    # Heavy rows may cancel alike in every probe, and take the light ones' share with them.
    rounding = _ROUNDINGS * epsilon(operator.dtype) * frobenius(rows[0])
    is_estimate = total.error or operator.monitor.products < operator.shape[0]
    if is_estimate and rounding > total.error and spread(rows[0], 1) > 1:
        cause = "large entries cancel, so that their rounding hides the rest. Leave them out"
        return Total(total.value, rounding), cause
    return total, None


def _of_function(
    operator: HermitianOperator, function: SpectralFunction, tol: float, rng: np.random.Generator
) -> Finding:
    direct = Direct(operator, function, tol)
    if total := direct.by_structure():
        return total, None
    if direct.is_cheap_to_form and (operator.shape[0] <= _ALWAYS_DENSE_SIDE or not tol):
        return direct.by_eigenvalues(), None
    return estimate(direct, rng)
