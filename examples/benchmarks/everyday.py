"""Every public function, on a small and a large input, beside what a user would otherwise write.

    python examples/benchmarks/everyday.py [names] [--rounds 3]

No other benchmark has these inputs, and no cost was fitted to them. Each side starts from the
plain arrays, so building an operator is timed too. Of several peers, the fastest counts.
"""

import argparse
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg as sla
import scipy.spatial
import xarray as xr
from timing import interleaved, run_workloads, timed

import einop

K, TOL = 5, 1e-10
Calls = dict[str, Callable[[], Any]]
CASES: dict[str, tuple[Callable[[int], Calls], tuple[int, int]]] = {}
SCRATCH = tempfile.TemporaryDirectory()


def case(small: int, large: int) -> Callable[[Callable[[int], Calls]], None]:
    return lambda calls: CASES.update({calls.__name__: (calls, (small, large))})


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape)


def terrain(*shape: int) -> np.ndarray:
    """Rough hills: every mode has a falling spectrum, and then a floor of noise."""
    hills = scipy.ndimage.uniform_filter(noise(*shape), max(2, min(shape) // 12))
    return hills / hills.std() + 0.05 * noise(*shape, 1)[..., 0]


def covariance(size: int) -> np.ndarray:
    """A rational quadratic kernel on points in a cube, with a nugget."""
    points = np.random.default_rng(size).random((size, 3))
    squares = scipy.spatial.distance.cdist(points, points, "sqeuclidean")
    return 1 / (1 + 20 * squares) + 0.1 * np.eye(size)


def rates(size: int) -> Any:
    """Each point of a plane leaks to its six nearest, and a little to the outside."""
    rng = np.random.default_rng(size)
    points = rng.random((size, 2))
    ends = scipy.spatial.KDTree(points).query(points, range(2, 8))[1].ravel()
    flows = scipy.sparse.csr_array((rng.lognormal(size=6 * size), (ends, np.arange(6 * size) // 6)))
    flows.resize((size, size))
    return (flows - scipy.sparse.diags_array(flows.sum(axis=0) + 1e-3)).tocsr()


def network(size: int, leak: float = 1e-3) -> Any:
    """The Laplacian of the same graph, undirected."""
    links = rates(size)
    links = links - scipy.sparse.diags_array(links.diagonal())
    links = links + links.T
    return (scipy.sparse.diags_array(links.sum(axis=0) + leak) - links).tocsr()


def dense(matrix: Any, calls: Callable[[np.ndarray], Calls], most: int = 3000) -> Calls:
    """Peers on the dense matrix, where that is small enough to compete."""
    if max(matrix.shape) > most:
        return {}
    return calls(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)


def factors(matrix: Any) -> Any:
    return sla.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def largest(A: Any) -> Calls:
    return {
        "svds": lambda: np.sort(sla.svds(A, K, tol=TOL**0.5)[1])[::-1],
        "propack": lambda: np.sort(sla.svds(A, K, tol=TOL**0.5, solver="propack")[1])[::-1],
        **dense(A, lambda A: {"svd": lambda: np.linalg.svd(A, False)[1][:K]}, 500),
    }


@case(30, 5000)
def svd(n: int) -> Calls:
    A = terrain(n, 2 * n // 3)
    return {"einop": lambda: einop.svd(A, K).s, **largest(A)}


@case(30, 5000)
def svds(n: int) -> Calls:
    A = terrain(n, 2 * n // 3)
    return {"einop": lambda: einop.svds(A, K)[1], "svds": lambda: np.sort(sla.svds(A, K)[1])}


@case(30, 100_000)
def eigh(n: int) -> Calls:
    A = network(n)
    return {
        "einop": lambda: einop.eigh(A, K, which="smallest").values,
        "eigsh": lambda: sla.eigsh(A, K, sigma=0, tol=TOL)[0],
        **dense(A, lambda A: {"eigh": lambda: np.linalg.eigh(A)[0][:K]}),
    }


@case(30, 50_000)
def eig(n: int) -> Calls:
    A = rates(n) - scipy.sparse.diags_array(np.linspace(0, 0.1, n))
    return {
        "einop": lambda: abs(einop.eig(A, K, near=0).values),
        "eigs": lambda: np.sort(abs(sla.eigs(A, K, sigma=0, tol=TOL)[0])),
        **dense(A, lambda A: {"eig": lambda: np.sort(abs(np.linalg.eig(A)[0]))[:K]}),
    }


@case(30, 100_000)
def solve(n: int) -> Calls:
    A, b = network(n), noise(n)
    return {
        "einop": lambda: einop.solve(A, b).x,
        "spsolve": lambda: sla.spsolve(A, b),
        "cg": lambda: sla.cg(A, b, rtol=TOL)[0],
    }


@case(30, 4000)
def lstsq(n: int) -> Calls:
    A, b = terrain(n, n // 4), noise(n)
    return {"einop": lambda: einop.lstsq(A, b).x, "lstsq": lambda: np.linalg.lstsq(A, b)[0]}


@case(30, 5000)
def norm(n: int) -> Calls:
    A = terrain(n, 2 * n // 3)
    return {
        "einop": lambda: einop.norm(A),
        "svds": lambda: sla.svds(A, 1, tol=0.03, return_singular_vectors=False)[0],
        **dense(A, lambda A: {"norm": lambda: np.linalg.norm(A, 2)}),
    }


@case(30, 2000)
def cond(n: int) -> Calls:
    A = covariance(n)
    return {"einop": lambda: einop.cond(A), "cond": lambda: np.linalg.cond(A)}


@case(30, 2000)
def null_space(n: int) -> Calls:
    A = network(n, leak=0)
    return {
        "einop": lambda: einop.null_space(A).shape[1],
        "null_space": lambda: scipy.linalg.null_space(A.toarray()).shape[1],
    }


@case(30, 3000)
def trace(n: int) -> Calls:
    A = covariance(n)
    return {
        "einop": lambda: einop.trace(A, np.sqrt).value,
        "eigvalsh": lambda: np.sqrt(np.linalg.eigvalsh(A)).sum(),
    }


@case(30, 100_000)
def logdet(n: int) -> Calls:
    A = network(n)
    return {
        "einop": lambda: einop.logdet(A).value,
        "splu": lambda: np.log(factors(A).U.diagonal()).sum(),
        **dense(A, lambda A: {"slogdet": lambda: np.linalg.slogdet(A)[1]}),
    }


@case(30, 3000)
def diagonal(n: int) -> Calls:
    A = covariance(n)
    return {
        "einop": lambda: einop.diagonal(einop.inv(A)).value,
        "inv": lambda: np.linalg.inv(A).diagonal(),
    }


@case(30, 3000)
def funm(n: int) -> Calls:
    A, b = covariance(n), noise(n)

    def by_eigenpairs() -> np.ndarray:
        values, vectors = np.linalg.eigh(A)
        return vectors @ (np.sqrt(values) * (b @ vectors))

    return {"einop": lambda: einop.funm(A, np.sqrt) @ b, "eigh": by_eigenpairs}


@case(30, 100_000)
def expm(n: int) -> Calls:
    A, b = rates(n), abs(noise(n))
    return {
        "einop": lambda: einop.expm(A) @ b,
        "expm_multiply": lambda: sla.expm_multiply(A, b),
        **dense(A, lambda A: {"expm": lambda: scipy.linalg.expm(A) @ b}),
    }


@case(30, 4000)
def spectrum(n: int) -> Calls:
    A = network(n)
    return {
        "einop": lambda: einop.spectrum(A).count(0, 10).value,
        "eigvalsh": lambda: (np.linalg.eigvalsh(A.toarray()) <= 10).sum(),
    }


@case(30, 4000)
def bidiagonalize(n: int) -> Calls:
    A, start = terrain(n, n), noise(n)

    def by_hand() -> float:
        P, Q = np.zeros((21, n)), np.zeros((21, n))
        P[0] = start / np.linalg.norm(start)
        for step in range(20):
            for basis, row, new in (Q, step, lambda p: A @ p), (P, step + 1, lambda q: q @ A):
                vector = new((P if basis is Q else Q)[step])
                for _ in range(2):
                    vector -= (basis @ vector) @ basis
                basis[row] = vector / np.linalg.norm(vector)
        return abs(P[19]).sum()

    return {
        "einop": lambda: abs(einop.bidiagonalize(A, 20, start=start).P[:, 19]).sum(),
        "a loop": by_hand,
    }


@case(30, 100_000)
def inv(n: int) -> Calls:
    A, b = network(n), noise(n)
    return {"einop": lambda: einop.inv(A) @ b, "splu": lambda: sla.splu(A.tocsc()).solve(b)}


@case(30, 4000)
def cholesky(n: int) -> Calls:
    A, b = covariance(n), noise(n)
    return {
        "einop": lambda: einop.cholesky(A) @ b,
        "cholesky": lambda: scipy.linalg.cholesky(A) @ b,
    }


@case(5, 70)
def apply(n: int) -> Calls:
    A, X = noise(n, n, n, n), noise(n, n)
    return {
        "einop": lambda: einop.EinsteinOperator(A, cols=2).apply(X),
        "tensordot": lambda: np.tensordot(A, X),
    }


@case(5, 200)
def kron(n: int) -> Calls:
    F, X = noise(n, n), noise(n, n, n)
    return {
        "einop": lambda: einop.kron(F, F, F).apply(X),
        "einsum": lambda: np.einsum("ai,bj,ck,ijk->abc", F, F, F, X, optimize=True),
    }


@case(5, 1000)
def kronsum(n: int) -> Calls:
    F, X = network(n + 3), noise(n + 3, n + 3)
    return {"einop": lambda: einop.kronsum(F, F).apply(X), "products": lambda: F @ X + X @ F.T}


@case(5, 1000)
def from_einsum(n: int) -> Calls:
    F, X = noise(n, 40), noise(n, n)
    return {
        "einop": lambda: einop.from_einsum("ar,br,ir,jr->abij", F, F, F, F, cols=2).apply(X),
        "einsum": lambda: np.einsum("ar,br,ir,jr,ij->ab", F, F, F, F, X, optimize=True),
    }


@case(30, 300_000)
def block(n: int) -> Calls:
    """With `diag`, `eye`, `vstack` and `hstack`."""
    A, w, x = network(n), noise(n), noise(2 * n)

    def ours() -> np.ndarray:
        W = einop.diag(w)
        stacked = einop.vstack([einop.hstack([A, W]), einop.hstack([W, einop.eye(W)])])
        return stacked @ (einop.block({"u": {"u": A, "p": W}, "p": {"u": W}}) @ x)

    def theirs() -> np.ndarray:
        W, join = scipy.sparse.diags_array(w), scipy.sparse.block_array
        return join([[A, W], [W, scipy.sparse.eye_array(n)]]) @ (join([[A, W], [W, None]]) @ x)

    return {"einop": ours, "block_array": theirs}


@case(30, 100_000)
def from_blocks(n: int) -> Calls:
    A = terrain(n, min(n, 300))
    stream = {"row_shape": A.shape[:1], "col_shape": A.shape[1:], "dtype": A.dtype}
    slabs = functools.partial(np.array_split, A, 10)
    return {
        "einop": lambda: einop.svd(einop.from_blocks(slabs, **stream), K).s,
        "svds": lambda: np.sort(sla.svds(np.vstack(slabs()), K, tol=TOL**0.5)[1])[::-1],
    }


@case(30, 20_000)
def to_sparse(n: int) -> Calls:
    A, b = network(n), noise(n)

    def one_at_a_time() -> Any:
        values, rows = [], []
        for column in range(n):
            image = A @ np.eye(1, n, column)[0]
            rows.append(np.flatnonzero(image))
            values.append(image[rows[-1]])
        starts = np.cumsum([0, *map(len, rows)])
        return scipy.sparse.csc_array((np.hstack(values), np.hstack(rows), starts))

    return {
        "einop": lambda: einop.EinsteinOperator(A.dot, like=b).to_sparse() @ b,
        "a loop": lambda: one_at_a_time() @ b,
    }


@case(30, 300_000)
def check_adjoint(n: int) -> Calls:
    A = rates(n)

    def by_hand() -> None:
        x, y = np.random.default_rng(0).standard_normal((2, n))
        assert np.isclose(y @ (A @ x), x @ (A.T @ y))

    function = einop.EinsteinOperator(A.dot, adjoint=A.T.dot, like=noise(n))
    return {"einop": lambda: einop.check_adjoint(function) and None, "a dot test": by_hand}


def derivative(n: int, order: int) -> Calls:
    """Twenty products, since no solver takes only one."""
    import torch

    inputs, at = torch.tensor(noise(100, n)), torch.tensor(noise(n, n) / n**0.5)
    directions = noise(20, n, n)

    def layer(weights: Any) -> Any:
        return torch.tanh(torch.tanh(inputs @ weights) @ weights)

    def loss(weights: Any) -> Any:
        return layer(weights).square().sum()

    def ours() -> list[Any]:
        operator = einop.jacobian(layer, at) if order == 1 else einop.hessian(loss, at)
        return [operator.apply(direction) for direction in directions]

    f = layer if order == 1 else torch.func.grad(loss)
    return {
        "einop": ours,
        "jvp": lambda: [torch.func.jvp(f, (at,), (v,))[1] for v in torch.tensor(directions)],
    }


@case(8, 700)
def jacobian(n: int) -> Calls:
    return derivative(n, 1)


@case(8, 700)
def hessian(n: int) -> Calls:
    return derivative(n, 2)


@case(30, 6000)
def PCA(n: int) -> Calls:
    import sklearn.decomposition

    X = terrain(n, n // 2)

    def theirs(solver: str) -> np.ndarray:
        return abs(sklearn.decomposition.PCA(K, svd_solver=solver).fit_transform(X))

    return {
        "einop": lambda: abs(einop.PCA(K).fit_transform(X)),
        "scikit-learn": functools.partial(theirs, "full" if n < 500 else "arpack"),
    }


@case(8, 200)
def compress(n: int) -> Calls:
    X = terrain(n, n, 2 * n)

    def ours() -> np.ndarray:
        return einop.compress(X, K, cols=1).s

    return {"einop": ours, **largest(X.reshape(n * n, -1))}


@case(8, 200)
def tucker(n: int) -> Calls:
    X = terrain(n, n, n)

    def by_hand() -> float:
        core = X
        for _ in range(3):
            unfolded = core.reshape(len(core), -1)
            core = np.tensordot(core, np.linalg.eigh(unfolded @ unfolded.T)[1][:, -K:], (0, 0))
        return float(np.sqrt(1 - np.sum(core**2) / np.sum(X**2)))

    return {"einop": lambda: einop.tucker(X, K).relative_error, "a loop": by_hand}


@case(20, 2000)
def FaceRecognizer(n: int) -> Calls:
    import sklearn.decomposition
    import sklearn.neighbors
    import sklearn.pipeline

    side, labels = 8 if n < 100 else 60, np.arange(n) % 10
    faces = terrain(10, side, side)[labels] + 0.3 * noise(n, side, side)
    flat = faces.reshape(n, -1)
    theirs = sklearn.pipeline.make_pipeline(
        sklearn.decomposition.PCA(K), sklearn.neighbors.KNeighborsClassifier(1)
    )
    return {
        "einop": lambda: einop.FaceRecognizer(K).fit(faces, labels).predict(faces),
        "scikit-learn": lambda: theirs.fit(flat, labels).predict(flat),
    }


@case(30, 2_000_000)
def save_and_load(n: int) -> Calls:
    result, path = einop.svd(noise(n, 10), K), Path(SCRATCH.name, "result.nc")

    def ours() -> np.ndarray:
        result.save(path)
        return einop.load(path).s

    def theirs() -> np.ndarray:
        result.to_dataset().to_netcdf(path, engine="h5netcdf")
        return xr.load_dataset(path, engine="h5netcdf").s.values

    return {"einop": ours, "xarray": theirs}


def pictures(count: int) -> np.ndarray:
    side = 16 if count < 50 else 240
    return (128 + 30 * terrain(count, side, side, 3)).clip(0, 255).astype(np.uint8)


def write_portraits(count: int, folder: Path) -> Path:
    from PIL import Image

    for number, picture in enumerate(pictures(count)):
        (folder / f"person{number % 4}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(folder / f"person{number % 4}" / f"{number:04}.jpg")
    return folder


@case(12, 400)
def read_images(n: int) -> Calls:
    from PIL import Image

    folder = write_portraits(n, Path(SCRATCH.name, f"{n} portraits"))
    return {
        "einop": lambda: einop.read_images(folder).values.max(),
        "Pillow": lambda: np.stack([Image.open(file) for file in folder.glob("*/*")]).max(),
    }


@case(12, 400)
def read_video(n: int) -> Calls:
    import av

    frames, path = pictures(n), Path(SCRATCH.name, f"{n}.mp4")
    with av.open(path, "w") as file:
        stream = file.add_stream("mpeg4", 25, height=frames.shape[1], width=frames.shape[2])
        for frame in [*map(av.VideoFrame.from_ndarray, frames), None]:
            file.mux(stream.encode(frame))

    def theirs() -> int:
        with av.open(path) as file:
            return np.stack([frame.to_ndarray(format="rgb24") for frame in file.decode()]).size

    return {"einop": lambda: einop.read_video(path).size, "PyAV": theirs}


@case(4, 30)
def algebra(n: int) -> Calls:
    A, flat = noise(n, n, n, n), (n * n, n * n)

    def ours() -> Any:
        return einop.algebra.trace(einop.algebra.einstein_product(einop.algebra.inverse(A), A, 2))

    return {
        "einop": ours,
        "NumPy": lambda: np.tensordot(np.linalg.tensorinv(A), A).reshape(flat).trace(),
    }


def repeatedly(call: Callable[[], Any], times: int) -> None:
    for _ in range(times):
        call()


def run(name: str, args: argparse.Namespace) -> None:
    make, sizes = CASES[name]
    print(f"{name:15}", end="")
    for size in sizes:
        calls = make(size)
        answers = {key: np.asarray(call(), float) for key, call in calls.items()}
        times = 1 + int(0.03 / timed(calls["einop"]))  # one quick call would only time a cold cache
        runs = {key: functools.partial(repeatedly, call, times) for key, call in calls.items()}
        seconds = interleaved(runs, args.rounds)
        ours = seconds.pop("einop")
        peer = min(seconds, key=seconds.__getitem__)
        gap = np.linalg.norm(answers["einop"] - answers[peer]) / np.linalg.norm(answers[peer])
        print(f"{ours / times * 1e3:10.2f}{seconds[peer] / ours:8.2f}x {peer:14}{gap:6.0e}", end="")
    print(flush=True)


if __name__ == "__main__":
    header = f"{'':15}" + f"{'ms':>10}{'speed':>9} {'peer':10}difference" * 2
    run_workloads(argparse.ArgumentParser(description=__doc__), CASES, run, header)
