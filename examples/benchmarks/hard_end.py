"""The lowest modes and hard solves of sparse functions, against SciPy and against an expert.

The peers get the same function as einop. The expert has the matrix, and is not charged for
assembling it. Each is asked for einop's default accuracy.
"""

import argparse
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import pyamg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg as sla
from scipy.spatial import Delaunay
from timing import interleaved, run_workloads

import einop

K, TOL = 6, 1e-10
Solvers = dict[str, Callable[[], Any]]


def diffusion(points: float, axes: int, decades: float, rng: np.random.Generator) -> Any:
    """`-div(c grad u)` in a box, where c varies smoothly by so many decades either way."""
    sides = rng.uniform(0.9, 1.1, axes)
    shape = np.round(sides * (points / sides.prod()) ** (1 / axes)).astype(int)
    field = scipy.ndimage.gaussian_filter(rng.standard_normal(shape), 3)
    c, total = (10 ** (decades * field / abs(field).max())).ravel(), 0
    for axis, n in enumerate(shape):
        step = scipy.sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(n + 1, n))
        before, after = (
            scipy.sparse.eye_array(part.prod()) for part in (shape[:axis], shape[axis + 1 :])
        )
        slope = scipy.sparse.kron(before, scipy.sparse.kron(step, after, "csr"), "csr")
        total += slope.T @ scipy.sparse.diags_array(abs(slope) @ c / abs(slope).sum(axis=1)) @ slope
    return packed(total)


def mesh(points: float, rng: np.random.Generator) -> Any:
    """The Laplacian of a triangulation in no order, with its hull held."""
    triangles = Delaunay(rng.random((int(points), 2)))
    starts, neighbours = triangles.vertex_neighbor_vertices
    edges = scipy.sparse.csr_array((np.ones(len(neighbours)), neighbours, starts))
    held = np.isin(np.arange(int(points)), triangles.convex_hull)
    return packed(scipy.sparse.diags_array(edges.sum(axis=1) + held) - edges)


def flow(points: float, rng: np.random.Generator) -> Any:
    """Diffusion and an upwind drift along one axis."""
    matrix = diffusion(points, 2, 0, rng)
    drift = scipy.sparse.tril(matrix, -1).multiply(abs(scipy.sparse.triu(matrix, -1)) > 0)
    return packed(matrix + 0.05 * (drift + scipy.sparse.eye_array(matrix.shape[0])))


def packed(matrix: Any) -> Any:
    matrix = scipy.sparse.csr_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix


def hidden(matrix: Any, **declared: Any) -> tuple[einop.EinsteinOperator, Any]:
    size, function = matrix.shape[0], matrix.dot
    ours = einop.EinsteinOperator(function, row_shape=size, col_shape=size, dtype=float, **declared)
    return ours, sla.LinearOperator(matrix.shape, function, dtype=float)


def modes(matrix: Any, rng: np.random.Generator) -> Solvers:
    ours, theirs = hidden(matrix, hermitian=True)
    last = sla.eigsh(matrix, K, sigma=0, tol=1e-3)[0].max()
    tol = TOL * sla.norm(matrix, 1) / last  # ARPACK's is relative to each value
    return {
        "einop": lambda: einop.eigh(ours, K, which="smallest"),
        "eigsh": lambda: sla.eigsh(theirs, K, which="SA", tol=tol),
        "expert": lambda: sla.eigsh(matrix, K, sigma=0, tol=TOL),
    }


def solid_modes(matrix: Any, rng: np.random.Generator, is_given: bool = True) -> Solvers:
    ours, theirs = hidden(matrix, hermitian=True)
    start, tol = rng.standard_normal((matrix.shape[0], K)), TOL * sla.norm(matrix, 1)

    def lobpcg(A: Any, M: Any) -> Any:
        return sla.lobpcg(A, start.copy(), M=M, largest=False, tol=tol, maxiter=2000)

    def cycle() -> Any:
        return pyamg.smoothed_aggregation_solver(matrix).aspreconditioner()

    given = cycle() if is_given else None
    return {
        "einop": lambda: einop.eigh(ours, K, which="smallest", preconditioner=given),
        "lobpcg": lambda: lobpcg(theirs, given),
        "expert": lambda: lobpcg(matrix, cycle()),
    }


def system(
    matrix: Any, rng: np.random.Generator, peer: Any = sla.cg, solid: bool = False
) -> Solvers:
    (ours, theirs), b = hidden(matrix), rng.standard_normal(matrix.shape[0])

    def expert() -> Any:
        if solid:
            return sla.cg(
                matrix, b, rtol=TOL, M=pyamg.ruge_stuben_solver(matrix).aspreconditioner()
            )
        return sla.splu(matrix.tocsc(), "MMD_AT_PLUS_A").solve(b)

    return {
        "einop": lambda: einop.solve(ours, b),
        peer.__name__: lambda: peer(theirs, b, rtol=TOL),
        "expert": expert,
    }


def line(points: float, rng: np.random.Generator) -> Solvers:
    matrix = diffusion(points, 1, 1, rng)
    ours, _ = hidden(matrix, adjoint=matrix.dot)
    return {
        "einop": lambda: einop.svd(ours, K, which="smallest"),
        "expert": lambda: sla.eigsh(matrix, K, sigma=0, tol=TOL),
    }


WORKLOADS: dict[str, Callable[[float, np.random.Generator], Solvers]] = {
    "modes-stencil": lambda times, rng: modes(diffusion(6e4 * times, 2, 0, rng), rng),
    "modes-varied": lambda times, rng: modes(diffusion(4e4 * times, 2, 1, rng), rng),
    "modes-mesh": lambda times, rng: modes(mesh(4e4 * times, rng), rng),
    "modes-solid": lambda times, rng: solid_modes(diffusion(1e5 * times, 3, 1, rng), rng),
    "modes-solid-alone": lambda times, rng: solid_modes(
        diffusion(1e5 * times, 3, 1, rng), rng, False
    ),
    "solve-plane": lambda times, rng: system(diffusion(9e4 * times, 2, 2, rng), rng),
    "solve-plane-even": lambda times, rng: system(diffusion(9e4 * times, 2, 0, rng), rng),
    "solve-solid": lambda times, rng: system(diffusion(2e5 * times, 3, 2, rng), rng, solid=True),
    "solve-solid-even": lambda times, rng: system(
        diffusion(2e5 * times, 3, 0, rng), rng, solid=True
    ),
    "solve-flow": lambda times, rng: system(flow(9e4 * times, rng), rng, sla.bicgstab),
    "line": lambda times, rng: line(3e4 * times, rng),
}


def run(name: str, args: argparse.Namespace) -> None:
    solvers = WORKLOADS[name](args.times, np.random.default_rng(args.seed))
    tracemalloc.start()
    result, peak = solvers["einop"](), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    if args.no_peers:
        solvers = {key: solvers[key] for key in ("einop", "expert")}
    seconds = interleaved(solvers, args.rounds)
    ours = seconds.pop("einop")
    others = "  ".join(f"{key} {own:.2f} s ({own / ours:.2f}x)" for key, own in seconds.items())
    facts = f"{peak / 1e6:.0f} MB  {result.method} {result.counts}"
    print(f"{name:18} einop {ours:.2f} s  {others}  {facts}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--times", type=float, default=1, help="as many unknowns")
    parser.add_argument("--no-peers", action="store_true", help="which take hours on large ones")
    run_workloads(parser, WORKLOADS, run)
