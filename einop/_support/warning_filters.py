"""Ignoring warnings in one thread. `warnings.catch_warnings` would change those of all threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def muted(message: str = "") -> Iterator[list[type]]:
    """Ignore this thread's warnings that start with `message`. Yields the categories met."""
    threads, met = {threading.get_ident()}, list[type]()

    class OfThisThread(type):
        def __subclasscheck__(cls, category: type) -> bool:
            if is_ours := threading.get_ident() in threads:
                met.append(category)
            return is_ours

    class Muted(Warning, metaclass=OfThisThread):
        """A filter asks whether each warning's category is a subclass of this."""

    warnings.filterwarnings("ignore", message, Muted)
    try:
        yield met
    finally:
        threads.clear()  # another thread may hold a copy of the filters, and put it back
        for entry in [entry for entry in warnings.filters if entry[2] is Muted]:
            with suppress(ValueError):
                warnings.filters.remove(entry)  # type: ignore[attr-defined]
