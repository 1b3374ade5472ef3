"""`lstsq`: from the user's arguments to flat solutions and back."""

import hashlib
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import identity, reordered, widened
from einop._backends.real_map import RealMap, as_complex, as_real
from einop._intake.alignment import flatten
from einop._intake.parts import Parts
from einop._krylov.iteration import Outcome
from einop._krylov.tolerance import Tolerance
from einop._labels import fields
from einop._labels.modes import Modes
from einop._operators import arithmetic
from einop._operators.operator import as_operator
from einop._run.counting import CountingOperator, common_dtype, fixed_noise
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_fraction, checked_size, generator
from einop._run.shortcomings import not_converged, too_noisy, too_slow
from einop._run.solving import counted, solving
from einop._run.units import line_norms
from einop._solvers.systems.lstsq.choice import is_direct_at_once, solve
from einop._solvers.systems.lstsq.penalty import solve_penalised
from einop._solvers.systems.lstsq.problem import Problem, Solution
from einop._solvers.systems.lstsq.result import LstsqResult, trails
from einop._support import memory
from einop._support.arrays import Array, Tensor, double, row_norms


def lstsq(
    A: Any,
    b: Any,
    *,
    rows: Any = None,
    cols: Any = None,
    damp: float | Literal["gcv"] = 0.0,
    noise: float | None = None,
    penalty: Any = None,
    tol: float | None = None,
    start: Any = None,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> LstsqResult:
    """Damped least squares: the x that minimises ``‖A x - b‖² + damp² ‖L x‖²``.

    L is the identity unless you give a `penalty`. If many x reach the minimum, `lstsq` returns the
    one of least norm.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        An operator of any shape and rank.
    b : tensor, Dataset or dict
        A tensor on the row modes of A, matched by name and label. Each slice along any further
        modes is a separate right-hand side.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    damp : float or "gcv", default 0
        The weight of the penalty. With ``"gcv"``, `lstsq` chooses one for each right-hand side by
        generalized cross-validation, which suits white noise of unknown size.
    noise : float, optional
        In place of `damp`: the relative size of the noise, ``‖error in b‖ / ‖b‖``. `lstsq` then
        chooses the damping that leaves a residual of that size. Entries of b on rows where A is
        zero are left out if they are too large to be such noise.
    penalty : operator, optional
        The operator L, such as a gradient. It acts on the column modes of A, or on some of them. It
        works with a number for `damp`, or with `noise`, which then takes several solves.
    tol : float, optional
        With ``r = b - A x``, the solve stops when ``‖Aᴴ r - damp² x‖ <= tol ‖A‖ ‖r‖`` or
        ``‖r‖ <= tol ‖b‖``. With a penalty, ``Lᴴ L x`` stands for x, and r includes ``damp L x``.
        The default is 1e-10, or 1e-5 in single precision, and zero means working precision. Where
        rows or columns differ much in size, `tol` holds for the lightest of them too. Unless you
        loosen it, the solve goes on where singular values below ``tol ‖A‖`` seem to matter.
    start : tensor or LstsqResult, optional
        A first guess at x, for a solve in which `damp` is a number. With no damping, or with a
        penalty, any part of the guess that A sends to zero would stay in x. In those cases `lstsq`
        uses only an earlier result for the same A and penalty, and ignores any other start.
    rng, progress : optional
        As in `svd`.
    callback : callable, optional
        A function that gets a `Step` as the solve goes on, and may return True to stop it. For each
        unfinished right-hand side, `values` has ``‖r‖ / ‖b‖``, and `residuals` has
        ``‖Aᴴ r - damp² x‖ / (‖A‖ ‖r‖)``.

    Returns
    -------
    LstsqResult

    Warns
    -----
    ConvergenceWarning
        If the solve is too slow to finish, rounding keeps it from the tolerance, or the residual
        stalls above `noise`.

    Examples
    --------
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> einop.lstsq(A, np.array([1.0, 2.0, 6.0])).x
    array([0.5, 2.5])
    """
    backend, row_modes, col_modes = parts = as_operator(A, rows, cols)._parts
    damp, noise = _checked_rule(damp, noise, penalty)
    tol = None if tol is None else checked_fraction(tol, "tol")
    targets, extra = _right_hand_sides(b, row_modes, col_modes)
    weights = None if penalty is None else _penalty(penalty, parts)
    dtype = common_dtype([backend, weights or backend], targets.dtype)
    weights = weights if damp or noise else None
    earlier = start._origin if isinstance(start, LstsqResult) else None
    start = None if start is None else _start(start, col_modes, extra, dtype)

    operator, real = counted(backend, Monitor(callback, progress, "lstsq"))
    unreachable = np.zeros(len(targets))
    if real:
        unreachable = row_norms(targets.imag) * real.has_real_rows
        targets = as_real(targets.astype(dtype), real.has_real_rows)
        start = None if start is None else as_real(start, real.has_real_cols)
        weights = weights and RealMap(widened(weights, dtype), False, real.has_real_cols)
    operator = operator.in_dtype(np.finfo(dtype).dtype if real else dtype)
    tolerance = Tolerance(tol, operator.dtype, max(operator.shape))
    with solving(operator, tolerance) as tolerance, np.errstate(all="ignore"):
        problem = Problem(operator, tolerance, generator(rng), damp, noise)
        origin, is_empty = _first_look(problem, weights, targets)
        # No step takes out of x what A sends to zero, unless plain damping does.
        is_harmless = start is None or (earlier is not None and earlier == origin)
        start = start if is_harmless or (damp and not weights) else None
        if is_empty.any():  # a row of zeros is no datum, and b may hold any filler there
            fillers = targets * is_empty
            fillers[row_norms(fillers) < (noise or 0) * row_norms(targets)] = 0  # or else noise
            unreachable, targets = np.hypot(unreachable, row_norms(fillers)), targets - fillers
        lengths = row_norms(targets)
        x, solutions = _solved(problem, weights, targets, lengths, start)

    shortcomings = [_shortcoming(problem, solution) for solution in solutions]
    failed = sum(told is not None for told in shortcomings)
    if told := next(filter(None, shortcomings), None):
        count = f" for {failed} of {len(solutions)} right-hand sides" if extra.shape else ""
        warnings.warn(not_converged("lstsq", told, count), stacklevel=2)
    x = as_complex(x, real.has_real_cols) if real else x
    return LstsqResult(
        x=fields.unflattened(x.T, col_modes, extra),
        residual=_for_each(
            np.hypot(lengths * [solution.residual for solution in solutions], unreachable), extra
        ),
        damp=_for_each(np.array([solution.damp for solution in solutions]), extra),
        converged=not failed,
        products=operator.monitor.products,
        counts=operator.monitor.counts,
        _trails=trails(solutions, lengths),
        _origin=origin if is_harmless or start is None else None,
    )


def _first_look(
    problem: Problem, penalty: Backend | None, targets: Array
) -> tuple[str | None, Array]:
    """A digest by which a later solve knows the same operator, and which of its rows are empty."""
    operator = problem.operator
    is_in_memory = not (operator.traits.hidden or operator.traits.streamed)
    if is_in_memory and not penalty and is_direct_at_once(problem, targets):  # no start could help
        noise = fixed_noise(operator.shape[1])[None]
        return None, operator.backend.forward(noise)[0] == 0
    # The lengths of the lines come from images of fixed vectors, so they change with any entry.
    digest = hashlib.sha1(np.concatenate(problem.lines).tobytes(), usedforsecurity=False)
    if penalty:
        digest.update(
            line_norms(CountingOperator(penalty, operator.monitor.aside("penalty")), 0).tobytes()
        )
    return digest.hexdigest(), problem.lines[0] == 0


def _solved(
    problem: Problem, penalty: Backend | None, targets: Array, lengths: Array, start: Array | None
) -> tuple[Array, list[Solution]]:
    """Each x in a row, and the solutions for right-hand sides of length one that they come from."""
    units = np.where(lengths > 0, lengths, 1)[:, None]
    targets = (targets / units).astype(double(problem.operator.dtype), order="C", copy=False)
    start = None if start is None else start / units * (lengths[:, None] > 0)
    if penalty is None:
        solutions = solve(problem, targets, start)
    else:
        solutions = solve_penalised(problem, penalty, targets, start)
    x = np.array([solution.x for solution in solutions])
    x *= units
    if not np.isfinite(x).all():
        raise ValueError(f"x overflows {x.dtype}; rescale A or b")
    return x, solutions


def _checked_rule(
    damp: Any, noise: Any, penalty: Any
) -> tuple[float | Literal["gcv"], float | None]:
    if isinstance(damp, str) and damp != "gcv":
        raise ValueError(f'damp must be a number or "gcv", not {damp!r}')
    damp = damp if isinstance(damp, str) else checked_size(damp, "damp")
    if damp and noise is not None:
        raise ValueError("noise= chooses the damping, so give either noise or damp, and not both")
    if damp == "gcv" and penalty is not None:
        raise ValueError('damp="gcv" does not go with penalty=; give noise=, or a number for damp')
    return damp, None if noise is None else checked_fraction(checked_size(noise, "noise"), "noise")


def _right_hand_sides(b: Tensor, rows: Modes, cols: Modes) -> tuple[Array, Modes]:
    """One in each row, and the further modes along which they lie."""
    targets, extra = _finite_rows(b, rows, "b")
    taken = {dim for _, modes, _ in fields.leaves(cols) for dim in modes.dims or ()}
    if clashes := taken.intersection(extra.dims or ()):
        raise ValueError(f"x would have the dims {clashes} twice; rename them in b")
    memory.require(3 * len(targets) * cols.size * targets.itemsize, "x", "split b into parts")
    return targets, extra


def _finite_rows(tensor: Tensor, modes: Modes, what: str) -> tuple[Array, Modes]:
    block, extra = flatten(tensor, modes, what)
    if not np.isfinite(block).all():
        where = modes.position(int(np.argmin(np.isfinite(block).all(axis=0))))
        raise ValueError(
            f"{what} has NaN or infinite entries, the first at {where}; fill them, or leave them "
            "out of the operator too"
        )
    return block, extra


def _penalty(penalty: Any, parts: Parts) -> Backend:
    """L on all of the column modes of A, in their order."""
    unit = Parts(identity(parts.cols.size, np.dtype(np.float32)), parts.cols, parts.cols)
    given = as_operator(penalty)._parts
    try:
        if set(given.cols.dims or [None]) < set(parts.cols.dims or ()):
            return arithmetic.multiplied(given, unit).backend
        return reordered(given.backend, cols=parts.cols.order_in(given.cols))
    except ValueError as error:
        raise ValueError(f"penalty must act on the column modes of A: {error}") from None


def _start(start: Any, modes: Modes, extra: Modes, dtype: np.dtype) -> Array:
    block, given = _finite_rows(
        start.x if isinstance(start, LstsqResult) else start, modes, "start"
    )
    if block.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"start is complex, but the problem has dtype {dtype}")
    if given.size != extra.size:
        raise ValueError(f"start has the further modes {given}, and b has {extra}; shape it like x")
    order = extra.order_in(given) if extra.shape and given.shape else None
    return (block if order is None else block[order]).astype(dtype)


