"""An operator on some named modes, with the identity on others: the n-mode product, by name.

The identity is a Kronecker factor that no product touches, so what is left is one contraction.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.block_matrix import BlockMatrix
from einop._backends.composites.composite import identity, reordered
from einop._backends.composites.kronecker import Kronecker
from einop._backends.composites.weighted import is_diagonal, row_entries
from einop._backends.diagonal import Diagonal
from einop._intake.parts import Parts
from einop._labels.fields import leaves, of_fields
from einop._labels.modes import Modes


def meeting(first: Parts, second: Parts) -> tuple[Parts, Parts]:
    """The factors of a product. One that acts on only some of the other's modes gets the rest."""
    if _are_some_of(first.cols, second.rows):
        return _acting_on(first, second.rows), second
    if _are_some_of(second.rows, first.cols):
        return first, _acting_on(second.T, first.cols).T
    return first, second


def _are_some_of(few: Modes, side: Modes) -> bool:
    names = set(few.dims or ())
    if side.fields:
        return bool(names) and all(names <= set(own.dims or ()) for _, own, _ in leaves(side))
    return bool(names) and names < set(side.dims or ())


def _acting_on(parts: Parts, side: Modes) -> Parts:
    """With the modes of `side` as columns. Its rows stand where the first that it takes did."""
    if side.fields:
        each = [_acting_on(parts, modes) for modes in side.fields.values()]
        backends, *sides = zip(*each, strict=True)
        rows, cols = (
            of_fields(dict(zip(side.fields, own, strict=True)), side.is_dataset) for own in sides
        )
        return Parts(_block_diagonal(backends), rows, cols)
    backend, rows, cols = parts
    names, consumed = side.dims or (), cols.dims or ()
    kept = [name for name in names if name not in consumed]
    if rows.dims is None:
        raise ValueError(
            f"an operator that acts on only {cols} of the modes {side} must name the modes that "
            f"it gives, and these are {rows}; name them with row_shape or col_shape"
        )
    if twice := [name for name in rows.dims if name in kept]:
        raise ValueError(
            f"the product would have the modes {twice} twice, since the operator gives {rows} and "
            f"leaves the rest of {side} as they are; rename them"
        )
    at = min(map(names.index, consumed))
    expanded = _with_identity(
        parts, _named(side, kept), [*kept[:at], *rows.dims, *kept[at:]], names
    )
    are_weights = rows is cols and is_diagonal(backend) and expanded.rows.dims == names
    if are_weights and expanded.cols.order_in(side) is None:  # so all of the side's labels hold
        return expanded._replace(rows=side.completed_by(expanded.rows))
    return expanded


def expanded_to(parts: Parts, modes: Modes) -> Parts:
    """The arguments are those of `EinsteinOperator.expand_dims`."""
    _, rows, cols = parts
    if rows.dims is None or cols.dims is None:
        raise ValueError(
            f"expand_dims goes by the names of modes, and this operator is {rows} by {cols}; "
            "name them with row_shape and col_shape"
        )
    names = modes.dims or ()
    for name in names:
        sizes = [
            side.shape[side.dims.index(name)]
            for side in (rows, cols)
            if side.dims and name in side.dims
        ]
        if sizes and modes.shape[names.index(name)] not in sizes:
            raise ValueError(
                f"mode {name!r} has size {modes.shape[names.index(name)]} in modes, but the "
                f"operator is {rows} by {cols}; give the size that it has"
            )
    parts = _relabelled(_relabelled(parts, modes).T, modes).T
    others = _named(modes, [name for name in names if name not in rows.dims + cols.dims])
    row_names, col_names = (
        [name for name in names if name in own or name in (others.dims or ())]
        + [name for name in own if name not in names]
        for own in (rows.dims, cols.dims)
    )
    return _with_identity(parts, others, row_names, col_names)


def _relabelled(parts: Parts, modes: Modes) -> Parts:
    """Its columns with the labels that `modes` has for them, and in that order."""
    backend, rows, cols = parts
    sizes, names = dict(zip(modes.dims or (), modes.shape, strict=True)), cols.dims or ()
    labelled = [
        name
        for name, size in zip(names, cols.shape, strict=True)
        if sizes.get(name) == size and modes.index(name) is not None
    ]
    if not labelled:
        return parts
    rest = [name for name in names if name not in labelled]
    wanted = _named(Modes.joined([_named(modes, labelled), _named(cols, rest)]), names)
    return Parts(reordered(backend, cols=wanted.order_in(cols)), rows, wanted.completed_by(cols))


def _with_identity(
    parts: Parts, others: Modes, row_names: Sequence[Hashable], col_names: Sequence[Hashable]
) -> Parts:
    """`parts` and the identity on the `others`, with the modes of each side in these orders."""
    backend, rows, cols = parts
    kept = others.dims or ()
    count = next((at for at, name in enumerate(col_names) if name not in kept), 0)
    before, after = _named(others, kept[:count]), _named(others, kept[count:])
    given = [Modes.joined([before, side, after]) for side in (rows, cols)]
    wanted = [
        _named(Modes.joined([side, others]), names)
        for side, names in ((rows, row_names), (cols, col_names))
    ]
    # The labels are in line already, so only the modes may have to move.
    orders = [_bare(new).order_in(_bare(old)) for new, old in zip(wanted, given, strict=True)]
    return Parts(reordered(_between_identities(backend, before.size, after.size), *orders), *wanted)


def _between_identities(backend: Backend, before: int, after: int) -> Backend:
    if before == after == 1:
        return backend
    if is_diagonal(backend):  # weights stay weights, which cost stored data no further read
        weights, order = row_entries(backend, backend.dtype)
        if order is None:
            return Diagonal(np.tile(weights.repeat(after), before))
    left, right = ([identity(size, backend.dtype)] * (size > 1) for size in (before, after))
    return Kronecker([*left, backend, *right])


def _block_diagonal(backends: Sequence[Backend]) -> Backend:
    if all(isinstance(backend, Diagonal) for backend in backends):
        return Diagonal(np.concatenate([row_entries(own, own.dtype)[0] for own in backends]))
    heights, widths = zip(*(backend.shape for backend in backends), strict=True)
    return BlockMatrix({(at, at): backend for at, backend in enumerate(backends)}, heights, widths)


def _named(modes: Modes, names: Sequence[Hashable]) -> Modes:
    """Those of these names, in this order."""
    return modes.select([(modes.dims or ()).index(name) for name in names])


def _bare(modes: Modes) -> Modes:
    return Modes(modes.shape, modes.dims)
