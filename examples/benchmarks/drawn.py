"""Workloads drawn afresh from a seed, so that no constant in einop can have been fitted to them.

A row fixes a kind of operator and a range of sizes. Its shape, spectrum and k come from the seed.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from workloads import Workload, blur, falling, gaussian, hidden, plane, sparse

WAIT_SECONDS = 0.01


def self_adjoint_blur(side: int, width: float) -> LinearOperator:
    """A periodic blur with the same vignette before and after it."""
    periodic, across = blur(side, width, False), np.linspace(-1, 1, side)
    light = np.exp(-0.5 * across[:, None] ** 2 - 0.8 * across**2).ravel()

    def product(image: np.ndarray) -> np.ndarray:
        return light * periodic.matvec(light * image.ravel())

    return LinearOperator(periodic.shape, product, product, dtype=float)


def symmetric(side: int) -> np.ndarray:
    """Indefinite, with wanted values at both ends."""
    matrix = gaussian(side, side)
    return matrix + matrix.T


def schroedinger(rows: int, cols: int) -> Any:
    potential = 4 * np.random.default_rng(rows).random(rows * cols)
    return plane(rows, cols) + scipy.sparse.diags_array(potential)


def waiting(matrix: np.ndarray) -> LinearOperator:
    """Each call waits, as for a server or a device, whether it takes one vector or several."""

    def product(factor: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        time.sleep(WAIT_SECONDS)
        return factor @ vectors

    forward, adjoint = (functools.partial(product, own) for own in (matrix, matrix.T))
    return LinearOperator(matrix.shape, forward, adjoint, forward, matrix.dtype, adjoint)


def suite(seed: int) -> dict[str, dict[str, Workload]]:
    rng = np.random.default_rng(seed)

    def between(least: int, most: int) -> int:
        return round(least * (most / least) ** rng.random())

    def row(build: Callable[[], Any], k: int = 0, **declared: Any) -> Workload:
        return Workload(k or int(rng.integers(5, 11)), lambda _: build(), declared=declared)

    def behind(build: Callable[[], Any], wrap: Any = hidden, **declared: Any) -> Workload:
        return row(lambda: wrap(build()), **declared)

    def blurring(least: int, most: int, build: Any = blur, **options: Any) -> Callable[[], Any]:
        side = scipy.fft.next_fast_len(between(least, most), real=True)
        return functools.partial(build, side, side / between(25, 70), **options)

    def matrix(build: Any, least: int, most: int, is_wide: bool = False) -> Callable[[], Any]:
        """The longer side is in this range."""
        long = between(least, most)
        shape = (long, round(long * rng.uniform(0.3, 0.9)))[:: -1 if is_wide else 1]
        power = {"power": rng.uniform(0.3, 1.2)} if build is falling else {}
        return functools.partial(build, *shape, **power)

    return {
        "callables": {
            "small blur": row(blurring(256, 400, vignette=True)),
            "large blur": row(blurring(500, 1024, vignette=True)),
            "periodic blur": row(blurring(256, 512, vignette=False)),
            "round periodic blur": row(blurring(256, 512, vignette=False, aspect=1)),
            "hidden falling, tall": behind(matrix(falling, 2000, 5000)),
            "hidden random, wide": behind(matrix(gaussian, 1000, 3000, True)),
            "hidden sparse, tall": behind(matrix(sparse, 20_000, 100_000)),
            "hidden sparse, wide": behind(matrix(sparse, 20_000, 100_000, True)),
        },
        "Hermitian": {
            "Hermitian blur": row(blurring(256, 512, self_adjoint_blur), hermitian=True),
            "Hermitian random": behind(
                functools.partial(symmetric, between(1000, 2500)), hermitian=True
            ),
            "Hermitian sparse": behind(
                functools.partial(schroedinger, between(150, 300), 200), hermitian=True
            ),
        },
        "two workers": {
            "small blur, workers": row(blurring(256, 400, vignette=True), workers=2),
            "large blur, workers": row(blurring(500, 1024, vignette=True), workers=2),
        },
        "waiting": {
            "falling, 8 workers": behind(matrix(falling, 500, 1500), waiting, workers=8),
            "random, 8 workers": behind(matrix(gaussian, 500, 1500), waiting, workers=8),
            "falling, batched": behind(matrix(falling, 500, 1500), waiting, batched=True),
            "random, batched": behind(matrix(gaussian, 500, 1500), waiting, batched=True),
        },
        "small": {
            "smaller falling": row(matrix(falling, 300, 700)),
            "smaller random": row(matrix(gaussian, 300, 700, True)),
            "small falling": row(matrix(falling, 700, 1500, True)),
            "small random": row(matrix(gaussian, 700, 1500)),
            "smaller sparse": row(matrix(sparse, 2000, 6000)),
            "small sparse": row(matrix(sparse, 6000, 20_000)),
        },
        "large": {
            "large sparse": row(matrix(sparse, 150_000, 400_000), 10),
            "large falling": row(matrix(falling, 4000, 8000), 1),
            "large random": row(matrix(gaussian, 4000, 8000), 1),
        },
    }
