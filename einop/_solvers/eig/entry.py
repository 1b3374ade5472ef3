"""`eig`: from the user's arguments to flat eigenpairs and back."""

import cmath
import numbers
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._run.counting import CountingOperator, common_dtype
from einop._run.inverses import GivenInverse
from einop._run.monitor import Monitor, Step
from einop._run.options import Options, checked_fraction, generator, start_vectors
from einop._run.shortcomings import SWAMPED, not_converged, too_slow
from einop._run.solving import serial_between_products, solving
from einop._run.square import beside, linear_square
from einop._run.units import HEAVY, line_norms, spread
from einop._solvers.components import Accuracy, account
from einop._solvers.eig.choice import solve
from einop._solvers.eig.hermitian import ENDS, by_eigh, from_eigh
from einop._solvers.eig.pencil import Pencil
from einop._solvers.eig.request import Found, Request
from einop._solvers.eig.result import EigResult
from einop._solvers.eigh.arguments import checked_count, companion, given_solve
from einop._solvers.eigh.result import Eigenresult, tensors_of
from einop._support.arrays import Array, whole_number
from einop._support.defaults import default, is_given


def eig(
    A: Any,
    k: int,
    *,
    rows: Any = None,
    cols: Any = None,
    which: Literal["magnitude", "rightmost", "leftmost"] = default("magnitude"),
    near: complex | None = None,
    mass: Any = None,
    inverse: Any = None,
    tol: float | None = None,
    start: Any = None,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
    guarantee: bool = True,
) -> EigResult:
    """Some eigenpairs of any square operator, by ARPACK. A Hermitian one goes to `eigh`.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        Its row modes must match its column modes. A callable needs no adjoint.
    k : int
        The number of eigenpairs. It may part a conjugate pair.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    which : {"magnitude", "rightmost", "leftmost"}, default "magnitude"
        The values that are largest in size, or that have the greatest or the least real part.
    near : complex, optional
        In place of `which`: find the values closest to this number, which may be an eigenvalue.
        This is shift-and-invert, by a factorisation if the entries can be had.
    mass : matrix or operator, optional
        The eigenpairs then solve ``A v = λ mass v``. It needs no symmetry, and with `near` it may
        be singular.
    inverse : operator or callable, optional
        Your own solve with ``A - near * mass``, on plain arrays as in `eigh`. Without `near`, it
        must solve with A, and `eig` finds the values closest to zero, not the largest.
    tol : float, optional
        An eigenpair has converged when ``‖A v - λ mass v‖ <= tol * (‖A‖₂ + |λ| ‖mass‖₂)``, with no
        second term if there is no mass. Zero and the default are as in `svd`.
    start : tensor, EigResult or EighResult, optional
        A warm start, as in `eigh`.
    rng, progress : optional
        As in `svd`.
    callback : callable, optional
        A function that gets a `Step` after every few dozen products, and may return True to stop.
        ARPACK shows no values before it ends, so only the last `Step` has any.
    guarantee : bool, default True
        Whether to search for missed values and copies, by a second run with those found deflated.
        Unlike that of `eigh`, **this search has no bound on its chance of a miss**.

    Returns
    -------
    EigResult
        The most wanted value comes first; of a conjugate pair, the one above the real axis.

    Raises
    ------
    ValueError
        If a wanted value is infinite, or `inverse` solves with another operator.

    Warns
    -----
    ConvergenceWarning
        If the result has not converged, unless `callback` stopped the run.

    Examples
    --------
    >>> A = np.array([[0.0, -2.0, 1.0], [2.0, 0.0, 1.0], [0.0, 0.0, 1.0]])
    >>> einop.eig(A, 2).values.imag, einop.eig(A, 1, which="rightmost").values
    (array([ 2., -2.]), array([1.+0.j]))
    """
    source, monitor = as_operator(A, rows, cols), Monitor(callback, progress, "eig")
    backend, modes = linear_square(source._parts, "eig", monitor)
    k = checked_count(whole_number(k, "k"), None, modes.size)
    near = _checked_point(which, near, inverse)
    weights = None if mass is None else companion(mass, "mass", modes, rows, cols)
    weights = weights and beside(weights, backend, monitor.aside("mass"))
    dtype = common_dtype([backend, weights or backend])
    tolerance = Tolerance(None if tol is None else checked_fraction(tol, "tol"), dtype, modes.size)
    if inverse is not None:
        takes = np.result_type(dtype, 1j) if isinstance(near, complex) else dtype
        inverse = given_solve(inverse, "inverse", backend, modes, takes, monitor)
        tolerance = replace(tolerance, inner=inverse.traits.inexact)
    if start is not None:
        start = start.vectors if isinstance(start, Eigenresult) else start
        start = start_vectors(start, modes, np.dtype(complex))
    options = Options(
        k, "largest", tolerance, generator(rng), guarantee=guarantee, noun="eigenpairs"
    )
    operator, about = CountingOperator(backend, monitor), {} if weights else source._about
    options.require_room(operator, k)
    pencil = Pencil(
        operator,
        CountingOperator(weights, monitor.aside("mass")) if weights else None,
        inverse,
        options.rng,
    )
    with solving(operator, tolerance, uses_adjoint=False) as tolerance, np.errstate(all="ignore"):
        request = Request(k, which, near, tolerance, guarantee, start)
        if hermitian := by_eigh(pencil, request):
            return from_eigh(hermitian, modes, monitor, about)
        if inverse:
            _try_inverse(pencil, request, options)
        with serial_between_products(operator):
            found = solve(pencil, request)
        monitor.conclude(found.values, found.residuals)
        converged = request.accepts(pencil, found)
        cause = None if converged else _shortcoming(pencil, request, found)
        accuracy = Accuracy(request.norm(pencil, found), tuple(found.errors.tolist()))
    if cause:
        warnings.warn(not_converged("eig", cause), stacklevel=2)
    tensors = tensors_of(found.values, found.vectors, found.residuals, modes, about)
    return EigResult(
        *tensors, converged, **account(monitor), method=found.method, _accuracy=accuracy
    )


