"""`solve`: from the user's arguments to flat solutions and back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from einop._krylov.tolerance import Tolerance
from einop._labels import fields
from einop._operators.operator import as_operator
from einop._plots import figures
from einop._run.counting import common_dtype
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_fraction, generator
from einop._run.preconditioner import preconditioner_of
from einop._solvers.systems import arguments
from einop._solvers.systems.square import Layout, SquareSystem, require_square
from einop._support.arrays import Tensor, row_norms
from einop._support.public import public


@public
@dataclass(frozen=True, eq=False, repr=False)
class SolveResult(arguments.Result):
    """The solution of a linear system.

    Attributes
    ----------
    x : ndarray, DataArray, Dataset or dict
        The solution, on the operator's column modes and then on any further modes of `b`. It is in
        double precision if A or `b` is, unless A is a single-precision function.
    residual : float, ndarray or DataArray
        ``‖b - A x‖``, from a real product. With several right-hand sides, one for each.
    converged : bool
        Whether every x meets the tolerance.
    products : int
        The number of vectors multiplied by A or Aᴴ, including those of the checks.
    method : str
        The one that ended the solve: ``"direct"``, ``"minres"``, ``"gmres"``, ``"bicgstab"`` or
        ``"lsmr"``. If the right-hand sides differ in this, that of the one that took most.
    history : tuple of Step
        A `Step` every ten steps, with the residuals of the unfinished right-hand sides. The last
        has the measured residuals of all.
    counts : dict
        The number of vectors by what they went through: ``"products"``, and ``"preconditioner"``
        and ``"inverse"`` if there were any.
    """

    x: Tensor
    residual: Any
    converged: bool
    products: int
    method: str
    history: tuple[Step, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"<SolveResult with {arguments.shape_of(self.x)}\n"
            f"  residual: {arguments.in_brief(self.residual)}\n"
            f"  {state}; {self.products} products; {self.method}>"
        )

    def plot(self) -> Any:
        """Draw the relative residual against the products; with several, the largest.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return figures.residuals([(step.products, step.values.max()) for step in self.history])


def solve(
    A: Any,
    b: Any,
    *,
    rows: Any = None,
    cols: Any = None,
    preconditioner: Any = None,
    tol: float | None = None,
    start: Any = None,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> SolveResult:
    """The x with ``A x = b``, for any square operator.

    `solve` uses the structure or the entries of A where that is cheaper. Otherwise it iterates,
    and finds out for itself whether A is Hermitian.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        A square operator. A callable needs no adjoint. A singular one will do if a solution
        exists, and x is then one of many.
    b : tensor, Dataset or dict
        A tensor on the row modes of A, matched by name and label. Each slice along any further
        modes is a separate right-hand side.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    preconditioner : operator, matrix or callable, optional
        An approximation to the **inverse** of A, as SciPy's ``M`` is. A callable gets what A's own
        gets, stacks if that is `batched`; or else an array of ``row_shape``, or the fields. It need
        not be Hermitian, definite or the same at each call. It changes the cost, never the problem.
    tol : float, optional
        The solve has converged when the measured ``‖b - A x‖ <= tol ‖b‖``. Ten times `tol` must
        also hold for each field, and with the rows made alike if they differ much in size. The
        default is 1e-10, or 1e-5 in single precision, and zero means working precision. If you
        give None or zero, a residual that is rounding error counts too, unless it leaves x no
        certain digit.
    start : tensor, SolveResult or LstsqResult, optional
        A first guess at x, of its shape.
    rng, progress : optional
        As in `svd`.
    callback : callable, optional
        A function that gets a `Step` after each step, and may return True to stop the solve. For
        each unfinished right-hand side, `values` has an estimate of ``‖b - A x‖ / ‖b‖``, and
        `residuals` one of ``‖b - A x‖``.

    Returns
    -------
    SolveResult

    Raises
    ------
    ValueError
        If a factorisation shows that A is singular, and there is no solution.

    Warns
    -----
    ConvergenceWarning
        If the result has not converged, unless `callback` stopped the run.

    Examples
    --------
    >>> einop.solve(np.array([[2.0, 1.0], [0.0, 4.0]]), np.array([4.0, 8.0])).x
    array([1., 2.])
    """
    backend, row_modes, col_modes = parts = as_operator(A, rows, cols)._parts
    require_square(parts, "solve")
    tol = None if tol is None else checked_fraction(tol, "tol")
    targets, extra = arguments.right_hand_sides(b, row_modes, col_modes)
    dtype = common_dtype([backend], targets.dtype)
    start = None if start is None else arguments.starts(start, col_modes, extra, dtype)
    if preconditioner is not None:
        preconditioner = preconditioner_of(preconditioner, parts, dtype, (rows, cols))

    monitor = Monitor(callback, progress, "solve", keeps_history=True)
    tolerance = Tolerance(tol, dtype, row_modes.size)
    system = SquareSystem(backend, preconditioner, Layout.of(parts), tolerance, monitor)
    found = system.solve(targets, start, generator(rng))
    shares = np.array([each.residual for each in found])
    with np.errstate(over="ignore"):
        residuals = row_norms(targets * shares[:, None])
    monitor.conclude(shares, residuals)

    shortcomings = list(map(system.shortcoming, found))
    arguments.warn_of("solve", shortcomings, extra)
    return SolveResult(
        x=fields.unflattened(np.array([each.x for each in found]).T, col_modes, extra),
        residual=arguments.for_each(residuals, extra),
        converged=all(told is None for told in shortcomings),
        products=monitor.products,
        method=max(found, key=lambda each: each.steps).method,
        history=tuple(monitor.history),
        counts=monitor.counts,
    )
