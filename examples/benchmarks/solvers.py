"""`eigh` and `lstsq` against SciPy's `eigsh` and `lsmr`, at the same accuracy.

einop runs with its defaults. The peer gets the loosest tolerance at which it meets einop's own
criterion, and `eigsh` the fastest of three basis sizes. Sizes are drawn from --seed.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from drawn import schroedinger, self_adjoint_blur, symmetric
from scipy.sparse.linalg import aslinearoperator, eigsh, lsmr
from timing import interleaved, run_workloads
from workloads import blur, falling, gaussian, hidden, line, sparse

import einop

TOL = 1e-10
Race = tuple[Callable[[], Any], Callable[[], Any], str]


def graph(nodes: int, is_uneven: bool) -> Any:
    """The adjacency of a random graph; if uneven, with a few hubs, as in a social network."""
    rng, edges = np.random.default_rng(nodes), 6 * nodes
    ends = (nodes * rng.random((2, edges)) ** (2 if is_uneven else 1)).astype(np.int32)
    half = scipy.sparse.csr_array((np.ones(edges), tuple(ends)), (nodes, nodes))
    return half + half.T


def covariance(side: int) -> np.ndarray:
    root = falling(side, side, 0.35)
    return root @ root.T


def mesh(*sides: int) -> tuple[Any, Any]:
    """Stiffness and mass of multilinear elements on a box."""
    stiffness, mass = scipy.sparse.csr_array((1, 1)), scipy.sparse.eye_array(1)
    for side in sides:
        own = scipy.sparse.diags_array(
            [1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(side, side)
        )
        stiffness = scipy.sparse.kron(stiffness, own) + scipy.sparse.kron(mass, line(side))
        mass = scipy.sparse.kron(mass, own)
    return stiffness.tocsr(), mass.tocsr()


def tomography(side: int) -> Any:
    """Parallel rays at as many angles as a side has pixels. Each pixel falls on two detectors."""
    y, x = np.mgrid[:side, :side].reshape(2, -1) - (side - 1) / 2
    detectors, views = 3 * side // 2 + 2, []
    for angle in np.linspace(0, np.pi, side, endpoint=False):
        share, cell = np.modf(x * np.cos(angle) + y * np.sin(angle) + (detectors - 1) / 2)
        where = (
            np.r_[cell, cell + 1].astype(np.int32),
            np.tile(np.arange(side**2, dtype=np.int32), 2),
        )
        views.append(scipy.sparse.csr_array((np.r_[1 - share, share], where), (detectors, side**2)))
    return scipy.sparse.vstack(views, "csr") / side


def against_eigsh(
    A: Any, k: int, which: str = "largest", mass: Any = None, near: Any = None
) -> Race:
    options = {"which": which} if near is None else {"near": near}
    ours = functools.partial(einop.eigh, A, k, mass=mass, **options)
    result, size = ours(), A.shape[0]
    assert result.converged
    bounds = TOL * (einop.norm(A) + (0 if mass is None else abs(result.values) * einop.norm(mass)))
    ends = {"largest": "LA", "smallest": "SA", "magnitude": "LM"}
    theirs = {"which": ends[which]} if mass is None else {"M": mass, "sigma": near or 0}

    def is_accurate(values: np.ndarray, V: np.ndarray) -> bool:
        misfits = np.linalg.norm(A @ V - (V if mass is None else mass @ V) * values, axis=0)
        return bool((misfits <= np.max(bounds) * np.linalg.norm(V, axis=0)).all())

    start, peers = gaussian(size), {}
    for basis in None, 3 * k + 20, 5 * k + 40:
        for factor in (100, 10, 1) if mass is None else (1e4, 100, 10, 1):
            peer = functools.partial(eigsh, A, k, ncv=basis, tol=factor * TOL, v0=start, **theirs)
            began = time.perf_counter()
            values, V = peer()
            seconds = time.perf_counter() - began
            if is_accurate(values, V):
                break
        peers[seconds] = peer
    note = f"{result.method}, {result.products} products"
    agrees = np.allclose(np.sort(values), np.sort(result.values), 1e-7, 0)
    return ours, peers[min(peers)], note if agrees else f"{note}; eigsh misses a value"


def against_lsmr(A: Any, damp: float = 0.0) -> Race:
    operator, norm = aslinearoperator(A), einop.norm(A)
    clean = operator @ gaussian(A.shape[1])
    b, damp = clean + 0.01 * clean.std() * gaussian(1, A.shape[0])[0], damp * norm
    ours = functools.partial(einop.lstsq, A, b, damp=damp)
    result = ours()
    assert result.converged
    # Its ‖A‖ is a Frobenius norm, which grows with the steps and so loosens its tolerance.
    for tol in TOL / 2.0 ** np.arange(12):
        peer = functools.partial(lsmr, A, b, damp, atol=tol, btol=TOL, conlim=0, maxiter=10**5)
        x, _, steps, *_ = peer()
        r = b - operator @ x
        slope = np.linalg.norm(operator.rmatvec(r) - damp**2 * x) / norm / np.linalg.norm(r)
        if min(slope, np.linalg.norm(r) / np.linalg.norm(b)) <= TOL:
            break
    return ours, peer, f"{result.products} products, against {2 * steps + 1}"


def suite(seed: int) -> dict[str, Callable[[], Race]]:
    draws = iter(np.random.default_rng(seed).uniform(0.8, 1.25, 100))

    def about(size: int) -> int:
        return round(size * next(draws))

    def image(side: int) -> int:
        return scipy.fft.next_fast_len(about(side), real=True)

    def eigen(
        build: Callable[..., Any],
        sizes: tuple[Any, ...],
        k: int,
        wrap: Any = lambda A: A,
        **options: Any,
    ) -> Callable[[], Race]:
        return lambda: against_eigsh(wrap(build(*sizes)), k, **options)

    def modes(sides: tuple[int, ...], k: int, near: float | None = None) -> Callable[[], Race]:
        return lambda: against_eigsh((pair := mesh(*sides))[0], k, "smallest", pair[1], near)

    def solve(
        build: Callable[..., Any],
        sizes: tuple[Any, ...],
        damp: float = 0.0,
        wrap: Any = lambda A: A,
    ) -> Callable[[], Race]:
        return lambda: against_lsmr(wrap(build(*sizes)), damp)

    return {
        "callable-blur": eigen(self_adjoint_blur, (image(300), 6), 6),
        "callable-random": eigen(symmetric, (about(1500),), 6, hidden, which="magnitude"),
        "callable-covariance": eigen(covariance, (about(2000),), 6, hidden),
        "callable-schroedinger": eigen(
            schroedinger, (about(200), 200), 6, hidden, which="smallest"
        ),
        "graph-even": eigen(graph, (about(80_000), False), 20),
        "graph-hubs": eigen(graph, (about(80_000), True), 20),
        "dense-random": eigen(symmetric, (about(3000),), 30),
        "dense-covariance": eigen(covariance, (about(3000),), 30),
        "mesh-2d-small": modes((about(100), about(100)), 6),
        "mesh-2d": modes((about(300), about(300)), 10),
        "mesh-2d-square": modes((about(200),) * 2, 10),
        "mesh-2d-interior": modes((about(200), about(200)), 10, near=0.1),
        "mesh-3d": modes((about(22), about(22), about(22)), 10),
        "lstsq-blur-small": solve(blur, (image(128), 2, True), 0.02),
        "lstsq-blur": solve(blur, (image(400), 3, True), 0.05),
        "lstsq-tomography": solve(tomography, (about(96),), 0.02, hidden),
        "lstsq-sparse-small": solve(sparse, (about(20_000), about(8000))),
        "lstsq-sparse": solve(sparse, (about(200_000), about(80_000))),
        "lstsq-sparse-wide": solve(sparse, (about(50_000), about(150_000))),
        "lstsq-sparse-tomography": solve(tomography, (about(96),), 0.02),
    }


def run(name: str, args: argparse.Namespace) -> None:
    ours, peer, note = suite(args.seed)[name]()
    seconds = interleaved({"einop": ours, "peer": peer}, args.rounds)
    ratio = seconds["peer"] / seconds["einop"]
    print(
        f"{name:<24}{seconds['einop']:8.3f}{seconds['peer']:8.3f}{ratio:7.2f}x  {note}", flush=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    run_workloads(parser, suite(0), run, f"{'':<24}{'einop':>8}{'SciPy':>8}")
