"""The axes that a user means by `rows`, `cols` or `sample_dims`: names, numbers or a count."""

from collections.abc import Iterable
from typing import Any

from einop._labels.modes import Names, refuse_repeats
from einop._support import wording
from einop._support.arrays import is_integer


def split_axes(
    ndim: int, dims: Names | None, rows: Any, cols: Any
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The row axes and the column axes that `rows` and `cols` ask for."""
    if ndim < 2:
        raise ValueError(f"a tensor needs at least two modes to be split, and this one has {ndim}")
    if rows is None and cols is None:
        if ndim == 2:
            return (0,), (1,)
        times = [name for name in dims or () if "time" in str(name).lower()]
        example = f"cols={(times or dims)[-1]!r}" if dims else "cols=1"
        raise ValueError(
            f"a tensor with {ndim} modes needs a split: give rows= or cols=, as in {example}"
        )
    row_axes = _side_axes(rows, ndim, dims, "rows")
    col_axes = _side_axes(cols, ndim, dims, "cols")
    if rows is None:
        row_axes = tuple(axis for axis in range(ndim) if axis not in col_axes)
    if cols is None:
        col_axes = tuple(axis for axis in range(ndim) if axis not in row_axes)
    if sorted(row_axes + col_axes) != list(range(ndim)):
        raise ValueError(
            f"{wording.setting('rows', rows)} and {wording.setting('cols', cols)} must hold each "
            f"of the {ndim} modes once, with none repeated or left out; give only one of them and "
            "the other is the rest"
        )
    if not row_axes or not col_axes:
        raise ValueError("the split leaves rows or cols empty; each side needs at least one mode")
    return row_axes, col_axes


def _side_axes(spec: Any, ndim: int, dims: Names | None, argument: str) -> tuple[int, ...]:
    if spec is None:
        return ()
    if not is_integer(spec):
        return find_axes(spec, ndim, dims, argument)
    if not 0 < spec < ndim:
        raise ValueError(
            f"{wording.setting(argument, spec)} counts modes and must be from 1 to {ndim - 1}; "
            f"for the single axis {spec}, write {wording.setting(argument, [spec])}"
        )
    return tuple(range(spec) if argument == "rows" else range(ndim - spec, ndim))


def find_axes(spec: Any, ndim: int, dims: Names | None, argument: str) -> tuple[int, ...]:
    """The axes meant by a name, an axis number, or a sequence of them."""
    argument = wording.argument(argument)
    if isinstance(spec, set | frozenset):
        raise TypeError(f"{argument} is a set, which has no order; give a list")
    is_single = isinstance(spec, str) or not isinstance(spec, Iterable)
    items: list[Any] = [spec] if is_single else list(spec)
    axes = []
    for item in items:
        if is_integer(item):
            if not -ndim <= item < ndim:
                raise ValueError(f"{argument} has axis {item}, but there are only {ndim} modes")
            axes.append(int(item) % ndim)
        elif dims is None:
            raise ValueError(
                f"{argument} has the unknown mode name {item!r}: these modes have no names, "
                f"so use axis numbers{wording.advice(' or name them with dims=')}"
            )
        elif item not in dims:
            raise ValueError(f"{argument} has the unknown mode name {item!r}; choose from {dims}")
        else:
            axes.append(dims.index(item))
    refuse_repeats([dims[axis] for axis in axes] if dims else axes)
    return tuple(axes)
