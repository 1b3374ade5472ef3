"""The tables and convergence figures of the paper's section 5.1, on Gaussian tensors.

Every solve is the paper's own algorithm: a block of one and its basis size m. The tables are
printed as Markdown. The full run needs 4 GB of memory, and most of its time goes to LAPACK.
"""

import argparse
import functools
import math
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import svdvals

import einop

Shape = tuple[int, ...]

THIN, SMALL, MEDIUM, LARGE = (100, 100, 50), (20, 10) * 2, (50, 20) * 2, (50, 100) * 2
SIX_MODES, HUGE = (50, 20, 10) * 2, (100, 50, 20) * 2
MOST_ITERATIONS = 1000  # the paper's cap; an iteration fills the basis once
LOOSE = 1e-7  # the tolerance that leaves value errors like the paper's


class Problem:
    """A Gaussian tensor, with its first half of the modes as rows."""

    def __init__(self, shape: Shape) -> None:
        rng = np.random.default_rng(shape)
        self.name = "×".join(map(str, shape))
        self.is_implicit = shape == HUGE
        if self.is_implicit:  # 80 GB if formed, so a product of Gaussian factors stands in
            self.name += " (kron)"
            self.source: Any = [rng.standard_normal((n, n)) for n in shape[:3]]
            self.A = einop.kron(*self.source)
        else:
            self.source = rng.standard_normal(shape)
            self.A = einop.EinsteinOperator(self.source, rows=math.ceil(len(shape) / 2))

    @functools.cached_property
    def spectrum(self) -> np.ndarray:
        if self.is_implicit:
            return np.sort(functools.reduce(np.kron, map(svdvals, self.source)))[::-1]
        return svdvals(self.source.reshape(self.A.shape))


class Run:
    """One solve, measured on both sides."""

    def __init__(self, problem: Problem, k: int, m: int, **options: Any) -> None:
        options = {"method": "ritz", "max_restarts": MOST_ITERATIONS - 1, **options}
        self.problem, self.is_largest = problem, options.get("which") != "smallest"
        began = time.perf_counter()
        self.result = r = einop.svd(
            problem.A, k, basis_size=m, block_size=1, guarantee=False, **options
        )
        self.seconds = time.perf_counter() - began
        self.forward = np.linalg.norm((problem.A.apply(r.V) - r.U * r.s).reshape(-1, k), axis=0)
        self.adjoint = np.linalg.norm((problem.A.H.apply(r.U) - r.V * r.s).reshape(-1, k), axis=0)
        self.gres = np.linalg.norm(self.forward)
        self.iterations = f"{r.restarts + 1}{'' if r.converged else ' (cap)'}"

    @property
    def errors(self) -> np.ndarray:
        exact = self.problem.spectrum[:: 1 if self.is_largest else -1]
        return np.abs(self.result.s - exact[: len(self.result.s)])


def table(title: str, header: str, rows: Iterable[Iterable[Any]]) -> None:
    print(f"\n{title}\n\n| {header} |\n|{' --- |' * len(header.split('|'))}")
    for row in rows:
        cells = (f"{cell:.1e}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)


def accuracy(title: str, runs: Iterable[Run]) -> None:
    def rows(run: Run) -> Iterable[tuple[Any, ...]]:
        for i, own in enumerate(zip(run.forward, run.adjoint, run.errors, strict=True)):
            yield "" if i else run.problem.name, i + 1, *own, "" if i else run.gres

    header = "tensor | i | Res.norm | ‖AᵀU − sV‖ | value error | GRes.norm"
    table(title, header, (row for run in runs for row in rows(run)))


def iterations(title: str, problems: list[Problem], sizes: list[int], which: str) -> None:
    def row(problem: Problem, m: int) -> tuple[Any, ...]:
        tight, loose = (Run(problem, 4, m, which=which, tol=tol) for tol in (1e-10, LOOSE))
        measured = tight.gres, tight.adjoint.max(), f"{tight.seconds:.2f}"
        return problem.name, m, *measured, tight.iterations, loose.iterations

    header = f"tensor | m | GRes.norm | ‖AᵀU − sV‖ | seconds | iterations | at tol={LOOSE:g}"
    table(title, header, (row(problem, m) for problem in problems for m in sizes))


def timing(problem: Problem) -> tuple[str, ...]:
    exact = "-"
    if not problem.is_implicit:
        began = time.perf_counter()
        einop.svd(problem.A, 5, method="exact")
        exact = f"{time.perf_counter() - began:.2f}"
    runs = Run(problem, 5, 5, method="lanczos"), Run(problem, 5, 20)
    return problem.name, exact, *(f"{run.seconds:.3f}" for run in runs)


def draw_steps(axes: Any, problems: list[Problem]) -> None:
    for problem in problems:
        steps = min(120, min(problem.A.shape) - 1)
        B, errors = einop.bidiagonalize(problem.A, steps).B, []
        for m in range(1, steps):
            errors.append(B[m - 1, m] * abs(np.linalg.svd(B[:m, :m]).U[-1, 0]))
        axes.semilogy(range(1, steps), errors, label=problem.name)
    axes.set(title="Lanczos, first triplet", xlabel="m", ylabel=r"$\beta_m |u_i(m)|$")
    axes.legend()


def draw_restarts(axes: Any, run: Run, title: str) -> None:
    at_restart = {step.restarts + 1: step.residuals for step in run.result.history[:-1]}
    axes.semilogy(list(at_restart), list(at_restart.values()), label=["i = 1", "i = 2", "i = 3"])
    axes.set(title=f"{title}, {run.problem.name}", xlabel="iteration")
    axes.legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("paper.png"))
    parser.add_argument("--quick", action="store_true", help="only the small tensors")
    args = parser.parse_args()
    warnings.simplefilter("ignore", einop.ConvergenceWarning)  # the tables show it
    problem = functools.cache(Problem)

    def chosen(*shapes: Shape) -> list[Problem]:
        return [problem(shape) for shape in shapes if not args.quick or math.prod(shape) <= 10**6]

    sizes = chosen(MEDIUM, LARGE, HUGE)
    accuracy("Lanczos, k = m = 4", (Run(own, 4, 4, method="lanczos") for own in sizes))
    table("Seconds for k = 5", "tensor | exact | Lanczos, m = 5 | Ritz, m = 20", map(timing, sizes))
    sizes = chosen(THIN, MEDIUM, LARGE, SIX_MODES)
    accuracy("Ritz, largest, k = 4, m = 15", (Run(own, 4, 15) for own in sizes))
    iterations("Ritz, largest, k = 4", sizes[:3], [5, 10, 15, 20], "largest")
    sizes = chosen(THIN, SMALL) if args.quick else chosen(THIN, SMALL, MEDIUM)
    runs = (Run(own, 4, 15, which="smallest", max_restarts=50_000) for own in sizes)
    accuracy("Ritz, smallest, k = 4, m = 15, with no cap", runs)
    iterations("Ritz, smallest, k = 4", sizes, [20, 30], "smallest")

    figure, panels = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    draw_steps(panels[0], chosen(MEDIUM, LARGE))
    draw_restarts(panels[1], Run(problem(MEDIUM), 3, 15), "Largest, m = 15")
    draw_restarts(panels[2], Run(sizes[-1], 3, 40, which="smallest"), "Smallest, m = 40")
    figure.savefig(args.picture, dpi=90)
    print(f"\nsaved {args.picture}")


if __name__ == "__main__":
    main()
