"""Ctrl-C around code that would lose it, or be left broken by it.

Python raises `KeyboardInterrupt` wherever the main thread happens to be. In a finalizer, of which
h5py runs many, it is printed and dropped. In a call back from HDF5, it leaves the library in a
state that crashes at exit. These are decorators because a `with` statement can itself be
interrupted between its steps.
"""

import functools
import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

# Those whose handlers are wont to raise. SIGINT is taken over first and given back last.
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)
]


class _Watch:
    """Stands in for the program's handlers, and calls them now or later."""

    def __init__(self) -> None:
        self.handlers: dict[int, Any] = {}
        self.is_holding = False
        self.held: list[Callable[[], object]] = []
        self.raised: KeyboardInterrupt | None = None

    def install(self) -> None:
        for number in _SIGNALS:
            if callable(handler := signal.getsignal(number)):
                self.handlers[number] = handler
                signal.signal(number, functools.partial(self._receive, handler))

    def uninstall(self) -> None:
        while self.handlers:
            signal.signal(*self.handlers.popitem())

    def _receive(self, handler: Any, number: int, frame: FrameType | None) -> None:
        if self.is_holding:
            self.held.append(functools.partial(handler, number, frame))
            return
        try:
            handler(number, frame)
        except KeyboardInterrupt as interrupt:
            self.raised = interrupt
            raise

    def deliver(self) -> None:
        """Act on the signals that were held, and repeat an interrupt that may have been dropped."""
        held, raised, self.held, self.raised = self.held, self.raised, [], None
        for handle in held:
            handle()
        if raised:
            raise raised


_WATCH = _Watch()


def deferred(function: Callable[P, T]) -> Callable[P, T]:
    """Make signals wait until `function` returns or calls `check`."""
    return _watched(function, holds=True)


def never_lost(function: Callable[P, T]) -> Callable[P, T]:
    """Let Ctrl-C act at once in `function`, and raise it again if something swallows it."""
    return _watched(function, holds=False)


def check() -> None:
    """Let a deferred signal act here."""
    if threading.current_thread() is threading.main_thread():
        _WATCH.deliver()


def _watched(function: Callable[P, T], holds: bool) -> Callable[P, T]:
    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if threading.current_thread() is not threading.main_thread():
            return function(*args, **kwargs)  # no handler runs on this thread
        was_holding, is_outermost = _WATCH.is_holding, not _WATCH.handlers
        try:
            _WATCH.is_holding = True
            if is_outermost:
                _WATCH.install()
            _WATCH.is_holding = holds
            if not holds:
                _WATCH.deliver()
            return function(*args, **kwargs)
        finally:
            _WATCH.is_holding = True
            try:
                if is_outermost:
                    _WATCH.uninstall()
            finally:
                _WATCH.is_holding = was_holding
                if not was_holding:
                    _WATCH.deliver()

    return call
