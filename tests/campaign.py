"""Random cases against LAPACK. Run any range of seeds with: python tests/campaign.py 0 20000

Each seed draws a spectrum or a structure, a shape, a dtype, a scale, a container, an entry point
and options, all independently. Set EINOP_ACCEL=0 to leave numba out. To see what a change does
to the solver, run with --record before and after it, and compare the two files.
"""

import argparse
import contextlib
import importlib.util
import os
import sys
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.sparse
from helpers import Stream, hidden, planted
from scipy.sparse.linalg import aslinearoperator

import einop
from einop._backends import dense, sparse
from einop._backends.compiled import accel
from einop._run import costs
from einop._solvers.svd.routes import gram


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def rarely(rng, *choices, share=0.25):
    return pick(rng, *choices) if rng.random() < share else None


@contextlib.contextmanager
def refusal_if(is_below_rounding):
    """A threshold that rounding cannot tell from zero is met or refused."""
    try:
        yield
    except ValueError as error:
        if not (is_below_rounding and "rounding cannot tell" in str(error)):
            raise


def plateau(rng, n):
    values = np.ones(n)
    values[: pick(rng, 1, 1, 2, 3)] = pick(rng, 1.001, 0.999, 2, 0.5, 1 + 1e-7)
    return values


SPECTRA = {
    "flat": lambda rng, n: rng.uniform(pick(rng, 0, 0.5, 0.99), 1, n),
    "falling": lambda rng, n: np.arange(1.0, n + 1) ** -pick(rng, 0.3, 0.7, 2),
    "graded": lambda rng, n: np.logspace(0, -pick(rng, 3, 8, 16, 40), n),
    "repeated": lambda rng, n: rng.choice(rng.random(1 + n // pick(rng, 2, 5, 40)), n),
    "nearly repeated": lambda rng, n: (
        rng.choice(rng.random(1 + n // 4), n) + pick(rng, 1e-12, 1e-9, 1e-6, 1e-4) * rng.random(n)
    ),
    "rank-deficient": lambda rng, n: rng.random(n) * (np.arange(n) < rng.integers(n + 1)),
    "plateau": plateau,
    "outlier": lambda rng, n: np.r_[pick(rng, 1e2, 1e5, 1e9), rng.random(n)][:n],
}


def graph(rng, m, n):
    """An incidence matrix, or for a square shape a Laplacian."""
    ends = rng.integers(n, size=(2, m if m != n else 2 * n))
    incidence = np.eye(n)[ends[0]] - np.eye(n)[ends[1]]
    return incidence if m != n else incidence.T @ incidence


def banded(rng, m, n):
    bands = pick(rng, {-1: -1, 0: 2, 1: -1}, {0: -1, 1: 1}, {0: 1, 2: 0.5, -3: 0.25})
    return sum(value * np.eye(m, n, offset) for offset, value in bands.items())


def dead_pixels(rng, m, n):
    """A mask, a shift or a short blur with some lines lost: zeros that rounding never blurs."""
    bands = pick(rng, {0: 1}, {1: 1}, {-3: 1}, {0: 1, 1: 0.3, -1: 0.2})
    matrix = sum(value * np.eye(m, n, offset) for offset, value in bands.items())
    matrix *= pick(rng, 1, rng.uniform(0.5, 1, n))
    lines = matrix if rng.random() < 0.5 else matrix.T
    lines[rng.integers(len(lines), size=pick(rng, 1, 2, 5, 40))] = 0
    return matrix


STRUCTURES = {
    "gaussian": lambda rng, m, n: rng.standard_normal((m, n)),
    "constant": lambda rng, m, n: np.ones((m, 1)) * pick(rng, np.ones(n), np.arange(n)),
    "integer": lambda rng, m, n: rng.poisson(pick(rng, 0.1, 2, 50), (m, n)) * 1.0,
    "0/1": lambda rng, m, n: (rng.random((m, n)) < pick(rng, 0.02, 0.5, 0.95)) * 1.0,
    "one-hot": lambda rng, m, n: np.eye(n)[rng.integers(n, size=m)],
    "diagonal": lambda rng, m, n: np.eye(m, n) * pick(rng, *SPECTRA.values())(rng, n),
    "banded": banded,
    "graph": graph,
    "dead pixels": dead_pixels,
}


def draw_matrix(rng):
    short = int(pick(rng, rng.integers(1, 12), *rng.integers(12, 130, 3), rng.integers(130, 260)))
    long = pick(rng, short, short + int(rng.integers(1, 60)), short * 3, min(20 * short, 1500))
    m, n = pick(rng, (long, short), (short, long))
    dtype = np.dtype(pick(rng, "f8", "f8", "f8", "f4", "f4", "c16", "c8"))
    name = pick(rng, *SPECTRA, *STRUCTURES)
    if name in SPECTRA:
        matrix = planted(
            (m, n), SPECTRA[name](rng, short), np.result_type(dtype, float), rng.integers(999)
        )
    else:
        matrix = STRUCTURES[name](rng, m, n)
        matrix = matrix * np.exp(1j * rng.integers(4, size=n)) if dtype.kind == "c" else matrix
    if flaw := rarely(rng, "zero rows", "zero columns", "zero both", "constant columns"):
        rows, cols = (rng.random(size) < pick(rng, 0.1, 0.8) for size in (m, n))
        matrix[rows & (flaw in ("zero rows", "zero both"))] = 0
        matrix[:, cols & (flaw != "zero rows")] = flaw == "constant columns"
    decades = 150 if np.finfo(dtype).bits == 64 else 18
    scale = rarely(rng, 10.0**decades, 10.0**-decades, 10 ** rng.uniform(-decades, decades))
    matrix = (matrix * (scale or 1)).astype(dtype)
    if not scale and dtype == "f8" and (matrix == matrix.round()).all() and rng.random() < 0.5:
        matrix = matrix.astype(np.int64)
    return matrix, f"{name} {flaw} {matrix.shape} {matrix.dtype} scale={scale}"


def made_hermitian(rng, matrix):
    """Its leading square plus the adjoint of that; or its values, with signs, as eigenvalues."""
    short, signs = min(matrix.shape), pick(rng, None, [1], [-1], [1, -1], [1] * 20 + [-1])
    square = matrix[:short, :short]
    if signs:
        _, values, vectors = np.linalg.svd(matrix * np.float64(1), full_matrices=False)
        vectors = pick(rng, np.linalg.qr(vectors[:, :short]).Q, np.eye(short))
        square = vectors * (values * rng.choice(signs, short)) @ vectors.conj().T
    square = square / 2 + square.conj().T / 2
    return square.astype(np.result_type(matrix, "f4")), f"made Hermitian with the signs {signs}"


def dask_array(matrix):
    import dask.array

    return dask.array.from_array(matrix, [size // 2 + 1 for size in matrix.shape], name=False)


def declared_hermitian(matrix, **options):
    return einop.EinsteinOperator(hidden(matrix * 1.0), hermitian=True, **options)


CONTAINERS = {
    "array": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "coo": scipy.sparse.coo_array,
    "callable": lambda matrix: hidden(matrix * 1.0),
    "batched": lambda matrix: aslinearoperator(matrix * 1.0),
    "row slabs": lambda matrix: Stream(matrix).operator(),
    "column slabs": lambda matrix: Stream(matrix, "cols").operator(),
    "dask": dask_array if importlib.util.find_spec("dask") else np.asarray,
}
DECLARED = {
    "stacks": lambda matrix: hidden(matrix * 1.0, batched=True),
    "workers": lambda matrix: hidden(matrix * 1.0, workers=2 + len(matrix) % 7),
    "hermitian": declared_hermitian,
    "hermitian, workers": lambda matrix: declared_hermitian(matrix, workers=2 + len(matrix) % 3),
}
HIDDEN, IN_MEMORY = ("callable", "batched"), ("array", "fortran", "csr", "csc", "coo")

# What makes a small matrix take the paths of a large one.
NO_SHORTCUT = [(costs, "is_tiny", lambda _: False), (gram, "fits", lambda _: False)]
FUSED = [*NO_SHORTCUT, (dense, "FUSED_FROM_ENTRIES", 0), (sparse, "_THREADED_FROM_ENTRIES", 0)]
COMPILED = [(accel, "DENSE_FROM_ENTRIES", 0), (accel, "SPARSE_FROM_ENTRIES", 0)]
BACKENDS = {
    "as it comes": [],
    "not tiny": NO_SHORTCUT[:1],
    "iterated": NO_SHORTCUT,
    "fused": [*FUSED, (costs, "BLOCK_STEP", 0)],
    "compiled": [*FUSED, *COMPILED, (costs, "BLOCK_STEP", 0)],
}


def draw_options(rng, container, shape, dtype, k, seeks_zeros):
    options = {"which": "smallest" if seeks_zeros else pick(rng, "largest", "largest", "smallest")}
    if rng.random() < 0.45:
        return options
    methods = ["ritz", "lanczos", "exact"]
    if options["which"] == "smallest":
        methods += ["harmonic", *["inverse"] * (container in IN_MEMORY)]
    block = rarely(rng, 1, 2, 3, 8, 16)
    basis = rarely(rng, *(k + (block or 1) * more + 1 for more in (1, 3, 12, 30)))
    start = rarely(rng, np.ones(shape[1]), np.eye(shape[1])[0], rng.standard_normal((shape[1], 3)))
    drawn = {
        "method": rarely(rng, *methods, share=0.4),
        "tol": rarely(rng, 0, 1e-2, 1e-3, 1e-4, 1e-4 if np.finfo(dtype).bits == 32 else 1e-8),
        "block_size": block,
        "basis_size": basis,
        "max_restarts": basis and 150,
        "start": start,
        "guarantee": rarely(rng, False, share=0.1),
    }
    return options | {name: value for name, value in drawn.items() if value is not None}


@dataclass
class Case:
    matrix: np.ndarray
    source: object
    options: dict
    k: int
    rng: np.random.Generator
    is_hidden: bool

    def __post_init__(self):
        self.scale = float(np.abs(self.matrix).max()) or 1.0
        self.wide = self.matrix.astype(np.result_type(self.matrix, float)) / self.scale
        self.values = np.linalg.svd(self.wide, compute_uv=False)
        self.eps = float(np.finfo(np.result_type(self.matrix, "f4")).eps)
        self.default = 1e-10 if self.eps < 1e-10 else 1e-5

    def check(self, U, s, V, options, converged=True, residuals=None):
        """Values, both residuals and orthogonality."""
        s, norm = np.asarray(s, float) / self.scale, self.values[0]
        U, V = (np.asarray(side).astype(self.wide.dtype) for side in (U, V))
        measured = np.maximum(
            np.linalg.norm(self.wide @ V - U * s, axis=0),
            np.linalg.norm(self.wide.conj().T @ U - V * s, axis=0),
        )
        rounding = 60 * self.eps * norm
        for side in (U, V):
            loss = np.abs(side.conj().T @ side - np.eye(len(s))).max(initial=0)
            assert loss <= max(300 * self.eps, 1e-10), f"orthogonality is off by {loss:.1e}"
        if residuals is not None:
            # A sum of n equal terms can lose n / 4 rounding errors, in our products and in these.
            summing = rounding + max(self.wide.shape) / 4 * self.eps * norm
            assert np.allclose(residuals / self.scale, measured, 0.05, summing), "false residuals"
            if self.eps > 1e-10 and not self.is_hidden:  # measured in double
                least = 0.99 * measured - 1e-12 * norm
                assert (residuals / np.float64(self.scale) >= least).all(), "understated residuals"
        if not converged:
            return
        tol = options.get("tol", self.default) or 100 * self.eps
        bound = tol * norm + rounding / 6
        assert (measured <= bound).all(), f"residual {measured.max() / norm:.1e}"
        true = self.values[:: 1 if options.get("which", "largest") == "largest" else -1]
        if options.get("guarantee", True):
            errors = np.abs(s - true[: len(s)])
        else:
            errors = np.abs(s[:, None] - true).min(axis=1)
        assert (errors <= bound + rounding).all(), f"a value is off by {errors.max() / norm:.1e}"

    def solved(self, options, **size):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", einop.ConvergenceWarning)
            result = einop.svd(self.source, rng=self.rng, **size, **options)
        assert result.converged != bool(caught), "the flag and the warning disagree"
        assert result.converged or set(options) - {"which"}, str(caught[0].message)
        self.check(result.U, result.s, result.V, options, result.converged, result.residuals)
        return result

    def free_options(self):
        """Those that do not depend on k."""
        names = "which", "tol", "start", *["method"] * (self.options.get("method") != "lanczos")
        return {name: self.options[name] for name in names if name in self.options}

    def svd(self):
        self.solved(self.options, k=self.k)

    def warm(self):
        first = self.solved(self.free_options(), k=int(self.rng.integers(1, self.k + 1)))
        self.solved(self.options | {"start": first}, k=self.k)

    def svds(self):
        which = self.options["which"]
        with warnings.catch_warnings(action="error"):
            u, s, vh = einop.svds(self.source, self.k, which=f"{which[0].upper()}M", rng=self.rng)
        order = slice(None, None, -1 if which == "largest" else 1)
        self.check(u[:, order], s[order], vh[order].conj().T, {"which": which, "tol": 0})

    def error(self):
        error = pick(self.rng, 0.9, 0.5, 0.1, 1e-2, 1e-4, 1e-8)
        result = self.solved({}, error=error)
        tails = np.append(np.hypot.accumulate(self.values[::-1])[::-1], [0.0])
        slack, k = (1e-4 * error + 300 * self.eps) * tails[0], len(result.s)
        slack += 50 * self.eps / max(error, self.eps**0.5) * tails[0]
        assert tails[k] <= error * tails[0] + slack, "the error is not met"
        assert k == 1 or tails[k - 1] >= error * tails[0] - slack, "fewer would have done"

    def threshold(self):
        options = self.free_options()
        sign = 1 if options["which"] == "largest" else -1
        edge = self.values[::sign][self.k - 1] * pick(self.rng, 1, 1, 0.9, 1.1, 1.5)
        beyond = sign * (self.values - edge)
        doubt = (options.get("tol", self.default) + 200 * self.eps) * self.values[0]
        with refusal_if(edge < 100 * self.eps * self.values[0]):
            result = self.solved(options, threshold=edge * self.scale)
            if result.converged:
                assert (beyond > doubt).sum() <= len(result.s) <= (beyond >= -doubt).sum(), (
                    "miscount"
                )

    def pca(self):
        if len(self.matrix) < 2:
            return
        with warnings.catch_warnings(action="error"):
            model = einop.PCA(self.k).fit(self.source)
        shifted = self.wide - self.wide[0]  # so that a constant column's mean is exact
        centred = shifted - shifted.mean(axis=0)
        true = np.linalg.svd(centred, compute_uv=False)
        s, V = model.singular_values_ / np.float64(self.scale), model.components_.conj().T
        bound = self.default * true[0] + 20 * self.eps * self.values[0]
        assert np.abs(s - true[: self.k]).max() <= bound, "the values are off"
        assert np.abs(np.linalg.norm(centred @ V, axis=0) - s).max() <= bound, "the scores are off"
        assert np.abs(V.conj().T @ V - np.eye(self.k)).max() <= max(300 * self.eps, 1e-10)


def run(seed):
    """Raise if this seed's case goes wrong, with a note of what it was."""
    rng = np.random.default_rng([seed, 2026])
    matrix, story = draw_matrix(rng)
    short = min(matrix.shape)
    k = int(min(short, pick(rng, 1, 2, *rng.integers(3, 13, 4), rng.integers(1, short + 1))))
    container = pick(rng, *CONTAINERS, *HIDDEN, "array", "array", "csr")
    container = "array" if container == "dask" and rng.random() < 0.7 else container  # it is slow
    seeks_zeros = story.startswith("dead pixels") and rng.random() < 0.8
    container = pick(rng, *HIDDEN) if seeks_zeros else container
    other = np.random.default_rng([seed, 3])  # apart, so that pinned seeds keep their cases
    container = rarely(other, *DECLARED, share=0.2) or container
    if container.startswith("hermitian"):
        matrix, change = made_hermitian(other, matrix)
        story += f", {change}"
    backend = pick(rng, *BACKENDS)
    entry = pick(rng, *["svd"] * 5, "warm", "svds", "error", "threshold", "pca")
    entry = "svd" if entry == "pca" and container in (*HIDDEN, *DECLARED) else entry
    options = draw_options(
        rng, container, matrix.shape, np.result_type(matrix, "f4"), k, seeks_zeros
    )
    budget = rarely(rng, 0.05, 0.3, share=0.1) if set(options) != {"which"} else None
    if budget and entry in ("svd", "warm"):
        options["max_restarts"] = 150
    with contextlib.ExitStack() as patches:
        for patch in BACKENDS[backend]:
            patches.enter_context(mock.patch.object(*patch))
        if budget and entry in ("svd", "warm") and options["which"] == "largest":
            patches.enter_context(mock.patch.dict(os.environ, EINOP_BUDGET_MIB=str(budget)))
        try:
            before = matrix.copy()
            source = (CONTAINERS | DECLARED)[container](matrix)
            getattr(
                Case(matrix, source, options, k, rng, container in (*HIDDEN, *DECLARED)), entry
            )()
            assert np.array_equal(matrix, before), "the input was changed"
        except Exception as error:
            shown = {name: np.shape(own) or own for name, own in options.items()}
            error.add_note(f"{story}; {container}, {backend}; {entry} k={k} {shown} {budget=}")
            raise


def check(case, patches, story, matrix=None):
    """Raise if `case` goes wrong under these patches or changes `matrix`, with its `story`."""
    before = np.copy(matrix)
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        try:
            case()
            assert np.array_equal(matrix, before), "the input was changed"
        except Exception as error:
            error.add_note(story())
            raise


def each_of(solvers, run_one):
    """The run of one seed, for all `solvers` or for those that the variable SOLVERS lists."""
    chosen = os.environ.get("SOLVERS", "").split() or solvers
    return lambda seed: [run_one(solver, seed) for solver in chosen]


RECORDED = "svd", "eigh", "lstsq", "norm", "cond", "null_space", "trace"


def recording(solver, file, seed):
    """`solver`, writing a line with the method, the products and the values of each solve."""

    def recorded(*args, **options):
        result = solver(*args, **options)
        names = (name for name in ("s", "values", "residual", "value") if hasattr(result, name))
        values = getattr(result, next(names, ""), result)
        shown = np.ravel(values).tolist() if np.ndim(values) < 2 else np.shape(values)
        facts = (getattr(result, name, "-") for name in ("method", "products"))
        print(seed, solver.__name__, *facts, *shown, file=file)
        return result

    return recorded


def main(run, description):
    """Run the seeds that the command line asks for, and report each that fails."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, help="the first seed that is left out")
    parser.add_argument("--record", type=argparse.FileType("w", 1), help="a file for the solves")
    args, failures = parser.parse_args(), 0
    solvers = {name: getattr(einop, name) for name in RECORDED if args.record}
    for seed in range(args.first, args.last):
        for name, solver in solvers.items():
            setattr(einop, name, recording(solver, args.record, seed))
        try:
            run(seed)
        except Exception as error:
            failures += 1
            print(f"seed {seed}: {error!r:.160}", *getattr(error, "__notes__", ()), flush=True)
    if args.record:
        args.record.close()
    print(f"{args.last - args.first - failures} passed, {failures} failed")
    sys.exit(bool(failures))


if __name__ == "__main__":
    main(run, __doc__)
