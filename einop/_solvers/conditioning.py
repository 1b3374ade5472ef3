"""`cond` and `null_space`: what the smallest singular values say of an operator."""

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
from einop._backends.solvers.factorized import is_factorizable
from einop._backends.sparse import Sparse
from einop._krylov.tolerance import Tolerance
from einop._labels.modes import Modes
from einop._operators.operator import as_operator, assemble
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_fraction, checked_size, generator
from einop._run.solving import ConvergenceWarning, counted, solving
from einop._solvers.components import component_for, stacked
from einop._solvers.norms import spectral_norm
from einop._solvers.svd.entry import solved, start_of
from einop._solvers.svd.request import Request
from einop._solvers.svd.result import SVDResult
from einop._support import memory
from einop._support.arrays import Array, Tensor, double, epsilon, small_svd
from einop._support.signs import normalise_signs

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
    rng, callback, progress : optional
        As in `svd`, whose search for the smallest value is most of the work.

    Returns
    -------
    float
        The condition number. It is infinite if the smallest value is zero to rounding, which means
        at most ``min(max(A.shape) * eps, sqrt(eps)) * ‖A‖₂``.

    Warns
    -----
    ConvergenceWarning
        If the smallest value was not found. The result is then likely to be too low.

    Examples
    --------
    >>> einop.cond(np.diag([8.0, 2.0])), einop.cond(np.ones((3, 2)))
    (4.0, inf)
    """
    backend, tol = as_operator(A, rows, cols)._parts.backend, checked_fraction(tol, "tol")
    operator, _ = counted(backend, Monitor(callback, progress, "cond"))
    rng = generator(rng)
    largest, shortcoming = _norm(operator, tol / 2, rng)
    if not largest or rank_bound(operator.backend) < min(operator.shape):
        return math.inf
    # The smallest value needs `tol` relative to itself, so its size is found on the way. By a
    # factorisation more digits cost little, and a second one much.
    zero, floor = _rounding(operator) * largest, _tolerance(operator, 0).nominal
    aim = None if is_factorizable(operator.backend) else tol / 2 / _FIRST_CONDITION
    result = None
    while True:
        aim = aim if aim is None or aim > floor else 0.0
        result, warning = _smallest(operator, operator.backend, aim, rng, k=1, start=result)
        least, error = float(result.s[0]), float(result.residuals[0])
        needed = tol / 2 * least / largest
        is_accurate = max(error / largest, aim or 0) <= needed
        if least <= zero or is_accurate or aim == 0 or not result.converged:
            break
        aim = needed / 2
    if least <= zero:
        return math.inf
    if (shortcoming or warning) and not operator.monitor.stopped:
        _warn("cond", warning or ConvergenceWarning(shortcoming))
    return largest / least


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
        Singular values up to this count as zero. By default, those that `cond` counts as zero.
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
    operator, real = counted(backend, Monitor(callback, progress, "null_space"))
    rng, (height, width) = generator(rng), operator.shape
    threshold = None if threshold is None else checked_size(threshold, "threshold")
    fewest = width - rank_bound(operator.backend)
    task, advice = f"a null space of {fewest:,} vectors or more", "find its complement with svd"
    memory.require(2 * fewest * width * operator.dtype.itemsize, task, advice)
    fits = 4 * max(height, width) * width * double(operator.dtype).itemsize <= memory.limit()
    if fits and (costs.is_tiny(operator.shape) or fewest >= costs.EXACT_FROM_SHARE * width):
        vectors = _by_dense_svd(operator, threshold)
    else:
        if not threshold or width > height:
            threshold = _edge(operator, threshold, _norm(operator, 1e-2, rng)[0])
        # Rows of zeros give a wide operator a singular value for each of its null vectors.
        padding = scipy.sparse.csr_array((max(width - height, 0), width), dtype=operator.dtype)
        square = Stack([operator.backend, Sparse(padding)]) if width > height else operator.backend
        result, warning = _smallest(operator, square, None, rng, threshold=threshold)
        vectors = np.asarray(result.V).T
        vectors = vectors if result.converged else vectors[result.s <= threshold]
        if warning:
            _warn("null_space", warning)
    vectors = as_complex(vectors, real.has_real_cols) if real else vectors
    return stacked(modes, component_for(modes), vectors.T, "null_space")


def _rounding(operator: CountingOperator) -> float:
    """The share of the norm up to which a singular value counts as zero."""
    eps = epsilon(operator.dtype)
    # LAPACK's usual rule alone would reach 1% of the norm at 100,000 unknowns in single precision.
    return min(max(operator.shape) * eps, math.sqrt(eps))


def _edge(operator: CountingOperator, threshold: float | None, norm: float) -> float:
    """A zero comes out as rounding error, which even a threshold of zero must let through."""
    if threshold is None:
        return _rounding(operator) * norm
    return max(threshold, min(_rounding(operator), 8 * epsilon(operator.dtype)) * norm)


def _tolerance(operator: CountingOperator, tol: float | None) -> Tolerance:
    return Tolerance(tol, operator.dtype, max(operator.shape))


def _norm(
    operator: CountingOperator, tol: float, rng: np.random.Generator
) -> tuple[float, str | None]:
    quiet = CountingOperator(operator.backend, Monitor())
    with solving(quiet, _tolerance(operator, None)), np.errstate(all="ignore"):
        return spectral_norm(quiet, tol, rng)


def _smallest(
    operator: CountingOperator,
    backend: Backend,
    tol: float | None,
    rng: np.random.Generator,
    k: int | None = None,
    threshold: float | None = None,
    start: SVDResult | None = None,
) -> tuple[SVDResult, UserWarning | None]:
    flat = assemble(backend, *(Modes((size,)) for size in backend.shape))
    request = Request(1, "smallest", _tolerance(operator, tol), rng)
    if costs.is_tiny(backend.shape):
        request = replace(request, method="exact")
    elif not is_factorizable(backend):
        request = replace(request, start=start_of(start, flat))
    return solved(flat, request, operator.monitor, k, threshold=threshold)


def _by_dense_svd(operator: CountingOperator, threshold: float | None) -> Array:
    matrix = operator.formed()
    _, values, right = small_svd(matrix, full=len(matrix) < matrix.shape[1])
    edge = _edge(operator, threshold, values[0])
    vectors = right[int((values > edge).sum()) :][::-1].conj().copy()
    normalise_signs(vectors)
    return vectors


def _warn(name: str, warning: UserWarning) -> None:
    warnings.warn(type(warning)(f"in {name}, {warning}"), stacklevel=3)