def _checked_point(which: str, near: Any, inverse: Any) -> complex | None:
    """A float if it is real."""
    if which not in ENDS:
        raise ValueError(f'which must be "magnitude", "rightmost" or "leftmost", not {which!r}')
    if near is None and inverse is None:
        return None
    if which != "magnitude" or (near is None and is_given(which)):
        given = "inverse=, which finds those closest to zero," if near is None else "near="
        raise ValueError(f"{given} and which={which!r} ask for different values; leave out which")
    point = np.asarray(0.0 if near is None else near).item() if np.size(near) == 1 else near
    if isinstance(point, bool) or not isinstance(point, numbers.Complex):
        raise TypeError(f"near must be a number, not {near!r}")
    if not cmath.isfinite(point := complex(point)):
        raise ValueError(f"near must be finite, not {near}")
    return point if point.imag else point.real


def _try_inverse(pencil: Pencil, request: Request, options: Options) -> None:
    def shifted(block: Array) -> Array:
        return pencil.operator.in_double(block) - request.near * pencil.weigh(block)

    assert pencil.inverse
    subject = "A" + f" - {request.near:g} * {'mass' if pencil.mass else 'I'}" * bool(request.near)
    GivenInverse(pencil.operator, options, pencil.inverse, shifted, subject)


def _shortcoming(pencil: Pencil, request: Request, found: Found) -> str | None:
    if found.outcome is Outcome.STOPPED:
        return None
    share = found.residuals.max() / request.norm(pencil, found)
    state = f"the largest residual is {share:.1e} of the norm"
    is_accurate = request.has_small_residuals(pencil, found)
    if found.outcome is not Outcome.CONVERGED and (
        request.has_digits(pencil, found) or not is_accurate
    ):
        state = "the search for missed values is unfinished" if is_accurate else state
        cause = "the wanted values are close to others or are sensitive, relative to the norm"
        return f"{state}; {too_slow(cause, 'Give near= with a point among them, or a looser tol')}"
    if not is_accurate:
        source = (
            "inverse= solves inexactly, or near is an eigenvalue"
            if pencil.inverse
            else "the products are too noisy, or mass is ill-conditioned"
        )
        return f"{state}, since {source}; raise tol"
    state = f"the residuals are small, but a value may be off by {found.errors.max():.1e}"
    if spread(line_norms(pencil.operator, 0)) > HEAVY:
        return f"{state}, since {SWAMPED}. Or give near="
    return (
        f"{state}, since the operator is so far from normal that rounding moves its eigenvalues. "
        "Rescale the unknowns so that it is more nearly symmetric, or study its singular values"
    )
