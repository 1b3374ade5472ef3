"""The right-hand sides of `solve` and `lstsq`: checked and flattened, and then reported on."""

import warnings
from typing import Any

import numpy as np

from einop._intake.alignment import flatten
from einop._labels import fields
from einop._labels.modes import Modes
from einop._run.shortcomings import not_converged
from einop._support import memory
from einop._support.arrays import Array, Tensor


class Result:
    """What a `start` may be beside a tensor."""

    x: Tensor


def right_hand_sides(b: Tensor, rows: Modes, cols: Modes) -> tuple[Array, Modes]:
    """One in each row, and the further modes along which they lie."""
    targets, extra = _finite_rows(b, rows, "b")
    taken = {dim for _, modes, _ in fields.leaves(cols) for dim in modes.dims or ()}
    if clashes := taken.intersection(extra.dims or ()):
        raise ValueError(f"x would have the dims {clashes} twice; rename them in b")
    memory.require(3 * len(targets) * cols.size * targets.itemsize, "x", "split b into parts")
    return targets, extra


def _finite_rows(tensor: Tensor, modes: Modes, what: str) -> tuple[Array, Modes]:
    block, extra = flatten(tensor, modes, what)
    if not np.isfinite(block).all():
        where = modes.position(int(np.argmin(np.isfinite(block).all(axis=0))))
        raise ValueError(
            f"{what} has NaN or infinite entries, the first at {where}; fill them, or leave them "
            "out of the operator too"
        )
    return block, extra


def starts(start: Any, modes: Modes, extra: Modes, dtype: np.dtype) -> Array:
    """From a tensor, or from an earlier result of `solve` or `lstsq`."""
    block, given = _finite_rows(start.x if isinstance(start, Result) else start, modes, "start")
    if block.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError(f"start is complex, but the problem has dtype {dtype}")
    if given.size != extra.size:
        raise ValueError(f"start has the further modes {given}, and b has {extra}; shape it like x")
    order = extra.order_in(given) if extra.shape and given.shape else None
    return (block if order is None else block[order]).astype(dtype)


def for_each(numbers: Array, extra: Modes) -> Any:
    """A number for each right-hand side."""
    return extra.label(numbers.reshape(extra.shape)) if extra.shape else float(numbers[0])


def warn_of(solver: str, shortcomings: list[str | None], extra: Modes) -> None:
    """One warning for all, unless the only cause is that the user stopped the run."""
    failed = sum(told is not None for told in shortcomings)
    if told := next(filter(None, shortcomings), None):
        count = f" for {failed} of {len(shortcomings)} right-hand sides" if extra.shape else ""
        warnings.warn(not_converged(solver, told, count), stacklevel=3)


def shape_of(x: Tensor) -> str:
    shapes = {path: part.shape for path, part in fields.tensors_in(x).items()}
    return f"x of shape {shapes[()]}" if () in shapes else f"x of {len(shapes)} fields"


def in_brief(numbers: Any) -> str:
    flat = np.asarray(numbers).ravel().squeeze()
    return np.array2string(flat, precision=4, threshold=6, max_line_width=200)
