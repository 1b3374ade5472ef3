"""Calling a user's function on several parts of a block at once."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from einop._support import threads
from einop._support.arrays import Array, is_integer, whole_number


class Workers(NamedTuple):
    """At most `calls` at a time, on our threads or on the user's executor."""

    calls: int = 1
    executor: Executor | None = None

    @classmethod
    def parse(cls, workers: Any) -> "Workers":
        if workers is None or is_integer(workers):
            return cls(1 if workers is None else whole_number(workers, "workers"))
        if isinstance(workers, tuple | list) and len(workers) == 2:
            executor, calls = workers
            if hasattr(executor, "submit"):
                return cls(whole_number(calls, "the n of workers=(executor, n)"), executor)
        raise TypeError(
            "workers must be a number of threads, or (executor, n) to send n calls at a time to a "
            f"concurrent.futures.Executor, not {workers!r}"
        )

    def map(self, work: Callable[[Array], Array], block: Array) -> Array:
        """`work(block)`, found for several runs of its rows at once."""
        count = min(self.calls, len(block))
        if self.executor and count:
            parts = [block[rows] for rows in threads.runs(len(block), count)]
            return np.concatenate(_on_executor(self.executor, work, parts))
        if count <= 1:
            return work(block)
        return np.concatenate(threads.on_threads(lambda rows: work(block[rows]), len(block), count))


def _on_executor(executor: Executor, work: Callable[[Array], Array], parts: list[Array]) -> Any:
    futures = [executor.submit(work, part) for part in parts]
    try:
        return [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise
