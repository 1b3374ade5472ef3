"""Timing solvers against each other."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import threadpoolctl

SETTLE_SECONDS = 0.2  # BLAS threads spin for a while after a call, and would slow the next solver


def timed(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def interleaved(solvers: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The median seconds of each. They take turns, so that a noisy spell touches them all."""
    seconds: dict[str, list[float]] = {name: [] for name in solvers}
    for _ in range(rounds):
        for name, solve in solvers.items():
            time.sleep(SETTLE_SECONDS)
            seconds[name].append(timed(solve))
    return {name: statistics.median(own) for name, own in seconds.items()}


def print_blas() -> None:
    facts = "internal_api", "version", "architecture", "num_threads"
    for blas in threadpoolctl.threadpool_info():
        print(*(blas.get(fact) for fact in facts))
