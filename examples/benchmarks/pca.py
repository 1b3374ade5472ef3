"""einop.PCA beside each solver of scikit-learn's PCA and, where installed, of xeofs.

The residual is that of the components as singular vectors of the centred data, relative to its
norm. Speed is against the fastest peer whose residual is within 1e-10.
"""

import argparse
import functools
import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import sklearn.decomposition
import xarray as xr
from timing import interleaved, run_workloads
from workloads import falling, sparse

import einop

TOL = 1e-10


def flattened(tensor: Any) -> np.ndarray:
    return np.asarray(tensor, float).reshape(len(tensor), -1)


def faces(data: Path) -> np.ndarray:
    return flattened(einop.read_images(data / "faces" / "georgia_tech", (50, 50)))


def frames(data: Path) -> np.ndarray:
    return flattened(einop.read_video(data / "video" / "xylophone.mp4").transpose("time", ...))


def air_temperature(_: Path) -> np.ndarray:
    from iris_sample_data import path

    with xr.open_dataset(Path(path, "A1B_north_america.nc")) as dataset:
        return flattened(dataset.air_temperature)


WORKLOADS: dict[str, tuple[int, Callable[[Path], Any]]] = {
    "air temperature": (5, air_temperature),
    "faces": (40, faces),
    "xylophone": (10, frames),
    "falling": (20, lambda _: falling(10_000, 2000)),
    "tall": (10, lambda _: falling(200_000, 200)),
    "sparse": (10, lambda _: sparse()),
}


def entrants(X: Any, k: int) -> dict[str, Callable[[], np.ndarray]]:
    """Each fits X and returns the components in rows."""

    def scikit(solver: str, **options: Any) -> np.ndarray:
        model = sklearn.decomposition.PCA(k, svd_solver=solver, random_state=0, **options)
        return model.fit(X).components_

    def eofs(solver: str) -> np.ndarray:
        import xeofs

        options = {"full_matrices": False} if solver == "full" else {}
        model = xeofs.single.EOF(k, solver=solver, random_state=0, solver_kwargs=options)
        model.fit(xr.DataArray(X, dims=("time", "cell")).pipe(with_coordinates), "time")
        return model.components().transpose("mode", ...).values

    def with_coordinates(array: xr.DataArray) -> xr.DataArray:
        return array.assign_coords({dim: np.arange(size) for dim, size in array.sizes.items()})

    solvers = {
        "einop": lambda: einop.PCA(k).fit(X).components_,
        "scikit-learn arpack": functools.partial(scikit, "arpack", tol=TOL**0.5),
    }
    if not scipy.sparse.issparse(X):
        names = ["full", "randomized", *["covariance_eigh"] * (X.shape[1] <= 4000)]
        solvers |= {f"scikit-learn {name}": functools.partial(scikit, name) for name in names}
        if importlib.util.find_spec("xeofs"):
            solvers |= {f"xeofs {name}": functools.partial(eofs, name) for name in names[:2]}
    return solvers


def residual(X: Any, components: np.ndarray) -> float:
    mean = np.asarray(X.mean(axis=0)).ravel()
    scores = X @ components.T - mean @ components.T
    values = np.linalg.norm(scores, axis=0)
    back = (X.T @ scores - np.outer(mean, scores.sum(axis=0))) / values
    return np.linalg.norm(back - components.T * values, axis=0).max() / values[0]


def run(name: str, args: argparse.Namespace) -> None:
    k, build = WORKLOADS[name]
    X = build(args.data)
    solvers = entrants(X, k)
    residuals = {solver: residual(X, fit()) for solver, fit in solvers.items()}
    seconds = interleaved(solvers, args.rounds)
    best = min(seconds[peer] for peer in solvers if peer != "einop" and residuals[peer] <= TOL)
    print(f"\n{name}: {X.shape[0]} samples of {X.shape[1]} features, k={k}")
    print(f"{'seconds':>41}   speed  residual")
    for solver, own in seconds.items():
        print(f"  {solver:30}{own:9.4f}{best / own:7.2f}x{residuals[solver]:10.0e}")


if __name__ == "__main__":
    run_workloads(argparse.ArgumentParser(description=__doc__), WORKLOADS, run)
