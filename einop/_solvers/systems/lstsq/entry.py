"""`lstsq`: from the user's arguments to flat solutions and back."""

import hashlib
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import identity, reordered, widened
from einop._backends.real_map import RealMap, as_complex, as_real
from einop._direct.diagonals import has_independent_columns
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
from einop._run.preconditioner import counted_product, preconditioner_of
from einop._run.shortcomings import too_noisy, too_slow
from einop._run.solving import counted, solving
from einop._run.square import beside
from einop._run.units import line_norms
from einop._solvers.systems import arguments
from einop._solvers.systems.lstsq.bounds import solve_bounded
from einop._solvers.systems.lstsq.box import checked_bounds, in_units
from einop._solvers.systems.lstsq.choice import is_direct_at_once, solve
from einop._solvers.systems.lstsq.penalty import solve_penalised
from einop._solvers.systems.lstsq.problem import Problem, Solution
from einop._solvers.systems.lstsq.result import LstsqResult, trails
from einop._support.arrays import Array, double, row_norms
from einop._support.defaults import default, is_given


def lstsq(
    A: Any,
    b: Any,
    *,
    rows: Any = None,
    cols: Any = None,
    damp: float | Literal["gcv"] = default(0.0),
    noise: float | None = None,
    penalty: Any = None,
    preconditioner: Any = None,
    bounds: Any = None,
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
    preconditioner : operator, matrix or callable, optional
        A positive definite approximation to the **inverse** of ``AᴴA + damp² LᴴL``, given as in
        `solve`. It never changes x. So unless plain damping makes x unique, one more solve checks
        that it is, and a wide A with no damping is refused. It goes unused with `noise`,
        ``"gcv"`` or `bounds`.
    bounds : (low, high), optional
        Hold a real x between these. Each is None, a number, or a tensor on the column modes. The
        gradient under `tol` then leaves out the entries that push x against a bound. `damp` must be
        a number. If many x reach the minimum, any of them may be returned.
    tol : float, optional
        With ``r = b - A x``, the solve stops when ``‖Aᴴ r - damp² x‖ <= tol ‖A‖ ‖r‖`` or
        ``‖r‖ <= tol ‖b‖``. With a penalty, ``Lᴴ L x`` stands for x, and r includes ``damp L x``.
        The default is 1e-10, or 1e-5 in single precision, and zero means working precision. Where
        rows or columns differ much in size, `tol` holds for the lightest of them too. Unless you
        loosen it, the solve goes on where singular values below ``tol ‖A‖`` seem to matter.
    start : tensor, LstsqResult or SolveResult, optional
        A first guess at x, for a solve in which `damp` is a number. Any part of it that A and the
        penalty send to zero would stay in x. So `lstsq` uses it with `bounds`, with plain damping,
        where A or L has a diagonal or an invertible block that leaves no such part, and if it is an
        earlier result for the same A and penalty. Otherwise it could change x, and is ignored.
    rng, progress : optional
        As in `svd`.
    callback : callable, optional
        A function that gets a `Step` as the solve goes on, and may return True to stop it. For each
        unfinished right-hand side, `values` has ``‖r‖ / ‖b‖``, and `residuals` has
        ``‖Aᴴ r - damp² x‖ / (‖A‖ ‖r‖)``. So that it can be stopped, a problem that would be
        factorised at once then begins with steps too.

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
    targets, extra = arguments.right_hand_sides(b, row_modes, col_modes)
    weights = None if penalty is None else _penalty(penalty, parts)
    dtype = common_dtype([backend, weights or backend], targets.dtype)
    weights = weights if damp or noise else None
    earlier = start._origin if isinstance(start, LstsqResult) else None
    start = None if start is None else arguments.starts(start, col_modes, extra, dtype)

    box = None if bounds is None else _box(bounds, col_modes, extra, damp, noise)
    if preconditioner is not None:
        if backend.shape[0] < backend.shape[1] and not (damp or noise or box):
            raise ValueError(
                "A is wide, so many x fit b, and a preconditioner would change which of them has "
                "the least norm; give a damp, or leave out the preconditioner"
            )
        square = Parts(backend, col_modes, col_modes)
        preconditioner = preconditioner_of(preconditioner, square, dtype, (None, None))

    operator, real = counted(backend, monitor := Monitor(callback, progress, "lstsq"))
    if box and dtype.kind == "c" and not (real and real.has_real_cols):
        real = RealMap(widened(backend, dtype), bool(real and real.has_real_rows), True)
        operator = CountingOperator(real, monitor)
    unreachable = np.zeros(len(targets))
    if real:
        unreachable = row_norms(targets.imag) * real.has_real_rows
        targets = as_real(targets.astype(dtype), real.has_real_rows)
        start = None if start is None else as_real(start, real.has_real_cols)
        weights = weights and RealMap(widened(weights, dtype), False, real.has_real_cols)
    operator = operator.in_dtype(np.finfo(dtype).dtype if real else dtype)
    tolerance = Tolerance(tol, operator.dtype, max(operator.shape))
    with solving(operator, tolerance) as tolerance, np.errstate(all="ignore"):
        operator.require_no_constant()
        problem = Problem(operator, tolerance, generator(rng), damp, noise)
        if preconditioner and not box:
            on_columns = (
                RealMap(backend, real.has_real_cols, real.has_real_cols) if real else backend
            )
            aligned = beside(preconditioner, on_columns, monitor.aside("preconditioner"))
            problem.preconditioner = counted_product(aligned, monitor)
        if preconditioner or start is not None:
            problem.is_determined = any(map(has_independent_columns, {backend, weights or backend}))
        origin, is_empty = _first_look(problem, weights, targets, may_be_direct=not box)
        # No step takes out of x what A sends to zero, unless plain damping does.
        is_harmless = start is None or (earlier is not None and earlier == origin)
        is_unique = problem.is_determined or (damp and not weights)
        start = start if is_harmless or is_unique or box else None
        if is_empty.any():  # a row of zeros is no datum, and b may hold any filler there
            fillers = targets * is_empty
            fillers[row_norms(fillers) < (noise or 0) * row_norms(targets)] = 0  # or else noise
            unreachable, targets = np.hypot(unreachable, row_norms(fillers)), targets - fillers
        lengths = row_norms(targets)
        x, solutions = _solved(problem, weights, targets, lengths, start, box)

    shortcomings = [_shortcoming(problem, solution) for solution in solutions]
    arguments.warn_of("lstsq", shortcomings, extra)
    x = as_complex(x, real.has_real_cols) if real and not box else x
    return LstsqResult(
        x=fields.unflattened(x.T, col_modes, extra),
        residual=arguments.for_each(
            np.hypot(
                np.where(lengths > 0, lengths, 1) * [solution.residual for solution in solutions],
                unreachable,
            ),
            extra,
        ),
        damp=arguments.for_each(np.array([solution.damp for solution in solutions]), extra),
        converged=all(told is None for told in shortcomings),
        products=operator.monitor.products,
        counts=operator.monitor.counts,
        _trails=trails(solutions, lengths),
        _origin=origin if (is_harmless or start is None) and not box else None,
    )


def _first_look(
    problem: Problem, penalty: Backend | None, targets: Array, may_be_direct: bool
) -> tuple[str | None, Array]:
    """A digest by which a later solve knows the same operator, and which of its rows are empty."""
    operator = problem.operator
    is_in_memory = not (operator.traits.hidden or operator.traits.streamed)
    may_be_direct &= is_in_memory and not penalty
    if may_be_direct and is_direct_at_once(problem, targets):  # no start could help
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
    problem: Problem,
    penalty: Backend | None,
    targets: Array,
    lengths: Array,
    start: Array | None,
    box: tuple[Array, Array] | None,
) -> tuple[Array, list[Solution]]:
    """Each x in a row, and the solutions for right-hand sides of length one that they come from."""
    units = np.where(lengths > 0, lengths, 1)[:, None]
    targets = (targets / units).astype(double(problem.operator.dtype), order="C", copy=False)
    start = None if start is None else start / units * (lengths[:, None] > 0)
    if box:
        solutions = solve_bounded(problem, penalty, targets, start, box[0] / units, box[1] / units)
    elif penalty is None:
        solutions = solve(problem, targets, start)
    else:
        solutions = solve_penalised(problem, penalty, targets, start)
    x = np.array([solution.x for solution in solutions])
    x = in_units(x, units, *box) if box else np.multiply(x, units, out=x, casting="same_kind")
    if not np.isfinite(x).all():
        raise ValueError(f"x overflows {x.dtype}; rescale A or b")
    return x, solutions


def _box(bounds: Any, cols: Modes, extra: Modes, damp: Any, noise: Any) -> tuple[Array, Array]:
    if noise or damp == "gcv":
        raise ValueError(
            'bounds go with a number for damp, and not with noise= or damp="gcv"; choose the '
            "damping by a solve without bounds, and pass on its damp"
        )
    return checked_bounds(bounds, cols, extra)


def _checked_rule(
    damp: Any, noise: Any, penalty: Any
) -> tuple[float | Literal["gcv"], float | None]:
    if isinstance(damp, str) and damp != "gcv":
        raise ValueError(f'damp must be a number or "gcv", not {damp!r}')
    if penalty is not None and noise is None and not is_given(damp):
        raise ValueError("penalty= needs a weight: give damp=, or noise= to have that chosen")
    damp = damp if isinstance(damp, str) else checked_size(damp, "damp")
    if damp and noise is not None:
        raise ValueError("noise= chooses the damping, so give either noise or damp, and not both")
    if damp == "gcv" and penalty is not None:
        raise ValueError('damp="gcv" does not go with penalty=; give noise=, or a number for damp')
    return damp, None if noise is None else checked_fraction(checked_size(noise, "noise"), "noise")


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
