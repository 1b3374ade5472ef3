"""The same tensor under another split, without forming it.

Each kind of backend is split through its own structure if it can be. Otherwise it is split
through its slabs or its entries, or as a tensor network. Products alone can do no more than
reorder the modes of each side, or swap the sides; so a small operator in memory is then formed.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Transposed
from einop._backends.composites.composite import ScaledPermuted, Sum, reordered, widened
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import Composite, footprint, in_precision
from einop._backends.composites.network import Network
from einop._backends.composites.stack import Stack
from einop._backends.dense import Dense
from einop._backends.diagonal import Diagonal
from einop._backends.slabs import slabbed
from einop._backends.sparse import Sparse
from einop._backends.streams.regrouped import Regrouped
from einop._backends.streams.stored import Stored
from einop._direct.assembly import formed_if_small
from einop._intake import dense, distributed, stored
from einop._intake.parts import Parts
from einop._labels.axes import split_axes
from einop._labels.modes import Axes, Modes
from einop._operators import dask_arrays
from einop._operators.networks import split_as_network
from einop._operators.refolding import Split, by_modes, joined
from einop._support import memory


def split_parts(parts: Parts, rows: Any, cols: Any) -> Parts:
    """The arguments are those of `EinsteinOperator.split`."""
    modes = Modes.of_both_sides(parts.rows, parts.cols)
    row_axes, col_axes = split_axes(len(modes.shape), modes.dims, rows, cols)
    new_rows, new_cols = modes.select(row_axes), modes.select(col_axes)
    split = Split(modes.shape, row_axes, col_axes)
    backend = _split(parts.backend, split) or _split(formed_if_small(parts.backend), split)
    if backend is None:
        raise ValueError(
            f"cannot split this {parts.backend.kind} operator, {parts.rows} by {parts.cols}, as "
            f"{new_rows} by {new_cols}: it gives only products, and those cannot move a mode to "
            "the other side. Make it with that split, or split its to_dense()"
        )
    return Parts(widened(backend, parts.backend.dtype), new_rows, new_cols)


def _split(backend: Backend, split: Split) -> Backend | None:
    if not (refined := split.refined(backend.shape)):
        return None
    split, (rows, cols) = refined
    if (split.rows, split.cols) == (rows, cols):
        return backend
    if (split.cols, split.rows) == (rows, cols):
        return backend.T
    if isinstance(backend, Network | Kronecker) or dask_arrays.array_of(backend):
        found = _by_structure(backend, split, rows, cols)  # with no index array for a whole side
        if found is not None:
            return found
    ways: list[Callable[[Any, Split, Axes, Axes], Backend | None]]
    ways = [_by_products, _by_structure, _by_sparse_entries, _by_slabs, _as_network, _by_entries]
    return next(filter(None, (way(backend, split, rows, cols) for way in ways)), None)


# Each way gets the axes that are now the backend's `rows` and `cols`, and gives None if it fails.


def _by_products(backend: Backend, split: Split, rows: Axes, cols: Axes) -> Backend | None:
    if set(split.rows) == set(cols):
        backend, rows, cols = backend.T, cols, rows
    if set(split.rows) != set(rows):
        return None
    return reordered(backend, split.order(split.rows, rows), split.order(split.cols, cols))


def _by_structure(backend: Backend, split: Split, rows: Axes, cols: Axes) -> Backend | None:
    if isinstance(backend, Composite) and not backend.is_shallow:
        return None
    if found := dask_arrays.array_of(backend):
        return _of_array(distributed.backend, found[0], split)
    if isinstance(backend, Transposed):
        return _split(in_precision(backend.original, backend.dtype), split.of_axes(cols + rows))
    for kind, way in _WAYS.items():
        if isinstance(backend, kind):
            return way(backend, split, rows, cols)
    return None


def _by_sparse_entries(backend: Backend, split: Split, rows: Axes, cols: Axes) -> Backend | None:
    if not ((size := footprint(backend)) and size.is_sparse):
        return None
    listed = backend.entries().tocoo()
    indices: list[Any] = []
    for flat, axes in ((listed.row, rows), (listed.col, cols)):
        indices += np.unravel_index(flat, split.sizes(axes)) if axes else []
    shape = math.prod(split.sizes(split.rows)), math.prod(split.sizes(split.cols))
    memory.require(8 * max(shape), "a sparse matrix with so long a side", "split it more evenly")
    where = [
        np.ravel_multi_index([indices[axis] for axis in side], split.sizes(side))
        if side
        else np.zeros_like(listed.row)
        for side in (split.rows, split.cols)
    ]
    return Sparse.from_entries(listed.data, where, shape, 1)


def _by_slabs(backend: Backend, split: Split, rows: Axes, cols: Axes) -> Backend | None:
    if isinstance(backend, Composite) and backend.traits.entries and len(backend.parts) > 1:
        return None  # its slabs would be formed anew in each pass
    if not slabbed(backend):
        if not slabbed(backend.T):
            return None
        backend, split, rows = backend.T, split.of_axes(cols + rows), tuple(range(len(cols)))
    if not rows:
        return None
    cut = rows[-1] if _is_cut_last(backend) else rows[0]
    if cut in split.rows:
        return Regrouped(backend, split.shape, cut, split.rows, split.cols)
    return Regrouped(backend, split.shape, cut, split.cols, split.rows).T


def _is_cut_last(backend: Backend) -> bool:
    """Whether the slabs come from a stream that moves along the last of their modes."""
    while isinstance(backend, Composite | Regrouped):
        backend = backend.source if isinstance(backend, Regrouped) else backend.parts[0]
    return bool(getattr(getattr(backend, "original", backend), "cut_last", False))


def _as_network(backend: Backend, split: Split, *_: Axes) -> Backend | None:
    return split_as_network(backend, split)


def _by_entries(backend: Backend, split: Split, *_: Axes) -> Backend | None:
    return _of_array(dense.backend, backend.entries(), split) if backend.traits.entries else None


def _of_array(make: Callable[[Any, Axes, Axes], Backend], array: Any, split: Split) -> Backend:
    tensor = array.reshape(split.shape)
    if split.rows and split.cols:
        return make(tensor, split.rows, split.cols)
    spare = (tensor.ndim,)  # a mode of size one, for the side that has none
    return make(tensor[..., None], split.rows or spare, split.cols or spare)


def _of_stored(backend: Stored, split: Split, *_: Axes) -> Backend | None:
    """The store itself under the new split, if each of its modes stays whole."""
    axes = backend.row_axes + backend.col_axes
    if not (refined := split.refined([backend.store.shape[axis] for axis in axes])):
        return None
    split, groups = refined
    group_of = dict(zip(axes, groups, strict=True))
    owner = {piece: axis for axis, group in group_of.items() for piece in group}
    rows, cols = (tuple(dict.fromkeys(map(owner.__getitem__, side))) for side in split[1:])
    sides = tuple(joined(group_of[axis] for axis in side) for side in (rows, cols))
    if sides != split[1:] or not (rows and cols) or backend.masked_is_nan:
        return None
    single = tuple(axis for axis in axes if not group_of[axis])
    return stored.backend(backend.store, rows + single, cols)


def _of_regrouped(backend: Regrouped, split: Split, *_: Axes) -> Backend | None:
    axes = backend.rows + backend.cols
    if not (refined := split.refined([backend.modes[axis] for axis in axes])):
        return None
    split, groups = refined
    in_source = joined(groups[axes.index(axis)] for axis in sorted(axes))
    return _split(backend.source, split.of_axes(in_source))


def _of_scaled(backend: ScaledPermuted, split: Split, rows: Axes, cols: Axes) -> Backend | None:
    by_rows, by_cols = (
        by_modes(backend.row_order, rows, split),
        by_modes(backend.col_order, cols, split),
    )
    if not (by_rows and by_cols):
        return None
    if not (
        inner := _split(
            in_precision(backend.inner, backend.dtype), split.of_axes(by_rows[0] + by_cols[0])
        )
    ):
        return None
    row_order, col_order = (split.order(side, side, by_rows[1] | by_cols[1]) for side in split[1:])
    return replace(backend, inner=inner, row_order=row_order, col_order=col_order)


def _of_sum(backend: Sum, split: Split, *_: Axes) -> Backend | None:
    terms = list(
        itertools.takewhile(
            bool, (_split(in_precision(term, backend.dtype), split) for term in backend.terms)
        )
    )
    return Sum(*filter(None, terms)) if len(terms) == len(backend.positions) else None


def _of_kronecker(backend: Kronecker, split: Split, *_: Axes) -> Backend | None:
    """The Kronecker product of the factors, each under its own share of the split."""
    factors = [in_precision(factor, backend.dtype) for factor in backend.factors]
    if not (refined := split.refined([f.shape[side] for side in (0, 1) for f in factors])):
        return None
    split, groups = refined
    shares = [groups[at] + groups[len(factors) + at] for at in range(len(factors))]
    sides = [[tuple(a for a in side if a in share) for share in shares] for side in split[1:]]
    # The factors in the order that the rows ask for, or else in that of the columns.
    orders = [
        sorted(range(len(factors)), key=lambda at: min(map(side.index, shares_of[at]), default=0))
        for side, shares_of in zip(split[1:], sides, strict=True)
    ]
    for order in [range(len(factors)), *orders]:
        given = tuple(joined(side[at] for at in order) for side in sides)
        if given == split[1:]:
            break
    else:
        is_dense = all(isinstance(factor, Dense | Network) for factor in factors)
        if is_dense and (network := split_as_network(backend, split)):
            return network
    pieces = [piece for at in order if (piece := _split(factors[at], split.of_axes(shares[at])))]
    if len(pieces) < len(factors):
        return None
    return reordered(Kronecker(pieces), *map(split.order, split[1:], given))


def _of_kronecker_sum(backend: KroneckerSum, split: Split, *sides: Axes) -> Backend | None:
    identities = [Diagonal(np.ones(factor.shape[0], backend.dtype)) for factor in backend.factors]
    terms = [
        Kronecker([*identities[:at], factor, *identities[at + 1 :]])
        for at, factor in enumerate(backend.factors)
    ]
    return _of_sum(Sum(*terms), split, *sides)


def _of_stack(backend: Stack, split: Split, rows: Axes, cols: Axes) -> Backend | None:
    """The parts are split alike, and stacked on the side where the joined mode lands."""
    along = next((a for a in rows if math.prod(split.shape[:a]) == backend.groups), None)
    if along is None:
        return None
    others = math.prod(split.sizes(rows)) // split.shape[along]
    oriented, pieces = split if along in split.rows else split.T, []
    for part in backend.parts:
        length, rest = divmod(part.shape[0], others)
        shape = (*split.shape[:along], length, *split.shape[along + 1 :])
        if rest or not (
            piece := _split(in_precision(part, backend.dtype), oriented._replace(shape=shape))
        ):
            return None
        pieces.append(piece)
    stack = Stack(pieces, math.prod(split.sizes(oriented.rows[: oriented.rows.index(along)])))
    return stack if along in split.rows else stack.T


_WAYS: dict[type, Callable[[Any, Split, Axes, Axes], Backend | None]] = {
    Dense: _by_entries,
    Stored: _of_stored,
    Regrouped: _of_regrouped,
    Network: _as_network,
    ScaledPermuted: _of_scaled,
    Sum: _of_sum,
    Kronecker: _of_kronecker,
    KroneckerSum: _of_kronecker_sum,
    Stack: _of_stack,
}
