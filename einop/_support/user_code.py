"""Calling a user's function so that neither an error nor an imaginary part is lost."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from einop._support.arrays import Array, epsilon, frobenius
from einop._support.warning_filters import raised

T = TypeVar("T")

_DISCARDS = "Casting complex values to real"  # the words of NumPy, PyTorch and JAX alike


def called(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`. A StopIteration would pass for the end of any `map` around it."""
    try:
        return function(*arguments)
    except StopIteration as error:
        raise RuntimeError(
            "the function raised StopIteration, as an exhausted iterator or data loader does; "
            "it must start a fresh one on every call"
        ) from error


def in_real_or_complex(
    call: Callable[[bool], T], entries: Callable[[T], Iterable[Array]]
) -> tuple[T, bool]:
    """The result of `call(as_complex)`, and whether its real argument had to be made complex.

    A complex function that fills a buffer like its argument loses the imaginary part of its result,
    with a warning or an error. No other function is called twice: many a real one does something
    else with a complex argument. `entries` gives the arrays in a result.
    """
    try:
        with raised(_DISCARDS), _repeated_warnings():
            return call(False), False
    except (Warning, TypeError, ValueError, RuntimeError) as error:
        with suppress(Exception), raised(_DISCARDS):
            if any(map(_has_imaginary_part, entries(result := call(True)))):
                return result, True
        if not isinstance(error, Warning):
            raise
    # It drops only rounding error, or drops the rest on purpose; or another warning was repeated.
    return call(False), False


def _has_imaginary_part(values: Array) -> bool:
    if values.dtype.kind != "c":
        return False
    row = values.reshape(1, -1)
    return frobenius(row.imag) > math.sqrt(epsilon(row.dtype)) * frobenius(row)


@contextmanager
def _repeated_warnings() -> Iterator[None]:
    """PyTorch gives this warning only once in a process, unless it is told otherwise."""
    torch = sys.modules.get("torch")
    if not torch or torch.is_warn_always_enabled():
        yield
        return
    torch.set_warn_always(True)
    try:
        yield
    finally:
        torch.set_warn_always(False)
