"""`null_space`: all that an operator sends to zero, in whatever units its lines are."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.ranks import rank_bound
from einop._backends.composites.stack import Stack
from einop._backends.real_map import as_complex
from einop._backends.sparse import Sparse
from einop._direct.factorized import is_factorizable
from einop._direct.graded import accurate_svd, zero_share
from einop._direct.skeleton import skeleton
from einop._direct.spectra import spectrum_in_units
from einop._krylov.cutoffs import FIRST_COUNT
from einop._krylov.jacobi import jacobi_matrices
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.entries import reveals_entries
from einop._run.equilibration import equilibria
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_size, generator
from einop._run.planning import patience_in
from einop._run.shortcomings import SWAMPED, ConvergenceWarning, verdict
from einop._run.solving import counted, solving
from einop._run.swamping import in_double
from einop._run.units import FEW_SAMPLES, line_norms
from einop._solvers.components import component_for, stacked
from einop._solvers.svd.cutoffs import below_rounding, solve_to_threshold
from einop._solvers.svd.request import Request
from einop._support import memory
from einop._support.arrays import Array, Tensor, double, epsilon, random_block, row_norms, unit_rows
from einop._support.declined import Declined
from einop._support.signs import normalise_signs

Finding = tuple[Array, UserWarning | None]
"""Null vectors in rows, and what the user is to be warned of."""

_STEPS_TO_RULE_OUT = 7  # for each unit of the condition number
_STEPS_TO_COUNT = 100
_MOST_NOISE = 1e-3


def null_space(
    A: Any,
    *,
    rows: Any = None,
    cols: Any = None,
    threshold: float | None = None,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> Tensor:
    """Orthonormal tensors that span all that an operator sends to zero.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        An operator of any shape. An m by n operator has at least ``n - m`` null vectors.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    threshold : float, optional
        Singular values up to this count as zero. By default, or with 0, those that `cond` counts as
        zero. A threshold that rounding cannot tell from zero is refused.
    rng, callback, progress : optional
        As in `svd`.

    Returns
    -------
    ndarray, DataArray, Dataset or dict
        Of shape ``(*col_shape, n)``, like `SVDResult.V`. There may be none.

    Warns
    -----
    ConvergenceWarning
        If the search did not finish, so that some null vectors may be missing.

    Examples
    --------
    >>> einop.null_space(np.array([[3.0, -4.0]]))
    array([[0.8],
           [0.6]])
    """
    backend, _, modes = as_operator(A, rows, cols)._parts
    threshold = 0.0 if threshold is None else checked_size(threshold, "threshold")
    rng, width = generator(rng), backend.shape[1]
    fewest = width - rank_bound(backend)
    _require_room(fewest, width, backend.dtype)
    operator, real = counted(backend, Monitor(callback, progress, "null_space"))
    operator.require_room()
    (height, width), dtype = operator.shape, operator.dtype
    fits = 4 * max(height, width) * width * double(dtype).itemsize <= memory.limit()
    is_dense = fits and (costs.is_tiny(operator.shape) or fewest >= costs.EXACT_FROM_SHARE * width)
    usual = Tolerance(None, operator.precise.dtype, max(operator.shape))
    with solving(operator, usual, is_dense) as tolerance, np.errstate(all="ignore"):
        request = Request(min(FIRST_COUNT, width), "smallest", tolerance, rng)
        if (vectors := _from_spectrum(operator.backend, threshold)) is not None:
            warning = None
        elif is_dense:
            vectors, warning = _by_dense_svd(operator, threshold), None
        elif threshold:
            vectors, warning = _searched(operator, request, threshold, dtype)
        else:
            try:
                vectors, warning = _in_any_units(operator, request)
            except Declined:
                vectors, warning = _searched(operator, request, 0.0, dtype)
                if not _cancel_in_every_row(operator, vectors, rng):
                    warning = warning or ConvergenceWarning(SWAMPED)
    if warning:
        warnings.warn(type(warning)(f"in null_space, {warning}"), stacklevel=2)
    vectors = vectors.astype(dtype, order="C")
    normalise_signs(vectors)
    vectors = as_complex(vectors, real.has_real_cols) if real else vectors
    return stacked(modes, component_for(modes), vectors.T, "null_space")


def _require_room(count: float, width: int, dtype: np.dtype) -> None:
    task = f"a null space of about {count:,.0f} vectors or more"
    memory.require(2 * count * width * dtype.itemsize, task, "find its complement with svd")


def _from_spectrum(backend: Backend, threshold: float) -> Array | None:
    """None unless structure gives it. Other units keep the null space, but not the values."""
    try:
        _, spectrum, units = spectrum_in_units(backend)
    except Declined:
        return None
    sizes, has_units = abs(spectrum.values), (units != 1).any()
    if threshold and has_units:
        return None
    if (
        0
        < threshold
        < (zero := spectrum.errors[sizes <= threshold + spectrum.errors].max(initial=0))
    ):
        raise below_rounding(threshold, zero)
    null = np.flatnonzero(spectrum.is_zero | (sizes <= threshold))
    _require_room(len(null), len(sizes), spectrum.right.dtype)
    vectors = spectrum.vectors(null[np.argsort(sizes[null], kind="stable")])
    return np.linalg.qr((vectors / units).T).Q.T if has_units else vectors


def _by_dense_svd(operator: CountingOperator, threshold: float) -> Array:
    matrix = operator.precise.formed()
    _, values, right, zero = accurate_svd(matrix, operator.dtype, full=True)
    if 0 < threshold < zero:
        raise below_rounding(threshold, zero)
    return right[int((values > max(threshold, zero)).sum()) :][::-1].conj()


def _in_any_units(operator: CountingOperator, request: Request) -> Finding:
    """No choice of units changes the null space, but a poor one adds false vectors to it."""
    findings = []
    for scaled, scales in equilibria(operator):
        if scales is not None:
            request = replace(request, tolerance=replace(request.tolerance, tol=0))
        vectors, warning = _searched(scaled, request, 0.0, operator.dtype)
        if len(vectors) and scales is not None:
            vectors = _in_user_units(in_double(scaled), vectors, scales)
        if scales is None or (not warning and _cancel_in_every_row(operator, vectors, request.rng)):
            return vectors, warning
        findings.append((vectors, warning))
    return min(findings, key=lambda finding: (finding[1] is not None, len(finding[0])))


def _cancel_in_every_row(
    operator: CountingOperator, vectors: Array, rng: np.random.Generator
) -> bool:
    """Whether they are null vectors by a test that needs no units (Oettli and Prager, 1964)."""
    if not len(vectors):
        return True
    operator = operator.precise
    mixed = unit_rows(random_block(rng, 1, len(vectors), vectors.dtype) @ vectors)
    shaken = mixed * random_block(rng, FEW_SAMPLES, operator.shape[1], float)
    images = abs(operator.forward(np.concatenate([mixed, shaken]).astype(operator.dtype)))
    return bool((images[0] <= 1e3 * epsilon(operator.dtype) * images[1:].max(axis=0)).all())


def _in_user_units(scaled: CountingOperator, vectors: Array, scales: Array) -> Array:
    """A light column would magnify the errors on it, so entries that A does not miss are zeroed."""

    def misfit(block: Array) -> float:
        return float(row_norms(scaled.forward(unit_rows(block).astype(scaled.dtype))).max())

    vectors, unit = vectors.astype(double(vectors.dtype)), scaled.rough_norm or 1
    error = max(misfit(vectors) / unit, 10 * epsilon(scaled.dtype))
    for noise in (min(factor * error, _MOST_NOISE) for factor in (1e6, 1e4, 1e2, 1)):
        lines = skeleton(vectors, 1 / scales, len(vectors), 1.0, epsilon(float), noise)
        if misfit((found := lines.row_space()[1]) * scales) <= 10 * error * unit:
            break
    return found


def _searched(
    operator: CountingOperator, request: Request, threshold: float, dtype: np.dtype
) -> Finding:
    """By the smallest triplets, for entries that were rounded to `dtype`."""
    operator, rounding = in_double(operator), zero_share(operator.shape, dtype)
    height, width = operator.shape
    if _survey(operator, request, threshold, rounding):
        return np.zeros((0, width), dtype), None
    if width > height:  # rows of zeros give it a singular value for each of its null vectors
        padding = scipy.sparse.csr_array((width - height, width), dtype=operator.dtype)
        operator = CountingOperator(Stack([operator.backend, Sparse(padding)]), operator.monitor)
    request = replace(request, may_square=False)
    found = solve_to_threshold(operator, request, threshold, rounding)
    operator.monitor.conclude(found.values, found.residuals)
    converged, warning = verdict("svd", found, request, operator.monitor.restarts)
    is_null = found.values <= max(threshold, rounding * found.norm)
    return found.right if converged else found.right[is_null], warning


def _survey(
    operator: CountingOperator, request: Request, threshold: float, rounding: float
) -> bool:
    """Whether a short run on AᴴA rules out any null vector. Raises if it shows too many.

    The weight of its least Ritz value, once that is zero, is the null space's share of the whole.
    """
    height, width = operator.shape
    may_overflow = 2 * width**2 * operator.dtype.itemsize > memory.limit()
    if may_overflow:
        empty_rows, empty_cols = (int((line_norms(operator, axis) == 0).sum()) for axis in (0, 1))
        _require_room(max(empty_cols, width - height + empty_rows), width, operator.dtype)
    may_pay = width <= height and not (
        is_factorizable(operator.backend) or operator.traits.streamed
    )
    if not (may_pay or may_overflow) or not (unit := operator.rough_norm):
        return False

    most = min(width, patience_in(width)) / 2 if may_pay else _STEPS_TO_COUNT
    start = unit_rows(random_block(request.rng, 1, width, operator.dtype))
    for (run,) in jacobi_matrices(operator.scaled_normal, start, request.rng, growth=1.2):
        least, largest = run.end(-1), run.end(1)
        zero = 10 * (epsilon(operator.dtype) + request.tolerance.noise) * largest
        edge = max((threshold / unit) ** 2, rounding**2 * largest, zero)
        if least <= edge:
            _require_room(run.eigenpairs()[1][0, 0] ** 2 * width / 2, width, operator.dtype)
            return False
        if not 0 < threshold < rounding * unit * math.sqrt(largest) and run.rules_out(
            edge, -1, request.tolerance.chance / 10
        ):
            return True
        to_come = _STEPS_TO_RULE_OUT * math.sqrt(largest / (least - edge))
        cost = min(to_come, 3 * len(run)) * costs.step(operator, 1, 0)
        has_counted = len(run) > _STEPS_TO_COUNT * may_overflow
        if len(run) > most or (has_counted and (to_come > most or reveals_entries(operator, cost))):
            return False
    return False
