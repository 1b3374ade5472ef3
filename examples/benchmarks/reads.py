"""Reads and memory, counted at the store, for a year of daily fields and for ten times that.

The store stands for a compressed file: it loads every chunk that a slice touches, and returns a
copy. The peak is what Python allocated, with any lazy side computed. For Dask, "made" is the bytes
of all the tasks' results in one read, over the bytes of the data.
"""

import argparse
import math
import threading
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.callbacks import Callback

import einop

DAYS, CELLS = 365, 180 * 360


class Store:
    def __init__(self, array: np.ndarray, chunks: tuple[int, ...]) -> None:
        self.array, self.chunks, self.reads, self.lock = array, chunks, 0.0, threading.Lock()
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, array.ndim

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        loaded = math.prod(
            min(size, math.ceil(cut.stop / step) * step) - cut.start // step * step
            for cut, step, size in zip(key, self.chunks, self.shape, strict=True)
        )
        with self.lock:
            self.reads += loaded / self.array.size
        return self.array[key].copy()


def field(rows: int, cols: int, rank: int, rate: float) -> np.ndarray:
    """Single precision, with values that fall by `rate` from each to the next."""
    rng = np.random.default_rng(cols)
    left = rng.standard_normal((rows, rank), "f4") * np.float32(rate) ** np.arange(rank, dtype="f4")
    return left @ rng.standard_normal((rank, cols), "f4")


def chunked(store: Store) -> Any:
    return da.from_array(store, store.chunks, name=False, meta=store.array[:0, :0])


def report(case: str, store: Store, solve: Callable[[Store], Any]) -> None:
    """`solve` returns an SVDResult or the scores of a PCA."""
    made: list[int] = []
    tracemalloc.start()
    began = time.perf_counter()
    with Callback(posttask=lambda key, value, *_: made.append(getattr(value, "nbytes", 0))):
        result = solve(store)
    reads, sides = store.reads, [result] if isinstance(result, np.ndarray) else [result.U, result.V]
    nbytes = sum(np.asarray(side).nbytes for side in sides)
    seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ratio = f"{sum(made) / store.array.nbytes / reads:.1f}" if made else ""
    print(
        f"{case:42}{store.array.nbytes / 1e6:8.0f}{reads:7.1f}{getattr(result, 'passes', ''):>8}"
        f"{peak / 1e6:9.0f}{nbytes / 1e6:11.0f}{ratio:>6}{seconds:9.1f}",
        flush=True,
    )


def svd(**options: Any) -> Callable[[Any], Any]:
    return lambda data: einop.svd(data, progress=False, **options)


def pca(size: float) -> Callable[[Any], Any]:
    return einop.PCA(size).fit_transform


def short_side(cells: int) -> None:
    year = field(DAYS, cells, DAYS, 0.97)
    days, tiles, series = (1, cells), (1, CELLS // 4), (DAYS, CELLS // 16)
    report("svd, a day to a chunk", Store(year, days), svd(k=10))
    report("  through Dask", Store(year, days), lambda store: svd(k=10)(chunked(store)))
    report("svd, a day of a region to a chunk", Store(year, tiles), svd(k=10))
    report("  error=0.5", Store(year, tiles), svd(error=0.5))
    report("  PCA(10).fit_transform", Store(year, tiles), pca(10))
    report("  PCA(0.75).fit_transform", Store(year, tiles), pca(0.75))
    report("svd, k=200, a region's year to a chunk", Store(year, series), svd(k=200))
    report("  through Dask", Store(year, series), lambda store: svd(k=200)(chunked(store)))


def long_sides(cells: int) -> None:
    square = field(max(4000, cells // 16), 4000, 100, 0.8)
    report("both sides long, PCA(10)", Store(square, (500, 4000)), pca(10))
    report("  PCA(0.99)", Store(square, (500, 4000)), pca(0.99))
    del square
    X, Y = (Store(field(n, 100, 60, 0.9), (5000, 100)) for n in (cells, cells + 1000))
    other = einop.EinsteinOperator(Y).H
    report("X @ Y.H, k=30, reads of X", X, lambda X: svd(k=30)(einop.EinsteinOperator(X) @ other))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("times", nargs="*", type=float, default=[1, 10], help="the sizes to run")
    print(f"{'data MB':>50}  reads  passes  peak MB  result MB  made  seconds", flush=True)
    for times in parser.parse_args().times:
        short_side(round(times * CELLS))
        long_sides(round(times * CELLS))


if __name__ == "__main__":
    main()
