"""Reading from a slow source: ahead of the arithmetic, interruptibly, and with plain errors."""

import contextvars
import queue
import sys
import threading
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.1
_GRACE_SECONDS = 0.5


def read_ahead(source: Generator[T]) -> Iterator[T]:
    """The items of `source`, which runs on one background thread, an item ahead.

    The thread is a daemon, so that a reader that never comes back holds up neither Ctrl-C nor the
    end of the process.
    """
    requests: queue.SimpleQueue[bool] = queue.SimpleQueue()
    answers: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()

    def serve() -> None:
        try:
            while requests.get():
                answers.put((next(source), None))
        except BaseException as error:
            answers.put((None, error))
        with suppress(Exception):  # nobody is left to tell
            source.close()

    context = contextvars.copy_context()
    reader = threading.Thread(target=context.run, args=(serve,), name="einop-reader", daemon=True)
    try:
        reader.start()
        requests.put(True)
        while True:
            try:  # an endless wait would not see a signal that reached another thread
                item, error = answers.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if isinstance(error, StopIteration):
                return
            if error is not None:
                raise error
            requests.put(True)
            yield item
    finally:
        requests.put(False)
        can_wait = reader is not threading.current_thread() and not sys.is_finalizing()
        if can_wait and reader.is_alive():
            reader.join(_GRACE_SECONDS)


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn whatever a library raises about `what` into an error that says where and why."""
    try:
        yield
    except (MemoryError, ImportError, PermissionError, Warning):
        raise
    except Exception as error:
        if type(error).__module__.startswith("einop."):  # a reader of ours has explained it
            raise
        raise unreadable(what, error) from error


def unreadable(what: str, cause: Exception) -> Exception:
    """An OSError for an OSError, with its number, and otherwise a ValueError."""
    reason = " ".join(f"{type(cause).__name__}: {cause}".split())
    message = (
        f"cannot read {what}: the data is damaged, cut off or no longer open ({reason}); "
        "open it again, or restore it from a copy"
    )
    if not isinstance(cause, OSError):
        return ValueError(message)
    return OSError(cause.errno, message) if cause.errno else OSError(message)
