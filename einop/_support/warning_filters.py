"""Filtering the warnings of one thread. `warnings.catch_warnings` would change those of all."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Literal


def muted(message: str = "") -> AbstractContextManager[list[type]]:
    """Ignore this thread's warnings that start with `message`. Yields the categories met."""
    return _filtered("ignore", message)


def raised(message: str) -> AbstractContextManager[list[type]]:
    """Raise this thread's warnings that start with `message`, whatever the user's filters say."""
    return _filtered("error", message)


@contextmanager
def _filtered(action: Literal["ignore", "error"], message: str) -> Iterator[list[type]]:
    threads, met = {threading.get_ident()}, list[type]()

    class OfThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            if is_ours := threading.get_ident() in threads:
                met.append(category)
            return is_ours

    class Filtered(Warning, metaclass=OfThisThread):
        """A filter asks whether each warning's category is a subclass of this."""

    warnings.filterwarnings(action, message, Filtered)
    try:
        yield met
    finally:
        threads.clear()  # another thread may hold a copy of the filters, and put it back
        for entry in [entry for entry in warnings.filters if entry[2] is Filtered]:
            with suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]
