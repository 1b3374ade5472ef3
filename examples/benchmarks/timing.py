"""Timing solvers against each other."""

import argparse
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import threadpoolctl

SETTLE_SECONDS = 0.12  # BLAS threads spin for a while after a call, and would slow the next solver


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


def run_workloads(
    parser: argparse.ArgumentParser,
    names: Iterable[str],
    run: Callable[[str, argparse.Namespace], None],
    header: str = "",
) -> None:
    """Run those that the command line asks for."""
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(names)}")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of real data")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    if unknown := set(args.names) - set(names):
        parser.error(f"there are no workloads called {sorted(unknown)}")
    warnings.simplefilter("ignore")
    print_blas()
    print(header)
    for name in args.names or names:
        try:
            run(name, args)
        except (FileNotFoundError, NotADirectoryError) as error:
            print(f"\n{name}: skipped, since its data is not under --data ({error})")
