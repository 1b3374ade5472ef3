"""Operators one above the other, or side by side."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import reordered
from einop._backends.composites.stack import Stack
from einop._intake.callables import is_linear_operator
from einop._intake.parts import Parts
from einop._intake.tensors import as_record
from einop._labels.modes import Modes
from einop._operators import dask_arrays
from einop._operators.arithmetic import united
from einop._operators.operator import EinsteinOperator, as_operator, assemble
from einop._support.arrays import Array


def vstack(operators: Iterable[Any], dim: Hashable | None = None) -> EinsteinOperator:
    """Put operators one above the other, without copying them.

    Parameters
    ----------
    operators : iterable of operators or matrices
        The operators, which must share their column modes. Those are aligned by name and by label.
    dim : name, optional
        If this names a row mode of every operator, they are joined along that mode. If it is a new
        name, it becomes the first row mode, labelled by each operator's scalar coordinate of that
        name if there is one; unnamed modes are then called ``row_0``, ``row_1`` and so on. In both
        cases the other row modes must match. Without `dim`, the rows make one flat mode, as in
        ``numpy.vstack``.

    Returns
    -------
    EinsteinOperator

    Notes
    -----
    One pass reads each operator once. If stored operators share their long side, `svd` can still
    take only two reads. For that, their labels must be in one order, and the chunks that span the
    short side must fit the memory budget together. `inv` and the smallest triplets can factorise a
    stack of matrices in memory.

    Examples
    --------
    >>> year = einop.EinsteinOperator(np.ones((12, 4, 5)), rows="t", dims=("t", "y", "x"))
    >>> einop.vstack([year, year], dim="t")
    <EinsteinOperator (t: 24) by (y: 4, x: 5), 24x20 float64, stack>
    >>> einop.vstack([year, year], dim="run").row_shape
    (2, 12)
    """
    return assemble(*_stacked(_given(operators, "vstack"), dim, "row", "column"))


def hstack(operators: Iterable[Any], dim: Hashable | None = None) -> EinsteinOperator:
    """Put operators side by side, without copying them.

    The notes of `vstack` apply here too.

    Parameters
    ----------
    operators : iterable of operators or matrices
        The operators, which must share their row modes. Those are aligned by name and by label.
    dim : name, optional
        If this names a column mode of every operator, they are joined along that mode. If it is a
        new name, it becomes the first column mode, labelled by each operator's scalar coordinate of
        that name if there is one; unnamed modes are then called ``col_0``, ``col_1`` and so on. In
        both cases the other column modes must match. Without `dim`, the columns make one flat mode,
        as in ``numpy.hstack``.

    Returns
    -------
    EinsteinOperator

    Examples
    --------
    >>> einop.hstack([np.ones((3, 2)), einop.diag([1, 2, 3])]).shape
    (3, 5)
    """
    parts = [part.T for part in _given(operators, "hstack")]
    backend, cols, rows = _stacked(parts, dim, "column", "row")
    return assemble(backend.T, rows, cols)


def _given(operators: Any, function: str) -> list[Parts]:
    is_single = is_linear_operator(operators) or getattr(operators, "ndim", None) == 2
    if (
        is_single
        or isinstance(operators, str | Mapping | set)
        or not isinstance(operators, Iterable)
    ):
        raise TypeError(
            f"{function} takes a list of operators, as in {function}([A, B]), "
            f"not a {type(operators).__name__}"
        )
    parts = [_with_shared_labels(source, function) for source in operators]
    if not parts:
        raise ValueError(f"{function} needs at least one operator")
    return parts


def _with_shared_labels(source: Any, function: str) -> Parts:
    """A table is a plain matrix to an operator, but its labels must still align a stack."""
    if is_linear_operator(source) or callable(source):
        return as_operator(source)._parts
    record = as_record(source)
    parts = as_operator(record)._parts
    if not record.labels:
        return parts
    if function == "vstack":
        return parts._replace(cols=record.modes([1]))
    return parts._replace(rows=record.modes([0]))


def _stacked(parts: Sequence[Parts], dim: Hashable | None, joined: str, shared: str) -> Parts:
    """Along the rows of `parts`. `joined` and `shared` are what the user calls the two sides."""
    if not isinstance(dim, Hashable):
        raise TypeError(f"dim must be the name of one mode, not {dim!r}")
    cols, col_orders = _matched([part.cols for part in parts], f"{shared} modes")
    cols, sides = replace(cols, labels=()), [part.rows for part in parts]
    row_orders: Sequence[Array | None] = [None] * len(parts)
    if dim is None:
        rows, axis = Modes((sum(side.size for side in sides),)), 0
        lengths = [side.size for side in sides]
    elif any(dim in (side.dims or ()) for side in sides):
        rows, row_orders, lengths = _along(sides, dim, joined)
        axis = (rows.dims or ()).index(dim)
    elif dim in (cols.dims or ()):
        raise ValueError(
            f"dim={dim!r} is one of the shared {shared} modes, {cols}; give a {joined} mode or a "
            "new name, or use the other of vstack and hstack"
        )
    else:
        rows, row_orders = _with_new_mode(sides, dim, joined)
        axis, lengths = 0, [1] * len(parts)
    backends = list(map(reordered, (part.backend for part in parts), row_orders, col_orders))
    if len(backends) == 1:
        return Parts(backends[0], rows, cols)
    shapes = [(*rows.shape[:axis], length, *rows.shape[axis + 1 :]) for length in lengths]
    stack: Backend | None = dask_arrays.stacked(backends, shapes, axis)
    return Parts(stack or Stack(backends, math.prod(rows.shape[:axis])), rows, cols)


def _matched(sides: Sequence[Modes], what: str) -> tuple[Modes, list[Array | None]]:
    """The modes that all share, and how each one's entries are brought into their order."""
    try:
        common, orders = united(sides)
    except ValueError as error:
        raise ValueError(f"the operators of a stack must share their {what}, but {error}") from None
    # A scalar coordinate on which any two differ belongs to neither.
    disputed = [
        name
        for name, coord in common.coords.items()
        if not coord.ndim
        and any(
            name in s.coords and not coord.variable.equals(s.coords[name].variable) for s in sides
        )
    ]
    return common.without(disputed), orders


