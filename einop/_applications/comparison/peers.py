"""SciPy's solvers, each run on einop's operator to einop's residual, and judged on its answer."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse.linalg

from einop._backends.base import Backend
from einop._support import memory
from einop._support.arrays import Array, inner_products, row_norms
from einop._support.warning_filters import muted

REPEATED_BELOW_SECONDS = 1.0
_PEER_ITERATIONS = 2000
_SLACK = 10  # peers stop on estimates of their own, so a near miss is not held against them
_MOST_OVERLAP = 0.1  # of two vectors that stand for different triplets


@dataclass(frozen=True, eq=False)
class Row:
    solver: str
    seconds: float
    products: int
    residual: float = math.nan
    difference: float = math.nan
    status: str = "ok"
    values: Array | None = None
    verdict: str = ""


@dataclass(frozen=True)
class Goal:
    which: str
    tol: float
    values: Array
    """einop's, most extreme first."""
    is_converged: bool
    norm: float
    most_seconds: float
    """A run that takes longer is stopped."""


class _Counted(scipy.sparse.linalg.LinearOperator):
    """The operator as a peer sees it, which counts its products and ends a run that is overdue."""

    def __init__(
        self, backend: Backend, solver: str, most_seconds: float, report: Callable[[int], None]
    ) -> None:
        super().__init__(backend.dtype, backend.shape)
        self.backend, self.most_seconds, self.report = backend, most_seconds, report
        # PROPACK would run on with the exception pending, but it gives up on products of zero.
        self.may_raise = solver != "propack"
        self.begin()

    def begin(self) -> None:
        self.products, self.began, self.is_overdue = 0, time.perf_counter(), False

    def _on_columns(self, product: Callable[[Array], Array], columns: Array, height: int) -> Array:
        if time.perf_counter() - self.began > self.most_seconds:
            self.is_overdue = True
            if self.may_raise:
                raise TimeoutError
            return np.zeros((height, columns.size // len(columns)), self.dtype)
        block = columns.reshape(len(columns), -1).T
        self.products += len(block)
        self.report(self.products)
        return product(block).T

    def _matmat(self, columns: Array) -> Array:
        return self._on_columns(self.backend.forward, columns, self.shape[0])

    def _rmatmat(self, columns: Array) -> Array:
        return self._on_columns(self.backend.adjoint, columns, self.shape[1])

    _matvec, _rmatvec = _matmat, _rmatmat


def timed(solve: Callable[[], Any], repeated_below: float) -> tuple[Any, float]:
    """Its answer, and its seconds without the costs of a first call where those could matter."""
    times: list[float] = []
    with muted():  # the row will say what went wrong
        while len(times) < 2 and max(times, default=0) < repeated_below:
            began = time.perf_counter()
            answer = solve()
            times.append(time.perf_counter() - began)
    return answer, min(times)


def peer_row(
    backend: Backend, solver: str, goal: Goal, seed: int, report: Callable[[int], None]
) -> Row:
    """`report` gets the number of products as it grows."""
    options = _options(backend, solver, goal, seed)
    counted = _Counted(backend, solver, goal.most_seconds, report)
    row = _attempt(counted, solver, goal, options)
    if solver == "propack" and row.residual > goal.tol:
        # It stops on the error of the values, which falls as the square of the residual.
        return _attempt(counted, solver, goal, {**options, "tol": options["tol"] ** 2})
    return row


def _attempt(counted: _Counted, solver: str, goal: Goal, options: dict[str, Any]) -> Row:
    def solve() -> Any:
        counted.begin()
        return scipy.sparse.linalg.svds(counted, len(goal.values), **options)

    failure = ""
    try:
        (u, s, vh), seconds = timed(solve, REPEATED_BELOW_SECONDS)
    except Exception as error:  # whatever a peer raises is its result
        failure = " ".join(f"{type(error).__name__}: {error}".split())
    if failure or counted.is_overdue:
        status = "stopped (far behind einop)" if counted.is_overdue else f"failed ({failure[:100]})"
        return Row(solver, time.perf_counter() - counted.began, counted.products, status=status)
    row = Row(solver, seconds, counted.products)
    if len(s) < len(goal.values) or not all(np.isfinite(part).all() for part in (u, s, vh)):
        return replace(row, status="failed (missing or NaN triplets)")

    left, right, backend = u.T, vh.conj(), counted.backend
    residual = max(
        row_norms(backend.forward(right) - s[:, None] * left).max(),
        row_norms(backend.adjoint(left) - s[:, None] * right).max(),
    )
    values = np.sort(s)[:: -1 if goal.which == "largest" else 1]
    residual, difference = residual / goal.norm, np.abs(values - goal.values).max() / goal.norm
    row = replace(row, residual=float(residual), difference=float(difference), values=values)
    if residual > _SLACK * goal.tol:
        return replace(row, status="inaccurate")
    if difference > _SLACK * goal.tol:
        return replace(row, status="values differ", verdict=_verdict(solver, values, right, goal))
    return row


def _verdict(solver: str, values: Array, right: Array, goal: Goal) -> str:
    """Whose values are right. Orthonormal vectors with small residuals prove so many values."""
    if np.abs(inner_products(right) - np.eye(len(right))).max() > _MOST_OVERLAP:
        return f"{solver} gave one triplet twice"
    lead = (values - goal.values) * (1 if goal.which == "largest" else -1) / goal.norm
    further = "larger" if goal.which == "largest" else "smaller"
    if lead.max() > _SLACK * goal.tol:
        return f"{solver}'s are right: einop missed a {further} value"
    if not goal.is_converged:
        return "einop has not converged, so neither is proven"
    return f"einop's are right: {solver} missed a {further} value"


def _options(backend: Backend, solver: str, goal: Goal, seed: int) -> dict[str, Any]:
    # ARPACK and PROPACK get the square of `tol`, and apply it relative to each value.
    relative = min(goal.tol * goal.norm / (goal.values.max() or 1), 1e-4)
    tol, maxiter = math.sqrt(relative), _PEER_ITERATIONS
    if solver == "lobpcg":  # an absolute residual of AᴴA
        tol = goal.tol * goal.norm * max(goal.values.min(), goal.tol * goal.norm)
    elif solver == "propack":  # the size of a basis that it allocates at once
        affordable = memory.limit() // (4 * sum(backend.shape) * backend.dtype.itemsize)
        maxiter = min(max(maxiter, 10 * len(goal.values)), affordable)
    seeding = "rng" if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else "random_state"
    which = "LM" if goal.which == "largest" else "SM"
    return {"solver": solver, "which": which, "tol": tol, "maxiter": maxiter, seeding: seed}
