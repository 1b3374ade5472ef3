"""Operators whose rows match their columns, as `eigh` and `trace` need them."""

from contextlib import suppress

import numpy as np

from einop._backends.base import Backend, NoAdjoint
from einop._backends.composites.composite import reordered, widened
from einop._backends.real_map import RealMap, real_map
from einop._direct.known_diagonals import known_trace
from einop._intake.parts import Parts
from einop._labels.modes import Modes
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._support.memory import TooLarge


def squared_up(parts: Parts, what: str, monitor: Monitor | None = None) -> tuple[Backend, Modes]:
    """The matrix with its rows and columns in one order, and the modes that both then have.

    One that is linear over the real numbers only becomes a `RealMap`. If its tensors are complex,
    that is twice as long as the modes.
    """
    backend, modes = _aligned(parts, what)
    operator = CountingOperator(backend, monitor or Monitor())
    try:
        operator.require_room()
    except TooLarge:
        if known_trace(backend) is None:  # or else its structure may do without vectors
            raise
    return real_map_of(operator) or backend, modes


def beside(companion: Backend, backend: Backend, monitor: Monitor) -> Backend:
    """A mass or an inverse on the vectors of `backend`, which may be those of a real map."""
    if backend.dtype.kind == "c":
        return companion
    if not isinstance(backend, RealMap):
        real = real_map_of(CountingOperator(companion, monitor))
        return real if real and real.has_real_cols else companion
    if backend.has_real_cols and companion.dtype.kind != "c":
        return companion
    dtype = np.result_type(companion.dtype, np.complex64)
    return RealMap(widened(companion, dtype), backend.has_real_rows, backend.has_real_cols)


def real_map_of(operator: CountingOperator) -> RealMap | None:
    if not (operator.traits.hidden and operator.dtype.kind == "c"):
        return None
    with np.errstate(all="ignore"), suppress(NoAdjoint):
        real = real_map(operator.backend, operator.forward)
        if real and not real.has_real_cols:
            # A conjugate in a bare function may be a slip. An adjoint shows that it is meant.
            operator.adjoint(np.ones((1, operator.shape[0]), operator.dtype))
        return real
    return None


def _aligned(parts: Parts, what: str) -> tuple[Backend, Modes]:
    backend, rows, cols = parts
    if rows.dims and (renamed := rows.apart_from(rows)).has_names_of(cols):  # as from `to_dense`
        return reordered(backend, cols=renamed.order_in(cols)), rows
    refusal = f"{what} needs row modes that match its column modes, and it is {rows} by {cols}"
    if rows.size != cols.size:
        raise ValueError(f"{refusal}, which is not square")
    if rows.shape != cols.shape and not rows.has_names_of(cols):
        raise ValueError(f"{refusal}; give both sides the same row_shape and col_shape")
    try:
        order = cols.order_in(rows)
    except ValueError as error:
        raise ValueError(
            f"{refusal}: {error}. EinsteinOperator's row_shape and col_shape give new modes"
        ) from None
    return reordered(backend, rows=order), cols.completed_by(rows)


def on_modes(parts: Parts, modes: Modes, what: str) -> Backend:
    """A second such matrix, with its entries in the order of the first one's `modes`."""
    backend, given = _aligned(parts, what)
    try:
        order = modes.order_in(given)
    except ValueError as error:
        raise ValueError(f"{what} must have the operator's modes: {error}") from None
    return reordered(backend, order, order)


def linear_square(parts: Parts, name: str, monitor: Monitor) -> tuple[Backend, Modes]:
    """`squared_up`, for a solver whose answer has one number for each entry of the modes."""
    backend, modes = squared_up(parts, f"{name}'s operator", monitor)
    if backend.shape[0] != modes.size:
        raise ValueError(
            f"{name} needs an operator that is linear over the complex numbers, and for this one "
            "A (i x) is not i A x. Give the real and imaginary parts a mode of their own"
        )
    return backend, modes
