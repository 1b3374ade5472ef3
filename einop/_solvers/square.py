"""Operators whose rows match their columns, as `eigh` and `trace` need them."""

from einop._backends.base import Backend
from einop._backends.composites.composite import reordered
from einop._intake.parts import Parts
from einop._labels.modes import Modes


def squared_up(parts: Parts, what: str) -> tuple[Backend, Modes]:
    """The matrix with its rows and columns in one order, and the modes that both then have."""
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
    backend, own = squared_up(parts, what)
    try:
        order = modes.order_in(own)
    except ValueError as error:
        raise ValueError(f"{what} must have the operator's modes: {error}") from None
    return reordered(backend, order, order)
