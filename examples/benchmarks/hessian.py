"""Where the time of a solve on a network's Hessian goes: the framework, or einop.

The network is a perceptron of 784, 1000, 250 and 10 units, with a million parameters in a dict.
Time inside the framework counts handing each vector over and back. Orthogonalisation counts all
work on the basis: extending it, rotating it, and keeping the search for missed values clear of it.
"""

import argparse
import itertools
import statistics
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np

import einop
from einop._krylov.basis import Basis
from einop._krylov.guarantee import certification
from einop._run.counting import CountingOperator

UNITS = 784, 1000, 250, 10
TIMED = [
    *((Basis, name, "basis") for name in ("extend", "rotate", "combined")),
    (certification, "probe", "basis"),
    (CountingOperator, "forward", "rest"),
]


def hessian_in(framework: str, batch: int) -> einop.EinsteinOperator:
    xp: Any = __import__("torch") if framework == "torch" else __import__("jax").numpy
    rng = np.random.default_rng(0)
    images = xp.asarray(rng.standard_normal((batch, UNITS[0]), np.float32))
    classes = xp.asarray(np.eye(UNITS[-1], dtype=np.float32)[rng.integers(UNITS[-1], size=batch)])
    parameters = {}
    for layer, shape in enumerate(itertools.pairwise(UNITS)):
        parameters[f"{layer}.weight"] = xp.asarray(
            rng.standard_normal(shape, np.float32) / shape[0] ** 0.5
        )
        parameters[f"{layer}.bias"] = xp.zeros(shape[1])

    def cross_entropy(p: dict[str, Any]) -> Any:
        x = images
        for layer in range(len(UNITS) - 1):
            x = (xp.tanh(x) if layer else x) @ p[f"{layer}.weight"] + p[f"{layer}.bias"]
        return (xp.log(xp.exp(x).sum(1)) - (x * classes).sum(1)).mean()

    return einop.hessian(cross_entropy, parameters)


class Stopwatch:
    """The seconds in calls of each kind, without those in timed calls within them."""

    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()
        self.kinds = ["untimed"]

    def timed(self, call: Callable[..., Any], kind: str) -> Callable[..., Any]:
        def timed_call(*arguments: Any, **options: Any) -> Any:
            self.kinds.append(kind)
            began = time.perf_counter()
            answer = call(*arguments, **options)
            seconds = time.perf_counter() - began
            self.seconds[self.kinds.pop()] += seconds
            self.seconds[self.kinds[-1]] -= seconds
            return answer

        return timed_call


def measure(H: einop.EinsteinOperator, k: int) -> tuple[float, ...]:
    """The products of one solve, and its seconds of each kind."""
    watch, backend = Stopwatch(), H._parts.backend
    product = backend.pull._replace(apply=watch.timed(backend.pull.apply, "framework"))
    with ExitStack() as patches:
        patches.enter_context(mock.patch.dict(vars(backend), push=product, pull=product))
        for owner, name, kind in TIMED:
            patches.enter_context(
                mock.patch.object(owner, name, watch.timed(getattr(owner, name), kind))
            )
        result = watch.timed(einop.svd, "rest")(H, k)
    return result.products, *(watch.seconds[kind] for kind in ("framework", "basis", "rest"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--frameworks", nargs="+", choices=["torch", "jax"], default=["torch", "jax"]
    )
    parser.add_argument("--batches", nargs="+", type=int, default=[32, 128, 512])
    parser.add_argument("-k", type=int, default=5)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(f"{'':18}products  seconds  framework  orthogonalisation  the rest")
    for name, size in itertools.product(options.frameworks, options.batches):
        operator = hessian_in(name, size)
        _, *rounds = (measure(operator, options.k) for _ in range(1 + options.rounds))
        products, *seconds = map(statistics.median, zip(*rounds, strict=True))
        inside, basis, rest = (own / sum(seconds) for own in seconds)
        title = f"{name}, batch {size}"
        print(
            f"{title:18}{products:8.0f}{sum(seconds):9.2f}{inside:11.0%}{basis:19.0%}{rest:10.1%}"
        )
