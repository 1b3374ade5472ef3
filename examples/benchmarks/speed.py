"""einop with default settings beside the faster of its peers, at the same accuracy.

Every answer must have a residual within 1e-10 of the norm, or 1e-5 in single precision. A peer
gets the loosest `tol` that achieves this; one that nearly does at its tightest is timed too, and so
is one that misses a copy of a value, if no peer finds them all. The solvers take turns, and each
time is the median of the rounds after a first that warms up. The strict speed leaves out a peer
that falls short of the residual.
"""

import argparse
import functools
import importlib.util
import os
import statistics
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any
from unittest import mock

import drawn
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, eigsh, splu, svds
from timing import interleaved, run_workloads, timed
from workloads import SUITE, WORKLOADS, Workload, line

import einop

NEAR_MISS, WRONG_VALUES = "short of the residual", "wrong values"
CHEAP_SECONDS = 1.5  # a first run so short is too noisy to rule a peer out
SPEEDS: dict[str, tuple[float, float, float]] = {}  # with accel, without, and strictly

Solver = Callable[[Any, float], Any]
"""From an operator and a tolerance to `u, s, vh`."""


@dataclass
class Entry:
    solve: Callable[[], Any]
    first_seconds: float = np.inf
    products: int = 0
    fault: str = ""


