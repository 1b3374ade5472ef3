"""An operator between fields, from the operators between each pair of them."""

from collections.abc import Hashable, Mapping
from typing import Any

from einop._backends.composites.block_matrix import BlockMatrix
from einop._backends.composites.composite import reordered
from einop._intake.parts import Parts
from einop._labels.fields import of_fields
from einop._labels.modes import Modes
from einop._operators.arithmetic import united
from einop._operators.operator import EinsteinOperator, as_operator, assemble
from einop._support.arrays import Array

Place = tuple[Hashable, Hashable]


def block(blocks: Mapping[Hashable, Mapping[Hashable, Any]]) -> EinsteinOperator:
    """An operator between fields, such as a velocity and a pressure, from its blocks.

    If every block is a matrix in memory, `inv` and the smallest triplets of `svd` factorise the
    whole as one sparse matrix. Otherwise the solvers use only its products.

    Parameters
    ----------
    blocks : dict of dicts
        ``{row: {col: operator}}``, with matrices or operators. A block that is left out, or is
        None, is zero. The blocks of one row share their row modes, and those of one column their
        column modes; these are aligned as in a sum.

    Returns
    -------
    EinsteinOperator
        The row fields keep the dict's order. The column fields follow that order if they have the
        same keys, and otherwise come in the order of their first appearance.

    Examples
    --------
    >>> B = np.array([[1.0, -1.0]])
    >>> stokes = einop.block({"u": {"u": np.eye(2), "p": B.T}, "p": {"u": B}})
    >>> stokes @ {"u": [3.0, 1.0], "p": [1.0]}
    {'u': array([4., 0.]), 'p': array([2.])}
    """
    parts = _given(blocks)
    rows, row_orders = _side({place: part.rows for place, part in parts.items()}, 0)
    cols, col_orders = _side({place: part.cols for place, part in parts.items()}, 1)
    if cols.keys() == rows.keys():
        cols = {key: cols[key] for key in rows}
    row_at, col_at = ({key: at for at, key in enumerate(side)} for side in (rows, cols))
    backends = {
        (row_at[row], col_at[col]): reordered(
            part.backend, row_orders[row, col], col_orders[row, col]
        )
        for (row, col), part in parts.items()
    }
    heights, widths = ([modes.size for modes in side.values()] for side in (rows, cols))
    return assemble(BlockMatrix(backends, heights, widths), of_fields(rows), of_fields(cols))


def _given(blocks: Any) -> dict[Place, Parts]:
    usage = (
        'block takes {row: {col: operator}}, as in block({"u": {"u": K, "p": B.H}, "p": {"u": B}})'
    )
    if not (
        isinstance(blocks, Mapping) and all(isinstance(row, Mapping) for row in blocks.values())
    ):
        raise TypeError(usage)
    parts = {}
    for row, operators in blocks.items():
        for col, source in operators.items():
            try:
                if source is not None:
                    parts[row, col] = as_operator(source)._parts
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"block [{row!r}][{col!r}] is no operator: {error}") from None
    named = [(0, row) for row in blocks] + [(1, col) for row in blocks.values() for col in row]
    for side, key in named:
        if not any(place[side] == key for place in parts):
            raise ValueError(
                f"the {('row', 'column')[side]} {key!r} has no block, so its shape is unknown; "
                "give it a block, which may be an empty sparse matrix"
            )
    if not parts:
        raise ValueError(f"there are no blocks; {usage}")
    return parts


def _side(
    sides: dict[Place, Modes], axis: int
) -> tuple[dict[Hashable, Modes], dict[Place, Array | None]]:
    """The modes of each field on one side, and how each block is brought into their order."""
    members: dict[Hashable, list[Place]] = {}
    for place in sides:
        members.setdefault(place[axis], []).append(place)
    fields: dict[Hashable, Modes] = {}
    orders: dict[Place, Array | None] = {}
    for key, places in members.items():
        try:
            fields[key], found = united([sides[place] for place in places])
        except ValueError as error:
            shown = ", ".join(f"[{row!r}][{col!r}] has {sides[row, col]}" for row, col in places)
            raise ValueError(
                f"the blocks of {('row', 'column')[axis]} {key!r} must share those modes, but "
                f"{shown}: {error}"
            ) from None
        orders |= dict(zip(places, found, strict=True))
    return fields, orders
