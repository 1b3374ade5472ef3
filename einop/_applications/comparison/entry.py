"""einop beside SciPy's solvers, on one operator and at one accuracy."""

import functools
import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from einop._applications.comparison.peers import REPEATED_BELOW_SECONDS, Goal, Row, peer_row, timed
from einop._krylov.start import estimate_norm
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import as_operator
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._solvers.svd.entry import svd
from einop._support.progress import ProgressBar
from einop._support.public import public

_PEERS = "arpack", "propack", "lobpcg"
_HOPELESS_RATIO, _LEAST_PATIENCE_SECONDS = 10, 5.0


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
        ``values``, most extreme first, or None; and ``verdict``, which says whose values are
        right where the status is ``"values differ"``.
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
                + (f"; {row.verdict}" if row.verdict else "")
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
    progress: bool | None = None,
) -> Comparison:
    """Run einop and SciPy's solvers on the same operator, to the same residual.

    SciPy's ARPACK and PROPACK square their `tol`, so `compare` gives them its square root. It then
    measures every residual itself. If PROPACK stops short, `compare` runs it again with a tighter
    tolerance.

    If one of SciPy's solvers fails, its row says why. `compare` stops a solver after five seconds
    or ten times einop's time, whichever is longer. It runs a solver twice if the costs of a first
    call could show, and counts the shorter time.

    Parameters
    ----------
    A, k, rows, cols, which
        As in `svd`.
    tol : float, optional
        The residual relative to ``‖A‖₂``; by default 1e-10, or 1e-5 in single precision.
    solvers : sequence of str, default ("arpack", "propack", "lobpcg")
        The solvers of SciPy to run.
    rng : int, default 0
        The seed for every solver.
    progress : bool, optional
        Whether to show which solver is running, and its products so far. By default, on long runs
        at a terminal or in a notebook.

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
    ours, seconds = timed(
        lambda: svd(operator, k, which=which, tol=tol, rng=rng, progress=progress),
        math.inf if is_in_memory else REPEATED_BELOW_SECONDS,
    )

    values = np.asarray(ours.s, float)
    norm = values[0]
    if which == "smallest":
        norm = estimate_norm(
            CountingOperator(backend, Monitor()), np.random.default_rng(rng), steps=30
        )
    nominal = Tolerance(tol, backend.dtype, max(backend.shape)).nominal
    most_seconds = max(_HOPELESS_RATIO * seconds, _LEAST_PATIENCE_SECONDS)
    goal = Goal(which, nominal, values, ours.converged, norm or 1, most_seconds)
    residual = float(ours.residuals.max()) / goal.norm
    status = "ok" if ours.converged else "not converged"
    table = [Row("einop", seconds, ours.products, residual, 0.0, status, values)]

    def report(peer: str, products: int) -> None:
        bar.draw(len(table) / (1 + len(peers)), f"{peer}: {products:,} products")

    with closing(bar := ProgressBar(progress, "compare")):
        for peer in peers:
            table.append(peer_row(backend, peer, goal, rng, functools.partial(report, peer)))
        bar.draw(1, "done")
    return Comparison(tuple(table))
