"""einop beside SciPy's solvers, on one operator and at one accuracy."""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy.sparse.linalg

from einop._backends.base import Backend
from einop._krylov.start import estimate_norm
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._solvers.svd.entry import svd
from einop._support import memory
from einop._support.arrays import Array, row_norms
from einop._support.public import public

_PEERS = "arpack", "propack", "lobpcg"
_PEER_ITERATIONS = 2000
_REPEATED_BELOW_SECONDS = 1.0
_SLACK = 10  # peers stop on estimates of their own, so a near miss is not held against them


@dataclass(frozen=True, eq=False)
class Row:
    solver: str
    seconds: float
    products: int
    residual: float = math.nan
    difference: float = math.nan
    status: str = "ok"
    values: Array | None = None


@public
@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table, and gives its rows by position or name.

    Attributes
    ----------
    rows : tuple
        One for each solver, with these attributes: ``solver``; ``seconds``; ``products``;
        ``residual``, the largest measured one over ``‖A‖₂``; ``difference``, the largest from
        einop's values over ``‖A‖₂``; ``status``, which is ``"ok"`` or says what went wrong;
        and ``values``, most extreme first, or None.
    """

    rows: tuple[Row, ...]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: int | str) -> Row:
        return {row.solver: row for row in self}[key] if isinstance(key, str) else self.rows[key]

    def to_records(self) -> list[dict[str, Any]]:
        """The rows as dicts, ready for ``pandas.DataFrame``."""
        return [asdict(row) for row in self]

    def __repr__(self) -> str:
        lines = [
            f"{'solver':8}{'seconds':>10}{'products':>10}{'residual':>10}{'difference':>12}  status"
        ]
        for row in self:
            residual, difference = (
                "-" if math.isnan(value) else f"{value:.1e}"
                for value in (row.residual, row.difference)
            )
            lines.append(
                f"{row.solver:8}{row.seconds:10.4f}{row.products:10,}"
                f"{residual:>10}{difference:>12}  {row.status}"
            )
        return "\n".join(lines)


def compare(
    A: Any,
    k: int,
    *,
    rows: Any = None,
    cols: Any = None,
    which: Literal["largest", "smallest"] = "largest",
    tol: float | None = None,
    solvers: Sequence[str] = _PEERS,
    rng: int = 0,
) -> Comparison:
    """Run einop and SciPy's solvers on the same operator, to the same residual.

    Each peer's own tolerance is set to whatever means `tol` to it, and every residual is
    measured afresh. PROPACK often stops short of it, and is then run again with a tighter one.
    A peer that fails gets a row that says so. A solver is run twice wherever the costs of a first
    call could show, and the shorter time counts.

    Parameters
    ----------
    A, k, rows, cols, which
        As in `svd`.
    tol : float, optional
        The residual relative to ``‖A‖₂``; by default 1e-10, or 1e-5 in single precision.
    solvers : sequence of str, default ("arpack", "propack", "lobpcg")
        The peers to run.
    rng : int, default 0
        The seed for every solver.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> table = einop.compare(np.diag(np.arange(1.0, 201.0)), k=3)
    >>> table["einop"].status, table["arpack"].status
    ('ok', 'ok')
    """
    peers = [solvers] if isinstance(solvers, str) else list(solvers)
    if unknown := set(peers) - set(_PEERS):
        raise ValueError(f"unknown solvers {sorted(unknown)}; choose from {_PEERS}")
    operator = as_operator(A, rows, cols)
    backend = operator._parts.backend
    # In memory, a first call may have to load or compile a kernel, however long it takes anyway.
    is_in_memory = not backend.traits.hidden and not backend.traits.streamed
    ours, seconds = _timed(
        lambda: svd(operator, k, which=which, tol=tol, rng=rng, progress=False),
        math.inf if is_in_memory else _REPEATED_BELOW_SECONDS,
    )

    values = np.asarray(ours.s, float)
    norm = values[0]
    if which == "smallest":
        norm = estimate_norm(
            CountingOperator(backend, Monitor()), np.random.default_rng(rng), steps=30
        )
    goal = _Goal(
        which, Tolerance(tol, backend.dtype, max(backend.shape)).nominal, values, norm or 1
    )
    residual = float(ours.residuals.max()) / goal.norm
    status = "ok" if ours.converged else "not converged"
    first = Row("einop", seconds, ours.products, residual, 0.0, status, values)
    return Comparison((first, *(_peer_row(backend, peer, goal, rng) for peer in peers)))


@dataclass(frozen=True)
class _Goal:
    which: str
    tol: float
    values: Array
    norm: float


def _timed(solve: Callable[[], Any], repeated_below: float) -> tuple[Any, float]:
    """Its answer, and its seconds without the costs of a first call where those could matter."""
    times: list[float] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the row will say what went wrong
        while len(times) < 2 and max(times, default=0) < repeated_below:
            began = time.perf_counter()
            answer = solve()
            times.append(time.perf_counter() - began)
    return answer, min(times)


def _peer_row(backend: Backend, solver: str, goal: _Goal, seed: int) -> Row:
    options = _peer_options(backend, solver, goal, seed)
    row = _attempt(backend, solver, goal, options)
    if solver == "propack" and row.residual > goal.tol:
        # It stops on the error of the values, which falls as the square of the residual.
        return _attempt(backend, solver, goal, {**options, "tol": options["tol"] ** 2})
    return row


def _attempt(backend: Backend, solver: str, goal: _Goal, options: dict[str, Any]) -> Row:
    monitor = Monitor()
    counted = _counted(backend, monitor)

    def solve() -> Any:
        monitor.products = 0
        return scipy.sparse.linalg.svds(counted, len(goal.values), **options)

    began = time.perf_counter()
    try:
        (u, s, vh), seconds = _timed(solve, _REPEATED_BELOW_SECONDS)
    except Exception as error:  # whatever a peer raises is its result
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        seconds = time.perf_counter() - began
        return Row(solver, seconds, monitor.products, status=f"failed ({reason[:100]})")
    row = Row(solver, seconds, monitor.products)
    if len(s) < len(goal.values) or not all(np.isfinite(part).all() for part in (u, s, vh)):
        return replace(row, status="failed (missing or NaN triplets)")

    left, right = u.T, vh.conj()
    residual = max(
        row_norms(backend.forward(right) - s[:, None] * left).max(),
        row_norms(backend.adjoint(left) - s[:, None] * right).max(),
    )
    values = np.sort(s)[:: -1 if goal.which == "largest" else 1]
    residual, difference = residual / goal.norm, np.abs(values - goal.values).max() / goal.norm
    status = "values differ" if difference > _SLACK * goal.tol else "ok"
    status = "inaccurate" if residual > _SLACK * goal.tol else status
    return replace(
        row, residual=float(residual), difference=float(difference), status=status, values=values
    )


def _peer_options(backend: Backend, solver: str, goal: _Goal, seed: int) -> dict[str, Any]:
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


def _counted(backend: Backend, monitor: Monitor) -> scipy.sparse.linalg.LinearOperator:
    def on_columns(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
        def counted(columns: Array) -> Array:
            block = columns.reshape(len(columns), -1).T
            monitor.products += len(block)
            return product(block).T

        return counted

    forward, adjoint = on_columns(backend.forward), on_columns(backend.adjoint)
    return scipy.sparse.linalg.LinearOperator(
        backend.shape, forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=backend.dtype
    )
