"""The operators that the benchmarks solve."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import einop


@dataclass(frozen=True)
class Workload:
    k: int
    build: Callable[[Path], Any]
    """From the folder of real data to a matrix or an operator."""
    which: str = "largest"


def gaussian(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape)


def faces(data: Path) -> np.ndarray:
    """600 centred colour faces, one in each column."""
    images = einop.read_images(data / "faces" / "georgia_tech", (50, 50)).values
    training = images[np.arange(750) % 15 >= 3].astype(float)
    return (training - training.mean(axis=0)).transpose(1, 2, 3, 0).reshape(2500 * 3, -1).copy()


def xylophone(data: Path) -> np.ndarray:
    video = einop.read_video(data / "video" / "xylophone.mp4").values
    return video.astype(float, order="C").reshape(240 * 320, -1)


@functools.cache
def falling(rows: int = 20_000, cols: int = 3000) -> np.ndarray:
    """The singular values are i^-0.7."""
    left, right = np.linalg.qr(gaussian(rows, cols)).Q, np.linalg.qr(gaussian(cols, cols)).Q
    return left @ (np.arange(1, cols + 1)[:, None] ** -0.7 * right)


def sparse(rows: int = 200_000, cols: int = 50_000) -> Any:
    rng, count = np.random.default_rng(0), 10 * max(rows, cols)
    where = (
        rng.integers(rows, size=count, dtype=np.int32),
        rng.integers(cols, size=count, dtype=np.int32),
    )
    return scipy.sparse.csr_array((rng.standard_normal(count), where), (rows, cols))


def hidden(matrix: Any) -> LinearOperator:
    return LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=matrix.dtype)


def collected(name: str, data: Path) -> Any:
    return scipy.sparse.csr_array(scipy.io.mmread(data / "matrices" / f"{name}.mtx"))


WORKLOADS = {
    "faces": Workload(40, faces),
    "xylophone": Workload(30, xylophone),
    "xylophone wide": Workload(30, lambda data: xylophone(data).T.copy()),
    "falling": Workload(50, lambda _: falling()),
    "falling wide": Workload(50, lambda _: falling().T.copy()),
    "random 5000": Workload(4, lambda _: gaussian(5000, 5000)),
    "random 1000": Workload(4, lambda _: gaussian(1000, 1000)),
    "sparse": Workload(10, lambda _: sparse()),
    "sparse wide": Workload(10, lambda _: sparse(50_000, 200_000)),
    "kron": Workload(10, lambda _: einop.kron(*(gaussian(n, n) for n in (100, 50, 20)))),
    "hidden": Workload(4, lambda _: hidden(gaussian(1000, 1000))),
    "hidden sparse": Workload(10, lambda _: hidden(sparse(50_000, 12_500))),
    "smallest random 1000": Workload(4, lambda _: gaussian(1000, 1000), "smallest"),
    **{
        f"smallest {name}": Workload(4, functools.partial(collected, name), "smallest")
        for name in ("dw2048", "jagmesh7", "olm1000", "well1850", "illc1850")
    },
}