def _with_new_mode(
    sides: Sequence[Modes], dim: Hashable, what: str
) -> tuple[Modes, list[Array | None]]:
    """A scalar coordinate that each part has under this name labels the new mode."""
    common, orders = _matched([side.without([dim]) for side in sides], f"{what} modes")
    names = common.dims or tuple(f"{what[:3]}_{axis}" for axis in range(len(common.shape)))
    new = Modes((len(sides),), (dim,))
    if all(dim in side.coords and not side.coords[dim].ndim for side in sides):
        import xarray as xr

        labels = [xr.DataArray(0, {dim: side.coords[dim].variable}) for side in sides]
        new = Modes.of(xr.concat(labels, dim, join="exact", coords="minimal"), [0])
    return Modes.joined([new, Modes(common.shape, names, common.coords)]), orders


def _along(
    sides: Sequence[Modes], dim: Hashable, what: str
) -> tuple[Modes, list[Array | None], list[int]]:
    """The modes joined along `dim`, each part's order for them, and its length along `dim`."""
    import xarray as xr

    for position, side in enumerate(sides):
        if dim not in (side.dims or ()):
            raise ValueError(
                f"operator {position} has the {what} modes {side}, without {dim!r}; to join along "
                "a mode, every operator must have it"
            )
    if len({side.index(dim) is None for side in sides}) > 1:
        raise ValueError(f"only some of the operators have labels on {dim!r}; label all, or none")
    axes = [(side.dims or ()).index(dim) for side in sides]
    others = [
        side.select([own for own in range(len(side.shape)) if own != axis])
        for side, axis in zip(sides, axes, strict=True)
    ]
    common, moves = _matched(others, f"{what} modes beside {dim!r}")
    lengths = [side.shape[axis] for side, axis in zip(sides, axes, strict=True)]
    at, names = axes[0], sides[0].dims or ()
    orders: list[Array | None] = []
    for side, axis, move in zip(sides, axes, moves, strict=True):
        if axis == at and move is None:
            orders.append(None)
            continue
        table = np.moveaxis(np.arange(side.size).reshape(side.shape), axis, 0)
        table = table.reshape(len(table), -1)[:, slice(None) if move is None else move]
        orders.append(np.moveaxis(table.reshape(-1, *common.shape), 0, at).ravel())

    shapes = [
        (*common.shape[:at], length, *common.shape[at:]) for length in (*lengths, sum(lengths))
    ]
    kept = [
        name
        for name in sides[0].coords
        if all(name in side.coords and dim in side.coords[name].dims for side in sides)
    ]
    coords = common.coords
    if kept:
        wanted = (Modes(shape, names) for shape in shapes)
        pieces = map(_coordinates, sides, itertools.repeat(kept), orders, wanted)
        along = xr.concat(list(pieces), dim, data_vars="minimal", coords="minimal", join="exact")
        coords = along.coords.assign(coords) if coords else along.coords
    return Modes(shapes[-1], names, coords), orders, lengths


def _coordinates(side: Modes, names: list[Hashable], order: Array | None, wanted: Modes) -> Any:
    """A Dataset of these coordinates, with those on several modes brought into the new order."""
    dataset = side.coords.to_dataset()
    dataset = dataset.drop_vars([name for name in side.coords if name not in names])
    for name in names:
        variable = dataset[name].variable
        if order is not None and variable.ndim > 1:
            spread = variable.set_dims(dict(zip(side.dims or (), side.shape, strict=True)))
            moved = type(variable)(wanted.dims, spread.values.ravel()[order].reshape(wanted.shape))
            moved = moved.isel({dim: 0 for dim in moved.dims if dim not in variable.dims})
            dataset = dataset.assign_coords(
                {name: variable.copy(data=moved.transpose(*variable.dims).data)}
            )
    return dataset
