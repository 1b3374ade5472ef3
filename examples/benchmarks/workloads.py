"""The operators that the benchmarks solve, by kind."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.io
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import einop


@dataclass(frozen=True)
class Workload:
    k: int
    build: Callable[[Path], Any]
    """From the folder of real data to a matrix or an operator."""
    job: str = "largest"
    """Or "smallest", "shift-invert" (the smallest, against a peer that factorises), or "pca"."""
    declared: dict[str, Any] = field(default_factory=dict)
    """What a user would tell `EinsteinOperator` of the function. SciPy has no use for it."""


def gaussian(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape)


def falling(
    rows: int = 20_000, cols: int = 3000, power: float = 0.7, dtype: Any = float
) -> np.ndarray:
    """The singular values are i^-power, and the vectors come from random orthogonal transforms."""
    rng, short = np.random.default_rng(0), min(rows, cols)
    matrix = np.diag(np.arange(1.0, short + 1) ** -power)
    for length in cols, rows:
        matrix = np.pad(matrix, ((0, 0), (0, length - matrix.shape[1])))
        for _ in range(2):
            turns = rng.random(length)
            signs = (
                np.exp(2j * np.pi * turns) if np.dtype(dtype).kind == "c" else np.sign(turns - 0.5)
            )
            matrix = scipy.fft.dct(matrix, norm="ortho", workers=-1) * signs
        matrix = matrix.T
    return matrix.astype(dtype, order="C")


def sparse(rows: int = 200_000, cols: int = 50_000) -> Any:
    """Ten Gaussian entries for each line of the longer side."""
    rng, count = np.random.default_rng(0), 10 * max(rows, cols)
    where = tuple(rng.integers(size, size=count, dtype=np.int32) for size in (rows, cols))
    return scipy.sparse.csr_array((rng.standard_normal(count), where), (rows, cols))


def text(documents: int, words: int, length: int, topics: int = 60) -> Any:
    """TF-IDF of documents whose words follow Zipf's law, half in the order of their topic."""
    rng, count = np.random.default_rng(0), documents * length
    owner = np.repeat(np.arange(documents, dtype=np.int32), length)
    rank = (words ** rng.random(count)).astype(np.int32) - 1
    offset = rng.integers(words, size=topics)[(topics * rng.random(documents) ** 2).astype(int)]
    word = np.where(rng.random(count) < 0.5, rank, (rank + offset[owner]) % words).astype(np.int32)
    matrix = scipy.sparse.csr_array((np.ones(count), (owner, word)), (documents, words))
    matrix.data *= np.log(documents / np.bincount(matrix.indices)[matrix.indices]) + 1
    return (scipy.sparse.diags_array(matrix.power(2).sum(axis=1) ** -0.5) @ matrix).tocsr()


@functools.cache
def counts(cells: int = 20_000, genes: int = 12_000, types: int = 30) -> Any:
    """Single-cell counts, about 7% full: types of cell, each read to its own depth; log(1 + x)."""
    rng = np.random.default_rng(0)
    profiles = np.exp(1.5 * rng.standard_normal(genes) + 0.7 * rng.standard_normal((types, genes)))
    profiles *= 0.1 / profiles.mean()

    def some(count: int) -> Any:
        rates = profiles[rng.integers(types, size=count)] * rng.lognormal(-0.08, 0.4, (count, 1))
        return scipy.sparse.csr_array(np.log1p(rng.poisson(rates), dtype=np.float32))

    return scipy.sparse.vstack([some(1000) for _ in range(cells // 1000)], "csr")


def hidden(matrix: Any) -> LinearOperator:
    return LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=matrix.dtype)


def blur(
    side: int, width: float, vignette: bool, dtype: Any = float, aspect: float = 0.6
) -> LinearOperator:
    """A periodic Gaussian blur by FFT. Without the vignette, its values come in pairs or fours."""
    y, x = scipy.fft.fftfreq(side)[:, None], scipy.fft.rfftfreq(side)
    transfer = np.exp(-2 * (np.pi * width) ** 2 * (y**2 + aspect * x**2)).astype(dtype)
    across = np.linspace(-1, 1, side, dtype=dtype)
    light = np.exp(-(across[:, None] ** 2) - 1.3 * across**2) if vignette else 1

    def blurred(image: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft2(scipy.fft.rfft2(image) * transfer, (side, side))

    return LinearOperator(
        (side**2, side**2),
        lambda image: (light * blurred(image.reshape(side, side))).ravel(),
        lambda image: blurred(light * image.reshape(side, side)).ravel(),
        dtype=dtype,
    )


def line(side: int, wind: float = 0.0) -> Any:
    """Diffusion along one axis, and convection by central differences."""
    bands = [-1 - wind, 2.0, -1 + wind]
    return scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], shape=(side, side))


def plane(rows: int, cols: int, wind: float = 0.0) -> Any:
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line(rows, wind), line(cols, wind / 2)))


