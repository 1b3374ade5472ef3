"""einop.svd with default settings beside ARPACK, PROPACK and, where installed, PRIMME.

The solvers take turns, and each time is the median of the rounds after a first that warms up.
Every answer must have the same values and a residual within 1e-10 of the norm. SciPy's solvers
get the loosest `tol` that achieves this; one that nearly does at its tightest is counted too.
"""

import argparse
import functools
import importlib.util
import os
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator, svds
from timing import interleaved, run_workloads, timed
from workloads import WORKLOADS, Workload

import einop

TOL = 1e-10
SCIPY = "ARPACK", "PROPACK"
NEAR_MISS = "short of the residual"


@dataclass
class Entry:
    solve: Callable[[Any], Any]
    products: int = 0
    passes: int = 0
    peak: int = 0
    residual: float = np.nan
    fault: str = ""
    stricter: Callable[[], "Entry"] | None = None


def entrants(A: Any, workload: Workload, with_primme: bool) -> dict[str, Entry]:
    k, which = workload.k, workload.which
    end = "LM" if which == "largest" else "SM"

    def without_accel(A: Any) -> Any:
        with mock.patch.dict(os.environ, EINOP_ACCEL="0"):
            return einop.svd(A, k, which=which, progress=False)

    def scipy(solver: str, maxiter: int, tol: float) -> Entry:
        options = {"which": end, "solver": solver, "maxiter": maxiter, "random_state": 0}
        entry = Entry(lambda A: svds(A, k, tol=tol, **options))
        entry.stricter = (lambda: scipy(solver, maxiter, tol / 10)) if tol > 2e-8 else None
        return entry

    entries = {"einop": Entry(lambda A: einop.svd(A, k, which=which, progress=False))}
    if isinstance(A, LinearOperator) and not isinstance(A, einop.EinsteinOperator):
        entries["einop, block 1"] = Entry(lambda A: einop.svd(A, k, block_size=1, progress=False))
    elif which == "largest" and importlib.util.find_spec("numba"):
        entries["einop, no accel"] = Entry(without_accel)
    entries["ARPACK"] = scipy("arpack", 10_000, TOL**0.5)  # SciPy squares tol
    entries["PROPACK"] = scipy("propack", 400 if which == "largest" else min(A.shape) + 1, TOL**0.5)
    if with_primme and importlib.util.find_spec("primme"):
        import primme

        entries["PRIMME"] = Entry(
            lambda A: primme.svds(A, k, tol=TOL, which=end, maxMatvecs=200_000)
        )
    return entries


def counted(A: Any, entry: Entry) -> LinearOperator:
    operator = aslinearoperator(A)

    def counting(side: LinearOperator) -> Callable[[np.ndarray], np.ndarray]:
        def product(x: np.ndarray) -> np.ndarray:
            entry.products += x.size // len(x)
            entry.passes += 1
            return side @ x if x.size > len(x) else (side @ x.ravel()).reshape(-1, *x.shape[1:])

        return product

    forward, adjoint = counting(operator), counting(operator.H)
    return LinearOperator(A.shape, forward, adjoint, forward, A.dtype, adjoint)


def inspect(A: Any, name: str, entry: Entry, norm: float, values: np.ndarray) -> None:
    """The untimed first round: products, memory, and whether the answer is right."""
    tracemalloc.start()
    try:
        answer = entry.solve(A if name.startswith("einop") else counted(A, entry))
    except Exception as error:
        entry.fault = f"failed: {type(error).__name__}"
        return
    finally:
        entry.peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    if isinstance(answer, einop.SVDResult):
        entry.products, entry.passes = answer.products, answer.passes
    u, s, vh = answer
    if len(s) != len(values):
        entry.fault = f"found only {len(s)}"
        return
    operator, u, v = aslinearoperator(A), u.reshape(-1, len(s)), vh.reshape(len(s), -1).T
    misses = [
        (operator @ v[:, i] - s[i] * u[:, i], operator.H @ u[:, i] - s[i] * v[:, i])
        for i in range(len(s))
    ]
    entry.residual = max(np.linalg.norm(miss) for pair in misses for miss in pair) / norm
    if not np.abs(np.sort(s) - np.sort(values)).max() <= TOL * norm:
        entry.fault = "wrong values"
    elif not entry.residual <= TOL:
        entry.fault = NEAR_MISS if entry.residual < 1e-6 else "inaccurate"


def run(name: str, args: argparse.Namespace) -> None:
    workload = WORKLOADS[name]
    A = workload.build(args.data)
    norm, values = einop.svd(A, 1).s[0], einop.svd(A, workload.k, which=workload.which).s
    entries = entrants(A, workload, not args.no_primme)
    for solver, entry in entries.items():
        inspect(A, solver, entry, norm, values)
        while entry.fault == NEAR_MISS and entry.stricter:
            entry = entries[solver] = entry.stricter()
            inspect(A, solver, entry, norm, values)
    right = {solver: entry for solver, entry in entries.items() if entry.fault in ("", NEAR_MISS)}
    solvers = {solver: functools.partial(entry.solve, A) for solver, entry in right.items()}
    medians = interleaved(solvers, args.rounds)
    peers = SCIPY if workload.which == "largest" else (*SCIPY, "PRIMME")
    best = min((medians[peer] for peer in peers if peer in medians), default=np.nan)
    print(f"\n{name}: {A.shape[0]} by {A.shape[1]}, k={workload.k}")
    print(f"{'seconds':>27}   speed  products  passes  peak MB  residual")
    for solver, entry in entries.items():
        seconds = medians.get(solver, np.nan)
        print(
            f"  {solver:16}{seconds:9.4f}{best / seconds:7.2f}x{entry.products:10}"
            f"{entry.passes:8}{entry.peak / 1e6:9.0f}{entry.residual:10.0e}  {entry.fault}"
        )
    if isinstance(A, np.ndarray) and workload.which == "largest" and "einop" in right:
        read = min(timed(lambda: A @ np.ones(A.shape[1])) for _ in range(10))
        one_pass = medians["einop"] / entries["einop"].passes
        print(f"  a pass of einop takes {1e3 * one_pass:.1f} ms, a plain read {1e3 * read:.1f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-primme", action="store_true", help="leave out the slowest peer")
    run_workloads(parser, WORKLOADS, run)
