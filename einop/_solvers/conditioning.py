"""`cond`: the largest singular value over the smallest."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.composites.nesting import footprint
from einop._backends.composites.ranks import rank_bound
from einop._direct.factorized import is_factorizable
from einop._direct.graded import accurate_svd, zero_share
from einop._direct.spectra import exact_spectrum
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._run import costs
from einop._run.counting import CountingOperator, finite
from einop._run.entries import visible
from einop._run.equilibration import equilibria
from einop._run.monitor import Monitor, Step
from einop._run.options import Start, checked_fraction, generator
from einop._run.shortcomings import SWAMPED, ConvergenceWarning, verdict
from einop._run.solving import counted, solving
from einop._run.swamping import in_double
from einop._solvers.norms import spectral_norm
from einop._solvers.svd.entry import preconditioner_for
from einop._solvers.svd.remedies import solve
from einop._solvers.svd.request import Request
from einop._support.arrays import double, epsilon
from einop._support.declined import Declined

Finding = tuple[float, UserWarning | None]
"""A condition number, and what the user is to be warned of."""

_ROUGH = 0.2
_USUAL_STEPS = 450  # as dear as both iterations and the factorisation, for values alone
_FIRST_CONDITION = 20  # for which the first search is accurate enough


def cond(
    A: Any,
    *,
    rows: Any = None,
    cols: Any = None,
    tol: float = 1e-3,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
    preconditioner: Any = None,
) -> float:
    """The condition number: the largest singular value over the smallest.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        It need not be square, and has ``min(A.shape)`` singular values.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    tol : float, default 1e-3
        The wanted relative error, as far as rounding allows.
    rng, callback, progress, preconditioner : optional
        As in `svd`, whose search for the smallest value is most of the work.

    Returns
    -------
    float
        The condition number. It is infinite if rounding, or the residual, cannot tell the smallest
        value from zero, whatever units the rows and columns are put in. Rounding means about
        ``2 * eps * ‖A‖₂`` in single precision, and ``sqrt(max(A.shape)) * eps * ‖A‖₂`` in double.

    Warns
    -----
    ConvergenceWarning
        If the smallest value was not found. The result is then likely to be too low.

    Examples
    --------
    >>> einop.cond(np.diag([8.0, 2.0])), einop.cond(np.ones((3, 2)))
    (4.0, inf)
    """
    source, tol = as_operator(A, rows, cols), checked_fraction(tol, "tol")
    preconditioner = preconditioner_for(source, preconditioner, (rows, cols))
    operator, real = counted(source._parts.backend, Monitor(callback, progress, "cond"))
    rng, usual = generator(rng), Tolerance(None, operator.precise.dtype, max(operator.shape))
    with solving(operator, usual) as tolerance, np.errstate(all="ignore"):
        request = Request(1, "smallest", tolerance, rng, may_square=False)
        request = replace(request, preconditioner=None if real else preconditioner)
        condition, warning = _in_any_units(operator, request, tol)
    if warning and not operator.monitor.stopped:
        warnings.warn(type(warning)(f"in cond, {warning}"), stacklevel=2)
    return condition


def _in_any_units(operator: CountingOperator, request: Request, tol: float) -> Finding:
    if rank_bound(operator.backend) < min(operator.shape):
        return math.inf, None
    operator.require_room()
    if spectrum := exact_spectrum(operator.backend, is_needed=True):
        sizes = abs(spectrum.values)
        operator.monitor.conclude(sizes.min(keepdims=True), np.zeros(1))
        return math.inf if spectrum.is_zero.any() else float(sizes.max() / sizes.min()), None
    if costs.is_tiny(operator.shape) and not operator.traits.streamed:
        _, values, _, zero = accurate_svd(operator.precise.formed(), operator.dtype)
        operator.monitor.conclude(values[-1:], np.zeros(1))
        return float(values[0] / values[-1]) if values[-1] > zero else math.inf, None
    rounding = zero_share(operator.shape, operator.dtype)
    if _are_values_cheap(operator):
        matrix = finite(operator.backend.entries().astype(double(operator.dtype), copy=False))
        values = np.linalg.svd(matrix, compute_uv=False)
        if values[-1] > max(rounding, 10 * epsilon(float) / max(tol, 1e-10)) * values[0]:
            operator.monitor.conclude(values[-1:], np.zeros(1))
            return float(values[0] / values[-1]), None
    condition, warning = _condition(operator, request, tol)
    if condition * rounding < 1 and not warning:
        return condition, None
    # A value so far below the norm is zero, unless other units bring it up.
    swamped = warning or ConvergenceWarning(SWAMPED)
    try:
        for scaled, scales in equilibria(operator):
            if scales is None:
                return math.inf, warning
            if _condition(scaled, replace(request, preconditioner=None), _ROUGH)[0] * rounding < 1:
                return condition, swamped if math.isinf(condition) else warning
    except Declined:
        return condition, swamped
    return math.inf, None


def _are_values_cheap(operator: CountingOperator) -> bool:
    """Whether LAPACK gives all of a dense matrix's sooner than two iterations give the ends.

    A long one has to be factorised either way, and that is most of the work.
    """
    size, (short, long) = footprint(operator.backend), sorted(operator.shape)
    is_dense = size is not None and not size.is_sparse and operator.traits.entries
    is_cheap = (
        costs.eigh(short, operator.dtype) < _USUAL_STEPS * costs.step(operator, 1, 0)
        or long > 2 * short
    )
    return is_dense and is_cheap and costs.fits_densely(operator) and not operator.monitor.callback


def _condition(operator: CountingOperator, request: Request, tol: float) -> Finding:
    """Infinite if the error of the smallest value cannot tell it from zero."""
    operator, rng = in_double(operator), request.rng
    largest, shortcoming = spectral_norm(
        CountingOperator(operator.backend, Monitor()), tol / 2, rng
    )
    if not largest:
        return math.inf, None
    # The smallest value needs `tol` relative to itself, so its size is found on the way. By a
    # factorisation more digits cost little, and a second one much.
    is_factorised = is_factorizable(visible(operator)) or bool(request.preconditioner)
    floor = request.tolerance.attainable
    aim = None if is_factorised else tol / 2 / _FIRST_CONDITION
    while True:
        aim = aim if aim is None or aim > floor else 0.0
        request = replace(request, tolerance=replace(request.tolerance, tol=aim))
        found = solve(operator, request)
        converged, warning = verdict("svd", found, request, operator.monitor.restarts)
        least, error = float(found.values[0]), float(found.value_errors[0])
        margin = 0 if found.errors is not None else (aim or 0) * largest
        is_zero = least <= min(2 * error, floor * largest)
        if max(error, margin) <= tol / 2 * least or is_zero or aim == 0 or not converged:
            break
        aim = tol / 4 * least / largest
        if not (is_factorised or is_factorizable(visible(operator))):
            request = replace(request, start=Start.from_sides(found.left, found.right))
    operator.monitor.conclude(found.values, found.residuals)
    warning = warning or (ConvergenceWarning(shortcoming) if shortcoming else None)
    return math.inf if is_zero or not least else largest / least, warning