def through_svds(solver: str, k: int, which: str, A: Any, tol: float) -> Any:
    # PROPACK allocates a basis of `maxiter` vectors, and does not restart.
    steps = min(A.shape) + 1 if which == "SM" else min(10 * k + 600, 2**29 // sum(A.shape))
    maxiter = steps if solver == "propack" else 2000 if which == "LM" else 1000
    return svds(A, k, which=which, solver=solver, tol=tol**0.5, maxiter=maxiter, random_state=0)


def through_eigsh(k: int, matrix: Any, tol: float) -> Any:
    values, vectors = eigsh(matrix, k, sigma=0, tol=tol)
    return vectors, values, vectors.T


def through_splu(solver: str, k: int, matrix: Any, tol: float) -> Any:
    factors = splu(matrix)
    inverse = LinearOperator(
        matrix.shape, factors.solve, lambda b: factors.solve(b, "H"), dtype=float
    )
    u, s, vh = through_svds(solver, k, "LM", inverse, tol)
    return vh.T, 1 / s, u.T


def through_pca(make: Callable[[float], Any], X: Any, tol: float) -> Any:
    model = make(tol)
    scores = model.fit_transform(X)
    return scores / model.singular_values_, model.singular_values_, model.components_


def solvers(A: Any, workload: Workload) -> tuple[Solver, dict[str, Solver]]:
    """einop, and its peers."""
    k, job, partial = workload.k, workload.job, functools.partial
    if job == "pca":
        from sklearn.decomposition import PCA

        theirs = partial(through_pca, lambda tol: PCA(k, svd_solver="arpack", tol=tol**0.5))
        return partial(through_pca, lambda _: einop.PCA(k)), {"scikit-learn": theirs}
    which, names = "largest" if job == "largest" else "smallest", ("ARPACK", "PROPACK")
    if job != "shift-invert":
        end = "LM" if job == "largest" else "SM"
        peers = {name: partial(through_svds, name.lower(), k, end) for name in names}
    elif (A != A.T).nnz:
        peers = {f"splu, {name}": partial(through_splu, name.lower(), k) for name in names}
    else:
        peers = {"eigsh": partial(through_eigsh, k)}

    def ours(A: Any, _: float) -> Any:
        A = einop.EinsteinOperator(A, **workload.declared) if workload.declared else A
        return einop.svd(A, k, which=which, progress=False)

    return ours, peers


def assembled(A: Any) -> Any:
    """The sparse matrix that a peer needs in order to factorise."""
    if isinstance(A, einop.EinsteinOperator):
        return functools.reduce(scipy.sparse.kronsum, map(line, A.col_shape[::-1])).tocsc()
    return A.tocsc()


def counted(A: LinearOperator, entry: Entry) -> LinearOperator:
    def counting(product: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        entry.products += 1
        return product(x)

    forward, adjoint = (functools.partial(counting, own) for own in (A.matvec, A.rmatvec))
    return LinearOperator(A.shape, forward, adjoint, dtype=A.dtype)


def in_double(A: Any, job: str) -> LinearOperator:
    """The operator on which residuals are measured."""
    if isinstance(A, LinearOperator):
        return A
    wide = A.astype(np.result_type(A.dtype, float), copy=False)
    if job != "pca":
        return aslinearoperator(wide)
    ones, mean = np.ones((A.shape[0], 1)), wide.mean(axis=0)[None]
    return aslinearoperator(wide) - aslinearoperator(ones) @ aslinearoperator(mean)


class Judge:
    """Runs a solver once, untimed, and says whether its answer is right."""

    def __init__(self, A: Any, job: str, values: np.ndarray) -> None:
        self.operator, self.values = in_double(A, job), np.sort(values)
        self.tol = 1e-5 if values.dtype == np.float32 else 1e-10
        self.norm = values.max() if job in ("largest", "pca") else einop.svd(A, 1, tol=1e-3).s[0]

    def entry(self, solver: Solver, A: Any, may_tighten: bool) -> Entry:
        for tol in self.tol * 100.0 ** -np.arange(4 if may_tighten else 1):
            entry, answers = Entry(functools.partial(solver, A, tol)), []
            given = counted(A, entry) if isinstance(A, LinearOperator) and may_tighten else A
            try:
                entry.first_seconds = timed(lambda: answers.append(solver(given, tol)))  # noqa: B023
            except Exception as error:
                entry.fault = f"failed: {type(error).__name__}"
                return entry
            entry.products = getattr(answers[0], "products", entry.products)
            entry.fault = self.fault(*answers[0])
            if entry.fault not in (NEAR_MISS, "inaccurate") or entry.first_seconds > 20:
                break
        return entry

    def fault(self, u: np.ndarray, s: np.ndarray, vh: np.ndarray) -> str:
        if len(s) != len(self.values):
            return f"found only {len(s)}"
        u, v = u.reshape(-1, len(s)), vh.reshape(len(s), -1).conj().T
        misses = self.operator @ v - u * s, self.operator.H @ u - v * s
        residual = max(np.linalg.norm(miss, axis=0).max() for miss in misses) / self.norm
        if not residual < self.tol**0.6:
            return "inaccurate"
        if np.abs(np.sort(s) - self.values).max() > max(self.tol, residual) * self.norm:
            return WRONG_VALUES
        return "" if residual <= self.tol else NEAR_MISS


def without_accel(solve: Callable[[], Any]) -> Any:
    with mock.patch.dict(os.environ, EINOP_ACCEL="0"):
        return solve()


def shown(speeds: Iterable[float]) -> str:
    return "".join(f"{speed:8.2f}x" for speed in speeds)


def run(workloads: dict[str, Workload], name: str, args: argparse.Namespace) -> None:
    workload = workloads[name]
    A = workload.build(args.data)
    for_peers = assembled(A) if workload.job == "shift-invert" else A
    ours, peers = solvers(for_peers, workload)
    judge = Judge(A, workload.job, tuple(ours(A, 0))[1])
    own = judge.entry(ours, A, False)
    entries = {peer: judge.entry(solver, for_peers, True) for peer, solver in peers.items()}
    right = {peer: entry for peer, entry in entries.items() if entry.fault in ("", NEAR_MISS)}
    right = right or {peer: entry for peer, entry in entries.items() if entry.fault == WRONG_VALUES}
    quickest = min((entry.first_seconds for entry in right.values()), default=np.nan)
    strict = [peer for peer in right if not right[peer].fault] or list(right)
    strictest = min(strict, key=lambda peer: right[peer].first_seconds, default="")
    timing = {
        peer: entry.solve
        for peer, entry in right.items()
        if entry.first_seconds < max(1.5 * quickest, CHEAP_SECONDS) or peer == strictest
    }
    timing["einop"] = own.solve
    entries_held = A.nnz * 10 if scipy.sparse.issparse(A) else getattr(A, "nbytes", 0) / 8
    if importlib.util.find_spec("numba") and entries_held > 4e6 and not args.accel_only:
        timing["plain"] = functools.partial(without_accel, own.solve)

    rounds = args.rounds * (3 if quickest < 0.05 else 1) if quickest < 3 else 1
    seconds = interleaved(timing, rounds)
    best = min((peer for peer in right if peer in seconds), key=seconds.__getitem__, default="")
    speed = seconds.get(best, np.nan) / seconds["einop"]
    strictly = min((seconds[peer] for peer in strict if peer in seconds), default=np.nan)
    plain = speed * seconds["einop"] / seconds.get("plain", seconds["einop"])
    SPEEDS[name] = speed, plain, strictly / seconds["einop"]
    notes = [
        f"{peer} {entry.products} products" for peer, entry in entries.items() if entry.products
    ]
    notes += [f"{peer}: {e.fault}" for peer, e in {"einop": own, **entries}.items() if e.fault]
    print(
        f"{name:22}{workload.k:4}{seconds['einop']:9.4f}{shown(SPEEDS[name])}"
        f"{own.products:9}  {best:14}{'; '.join(notes)}",
        flush=True,
    )


def summarise(suite: dict[str, dict[str, Workload]]) -> None:
    """Geometric means: within each kind, and then over the kinds."""
    means, mean = [], statistics.geometric_mean
    for kind, names in suite.items():
        if speeds := [SPEEDS[name] for name in names if name in SPEEDS]:
            means.append([mean(own) for own in zip(*speeds, strict=True)])
            print(f"{kind:35}{shown(means[-1])}")
    if means:
        print(f"{'all kinds':35}{shown(map(mean, zip(*means, strict=True)))}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accel-only", action="store_true", help="skip the runs without numba")
    parser.add_argument("--seed", type=int, help="run the workloads that drawn.py draws from it")
    suite, workloads = SUITE, WORKLOADS
    if (seed := parser.parse_known_args()[0].seed) is not None:
        suite = drawn.suite(seed)
        workloads = {name: own for kind in suite.values() for name, own in kind.items()}
    header = f"{'k':>26}  seconds    speed no accel   strict products  faster peer"
    run_workloads(parser, workloads, functools.partial(run, workloads), header)
    summarise(suite)
