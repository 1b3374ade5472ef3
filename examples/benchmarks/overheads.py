"""What a new process pays once, and how time and memory grow at ten times the rows."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
import tracemalloc
from typing import Any

from timing import interleaved, print_blas
from workloads import falling, sparse

import einop

FIRST_CALLS = """
import time, numpy, scipy.sparse.linalg
A = numpy.random.default_rng(0).standard_normal((5000, 5000))
for step in "import einop", "einop.svd", "einop.svd(A, 4)", "einop.svd(A, 4)":
    began = time.perf_counter()
    exec(step)
    print(f"{time.perf_counter() - began:14.3f}", end="")
print()
"""


def first_calls() -> None:
    steps = "import einop", "load svd", "first solve", "second solve"
    print(f"\n{'seconds':24}" + "".join(f"{step:>14}" for step in steps))
    with tempfile.TemporaryDirectory() as cache:
        for state, accel in ("compiling", "1"), ("compiled earlier", "1"), ("no accel", "0"):
            print(f"{state:24}", end="", flush=True)
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "EINOP_ACCEL": accel}
            subprocess.run([sys.executable, "-c", FIRST_CALLS], env=environment, check=True)


def growth(name: str, k: int, *matrices: Any) -> None:
    solvers = {
        f"{A.shape[0]} by {A.shape[1]}": functools.partial(einop.svd, A, k) for A in matrices
    }
    print(f"\n{f'{name}, k={k}':24}   seconds  passes  peak MB  result MB")
    for shape, seconds in interleaved(solvers, 5).items():
        tracemalloc.start()
        result = solvers[shape]()
        peak, kept = tracemalloc.get_traced_memory()[1], result.U.nbytes + result.V.nbytes
        tracemalloc.stop()
        print(f"{shape:24}{seconds:10.3f}{result.passes:8}{peak / 1e6:9.0f}{kept / 1e6:11.0f}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print_blas()
    first_calls()
    tile = falling(10_000, 2500)
    growth("dense", 20, tile, tile.repeat(10, axis=0))
    growth("sparse", 10, sparse(200_000, 50_000), sparse(2_000_000, 50_000))
