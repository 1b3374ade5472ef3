"""`trace` and `logdet`: exact where that is cheap, and else estimated with an honest error."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from einop._direct.known_diagonals import known_trace
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import EinsteinOperator, as_operator
from einop._run.counting import CountingOperator, HermitianOperator, finite
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_fraction, checked_size, generator
from einop._run.shortcomings import not_converged
from einop._run.solving import solving
from einop._run.square import squared_up
from einop._run.units import spread
from einop._solvers.functions import probes
from einop._solvers.functions.estimate import ROUNDINGS_IN_A_SUM, Estimate, Goal, Total
from einop._solvers.functions.function import SpectralFunction
from einop._solvers.functions.hutchinson import Forms, Hutchinson, dots
from einop._solvers.functions.trace.choice import Finding, estimate
from einop._solvers.functions.trace.direct import Direct
from einop._support.arrays import Array, epsilon, frobenius

_OUT_OF_REACH = (
    "neither the tol nor the exact sum is within reach, since both take too many products. If that "
    "error is small enough for you, give a looser tol, or an atol"
)


def trace(
    A: Any,
    f: Callable[[Array], Any] | None = None,
    *,
    rows: Any = None,
    cols: Any = None,
    tol: float = 1e-2,
    atol: float = 0.0,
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
        A function of each entry of an array of eigenvalues. ``np.log`` gives the log-determinant.
        `f` gets exactly zero for an eigenvalue that is zero to rounding. So on a singular
        semidefinite operator, ``np.sqrt`` works and ``np.log`` is an error. A value that
        is small only because of the units of some rows is no zero.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    tol : float, default 1e-2
        The wanted standard error, relative to the value.
    atol : float, default 0
        An error that is small enough whatever the value, as for one near zero.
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
    function = None if f is None else SpectralFunction.given(f)
    monitor = Monitor(callback, progress, "trace")
    return _trace("trace", as_operator(A, rows, cols), function, (tol, atol), rng, monitor)


def logdet(
    A: Any,
    *,
    rows: Any = None,
    cols: Any = None,
    tol: float = 1e-2,
    atol: float = 0.0,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The logarithm of the determinant of a positive definite operator: ``trace(A, np.log)``.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        A Hermitian positive definite operator. A callable needs no adjoint.
    rows, cols, tol, atol, rng, callback, progress : optional
        As in `trace`. Units add a constant to a log-determinant, so to compare two, give `atol`
        with ``tol=0``.

    Returns
    -------
    Estimate

    Raises
    ------
    ValueError
        If `A` is not Hermitian, or is singular or indefinite.

    Examples
    --------
    >>> round(einop.logdet(np.diag([1.0, 2.0, 4.0])).value, 4)
    2.0794
    """
    function, monitor = SpectralFunction(np.log), Monitor(callback, progress, "logdet")
    return _trace("logdet", as_operator(A, rows, cols), function, (tol, atol), rng, monitor)


def _trace(
    name: str,
    source: EinsteinOperator,
    function: SpectralFunction | None,
    tolerances: tuple[Any, Any],
    rng: Any,
    monitor: Monitor,
) -> Estimate:
    backend, modes = squared_up(source._parts, f"{name}'s operator", monitor)
    goal = Goal(checked_fraction(tolerances[0], "tol"), checked_size(tolerances[1], "atol"))
    operator, rng = (
        (HermitianOperator if function else CountingOperator)(backend, monitor),
        generator(rng),
    )
    tolerance = Tolerance(None, operator.dtype, modes.size)
    with solving(operator, tolerance, uses_adjoint=bool(function)), np.errstate(all="ignore"):
        if function and isinstance(operator, HermitianOperator):
            (value, error), cause = _of_function(operator, function, goal, rng)
        else:
            (value, error), cause = _of_operator(operator, goal, rng)
    finite(np.array(value))
    rounding = ROUNDINGS_IN_A_SUM * epsilon(operator.dtype)
    # Once a few heavy directions are deflated, the probes' spread may be far less than rounding.
    total = Total(value, error and max(error, rounding * abs(value)))
    if not total.meets(goal._replace(tol=max(goal.tol, rounding))) and not monitor.stopped:
        state = f"the estimate is {value:.3g}, with an error of {total.error:.2g}"
        scope = f" to tol={goal.tol:g}" + f" or atol={goal.atol:g}" * bool(goal.atol)
        cause = f"{state}, and {cause or _OUT_OF_REACH}"
        warnings.warn(not_converged(name, cause, scope), stacklevel=3)
    return total.as_estimate(rounding, monitor.counts)


def _of_operator(operator: CountingOperator, goal: Goal, rng: np.random.Generator) -> Finding:
    if (value := known_trace(operator.backend)) is not None:
        return Total(value), None
    rows: list[Array] = []  # their sizes, in the image of the first probe

    def forms(block: Array) -> Forms:
        images = operator.forward(block)
        if not rows:
            rows.append(abs(images[0]))
        return Forms(dots(block, images), 0.0, lambda: images)

    total = Hutchinson(operator, forms, goal, rng).estimate()
    # Heavy rows may cancel alike in every probe, and take the light ones' share with them.
    rounding = ROUNDINGS_IN_A_SUM * epsilon(operator.dtype) * frobenius(rows[0])
    is_estimate = total.error or operator.monitor.products < operator.shape[0]
    if is_estimate and rounding > total.error and spread(rows[0], 1) > 1:
        cause = "large entries cancel, so that their rounding hides the rest. Leave them out"
        return Total(total.value, rounding), cause
    return total, None


def _of_function(
    operator: HermitianOperator, function: SpectralFunction, goal: Goal, rng: np.random.Generator
) -> Finding:
    direct = Direct(operator, function, goal)
    if total := direct.by_structure():
        return total, None
    if direct.is_cheap_to_form and (operator.shape[0] <= probes.ALWAYS_DENSE_SIDE or not any(goal)):
        return direct.by_eigenvalues(), None
    return estimate(direct, rng)
