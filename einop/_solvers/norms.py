"""`norm`: a bound on the largest singular value, or the Frobenius norm."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from einop._backends.base import Backend, TooManyProbes, norm_probes_limited
from einop._backends.composites.composite import widened
from einop._direct.spectra import exact_spectrum
from einop._krylov.jacobi import jacobi_matrices
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._run import costs
from einop._run.counting import CountingOperator, finite
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_fraction, generator
from einop._run.planning import patience_in
from einop._run.shortcomings import not_converged
from einop._run.solving import beside_product_threads, counted, solving
from einop._solvers.functions.estimate import Goal
from einop._solvers.functions.hutchinson import Forms, Hutchinson
from einop._solvers.functions.probes import FEWEST_PROBES
from einop._solvers.svd.choice import solve
from einop._solvers.svd.request import Request
from einop._support.arrays import Array, epsilon, frobenius, random_block, row_norms

Finding = tuple[float, str | None]
"""A norm, and what the user is to be told if it falls short."""

_GROWTH = 1.03  # of the steps, between checks


def norm(
    A: Any,
    ord: Literal[2, "fro"] = 2,
    *,
    rows: Any = None,
    cols: Any = None,
    tol: float = 1e-3,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> float:
    """The norm of an operator: by default an upper bound, which is safe for choosing a step size.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
    ord : {2, "fro"}, default 2
        For 2, the result is at most `tol` above the largest singular value. The chance over `rng`
        that it is below that value by more than rounding is at most 1e-4. The Frobenius norm is
        exact if the entries or the structure give it. Otherwise it is an estimate, which may be too
        low.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    tol : float, default 1e-3
        The error allowed, relative to the norm. For ``"fro"`` it is a standard error. Zero means
        working precision.
    rng, callback, progress : optional
        As in `svd`.

    Returns
    -------
    float

    Warns
    -----
    ConvergenceWarning
        If `tol` is out of reach. The 2-norm is then still an upper bound.

    Examples
    --------
    >>> einop.norm(np.diag([3.0, -4.0])), einop.norm(np.diag([3.0, -4.0]), "fro")
    (4.0, 5.0)
    """
    if not (isinstance(ord, str | int | float | np.number) and ord in (2, "fro")):
        raise ValueError(f'ord must be 2 or "fro", not {ord!r}')
    backend, tol = as_operator(A, rows, cols)._parts.backend, checked_fraction(tol, "tol")
    monitor = Monitor(callback, progress, "norm")
    if ord == 2 and backend.traits.kronecker_factors:
        value, shortcoming = _from_factors(backend, tol, generator(rng))
    else:
        find = spectral_norm if ord == 2 else _frobenius_norm
        operator, _ = counted(backend, monitor)
        usual = Tolerance(None, operator.dtype, max(operator.shape))
        with solving(operator, usual, uses_adjoint=ord == 2), np.errstate(all="ignore"):
            value, shortcoming = find(operator, tol, generator(rng))
    if shortcoming and not monitor.stopped:
        warnings.warn(not_converged("norm", shortcoming), stacklevel=2)
    return float(finite(np.array(value)))


def spectral_norm(
    operator: CountingOperator, tol: float, rng: np.random.Generator, shares: int = 1
) -> Finding:
    """By Lanczos on AᴴA with no basis, unless a route of `svd` is cheaper.

    It is one of `shares` norms whose errors, and whose chances of being too low, add up.
    """
    traits = operator.traits
    if traits.kronecker_factors:
        return _from_factors(operator.backend, tol, rng)
    if spectrum := exact_spectrum(operator.backend):
        return float(abs(spectrum.values).max()), None
    tolerance = Tolerance(tol, operator.dtype, max(operator.shape)).shared_by(shares)
    tol = (1 + tol) ** (1 / shares) - 1 if shares > 1 else tol
    if traits.streamed or (costs.is_tiny(operator.shape) and not traits.hidden):
        request = Request(1, "largest", replace(tolerance, tol=tol / 2), rng)
        found = solve(operator, request)
        if request.accepts(found):
            slack = 0.0 if found.method == "exact" else request.bound(found)
            return float(found.values[0]) + slack, None
    tall = operator.tall.precise if tol < 1e-4 else operator.tall
    # This bound is sharp, so it would use up all the chance that it was given.
    return _by_recurrence(tall, tol, tolerance.chance / 4, rng)


def _from_factors(kronecker: Backend, tol: float, rng: np.random.Generator) -> Finding:
    """‖A ⊗ B‖₂ = ‖A‖₂ ‖B‖₂, with no vector longer than a factor's."""
    factors, findings = kronecker.kronecker_factors(), dict[Backend, Finding]()
    for factor in dict.fromkeys(factors):
        operator = CountingOperator(widened(factor, kronecker.dtype), Monitor())
        usual = Tolerance(None, operator.dtype, max(operator.shape))
        with solving(operator, usual), np.errstate(all="ignore"):
            findings[factor] = spectral_norm(operator, tol, rng, len(factors))
    norms, shortcomings = zip(*(findings[factor] for factor in factors), strict=True)
    return math.prod(norms), next(filter(None, shortcomings), None)


def _by_recurrence(
    tall: CountingOperator, tol: float, chance: float, rng: np.random.Generator
) -> Finding:
    tol = max(tol, Tolerance(tol, tall.dtype, tall.shape[0]).working_precision)
    if not (unit := tall.rough_norm):  # only the zero operator sends random vectors to zero
        return 0.0, None
    start = random_block(rng, 1, tall.shape[1], tall.dtype)
    with beside_product_threads(tall):
        for (run,) in jacobi_matrices(tall.scaled_normal, start, rng, _GROWTH):
            least = run.end(1)
            # Rounding may have put the Ritz value a little above the norm.
            enough = least * (1 + max(tol - 10 * epsilon(tall.dtype), tol / 2)) ** 2
            if run.rules_out(enough, 1, chance):
                return unit * math.sqrt(min(enough, run.bound(1, chance))), None
            is_overdue = len(run) >= patience_in(tall.shape[1])
            if is_overdue or tall.monitor.callback or tall.monitor.bar.enabled:
                lower, upper = unit * math.sqrt(least), unit * math.sqrt(run.bound(1, chance))
                excess = upper / (lower or 1) - 1
                if tall.monitor.tell(upper, upper - lower, excess / tol) or is_overdue:
                    break
    return upper, f"the result is an upper bound, but may be {excess:.1e} too high; raise tol"


def _frobenius_norm(operator: CountingOperator, tol: float, rng: np.random.Generator) -> Finding:
    with suppress(TooManyProbes), norm_probes_limited(2 * FEWEST_PROBES):
        return operator.backend.frobenius_norm(), None
    if spectrum := exact_spectrum(operator.backend):
        return frobenius(spectrum.values), None
    tall = operator.tall
    unit = tall.rough_norm or 1.0

    def forms(block: Array) -> Forms:
        images = tall.forward(block) / unit
        return Forms(row_norms(images) ** 2, 0.0, lambda: tall.adjoint(images))

    # A root halves a relative error.
    square, error = Hutchinson(tall, forms, Goal(2 * tol), rng).estimate()
    reached = error / (2 * abs(square) or 1)
    shortcoming = (
        f"the estimate has a relative standard error of {reached:.1e}, and a smaller one would "
        "take too many products; raise tol"
    )
    return unit * math.sqrt(abs(square)), shortcoming if reached > tol else None
