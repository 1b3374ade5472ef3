"""`expm` and `eig` against SciPy, on operators behind functions.

    python examples/benchmarks/functions.py [names] [--seed 0] [--times 1]

The peers get the adjoint and the trace that they need, and the same function. Each error is
against a tighter run of a peer. `funm_multiply_krylov` needs SciPy 1.17, and is timed at the
better of two restart lengths.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as sla
from hard_end import diffusion, mesh
from timing import interleaved, run_workloads

import einop

TOL, K = 1e-10, 6
Solvers = dict[str, Callable[[], Any]]


def behind_functions(matrix: Any) -> tuple[Any, Any]:
    adjoint, size = matrix.conj().T.tocsr(), matrix.shape[0]
    theirs = sla.LinearOperator(matrix.shape, matrix.dot, adjoint.dot, dtype=matrix.dtype)
    return einop.EinsteinOperator(
        matrix.dot, row_shape=size, col_shape=size, dtype=matrix.dtype
    ), theirs


def spin_chain(sites: int, rng: np.random.Generator) -> Any:
    """Heisenberg's, in a random field."""
    states = np.arange(2**sites)
    spins = (states[:, None] >> np.arange(sites) & 1) - 0.5
    energies = (spins[:, 1:] * spins[:, :-1]).sum(axis=1) + spins @ rng.uniform(-1, 1, sites)
    rows, bonds = np.nonzero(spins[:, 1:] != spins[:, :-1])
    flips = scipy.sparse.coo_array((np.full(len(rows), 0.5), (rows, rows ^ (3 << bonds))))
    flips.resize((2**sites, 2**sites))
    return scipy.sparse.csr_array(flips + scipy.sparse.diags_array(energies))


def vortex(points: float, speed: float) -> Any:
    """Diffusion in a box, stirred at this Péclet number of a cell."""
    side = round(points**0.5)
    x, y = np.meshgrid(*[np.linspace(0, np.pi, side + 2)[1:-1]] * 2, indexing="ij")
    slope = scipy.sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(side, side))
    eye = scipy.sparse.eye_array(side)
    second = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    along = scipy.sparse.diags_array((np.sin(x) * np.cos(y)).ravel()) @ scipy.sparse.kron(
        slope, eye
    )
    across = scipy.sparse.diags_array((np.cos(x) * np.sin(y)).ravel()) @ scipy.sparse.kron(
        eye, slope
    )
    return scipy.sparse.csr_array(speed * (along - across) - scipy.sparse.kronsum(second, second))


def links(count: float, rng: np.random.Generator) -> Any:
    """The steps of a walk on a directed graph with twelve communities."""
    size = int(count)
    starts = np.repeat(np.arange(size), 8)
    strays = rng.random(len(starts)) < 0.03 * (1 + starts % 12)
    ends = np.where(
        strays,
        rng.integers(size, size=len(starts)),
        (starts + 12 * rng.integers(size // 12, size=len(starts))) % (size - size % 12),
    )
    return scipy.sparse.csr_array((np.full(len(starts), 1 / 8), (ends, starts)), (size, size))


def evolution(
    matrix: Any, scale: complex, rng: np.random.Generator, is_complex: bool = False
) -> Solvers:
    ours, _ = behind_functions(matrix)
    _, theirs = behind_functions(scale * matrix)
    b, trace = rng.standard_normal(matrix.shape[0]), scale * matrix.trace()
    b = b + 1j * rng.standard_normal(len(b)) if is_complex else b
    solvers = {
        "einop": lambda: einop.expm(scale * ours, tol=TOL) @ b,
        "expm_multiply": lambda: sla.expm_multiply(theirs, b, traceA=trace),
    }
    for length in (10, 20) if hasattr(sla, "funm_multiply_krylov") else ():
        solvers[f"krylov({length})"] = functools.partial(
            sla.funm_multiply_krylov,
            scipy.linalg.expm,
            theirs,
            b.astype(theirs.dtype),
            rtol=TOL,
            restart_every_m=length,
            max_restarts=200,
        )
    return solvers


def eigenvalues(matrix: Any, which: str, rng: np.random.Generator) -> Solvers:
    ours, theirs = behind_functions(matrix)
    start, end = rng.standard_normal(matrix.shape[0]), {"magnitude": "LM", "rightmost": "LR"}[which]

    def ordered(values: np.ndarray) -> np.ndarray:
        return np.sort(abs(values) if which == "magnitude" else values.real)

    return {
        "einop": lambda: ordered(einop.eig(ours, K, which=which, guarantee=False).values),
        "eigs": lambda: ordered(sla.eigs(theirs, K, which=end, tol=TOL, v0=start)[0]),
        "with the search": lambda: ordered(einop.eig(ours, K, which=which).values),
    }


WORKLOADS: dict[str, Callable[[float, np.random.Generator], Solvers]] = {
    "heat-short": lambda times, rng: evolution(diffusion(9e4 * times, 2, 0, rng), -2, rng),
    "heat-long": lambda times, rng: evolution(diffusion(9e4 * times, 2, 0, rng), -100, rng),
    "heat-mesh": lambda times, rng: evolution(mesh(2e4 * times, rng), -10, rng),
    "spins": lambda times, rng: evolution(spin_chain(round(16 + np.log2(times)), rng), -5j, rng),
    "spins-complex": lambda times, rng: evolution(
        spin_chain(round(16 + np.log2(times)), rng), -5j, rng, True
    ),
    "spins-long": lambda times, rng: evolution(
        spin_chain(round(14 + np.log2(times)), rng), -60j, rng, True
    ),
    "flow-short": lambda times, rng: evolution(vortex(9e4 * times, 1), 2, rng),
    "flow-long": lambda times, rng: evolution(vortex(4e4 * times, 1), 100, rng),
    "flow-fast": lambda times, rng: evolution(vortex(4e4 * times, 20), 10, rng),
    "eig-flow": lambda times, rng: eigenvalues(vortex(1e4 * times, 0.2), "rightmost", rng),
    "eig-walk": lambda times, rng: eigenvalues(links(1e5 * times, rng), "magnitude", rng),
}


def run(name: str, args: argparse.Namespace) -> None:
    solvers = WORKLOADS[name](args.times, np.random.default_rng(args.seed))
    answers = {key: solve() for key, solve in solvers.items()}
    reference = answers.get("expm_multiply", answers.get("eigs"))
    print(name)
    seconds = interleaved(solvers, args.rounds)
    for key, own in seconds.items():
        error = np.linalg.norm(answers[key] - reference) / np.linalg.norm(reference)
        print(
            f"  {key:16} {own:7.3f} s  {own / seconds['einop']:5.2f}x  error {error:.0e}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--times", type=float, default=1, help="as many unknowns")
    run_workloads(parser, WORKLOADS, run)
