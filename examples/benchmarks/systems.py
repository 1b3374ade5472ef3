"""`solve` and `lstsq` on functions, against the fastest of SciPy's solvers. Sizes come from --seed.

Every solver is asked for the same tolerance. One of SciPy's whose true residual misses it is asked
for more until it meets it, and only that last run is timed.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg as sla
from scipy.spatial.distance import cdist
from timing import interleaved, run_workloads

import einop

TOL = 1e-8
Map = Callable[[np.ndarray], np.ndarray]


@dataclass
class Problem:
    product: Map
    b: np.ndarray
    peers: tuple[str, ...]
    M: Map | None = None
    adjoint: Map | None = None
    calls: int = 0

    def counted(self, function: Map) -> Map:
        def call(x: np.ndarray) -> np.ndarray:
            self.calls += 1
            return function(x)

        return call

    @functools.cached_property
    def A(self) -> sla.LinearOperator:
        width = len(self.adjoint(self.b) if self.adjoint else self.b)
        adjoint = self.adjoint and self.counted(self.adjoint)
        shape = len(self.b), width
        return sla.LinearOperator(shape, self.counted(self.product), adjoint, dtype=float)

    def by_einop(self) -> np.ndarray:
        height, width = self.A.shape
        adjoint = self.adjoint and self.counted(self.adjoint)
        A = einop.EinsteinOperator(
            self.counted(self.product),
            row_shape=height,
            col_shape=width,
            adjoint=adjoint,
            dtype=float,
        )
        solver = einop.lstsq if self.adjoint else einop.solve
        return solver(A, self.b, tol=TOL, preconditioner=self.M).x

    def by_scipy(self, name: str, tol: float) -> np.ndarray:
        if name == "lsmr":
            return sla.lsmr(self.A, self.b, atol=tol, btol=tol, conlim=0, maxiter=10**5)[0]
        M = self.M and sla.LinearOperator(self.A.shape, self.M, dtype=float)
        most = 150 if name == "gmres" else 20_000
        return getattr(sla, name)(self.A, self.b, rtol=tol, M=M, maxiter=most)[0]

    def miss(self, x: np.ndarray) -> float:
        """The relative residual; for least squares, the gradient over the residual, as ‖A‖ is 1."""
        residual = self.b - self.product(x)
        if self.adjoint:
            return float(np.linalg.norm(self.adjoint(residual)) / np.linalg.norm(residual))
        return float(np.linalg.norm(residual) / np.linalg.norm(self.b))


def kernel(rng: np.random.Generator, size: int, kind: str) -> Problem:
    points = rng.random((size, 2))
    apart = cdist(points, points) / rng.uniform(0.12, 0.2)
    K = np.exp(-(apart**2) / 2 if kind == "gaussian" else -apart)
    K *= 1 + apart * (kind == "matern")
    K[np.diag_indices(size)] += 1e-2 if kind == "exponential" else 1e-3
    return Problem(
        K.dot, np.sin(6 * points[:, 0]) + 0.1 * rng.standard_normal(size), ("cg", "minres")
    )


def falling(rng: np.random.Generator, rows: int, cols: int) -> Problem:
    left, right = (np.linalg.qr(rng.standard_normal((side, cols))).Q for side in (rows, cols))
    A = left * (np.arange(1.0, cols + 1) ** -1.5 + 1e-3) @ right.T / 1.001
    b = A @ rng.standard_normal(cols) + 1e-3 * rng.standard_normal(rows)
    return Problem(A.dot, b, ("lsmr",), adjoint=A.T.dot)


def convolution(side: int, symbol: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Map:
    weights = symbol(2 * np.pi * np.fft.fftfreq(side)[:, None], 2 * np.pi * np.fft.rfftfreq(side))
    return lambda x: scipy.fft.irfft2(weights * scipy.fft.rfft2(x.reshape(side, side))).ravel()


def blur(rng: np.random.Generator, side: int, drift: float = 0.0) -> Problem:
    def symbol(k: np.ndarray, m: np.ndarray) -> np.ndarray:
        return np.exp(-4 * (k**2 + m**2) + 1j * drift * np.sin(k)) + (0.02 if drift else 1e-3)

    peers = ("gmres", "bicgstab") if drift else ("cg", "minres")
    return Problem(convolution(side, symbol), rng.standard_normal(side**2), peers)


def deblurring(rng: np.random.Generator, side: int) -> Problem:
    smear = convolution(side, lambda k, m: np.exp(-2 * (k**2 + m**2)))
    size, damp = side**2, 0.02
    b = np.pad(smear(rng.random(size)) + 0.01 * rng.standard_normal(size), (0, size))
    return Problem(
        lambda x: np.concatenate([smear(x), damp * x]),
        b,
        ("lsmr",),
        adjoint=lambda y: smear(y[:size]) + damp * y[size:],
    )


def flow_matrix(side: int, wind: float, shift: float = 0.0, dims: int = 2) -> Any:
    line = scipy.sparse.diags([-1 - wind, 2 + shift, wind - 1], [-1, 0, 1], shape=(side, side))
    return functools.reduce(scipy.sparse.kronsum, [line] * dims).tocsr()


def stencil(rng: np.random.Generator, side: int, wind: float, **more: Any) -> Problem:
    A = flow_matrix(side, wind, **more)
    peers = ("gmres", "bicgstab") if wind else ("cg", "minres")
    return Problem(A.dot, rng.standard_normal(A.shape[0]), peers)


def with_multigrid(rng: np.random.Generator, side: int) -> Problem:
    import pyamg

    problem = stencil(rng, side, 0.0)
    problem.M = pyamg.smoothed_aggregation_solver(flow_matrix(side, 0.0)).aspreconditioner().matvec
    return problem


def with_ilu(rng: np.random.Generator, side: int) -> Problem:
    problem = stencil(rng, side, 0.1)
    problem.M = sla.spilu(flow_matrix(side, 0.1).tocsc(), 1e-2).solve
    return problem


def with_diagonal(rng: np.random.Generator, side: int) -> Problem:
    roots = scipy.sparse.diags(10 ** rng.uniform(-0.5, 0.5, side**2))
    A = (roots @ flow_matrix(side, 0.0, 0.002) @ roots).tocsr()
    weights = 1 / A.diagonal()
    return Problem(A.dot, rng.standard_normal(side**2), ("cg", "minres"), lambda x: weights * x)


def suite(seed: int) -> dict[str, Callable[[], Problem]]:
    rng = np.random.default_rng(seed)

    def row(build: Callable[..., Problem], size: int, *more: Any, **named: Any) -> Any:
        size = 2 * round(size * rng.uniform(0.9, 1.1) / 2)
        size = scipy.fft.next_fast_len(size // 2, True) * 2 if build in (blur, deblurring) else size
        return functools.partial(build, np.random.default_rng(seed), size, *more, **named)

    return {
        "kernel-smooth": row(kernel, 4000, "gaussian"),
        "kernel-rough": row(kernel, 4000, "exponential"),
        "lstsq-falling": row(falling, 4000, 1500),
        "blur": row(blur, 512),
        "blur-small": row(blur, 160),
        "lstsq-blur": row(deblurring, 384),
        "diffusion": row(stencil, 400, 0.0),
        "diffusion-easy": row(stencil, 64, 0.0, shift=0.3, dims=3),
        "drifting-blur": row(blur, 512, 1.0),
        "flow": row(stencil, 300, 0.05),
        "flow-3d": row(stencil, 56, 0.2, dims=3),
        "flow-easy": row(stencil, 500, 0.3, shift=0.5),
        "with-multigrid": row(with_multigrid, 400),
        "with-ilu": row(with_ilu, 250),
        "with-diagonal": row(with_diagonal, 400),
        "kernel-matern": row(kernel, 4000, "matern"),
    }


def peers_that_meet(problem: Problem) -> Iterator[tuple[str, Callable[[], Any], int]]:
    for name in problem.peers:
        tol = TOL
        for _ in range(6):
            problem.calls = 0
            if (miss := problem.miss(problem.by_scipy(name, tol))) <= 1.2 * TOL:
                yield name, functools.partial(problem.by_scipy, name, tol), problem.calls
                break
            if name in ("gmres", "bicgstab") and not miss < 100 * TOL:
                break
            tol *= 0.8 * TOL / miss


def run(name: str, args: argparse.Namespace) -> None:
    problem = suite(args.seed)[name]()
    miss, products = problem.miss(problem.by_einop()), problem.calls
    peers = {peer: facts for peer, *facts in peers_that_meet(problem)}
    solvers = {"einop": problem.by_einop} | {peer: facts[0] for peer, facts in peers.items()}
    seconds = interleaved(solvers, args.rounds)
    best = min(peers, key=seconds.__getitem__)
    print(
        f"{name:<16}{len(problem.b):>8}{miss:9.0e}{products:>7}{seconds['einop']:8.3f}{best:>10}"
        f"{peers[best][1]:>7}{seconds[best]:8.3f}{seconds[best] / seconds['einop']:7.2f}x",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    header = f"{'':<16}{'rows':>8}{'residual':>9}{'einop':>15}{'the best of SciPy':>25}"
    run_workloads(parser, suite(0), run, header)
