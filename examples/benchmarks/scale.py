"""A Zarr store with the singular values i^-0.7, solved by einop, svd_compressed and svds.

Each solver runs once, in a process of its own, whose peak resident memory is reported. Reads are
counted at the store. einop also solves a store with a tenth of the rows.
"""

import argparse
import functools
import math
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from scipy.sparse.linalg import LinearOperator, svds
from timing import print_blas
from workloads import falling
from zarr.storage import LocalStore

import einop

CHUNK_ROWS = 1000


class CountingStore(LocalStore):
    bytes_read = 0

    async def get(self, *arguments: Any, **options: Any) -> Any:
        buffer = await super().get(*arguments, **options)
        CountingStore.bytes_read += len(buffer or ())
        return buffer


def write(path: Path, tiles: int, cols: int) -> None:
    """Stacked copies of one matrix, each with its rows shuffled, have that matrix's spectrum."""
    tile = falling(CHUNK_ROWS * math.ceil(cols / CHUNK_ROWS), cols) / math.sqrt(tiles)
    shape, rng = (tiles * len(tile), cols), np.random.default_rng(0)
    array = zarr.create_array(
        path, shape=shape, chunks=(CHUNK_ROWS, cols), dtype=float, compressors=None
    )
    for first in range(0, shape[0], len(tile)):
        array[first : first + len(tile)] = rng.permutation(tile)


def by_slabs(array: Any) -> LinearOperator:
    """The operator that a user would write by hand."""
    cuts = [slice(first, first + CHUNK_ROWS) for first in range(0, array.shape[0], CHUNK_ROWS)]

    def forward(x: np.ndarray) -> np.ndarray:
        return np.concatenate([array[cut] @ x for cut in cuts])

    def adjoint(y: np.ndarray) -> np.ndarray:
        return sum(array[cut].T @ y[cut] for cut in cuts)

    return LinearOperator(array.shape, forward, adjoint, forward, array.dtype, adjoint)


def chunked(array: Any) -> Any:
    import dask.array

    return dask.array.from_array(array, array.chunks, name=False)


def compressed(array: Any, k: int) -> Any:
    import dask.array

    options = {"iterator": "QR", "n_power_iter": 4, "seed": 0, "compute": True}
    return dask.compute(*dask.array.linalg.svd_compressed(chunked(array), k, **options))


SOLVERS: dict[str, Callable[[Any, int], Any]] = {
    "einop": lambda array, k: einop.svd(array, k, progress=False),
    "einop on Dask": lambda array, k: einop.svd(chunked(array), k, progress=False),
    "svd_compressed": compressed,
    "svds": lambda array, k: svds(by_slabs(array), k, tol=1e-7, solver="propack", random_state=0),
}


def peak_bytes() -> int:
    """From Linux's own account; `getrusage` would include the parent's peak."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def report(solver: str, path: Path, k: int) -> None:
    array = zarr.open_array(CountingStore(path), mode="r")
    began = time.perf_counter()
    u, s, vh = (np.asarray(part) for part in SOLVERS[solver](array, k))
    seconds, peak = time.perf_counter() - began, peak_bytes()
    reads = CountingStore.bytes_read / array.nbytes

    operator = by_slabs(array)
    misses = operator @ vh.T - u * s, operator.H @ u - vh.T * s
    residual = max(np.linalg.norm(miss, axis=0).max() for miss in misses)
    error = np.abs(np.sort(s)[::-1] - np.arange(1, k + 1) ** -0.7).max()
    print(
        f"{solver:16}{array.nbytes / 1e9:8.2f}{seconds:9.1f}{reads:7.0f}{peak / 1e6:9.0f}"
        f"{u.nbytes / 1e6:9.0f}{residual:10.0e}{error:13.0e}",
        flush=True,
    )


def apart(work: Callable[[], None]) -> None:
    process = multiprocessing.get_context("spawn").Process(target=work)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*", help=f"default: all of {', '.join(SOLVERS)}")
    parser.add_argument("--gigabytes", type=float, default=8)
    parser.add_argument("--cols", type=int, default=3000)
    parser.add_argument("-k", type=int, default=20)
    parser.add_argument("--scratch", help="a folder with room for the store")
    args = parser.parse_args()
    tile_bytes = 8 * args.cols * CHUNK_ROWS * math.ceil(args.cols / CHUNK_ROWS)
    tenth = math.ceil(args.gigabytes * 1e8 / tile_bytes)
    solvers = args.solvers or list(SOLVERS)
    print_blas()
    print(f"{'store GB':>24}  seconds  reads  peak MB  U in MB  residual  value error", flush=True)
    for tiles, names in (tenth, [s for s in solvers if "einop" in s]), (10 * tenth, solvers):
        with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
            apart(functools.partial(write, Path(folder), tiles, args.cols))
            for solver in names:
                apart(functools.partial(report, solver, Path(folder), args.k))


if __name__ == "__main__":
    main()
