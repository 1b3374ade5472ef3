"""The lazy algebra on what operators are made of: modes are matched, and backends combined."""

import cmath
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites import composite
from einop._backends.composites.composite import Product, ScaledPermuted, Sum, reordered
from einop._backends.composites.nesting import refuse_past_limits, uses
from einop._backends.composites.weighted import Weighted, is_diagonal, row_entries, times
from einop._backends.diagonal import Diagonal
from einop._intake.parts import Parts
from einop._labels.modes import Modes
from einop._operators import dask_arrays, expansion
from einop._support.arrays import Array, whole_number


def scaled(parts: Parts, scale: complex) -> Parts:
    if not cmath.isfinite(scale):
        raise ValueError(f"an operator's scale must be finite, not {scale}")
    return parts._replace(backend=composite.scaled(parts.backend, scale))


def united(sides: Sequence[Modes]) -> tuple[Modes, list[Array | None]]:
    """The modes that `sides` share, with all their names and labels; and the order of each."""
    common, orders = sides[0], [None, *(sides[0].order_in(side) for side in sides[1:])]
    for side in sides[1:]:
        if side is not common and (side.dims is not None or not common.labels):
            common = common.completed_by(side)
    if common is not sides[0] and (len(sides) > 2 or sides[0].dims is None):
        orders = [common.order_in(side) for side in sides]  # the labels came from a later one
    return common, orders


def added(first: Parts, second: Parts) -> Parts:
    rows, row_orders = united([first.rows, second.rows])
    cols, col_orders = united([first.cols, second.cols])
    total = Sum(*map(reordered, (first.backend, second.backend), row_orders, col_orders))
    if len(total.positions) > 1:
        return Parts(total, rows, cols)
    return Parts(composite.widened(total.terms[0], total.dtype), rows, cols)


def multiplied(first: Parts, second: Parts) -> Parts:
    first, second = expansion.meeting(first, second)
    first, second = _named_after(first, second.rows), _named_after(second, first.cols)
    left, right = first.backend, reordered(second.backend, rows=first.cols.order_in(second.rows))
    product: Backend
    dtype = np.promote_types(left.dtype, right.dtype)
    if is_diagonal(left):
        weights, order = row_entries(left, dtype)
        product = reordered(weighted(right, _inward(weights, order), None), rows=order)
    elif is_diagonal(right):
        weights, order = row_entries(right.T, dtype)
        product = reordered(weighted(left, None, _inward(weights, order)), cols=order)
    else:
        product = Product([left, right], (left.shape[0], right.shape[1]), dtype)
    return Parts(product, first.rows, second.cols)


def raised(parts: Parts, power: Any) -> Parts:
    count = whole_number(power, "the power", least=0)
    backend, rows, cols = parts
    if rows.size != cols.size:
        raise ValueError(f"only a square operator has powers, and this is {rows} by {cols}")
    refuse_past_limits(0, count * uses(backend))
    # The product runs in the order of the columns, and ends in that of the rows.
    factor = reordered(backend, rows=cols.order_in(rows))
    result = factor if count == 1 else Product([factor] * count, backend.shape, backend.dtype)
    return Parts(reordered(result, rows=rows.order_in(cols)), rows, cols)


def _named_after(parts: Parts, neighbour: Modes) -> Parts:
    """Weights take the names and labels that they lack from what they weigh."""
    backend, rows, cols = parts
    if not (rows is cols and is_diagonal(backend) and len(rows.shape) == len(neighbour.shape)):
        return parts
    modes, (order, _) = united([rows, neighbour])
    return Parts(reordered(backend, order, order), modes, modes)


def weighted(backend: Backend, left: Array | None, right: Array | None) -> Backend:
    """`diag(left) @ backend @ diag(right)`, with the weights as near to the entries as they go."""
    if left is None and right is None:
        return backend
    # As precise as the entries, since weights are multiplied with each other first.
    real = np.finfo(backend.dtype).dtype
    left, right = (
        None if side is None else side.astype(np.promote_types(side.dtype, real), copy=False)
        for side in (left, right)
    )
    if composite.is_identity(backend):
        backend = Diagonal(np.ones(backend.shape[0], backend.dtype))
    if isinstance(backend, Diagonal):
        return Diagonal(times(times(backend.weights, left), right))
    if isinstance(backend, Weighted):
        return Weighted(backend.inner, _both(left, backend.left), _both(right, backend.right))
    if isinstance(backend, Product) and backend.factors:
        by_rows = backend.with_factor(0, lambda factor: weighted(factor, left, None))
        return by_rows.with_factor(-1, lambda factor: weighted(factor, None, right))
    if isinstance(backend, ScaledPermuted) and backend.is_shallow:
        left = _inward(left, backend.row_order, backend.conjugate)
        right = _inward(right, backend.col_order, backend.conjugate)
        return replace(backend, inner=weighted(backend.inner, left, right))
    if backend.traits.streamed or backend.traits.entries:
        return dask_arrays.weighted(backend, left, right) or Weighted(backend, left, right)
    before, after = ([] if side is None else [Diagonal(side)] for side in (left, right))
    factors = [*before, backend, *after]
    return Product(factors, backend.shape, np.result_type(*(factor.dtype for factor in factors)))


def _both(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else times(first, second)


def _inward(weights: Array | None, order: Array | None, conjugate: bool = False) -> Array | None:
    if weights is None:
        return None
    moved = weights if order is None else weights[np.argsort(order)]
    return moved.conj() if conjugate else moved
