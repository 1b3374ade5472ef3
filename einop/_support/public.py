"""The name under which a public class shows in tracebacks and pickles."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public(kind: Class) -> Class:
    """Report `einop` as the module of `kind`, so that its file is free to move."""
    kind.__module__ = "einop"
    return kind
