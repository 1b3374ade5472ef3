"""Threads for work that BLAS does not spread well, within the user's own limits.

While our threads run, BLAS is held to one, so that the two never compete for a core. All of this
runs at each step of a solve, so it uses bare locks, where futures would cost many times as much.
"""

import contextvars
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

_WORTH_A_THREAD = 1_000_000
_FRAMEWORKS = "torch", "jax", "tensorflow"
_IS_LENT = contextvars.ContextVar("is_lent", default=False)
_LIMIT_VARIABLES = (
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)


@functools.cache
def _blas() -> list[Any]:
    import threadpoolctl

    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


def _limit_from_environment() -> int:
    """The user's limit where no BLAS can be asked for it, as with Apple's Accelerate."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    # OpenMP takes a list, with a number for each level of nesting.
    texts = (os.environ.get(name, "").partition(",")[0].strip() for name in _LIMIT_VARIABLES)
    return min([cores, *(int(text) for text in texts if text.isdecimal() and int(text))])


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # Recent threadpoolctl obeys only the thread that first set a limit, until that one gives
    # way. The last solve to end, which restores the limit, may be on another.
    if give_way := getattr(library, "clear_controlling_thread", None):
        give_way()


class _SerialBlas:
    """Holds BLAS to one thread until the last concurrent solve releases it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.threads = 1
        self.lowered: list[tuple[Any, int]] = []

    def __enter__(self) -> int:
        with self.lock:
            if not self.holders:
                self._lower()
            self.holders += 1
            return self.threads

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                self._restore()

    def _lower(self) -> None:
        self._restore()  # in case Ctrl-C cut the last change short
        counts = [(library, count) for library in _blas() if (count := library.num_threads)]
        self.threads = min([count for _, count in counts] or [_limit_from_environment()])
        self.lowered = [(library, count) for library, count in counts if count > 1]
        for library, _ in self.lowered:
            _set_threads(library, 1)

    def _restore(self) -> None:
        for library, count in self.lowered:
            _set_threads(library, count)
        self.lowered = []


_SERIAL_BLAS = _SerialBlas()


def serial_blas() -> _SerialBlas:
    """A context that holds BLAS to one thread, and gives the number that the user allowed it."""
    return _SERIAL_BLAS


def has_framework() -> bool:
    """Whether a library with a pool of threads of its own has been imported."""
    return any(name in sys.modules for name in _FRAMEWORKS)


@contextmanager
def serial_but_lent() -> Iterator[None]:
    """Hold BLAS to one thread, except within `with_all_of_blas`.

    BLAS's threads spin between calls. A user's function that has threads of its own, as in PyTorch,
    can then run several times slower.
    """
    token = _IS_LENT.set(True)
    try:
        with _SERIAL_BLAS:
            yield
    finally:
        _IS_LENT.reset(token)


def is_lent() -> bool:
    """Whether `serial_but_lent` is in force."""
    return _IS_LENT.get()


def with_all_of_blas(work: Callable[..., T], *arguments: Any) -> T:
    """`work(*arguments)`, with the threads that `serial_but_lent` has taken."""
    if not _IS_LENT.get():
        return work(*arguments)
    token = _IS_LENT.set(False)
    _SERIAL_BLAS.__exit__()
    try:
        return work(*arguments)
    finally:
        _SERIAL_BLAS.__enter__()
        _IS_LENT.reset(token)


def allowed() -> int:
    """The number of threads that the user allows."""
    with _SERIAL_BLAS as threads:
        return threads


def blas_is_serial() -> bool:
    """Whether `serial_blas` is in force."""
    return bool(_SERIAL_BLAS.holders)


class _Task:
    """One call, made by whichever thread comes to it first."""

    __slots__ = "call", "error", "lock", "result"

    def __init__(self, work: Callable[[slice], Any], part: slice) -> None:
        # The context carries NumPy's error state into the threads.
        self.call: Any = contextvars.copy_context(), work, part
        self.lock = threading.Lock()
        self.result: Any = None
        self.error: BaseException | None = None

    def finish(self) -> None:
        """Make the call, or wait for the thread that is making it."""
        with self.lock:
            if self.call:
                (context, work, part), self.call = self.call, None
                try:
                    self.result = context.run(work, part)
                except BaseException as error:
                    self.error = error

    def outcome(self) -> Any:
        self.finish()
        if self.error:
            raise self.error
        return self.result

    def discard(self) -> None:
        """Wait for the call only if it has begun, and let go of its arrays."""
        with self.lock:
            self.call = self.result = self.error = None


class _Pool:
    """Threads that start when first needed, and then wait for tasks."""

    def __init__(self) -> None:
        self.empty()

    def empty(self) -> None:
        self.tasks: SimpleQueue[_Task] = SimpleQueue()
        self.size = 0

    def submit(self, tasks: list[_Task]) -> None:
        while self.size < len(tasks):
            self.size += 1
            threading.Thread(target=self._serve, name=f"einop_{self.size}", daemon=True).start()
        for task in tasks:
            self.tasks.put(task)

    def _serve(self) -> None:
        while True:
            self.tasks.get().finish()


_POOL = _Pool()


def _after_fork() -> None:
    """A forked child inherits no threads, and perhaps a lock that one of them held."""
    _POOL.empty()
    _SERIAL_BLAS.lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def is_worth_threads(entries: int) -> bool:
    """Whether work on so many entries should go to our threads, since BLAS cannot use its own."""
    return entries >= _WORTH_A_THREAD and bool(_SERIAL_BLAS.holders)


def in_parts_if_large(work: Callable[[slice], T], length: int, entries: int) -> list[T]:
    """Spread `work` on so many entries over our threads, if BLAS cannot use its own."""
    if is_worth_threads(entries):
        return in_parts(work, length)
    return [work(slice(0, length))]


def in_parts(work: Callable[[slice], T], length: int, at_most: int | None = None) -> list[T]:
    """Run `work` on consecutive slices of `range(length)`, one for each thread that is allowed."""
    with _SERIAL_BLAS as threads:
        return on_threads(work, length, min(threads, length, at_most or threads))


def runs(length: int, count: int) -> list[slice]:
    """`range(length)` in so many slices of about equal length."""
    return [slice(length * part // count, length * (part + 1) // count) for part in range(count)]


def on_threads(work: Callable[[slice], T], length: int, count: int) -> list[T]:
    """Run `work` on so many consecutive slices of `range(length)` at once.

    The caller takes the first, and then any that no thread has begun, so calls may be nested.
    """
    if count <= 1:
        return [work(slice(0, length))]
    first, *others = runs(length, count)
    tasks = [_Task(work, part) for part in others]
    try:
        _POOL.submit(tasks)
        return [work(first), *[task.outcome() for task in tasks]]
    finally:
        for task in tasks:
            task.discard()
