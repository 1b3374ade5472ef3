"""The share of a solve on a network's Jacobian that is spent outside the framework's calls.

The network has three convolutions of 16 channels. It gives either ten scores or, as a denoiser
does, an image. Time inside counts the conversion of each block to and from NumPy.
"""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import einop

Network = tuple[Callable[[Any], Any], Any]


def weights(outputs: int) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    shapes = (16, 3, 3, 3), (16, 16, 3, 3), (outputs, 16, 3, 3)
    return [rng.standard_normal(shape, np.float32) / (3 * shape[1] ** 0.5) for shape in shapes]


def in_torch(image: np.ndarray, classifies: bool) -> Network:
    import torch

    kernels = list(map(torch.from_numpy, weights(10 if classifies else 3)))

    def network(x: Any) -> Any:
        for kernel in kernels:
            x = torch.tanh(torch.nn.functional.conv2d(x, kernel, padding=1))
        return x.mean((2, 3)) if classifies else x

    return network, torch.from_numpy(image)


def in_jax(image: np.ndarray, classifies: bool) -> Network:
    import jax

    kernels = list(map(jax.numpy.asarray, weights(10 if classifies else 3)))

    def network(x: Any) -> Any:
        for kernel in kernels:
            x = jax.numpy.tanh(jax.lax.conv(x, kernel, (1, 1), "SAME"))
        return x.mean((2, 3)) if classifies else x

    return network, jax.numpy.asarray(image)


def measure(network: Network, k: int, rounds: int) -> tuple[float, float, int]:
    """The median seconds of a solve after the first, the share outside, and the products."""
    J, inside = einop.jacobian(*network), []

    def timed(call: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        def timed_call(block: np.ndarray) -> np.ndarray:
            began = time.perf_counter()
            image = call(block)
            inside.append(time.perf_counter() - began)
            return image

        return timed_call

    derivative = J._parts.backend
    derivative.push, derivative.pull = (
        product._replace(apply=timed(product.apply))
        for product in (derivative.push, derivative.pull)
    )
    seconds, shares = [], []
    for _ in range(1 + rounds):
        inside.clear()
        began = time.perf_counter()
        result = einop.svd(J, k)
        seconds.append(time.perf_counter() - began)
        shares.append(1 - sum(inside) / seconds[-1])
    return statistics.median(seconds[1:]), statistics.median(shares[1:]), result.products


FRAMEWORKS = {"torch": in_torch, "jax": in_jax}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frameworks", nargs="+", choices=FRAMEWORKS, default=FRAMEWORKS)
    parser.add_argument("--size", type=int, default=32, help="the side of the image")
    parser.add_argument("-k", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    pixels = np.random.default_rng(1).random((1, 3, options.size, options.size), np.float32)
    print(f"{'':18}  seconds  products  outside")
    for name in options.frameworks:
        for output in "scores", "image":
            network = FRAMEWORKS[name](pixels, output == "scores")
            seconds, share, products = measure(network, options.k, options.rounds)
            print(f"{f'{name}, {output}':18}{seconds:9.3f}{products:10}{share:9.0%}")
