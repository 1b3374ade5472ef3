"""`svd`: from the user's arguments to flat triplets and back."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import reordered, widened
from einop._backends.real_map import RealMap, as_complex, as_real
from einop._intake.tensors import payload
from einop._krylov.cutoffs import FIRST_COUNT, NO_CAP
from einop._krylov.tolerance import Tolerance
from einop._labels.fields import tensors_in
from einop._labels.modes import Modes
from einop._operators.operator import EinsteinOperator, as_operator
from einop._run.checkpoint import Checkpointer
from einop._run.monitor import Monitor, Step
from einop._run.options import (
    Start,
    checked_count,
    checked_fraction,
    checked_size,
    generator,
    start_vectors,
)
from einop._run.preconditioner import preconditioner_of
from einop._run.shortcomings import verdict
from einop._run.solving import counted, solving
from einop._run.triplets import with_fixed_signs
from einop._solvers.svd.cutoffs import solve_to_error, solve_to_threshold
from einop._solvers.svd.remedies import solve
from einop._solvers.svd.request import Request
from einop._solvers.svd.result import SVDResult, described, labelled
from einop._solvers.svd.squares import stays_lazy
from einop._support.arrays import Array, Tensor, is_dask, whole_number
from einop._support.wording import argument, setting


def svd(
    A: Any,
    k: int | None = None,
    *,
    rows: Any = None,
    cols: Any = None,
    which: Literal["largest", "smallest"] = "largest",
    method: Literal["auto", "lanczos", "ritz", "harmonic", "inverse", "exact"] = "auto",
    tol: float | None = None,
    error: float | None = None,
    basis_size: int | None = None,
    block_size: int | None = None,
    max_restarts: int | None = None,
    start: Any = None,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    inverse: Any = None,
    threshold: float | None = None,
    guarantee: bool = True,
    preconditioner: Any = None,
) -> SVDResult:
    """The largest or smallest singular triplets of a tensor under the Einstein product.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        An operator, or anything that `EinsteinOperator` takes as its source.
    k : int, optional
        The number of triplets, from 1 to ``min(A.shape)``. Beside `error` or `threshold` it is
        the most.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    which : {"largest", "smallest"}, default "largest"
        The end of the spectrum.
    method : {"auto", "lanczos", "ritz", "harmonic", "inverse", "exact"}, default "auto"
        ``"auto"`` takes the cheapest route. ``"ritz"`` iterates, and restarts from the best Ritz
        triplets. ``"harmonic"`` restarts from harmonic Ritz vectors, and is for the smallest
        triplets. ``"lanczos"`` never restarts: it takes `basis_size` steps, or by default runs
        until it converges or fills the memory budget. Those three use only products. ``"inverse"``
        factorises A once, to find the smallest triplets. ``"exact"`` is LAPACK's dense SVD.
    tol : float, optional
        A triplet has converged when ``max(‖A V - s U‖, ‖Aᴴ U - s V‖) <= tol * ‖A‖₂``. The default
        is 1e-10, or 1e-5 in single precision. `svd` tightens that default if a wanted value would
        have fewer than four digits. Zero means working precision, which is
        ``eps * max(100, 2 * sqrt(max(A.shape)))``, or more if long sums of equal terms lose digits.
        A value whose vectors lie on light rows or columns is held to their size, not the norm.
    error : float, optional
        Find the fewest triplets that approximate A with this relative Frobenius
        error. For a callable, the Frobenius norm takes ``min(A.shape)`` products, and `svd` refuses
        if that is over 20,000.
    basis_size : int, optional
        The number of vectors that the iteration holds on each side before it restarts. A larger
        basis restarts less often. By default the basis grows within the memory budget.
    block_size : int, optional
        The number of vectors that are multiplied at once. A wider block reads the data less often,
        but takes more products. The default is up to 16 for data in memory, and 64 to 128 for data
        outside it. For a callable, the default is 1 unless the operator has `workers` or `batched`.
        With 1 and ``guarantee=False``, you get the paper's algorithm.
    max_restarts : int, default 5000
        After this many restarts, `svd` warns and returns the best triplets that it has. It stops
        sooner if its rate of convergence shows that they will not be enough.
    start : tensor or SVDResult, optional
        A warm start: a tensor of shape ``col_shape`` or ``(*col_shape, j)``, or an earlier result,
        which may have another k or come from an operator that has since changed. Unless it is the
        answer already, it saves few products.
    rng : int, Generator or None, default 0
        The source of random directions. With a seed, the same call gives the same answer.
    callback : callable, optional
        A function that gets a `Step` at each convergence check, or once if the route makes no
        checks. If it returns True, the run stops without a warning.
    progress : bool, optional
        Whether to draw a bar on standard error. By default, `svd` draws one on long runs at a
        terminal or in a notebook.
    checkpoint : path, optional
        A file in which the iteration keeps its state, and from which the same call resumes. The
        file holds the basis, and stays after the solve ends. `svd` saves after every step, or for
        data in memory just often enough to spend a fifth of its time on that. It does not save the
        work after the last step, such as the probe and the verification. Each call spends one read
        on recognising the operator. `svd` refuses the checkpoint of another operator, or of the
        other end of the spectrum, and leaves that file as it is.
    inverse : operator, optional
        Your own solve, for the smallest triplets. It must apply the inverse of A, or the
        pseudo-inverse if A is rectangular and of full rank, and it needs an adjoint. `svd` tests it
        by trial solves. If it leaves out a singular value of zero, `svd` goes by products alone, or
        past 4096 columns raises ValueError.
    threshold : float, optional
        Find every triplet with ``s >= threshold``, or for the smallest
        ``s <= threshold``, with every copy of a repeated value. There may be none. A value counts
        if it lies within its own error of the threshold. Zero stands for the values that are zero
        to rounding, and `svd` refuses any other threshold that rounding cannot tell from zero.
    guarantee : bool, default True
        False leaves out the search for missed values, which saves about a fifth of the products.
        The triplets are then accurate, but may skip a value, such as a copy of a repeated one. A
        `start` that is the answer already then costs a few products.
    preconditioner : operator, matrix or callable, optional
        For the smallest triplets of a square A: an approximation to its **inverse**, as in `solve`.
        Unless A is Hermitian, give it as an operator with an adjoint if you can.

    Returns
    -------
    SVDResult
        The triplets, with the most extreme value first. If the result has converged, the chance
        over `rng` that `svd` missed a more extreme value is at most 1e-4.

    Warns
    -----
    ConvergenceWarning
        If the result has not converged, unless `callback` stopped the run.
    UserWarning
        If a part of a double-precision operator computes in single precision, so that the result
        has only that precision.

    Notes
    -----
    Each triplet's sign makes the largest entry on the shorter side real and positive. If the sides
    are equally long, that side is V. Entries within 1e-6 of the largest count as tied, and the
    first of them decides. That margin is 1e-3 in single precision, and up to 2% under a loose
    `tol`. A vector that is less accurate than the margin can still change its sign.

    Examples
    --------
    >>> tensor = einop.algebra.diagonal([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    >>> result = einop.svd(tensor, k=2, cols=2)
    >>> result.s, result.U.shape
    (array([6., 5.]), (2, 3, 2))
    >>> einop.svd(tensor, k=2, cols=2, which="smallest").s
    array([1., 2.])
    """
    operator = as_operator(A, rows, cols)
    if (error is not None and threshold is not None) or k is error is threshold is None:
        raise ValueError(
            "give k, the number of triplets, or one of error and threshold, for which k is a cap"
        )
    if error is not None and which == "smallest":
        raise ValueError(
            f"{setting('error')} measures the largest triplets; give {argument('k')} with "
            f"{setting('which', 'smallest')}"
        )
    error = None if error is None else checked_fraction(error, "error")
    tol = None if tol is None else checked_fraction(tol, "tol")
    threshold = None if threshold is None else checked_size(threshold, "threshold")
    request = Request(
        k=1,
        which=which,
        tolerance=Tolerance(tol, operator.dtype, max(operator.shape)),
        rng=generator(rng),
        method=method,
        basis_size=basis_size,
        block_size=block_size,
        max_restarts=max_restarts,
        start=start_of(start, operator),
        inverse=None if inverse is None else _inverse(inverse, operator),
        preconditioner=preconditioner_for(operator, preconditioner, (rows, cols)),
        has_callback=callback is not None,
        guarantee=guarantee,
    )
    result, warning = solved(
        operator, request, Monitor(callback, progress), k, error, threshold, checkpoint
    )
    if warning:
        warnings.warn(warning, stacklevel=2)
    return result


def solved(
    operator: EinsteinOperator,
    request: Request,
    monitor: Monitor,
    k: int | None,
    error: float | None = None,
    threshold: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> tuple[SVDResult, UserWarning | None]:
    """The result, and what the user is to be warned of."""
    backend, row_modes, col_modes = operator._parts
    basis_size = request.basis_size
    counting, real = counted(backend, monitor)
    request = _over_the_reals(request, real) if real else request
    is_counted = error is threshold is None
    cap = NO_CAP if k is None else whole_number(k, "k")
    count = (
        checked_count(k, counting.shape) if is_counted else min(FIRST_COUNT, cap, *counting.shape)
    )
    if not is_counted and basis_size is not None:
        count = max(1, min(count, basis_size // 2))
    request = replace(request, k=count)
    if request.inverse and (inner := request.inverse.traits.inexact):
        request = replace(request, tolerance=replace(request.tolerance, inner=inner))
    request.require_room(counting, count if is_counted else 1)
    with solving(counting, request.tolerance, request.method == "exact") as tolerance:
        if tolerance.noise:
            request = replace(request, tolerance=tolerance, may_square=False)
        if checkpoint is not None:
            lazy = stays_lazy(counting, count)
            request = replace(
                request, checkpoint=Checkpointer(checkpoint, counting, request.which, lazy)
            )
        if threshold is not None:
            found = solve_to_threshold(counting, request, threshold, cap=cap)
        elif error is not None:
            found = solve_to_error(counting, request, error, cap)
        else:
            found = solve(counting, request)
        found = with_fixed_signs(counting, found, tolerance.tol)
        monitor.conclude(found.values, found.residuals)

    converged, warning = verdict("svd", found, request, monitor.restarts)
    if real:
        left = as_complex(found.left, real.has_real_rows)
        found = replace(found, left=left, right=as_complex(found.right, real.has_real_cols))
    result = labelled(found, row_modes, col_modes, converged, monitor)
    return described(result, operator._about), warning


def _over_the_reals(request: Request, real: RealMap) -> Request:
    start, inverse = request.start, request.inverse
    if start and start.right is not None:
        start = Start(None, as_real(start.right, real.has_real_cols))
    inverse = inverse and RealMap(inverse, real.has_real_cols, real.has_real_rows)
    # A preconditioner for complex vectors need not suit their parts, and changes only the cost.
    return replace(request, start=start, inverse=inverse, preconditioner=None)


def preconditioner_for(
    operator: EinsteinOperator, source: Any, split: tuple[Any, Any]
) -> Backend | None:
    if source is None:
        return None
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(
            f"preconditioner= needs a square operator, and this has the shape {operator.shape}; "
            "give your own least-squares solve as inverse=, or leave it out"
        )
    return preconditioner_of(source, operator._parts, operator.dtype, split)


def start_of(start: Any, operator: EinsteinOperator) -> Start | None:
    """The user's `start` as flat rows; None if there is none, or it has no triplets."""
    if start is None or (isinstance(start, SVDResult) and not len(start.s)):
        return None
    _, rows, cols = operator._parts
    if not isinstance(start, SVDResult):
        return Start(None, start_vectors(start, cols, operator.dtype))

    def gathered(tensors: Tensor, modes: Modes) -> Array | None:
        is_lazy = any(is_dask(payload(field)) for field in tensors_in(tensors).values())
        return None if is_lazy else start_vectors(tensors, modes, operator.dtype)

    right = gathered(start.V, cols)
    try:
        left = gathered(start.U, rows)
    except ValueError:  # the rows have changed, as when samples are added, and V is enough
        if right is None:
            raise
        left = None
    return Start(left, right)


def _inverse(inverse: Any, operator: EinsteinOperator) -> Backend:
    if callable(inverse) and not hasattr(inverse, "matvec"):
        raise TypeError(
            "inverse= needs an adjoint too, so give an operator: "
            "EinsteinOperator(solve, adjoint=solve_adjoint, row_shape=..., col_shape=...)"
        )
    _, rows, cols = operator._parts
    backend, gives, takes = as_operator(inverse)._parts
    aligned = reordered(backend, cols.order_in(gives), rows.order_in(takes))
    if backend.dtype.kind == "c" and operator.dtype.kind != "c":
        raise TypeError(f"inverse is complex, but the operator has dtype {operator.dtype}")
    return widened(aligned, np.result_type(backend.dtype, operator.dtype))
