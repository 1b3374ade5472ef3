"""A user's preconditioner, on the flat vectors of a solver."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from einop._backends.base import Backend, Traits, Transposed
from einop._backends.composites.composite import reordered
from einop._backends.composites.nesting import Composite
from einop._backends.function import Calling, Function
from einop._intake.alignment import AlignedResults
from einop._intake.callables import is_linear_operator
from einop._intake.parts import Parts
from einop._krylov.protocol import Product
from einop._labels.fields import unflattened
from einop._labels.modes import Modes
from einop._operators.operator import EinsteinOperator, as_operator
from einop._run.counting import CountingOperator, NotFinite, in_user_precision
from einop._run.monitor import Monitor
from einop._support.arrays import Array


def preconditioner_of(source: Any, A: Parts, dtype: np.dtype, split: tuple[Any, Any]) -> Backend:
    """From the row modes of A to its column modes. A tensor of many modes is split as A is."""
    with _blamed():
        if callable(source) and not is_linear_operator(source):
            given = _of_function(source, A)
        else:
            given = as_operator(source, *split if getattr(source, "ndim", 2) > 2 else ())._parts
        backend, rows, cols = given
        if backend.shape != (A.cols.size, A.rows.size):
            raise ValueError(
                f"it is {rows} by {cols}, and must be {A.cols} by {A.rows}, as an inverse is"
            )
        if rows.dims and rows.apart_from(rows).has_names_of(cols):  # as from `to_dense`
            backend, cols = reordered(backend, cols=rows.apart_from(rows).order_in(cols)), rows
        backend = reordered(backend, _order(A.cols, rows), _order(A.rows, cols))
    if backend.dtype.kind == "c" and dtype.kind != "c" and not backend.traits.hidden:
        raise TypeError(f"the preconditioner is complex, but the problem has dtype {dtype}")
    return backend


def _order(wanted: Modes, given: Modes) -> Array | None:
    """A plain matrix acts on the flat vectors."""
    is_plain = len(given.shape) == 1 and not (given.dims or given.fields or given.labels)
    return None if is_plain else wanted.order_in(given)


@contextmanager
def _blamed() -> Iterator[None]:
    try:
        yield
    except NotFinite:
        raise ValueError(
            "the preconditioner gave NaN or infinity; check it for a division by zero"
        ) from None
    except TypeError as error:
        raise TypeError(
            f"the preconditioner failed on what the operator takes and gives: {error}. If it has "
            "another dtype, wrap it in EinsteinOperator with that dtype="
        ) from error
    except ValueError as error:
        if type(error) is not ValueError or str(error).startswith("the preconditioner"):
            raise
        raise ValueError(f"the preconditioner does not fit the operator: {error}") from error


def _of_function(function: Callable[[Any], Any], A: Parts) -> Parts:
    """It gets what A's own function gets, or would get."""
    own = next((each for each in _functions(A.backend) if each.shape[1] == A.rows.size), None)
    is_batched = bool(own and own.calling.batched and own.calling.has_dear_calls)
    dtype, like = A.backend.dtype, None
    if form := getattr(own and own.function, "takes", None):
        with suppress(ValueError):
            A.rows.order_in(form.side)
            with form.precision():
                like = form.unflattened(np.ones(A.rows.size))
    if like is None and (A.rows.fields or A.cols.fields):
        like = unflattened(np.ones(A.rows.size, dtype), A.rows)
    if like is not None:
        return EinsteinOperator(function, like=like, dtype=dtype, batched=is_batched)._parts
    aligned, calling = AlignedResults(function, A.cols), Calling(is_batched)
    return Parts(
        Function(aligned, None, A.cols.shape, A.rows.shape, dtype, calling), A.cols, A.rows
    )


def _functions(backend: Backend) -> Iterator[Function]:
    waiting, seen = [backend], set()
    while waiting:
        if (part := waiting.pop()) in seen or not part.traits.hidden:
            continue
        seen.add(part)
        if isinstance(part, Function):
            yield part
        waiting += [part.original] if isinstance(part, Transposed) else []
        waiting += part.parts if isinstance(part, Composite) else []


def counted_product(preconditioner: Backend, monitor: Monitor) -> Product:
    """It keeps the dtype of its argument."""
    forward = CountingOperator(preconditioner, monitor.aside("preconditioner")).forward

    def product(block: Array) -> Array:
        try:
            is_alike = block.dtype == preconditioner.dtype
            image = (
                forward(block) if is_alike else in_user_precision(forward, preconditioner, block)
            )
        except (ValueError, TypeError):
            with _blamed():
                raise
        if image.dtype.kind != block.dtype.kind:
            raise TypeError(f"the preconditioner is complex, but the problem is {block.dtype}")
        return image.astype(block.dtype, copy=False)

    return product


def with_some_adjoint(preconditioner: Backend) -> Backend:
    """One that has none stands in for its own, which can cost steps but no accuracy."""
    has_one = CountingOperator(preconditioner, Monitor()).has_adjoint
    return preconditioner if has_one else _OwnAdjoint(preconditioner)


class _OwnAdjoint(Backend):
    def __init__(self, inner: Backend) -> None:
        self.inner, self.shape, self.dtype = inner, inner.shape, inner.dtype

    @property
    def traits(self) -> Traits:
        return self.inner.traits.wrapped()

    def _forward(self, block: Array) -> Array:
        return self.inner.forward(block)

    def _backward(self, block: Array) -> Array:
        return self.inner.forward(block.conj()).conj()
