"""Threads for work that BLAS does not spread well, within the user's own limits.

While our threads run, BLAS is held to one, so that the two never compete for a core.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, TypeVar

T = TypeVar("T")

_WORTH_A_THREAD = 1_000_000


@functools.cache
def _blas() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="einop")


class _Loan:
    """BLAS's threads, on loan to einop until the last concurrent solve gives them back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.borrowers = 0
        self.threads = 1
        self.limiter: Any = None

    def take(self) -> None:
        with self.lock:
            if not self.borrowers:
                counts = [library.num_threads for library in _blas().lib_controllers]
                self.threads = min(counts, default=os.cpu_count() or 1)
                self.limiter = _blas().limit(limits=1)
            self.borrowers += 1

    def give_back(self) -> None:
        with self.lock:
            self.borrowers -= 1
            if not self.borrowers:
                self.limiter.restore_original_limits()


_LOAN = _Loan()


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number that the user allowed it."""
    _LOAN.take()
    try:
        yield _LOAN.threads
    finally:
        _LOAN.give_back()


def allowed() -> int:
    with serial_blas() as threads:
        return threads


def are_on_loan() -> bool:
    return bool(_LOAN.borrowers)


def in_place_of_blas(work: Callable[[slice], T], length: int, entries: int) -> list[T]:
    """Spread `work` on so many entries over our threads, if BLAS cannot use its own."""
    if entries >= _WORTH_A_THREAD and are_on_loan():
        return in_parts(work, length)
    return [work(slice(0, length))]


def in_parts(work: Callable[[slice], T], length: int, at_most: int | None = None) -> list[T]:
    """Run `work` on consecutive slices of `range(length)`, one for each thread."""
    with serial_blas() as threads:
        count = max(1, min(threads, length, at_most or threads))
        bounds = [length * part // count for part in range(count + 1)]
        first, *others = (slice(*pair) for pair in pairwise(bounds))
        pool = _pool(os.getpid())
        # The context carries NumPy's error state into the threads.
        futures = [pool.submit(contextvars.copy_context().run, work, part) for part in others]
        try:
            return [work(first), *(future.result() for future in futures)]
        finally:
            wait(futures)