def collected(name: str, data: Path) -> Any:
    return scipy.sparse.csr_array(scipy.io.mmread(data / "matrices" / f"{name}.mtx"))


def faces(data: Path) -> np.ndarray:
    """600 centred colour faces, one in each column."""
    images = einop.read_images(data / "faces" / "georgia_tech", (50, 50)).values
    training = images[np.arange(750) % 15 >= 3].astype(float)
    return (training - training.mean(axis=0)).transpose(1, 2, 3, 0).reshape(2500 * 3, -1).copy()


def xylophone(data: Path) -> np.ndarray:
    video = einop.read_video(data / "video" / "xylophone.mp4").values
    return video.astype(float, order="C").reshape(240 * 320, -1)


def made(k: int, build: Callable[..., Any], *arguments: Any, job: str = "largest") -> Workload:
    return Workload(k, lambda _: build(*arguments), job)


def from_collection(name: str, k: int, job: str = "largest") -> Workload:
    return Workload(k, functools.partial(collected, name), job)


SUITE: dict[str, dict[str, Workload]] = {
    "callables": {
        "blur 256 periodic": made(7, blur, 256, 6, False),
        "blur 512 float32": made(10, blur, 512, 8, True, np.float32),
        "blur 1024": made(6, blur, 1024, 20, True),
        "hidden random": made(6, lambda: hidden(gaussian(1000, 1000))),
        "hidden falling": made(10, lambda: hidden(falling(3000, 2000))),
        "hidden sparse": made(10, lambda: hidden(sparse(50_000, 12_500))),
    },
    "small": {
        "falling 1500x1200": made(6, falling, 1500, 1200),
        "random 600x400": made(6, gaussian, 600, 400),
        "random 1000": made(4, gaussian, 1000, 1000),
        "sparse 2000x1000": made(6, sparse, 2000, 1000),
        "bcsstk13": from_collection("bcsstk13", 10),
        "dw2048": from_collection("dw2048", 6),
        "illc1850": from_collection("illc1850", 10),
    },
    "medium sparse": {
        "sparse 20000x8000": made(10, sparse, 20_000, 8000),
        "text 4000x10000": made(10, text, 4000, 10_000, 60),
    },
    "dense falling": {
        "falling 3000": made(1, falling, 3000, 3000),
        "falling 4000x3000": made(6, falling, 4000, 3000, 1.0),
        "falling 6000x5000": made(10, falling, 6000, 5000, 0.5),
    },
    "dense flat or complex": {
        "random 5000": made(4, gaussian, 5000, 5000),
        "random 4000x2000": made(10, gaussian, 4000, 2000),
        "complex falling": made(10, falling, 4000, 2500, 0.7, complex),
        "complex random": made(6, lambda: gaussian(2500, 4000).view(complex)),
    },
    "dense wide, float32 or many": {
        "wide 700x9000": made(20, falling, 700, 9000, 0.3),
        "float32 8000x4000": made(20, falling, 8000, 4000, 0.5, np.float32),
        "many 6000x2000": made(300, falling, 6000, 2000),
    },
    "video": {
        "xylophone": Workload(30, xylophone),
        "xylophone wide": Workload(30, lambda data: xylophone(data).T.copy()),
    },
    "sparse counts": {
        "counts": made(50, counts),
        "counts by gene": made(30, lambda: counts()[:10_000].tocsc()),
    },
    "large sparse": {
        "text 40000x30000": made(100, text, 40_000, 30_000, 120),
        "sparse 200000x50000": made(10, sparse),
        "sparse 50000x200000": made(10, sparse, 50_000, 200_000),
    },
    "PCA of counts": {
        "pca counts": made(50, counts, job="pca"),
        "pca fewer counts": made(20, lambda: counts()[:8000], job="pca"),
    },
    "smallest of 2-D PDEs": {
        "poisson 200x170": made(6, plane, 200, 170, job="shift-invert"),
        "poisson 100x100": made(10, plane, 100, 100, job="shift-invert"),
        "convection 150x150": made(4, plane, 150, 150, 0.05, job="shift-invert"),
    },
}

# Timed in the same way, and left out of the mean.
OTHERS = {
    "faces": Workload(40, faces),
    "falling 20000x3000": made(50, falling),
    "falling 3000x20000": made(50, falling, 3000, 20_000),
    "kronsum 35": made(6, lambda: einop.kronsum(*[line(35)] * 3), job="shift-invert"),
    "kronsum 20x30x40": made(
        4, lambda: einop.kronsum(*map(line, (20, 30, 40))), job="shift-invert"
    ),
    "kron": made(10, lambda: einop.kron(*(gaussian(n, n) for n in (100, 50, 20)))),
    "smallest random 1000": made(4, gaussian, 1000, 1000, job="smallest"),
    **{
        f"smallest {name}": from_collection(name, 4, "smallest")
        for name in ("dw2048", "jagmesh7", "olm1000", "well1850")
    },
}
WORKLOADS = {name: own for kind in (*SUITE.values(), OTHERS) for name, own in kind.items()}
