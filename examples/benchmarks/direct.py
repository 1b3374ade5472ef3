"""The direct routes against NumPy's and SciPy's factorisations. Sizes are drawn from --seed.

einop runs with its defaults, and its answer must agree with the peer's.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu
from timing import interleaved, run_workloads
from workloads import gaussian, line, plane

import einop

Race = tuple[Callable[[], Any], Callable[[], Any]]


def graded(rows: int, cols: int, decades: float) -> np.ndarray:
    """With random singular vectors, and values that fall evenly through so many decades."""
    short = min(rows, cols)
    left, right = np.linalg.qr(gaussian(rows, short)).Q, np.linalg.qr(gaussian(short, cols).T).Q
    return left * np.logspace(0, -decades, short) @ right.T


def dense_lstsq(A: np.ndarray, count: int = 1) -> Race:
    b = gaussian(count, len(A)).T.squeeze().copy()
    return lambda: einop.lstsq(A, b).x, lambda: np.linalg.lstsq(A, b)[0]


def log_determinant(side: int) -> Race:
    root = gaussian(side, side)
    A = root @ root.T / side + 0.1 * np.eye(side)
    return lambda: einop.trace(A, np.log).value, lambda: np.linalg.slogdet(A)[1]


def condition(A: np.ndarray) -> Race:
    return lambda: einop.cond(A), lambda: np.linalg.cond(A)


def well_ordered(A: Any, b: np.ndarray) -> np.ndarray:
    options = {"SymmetricMode": True}
    return splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(b)


def inverse(A: Any) -> Race:
    b = gaussian(A.shape[0])
    return lambda: einop.inv(A) @ b, functools.partial(well_ordered, A, b)


def sparse_lstsq(A: Any) -> Race:
    b = gaussian(A.shape[0])
    return lambda: einop.lstsq(A, b).x, functools.partial(well_ordered, A, b)


def smoothing(rows: int, cols: int, damp: float) -> Race:
    bend, b = plane(rows, cols), gaussian(rows * cols)
    same = scipy.sparse.eye_array(len(b), format="csr")
    return (
        lambda: einop.lstsq(same, b, damp=damp, penalty=bend).x,
        lambda: well_ordered(same + damp**2 * (bend.T @ bend), b),
    )


def suite(seed: int) -> dict[str, Callable[[], Race]]:
    rng = np.random.default_rng(seed)

    def about(*sizes: int) -> tuple[int, ...]:
        share = rng.uniform(0.8, 1.25)
        return tuple(round(share * size) for size in sizes)

    def row(race: Callable[..., Race], build: Any, sizes: Any, *more: Any) -> Callable[[], Race]:
        return lambda: race(build(*sizes), *more)

    def falling(decades: float) -> Any:
        return functools.partial(graded, decades=decades)

    def in_units(rows: int, cols: int) -> np.ndarray:
        return gaussian(rows, cols) * np.logspace(0, -6, cols)

    return {
        "lstsq-ill-small": row(dense_lstsq, falling(8), about(600, 250)),
        "lstsq-ill": row(dense_lstsq, falling(8), about(3000, 1000)),
        "lstsq-ill-slender": row(dense_lstsq, falling(6), about(20_000, 200)),
        "lstsq-ill-wide": row(dense_lstsq, falling(6), about(800, 2500)),
        "lstsq-ill-square": row(dense_lstsq, falling(10), about(1500, 1500)),
        "lstsq-ill-units": row(dense_lstsq, in_units, about(3000, 600)),
        "lstsq-deficient": row(
            dense_lstsq, lambda m, n: gaussian(m, n // 2) @ graded(n // 2, n, 5), about(2500, 800)
        ),
        "lstsq-40": row(dense_lstsq, gaussian, about(4000, 800), 40),
        "lstsq-40-slender": row(dense_lstsq, gaussian, about(20_000, 150), 40),
        "logdet-small": functools.partial(log_determinant, *about(500)),
        "logdet": functools.partial(log_determinant, *about(1500)),
        "logdet-large": functools.partial(log_determinant, *about(3500)),
        "cond-small": row(condition, gaussian, about(400, 400)),
        "cond": row(condition, gaussian, about(2000, 2000)),
        "cond-tall": row(condition, gaussian, about(4000, 600)),
        "cond-ill": row(condition, falling(9), about(1200, 1200)),
        "inv-plane-small": row(inverse, plane, about(120, 100)),
        "inv-plane": row(inverse, plane, about(400, 350)),
        "lstsq-line": row(sparse_lstsq, line, about(50_000)),
        "lstsq-plane": row(sparse_lstsq, plane, about(200, 180)),
        "lstsq-smoothing": functools.partial(smoothing, *about(150, 130), 30.0),
    }


def run(name: str, args: argparse.Namespace) -> None:
    ours, peer = suite(args.seed)[name]()
    difference = np.linalg.norm(ours() - peer()) / np.linalg.norm(peer())
    seconds = interleaved({"einop": ours, "peer": peer}, args.rounds)
    times = f"{seconds['einop']:8.3f}{seconds['peer']:8.3f}"
    print(
        f"{name:<20}{times}{seconds['peer'] / seconds['einop']:7.2f}x{difference:9.0e}", flush=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    run_workloads(parser, suite(0), run, f"{'':<20}{'einop':>8}{'peer':>8}{'':8}{'apart':>9}")
