"""How a message names the argument that it concerns: as Python does, or by the command's flag."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_flags: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


@contextmanager
def with_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Within this, messages are for a command that has these flags for the arguments."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def argument(name: str) -> str:
    return (_flags.get() or {}).get(name, name)


def setting(name: str, value: Any = ...) -> str:
    """``missing="drop"`` or ``--missing drop``; with no value, ``missing=`` or ``--missing``."""
    if (flag := argument(name)) == name:
        shown = "" if value is ... else f'"{value}"' if isinstance(value, str) else value
        return f"{name}={shown}"
    if isinstance(value, list):
        return f"{flag}={','.join(map(str, value))}{',' * (len(value) == 1)}"
    return flag if value is ... else f"{flag} {value}"


def advice(in_python: str, in_command: str = "") -> str:
    """Whichever of the two the user can follow."""
    return in_python if _flags.get() is None else in_command
