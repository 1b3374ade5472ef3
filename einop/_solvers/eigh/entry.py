"""`eigh`: from the user's arguments to flat eigenpairs and back."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from einop._backends.real_map import RealMap, as_complex, as_real
from einop._intake.parts import Parts
from einop._krylov.inner_product import IndefiniteMass
from einop._krylov.iteration import Outcome
from einop._krylov.start import estimate_norm
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._run.counting import HermitianOperator, common_dtype
from einop._run.dot_test import noise_at
from einop._run.mass import Mass
from einop._run.monitor import Monitor, Step
from einop._run.options import (
    Start,
    checked_fraction,
    checked_number,
    checked_size,
    generator,
    start_vectors,
)
from einop._run.preconditioner import preconditioner_of
from einop._run.shortcomings import verdict
from einop._run.solving import solving
from einop._run.square import beside, squared_up
from einop._run.triplets import Noise
from einop._solvers.eigh.arguments import checked_count, companion, given_solve
from einop._solvers.eigh.remedies import solve
from einop._solvers.eigh.request import Eigenpairs, Request
from einop._solvers.eigh.result import EighResult, labelled
from einop._solvers.eigh.threshold import past_threshold
from einop._support.defaults import default, is_given

_OVER_THE_ESTIMATE = 10  # no norm is so far above what the power method finds


def eigh(
    A: Any,
    k: int | None = None,
    *,
    rows: Any = None,
    cols: Any = None,
    which: Literal["largest", "smallest", "magnitude"] = default("largest"),
    near: float | None = None,
    mass: Any = None,
    inverse: Any = None,
    tol: float | None = None,
    start: Any = None,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
    guarantee: bool = True,
    preconditioner: Any = None,
    mass_inverse: Any = None,
    threshold: float | None = None,
) -> EighResult:
    """Some eigenpairs of a Hermitian operator, with every copy of a repeated value.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        A Hermitian operator. Its row modes must match its column modes, by name and label or else
        by shape. A column name may have the suffix ``_col``. A callable needs no adjoint.
    k : int, optional
        The number of eigenpairs; with `threshold`, the most.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    which : {"largest", "smallest", "magnitude"}, default "largest"
        ``"largest"`` and ``"smallest"`` are the two ends of the real line, so the smallest value is
        the most negative. ``"magnitude"`` finds the values that are largest in size.
    near : float, optional
        In place of `which`: find the values closest to this number, which may itself be an
        eigenvalue. For a callable without `inverse`, that takes many products.
    mass : matrix or operator, optional
        A Hermitian positive definite operator, but for any rows of zeros, which stand for unknowns
        with no mass. The eigenpairs then solve ``A v = λ mass v``. `eigh` refuses a callable mass
        on over 4,096 unknowns if 20,000 products cannot show that it is definite. That happens from
        a condition number of a few million, beyond what its units explain.
    inverse : operator or callable, optional
        Your own solve with ``A - near * mass``. Without `near`, it must solve with A, and `eigh`
        finds the values closest to zero. Those are ``which="smallest"`` if A is definite, and that
        is refused if it is not. A callable takes and returns an array of ``col_shape``, or the
        fields.
    tol : float, optional
        An eigenpair has converged when ``‖A v - λ v‖ <= tol * ‖A‖₂``; with a mass, when
        ``‖A v - λ mass v‖ / ‖v‖ <= tol * (‖A‖₂ + |λ| ‖mass‖₂)``. Zero and the default are as in
        `svd`.
    start : tensor or EighResult, optional
        A warm start: a tensor of shape ``col_shape`` or ``(*col_shape, j)``, or an
        earlier result.
    rng, callback, progress, guarantee : optional
        As in `svd`.
    preconditioner : operator, matrix or callable, optional
        For ``which="smallest"``: a definite approximation to the **inverse** of A, or of A plus a
        multiple of the mass that makes it definite. A callable gets what it gets in `solve`. One
        that turns out useless or indefinite is set aside.
    mass_inverse : operator or callable, optional
        Your own solve with `mass`, which `eigh` tries before it uses it.
    threshold : float, optional
        Find every value at or past this, at the end that `which` names. There may be none. A value
        counts if it lies within its own error of the threshold.

    Returns
    -------
    EighResult
        The eigenpairs, with the most wanted value first. Of two values that tie, the larger comes
        first. If the result has converged, the chance over `rng` that `eigh` missed a wanted value
        is at most 1e-4.

    Raises
    ------
    ValueError
        If `A` is not Hermitian, `mass` is not as described, a wanted value is infinite, or
        `inverse` or `mass_inverse` solves with another operator.

    Warns
    -----
    ConvergenceWarning
        If the result has not converged, unless `callback` stopped the run.

    Examples
    --------
    >>> A = np.diag([3.0, -5.0, 1.0, 0.5])
    >>> einop.eigh(A, 2).values, einop.eigh(A, 2, which="smallest").values
    (array([3., 1.]), array([-5. ,  0.5]))
    >>> einop.eigh(A, 2, near=0.9).values
    array([1. , 0.5])
    >>> einop.eigh(A, threshold=0.75).values
    array([3., 1.])
    """
    source = as_operator(A, rows, cols)
    monitor = Monitor(callback, progress, "eigh")
    backend, modes = squared_up(source._parts, "eigh's operator", monitor)
    k = checked_count(k, threshold, backend.shape[0])
    near = _checked_point(which, near, inverse)
    if preconditioner is not None and (which != "smallest" or near is not None):
        raise ValueError(
            'preconditioner= goes with which="smallest", and with no near or inverse=. For the '
            "other end, negate the operator"
        )
    if mass_inverse is not None and mass is None:
        raise ValueError("mass_inverse= needs the mass itself too, as mass=")
    threshold = None if threshold is None else _checked_threshold(threshold, which, near)
    weights = None if mass is None else companion(mass, "mass", modes, rows, cols)
    weights = weights and beside(weights, backend, monitor.aside("mass"))
    dtype = common_dtype([backend, weights or backend])
    tolerance = Tolerance(None if tol is None else checked_fraction(tol, "tol"), dtype, modes.size)
    inverse, mass_inverse = (
        None if solve is None else given_solve(solve, name, backend, modes, dtype, monitor)
        for solve, name in ((inverse, "inverse"), (mass_inverse, "mass_inverse"))
    )
    if preconditioner is not None:
        parts = Parts(source._parts.backend, modes, modes)
        preconditioner = preconditioner_of(
            preconditioner, parts, np.result_type(dtype, source.dtype), (rows, cols)
        )
        preconditioner = beside(preconditioner, backend, monitor.aside("preconditioner"))
    tolerance = replace(tolerance, inner=inverse.traits.inexact) if inverse else tolerance
    if isinstance(start, EighResult):
        start = start.vectors if len(start.values) else None
    real = backend if isinstance(backend, RealMap) else None
    if start is not None:
        start = start_vectors(start, modes, np.result_type(dtype, 1j) if real else dtype)
        start = Start(None, as_real(start, real.has_real_cols) if real else start)
    request = Request(
        k=k,
        which=which,
        tolerance=tolerance,
        rng=generator(rng),
        near=near,
        inverse=inverse,
        preconditioner=preconditioner,
        start=start,
        has_callback=callback is not None,
        guarantee=guarantee,
        noun="eigenpairs",
    )
    operator = HermitianOperator(backend, monitor).in_dtype(dtype)
    request.require_room(operator, k if threshold is None else 1)
    with solving(operator, tolerance) as tolerance, np.errstate(all="ignore"):
        examined = (
            Mass(weights, operator, tolerance, request.rng, mass_inverse) if weights else None
        )
        request = _within_reach(operator, replace(request, tolerance=tolerance, mass=examined))
        if threshold is None:
            found = _finite_pairs(operator, request)
        else:
            found = past_threshold(_finite_pairs, operator, request, threshold)
        monitor.conclude(found.values, found.residuals)
        if not request.accepts(found) and found.outcome is not Outcome.STOPPED:
            # This raises if the cause is that A is not Hermitian.
            found = replace(found, noise=Noise(noise_at(operator, found, request).level))
    converged, warning = verdict("eigh", found, request, monitor.restarts)
    if warning:
        warnings.warn(warning, stacklevel=2)
    if real and not real.has_real_cols:
        found = replace(found, right=as_complex(found.right, is_real=False))
    norm = found.norm + (abs(found.values).max(initial=0) * request.mass_norm if weights else 0)
    about = {} if weights else source._about
    return labelled(replace(found, norm=float(norm)), modes, converged, monitor, about)


def _checked_threshold(threshold: Any, which: str, near: float | None) -> float:
    if near is not None and which != "smallest":
        raise ValueError(
            "threshold= is for the end that which names, and near= or inverse= asks for the values "
            'closest to a point; give k. With which="smallest", inverse= may go with it'
        )
    return (checked_size if which == "magnitude" else checked_number)(threshold, "threshold")


def _checked_point(which: str, near: Any, inverse: Any) -> float | None:
    if which not in ("largest", "smallest", "magnitude"):
        raise ValueError(f'which must be "largest", "smallest" or "magnitude", not {which!r}')
    if near is None and inverse is None:
        return None
    agrees = (which == "smallest" or not is_given(which)) if near is None else which == "largest"
    if not agrees:
        given = "inverse=, which finds those closest to zero," if near is None else "near="
        raise ValueError(f"{given} and which={which!r} ask for different values; leave out which")
    return 0.0 if near is None else checked_number(near, "near")


def _within_reach(operator: HermitianOperator, request: Request) -> Request:
    """A point far outside the spectrum asks for one end, and as a shift would round A away."""
    if not request.near or request.inverse:
        return request
    reach = _OVER_THE_ESTIMATE * estimate_norm(operator, request.rng)
    if abs(request.near) * (request.mass.least if request.mass else 1) <= reach:
        return request
    return replace(request, near=None, which="largest" if request.near > 0 else "smallest")


def _finite_pairs(operator: HermitianOperator, request: Request) -> Eigenpairs:
    mass = request.mass
    if mass is None or not mass.is_massless.any():
        return solve(operator, request)
    if request.near is not None or request.which == "smallest":
        found = solve(operator, request)
        if found.outcome is not Outcome.CONVERGED or not mass.are_infinite(found.right).any():
            return found
    raise IndefiniteMass(
        f"mass is not positive definite: {mass.is_massless.sum():,} unknowns have no mass, which "
        "makes some eigenvalues infinite, and those are among the wanted ones. Ask for finite "
        'ones, by near=, by which="smallest" if A is definite, or by a lower k'
    )