def _for_each(numbers: Array, extra: Modes) -> Any:
    return extra.label(numbers.reshape(extra.shape)) if extra.shape else float(numbers[0])


def _shortcoming(problem: Problem, solution: Solution) -> str | None:
    """Why a solution has not converged: None if it has, and no words if the user stopped it."""
    if solution.outcome is Outcome.STOPPED:
        return ""
    if solution.outcome is Outcome.SWAMPED:
        return (
            "some rows or columns are so much heavier than the others that products cannot show "
            "what the light ones say of x. Put them in like units, weigh a constraint or a penalty "
            "less extremely, or compute in double precision"
        )
    if problem.is_above_noise(solution):
        return (
            f"the residual stalls at {solution.residual:.3g} of ‖b‖, above noise={problem.noise:g}"
            '; the noise is larger than that, or A does not fit b. Raise noise, or give damp="gcv"'
        )
    state = f"x misses the tolerance by a factor of {solution.shortfall:.2g}"
    if solution.outcome is not Outcome.CONVERGED:
        return too_slow(
            "the problem is ill-conditioned",
            'Damp it more, by noise=, damp="gcv" or a larger damp. Or give a looser tol, or this '
            "result as start= to go on",
        )
    if solution.shortfall <= 1:
        return None
    if noise := problem.tolerance.noise:
        return f"{state}; {too_noisy(noise)}"
    return f"{state}; x is so large that rounding allows no better; raise tol"
