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


class _BlasLimit:
    """Holds BLAS to one thread until the last concurrent solve releases it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.threads = 1
        self.limiter: Any = None

    def acquire(self) -> None:
        with self.lock:
            if not self.holders:
                counts = [library.num_threads for library in _blas().lib_controllers]
                self.threads = min(counts, default=os.cpu_count() or 1)
                self.limiter = _blas().limit(limits=1)
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self.limiter.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the number that the user allowed it."""
    _BLAS_LIMIT.acquire()
    try:
        yield _BLAS_LIMIT.threads
    finally:
        _BLAS_LIMIT.release()


def allowed() -> int:
    with serial_blas() as threads:
        return threads


def blas_is_serial() -> bool:
    return bool(_BLAS_LIMIT.holders)


def in_parts_if_large(work: Callable[[slice], T], length: int, entries: int) -> list[T]:
    """Spread `work` on so many entries over our threads, if BLAS cannot use its own."""
    if entries >= _WORTH_A_THREAD and blas_is_serial():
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
