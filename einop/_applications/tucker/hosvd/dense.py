"""The sequentially truncated higher-order SVD of an array.

Each mode in turn is projected on the leading left singular vectors of its unfolding, so the next
unfolding is smaller. The errors are orthogonal to one another and their squares add up
(Vannieuwenhoven, Vandebril and Meerbergen, 2012). It stops a little short of the goal, and the
last of the way is taken on the small core, where all modes can be weighed together.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from einop._applications.tucker.hosvd import unfolding
from einop._applications.tucker.hosvd.boxes import (
    Box,
    boxes,
    columns,
    mode_product,
    piece_entries,
    scratch,
)
from einop._applications.tucker.hosvd.goal import (
    LEAST_SQUARED,
    Goal,
    Reduced,
    difference,
    not_finite,
    require_core,
)
from einop._applications.tucker.hosvd.polishing import swept, trimmed
from einop._operators.operator import EinsteinOperator
from einop._support import memory
from einop._support.arrays import Array, double, frobenius

_CACHED_ENTRIES = 2**18
_LEAST_ERROR_SWEPT = 1e-4  # the sweeps work with squares
_FIRST_SHARE = 0.6  # of the error, which leaves about two thirds of its square to `trimmed`


def truncate(start: Reduced, goal: Goal) -> Reduced:
    """Bring `start` down to the goal. The result is in memory, in double precision."""
    if goal.error is not None:
        has_room = 16 * start.array.size <= memory.budget()
        spent = min(goal.error, start.loss / (start.norm or 1))
        share = math.hypot(spent, _FIRST_SHARE * difference(goal.error, spent))
        first = replace(goal, error=share) if has_room else goal
        return trimmed(_sequentially(start, first), goal.error)
    generous = goal.generous()
    if generous == goal:
        return _sequentially(start, goal)
    roomy = _sequentially(start, generous)
    found = _sequentially(replace(roomy, bases=[None] * len(goal.shape)), goal)
    if found.loss > _LEAST_ERROR_SWEPT * (found.norm or 0):
        found = swept(roomy, found, goal.modes)
    pairs = zip(roomy.bases, found.bases, strict=True)
    return replace(
        found, bases=[None if outer is None else outer @ inner for outer, inner in pairs]
    )


def _sequentially(start: Reduced, goal: Goal) -> Reduced:
    # In the order of the memory, pieces are read without striding.
    layout = sorted(range(start.array.ndim), key=lambda mode: -abs(start.array.strides[mode]))
    array, bases = start.array.transpose(layout), list(start.bases)
    norm, loss, waiting = start.norm, start.loss, _order(start.array.shape, goal)
    while waiting:
        share = goal.error and goal.error / math.sqrt(len(waiting))
        if goal.error and norm:
            left = difference(goal.error * norm, min(loss, goal.error * norm))
            share = left / math.sqrt(len(waiting)) / (difference(norm, loss) or norm)
        mode = waiting.pop(0)
        basis, own_norm, own_loss = _factor(array, layout.index(mode), goal, mode, share)
        norm, loss = own_norm if norm is None else norm, math.hypot(loss, own_loss)
        array = _projected(array, layout.index(mode), basis)
        bases[mode] = basis if (earlier := bases[mode]) is None else earlier @ basis
    require_core(array.shape, double(array.dtype))
    core = np.array(array.transpose(np.argsort(layout)), double(array.dtype), order="C")
    if not np.isfinite(core).all():
        raise not_finite()
    return Reduced(core, bases, frobenius(core.reshape(1, -1)) if norm is None else norm, loss)


def _order(shape: tuple[int, ...], goal: Goal) -> list[int]:
    """A mode costs its length for each entry, and shrinks the tensor for those that follow."""

    def cost_over_saving(mode: int) -> float:
        saving = 1 if goal.error is not None else 1 - goal.rank(mode) / shape[mode]
        return shape[mode] / saving if saving > 0 else math.inf

    return sorted(goal.modes, key=cost_over_saving)


def _pieces(array: Array, axis: int) -> Iterator[Box]:
    length = array.shape[axis]
    entries = max(piece_entries(_CACHED_ENTRIES), min(2 * length**2, piece_entries(2**23)))
    return boxes([range(size + 1) for size in array.shape], {axis}, entries)


def _factor(
    array: Array, axis: int, goal: Goal, mode: int, share: float | None
) -> tuple[Array, float, float]:
    """The vectors to keep, and the norms of the array and of what they leave out."""
    length = array.shape[axis]
    if not unfolding.is_short(length, array.size // length):
        return _long_factor(array, axis, goal.rank(mode), share)
    for exact in [True] if unfolding.is_tight(share) else [False, True]:
        gatherer = unfolding.Gatherer(length, double(array.dtype), exact)
        for box in _pieces(array, axis):
            gatherer.add(columns(array[box], axis))
        if found := unfolding.truncated(gatherer.spectrum(), exact, goal, mode, share):
            return found
    raise AssertionError("an exact spectrum always serves")


def _long_factor(
    array: Array, axis: int, rank: int, share: float | None
) -> tuple[Array, float, float]:
    norm = math.hypot(*(frobenius(columns(array[box], axis)) for box in _pieces(array, axis)))
    if not math.isfinite(norm):
        raise not_finite()
    operator = EinsteinOperator(array[..., None], rows=[axis], dtype=double(array.dtype))
    basis = unfolding.by_svd(operator, rank, share)
    kept = math.hypot(
        *(frobenius(basis.conj().T @ columns(array[box], axis)) for box in _pieces(array, axis))
    )
    loss = difference(norm, kept)
    if loss < LEAST_SQUARED * norm:
        parts = (columns(array[box], axis) for box in _pieces(array, axis))
        loss = math.hypot(*(unfolding.outside(basis, part) for part in parts))
    return basis, norm, loss


def _projected(array: Array, axis: int, basis: Array) -> Array:
    shape = (*array.shape[:axis], basis.shape[1], *array.shape[axis + 1 :])
    room = memory.budget() / 2
    if not isinstance(array, np.memmap):  # whoever holds the tensor in memory has room for more
        room = max(room, min(8 * array.nbytes, memory.limit() / 4))
    smaller, adjoint = scratch(shape, double(array.dtype), room), basis.conj().T
    for box in _pieces(array, axis):
        smaller[box] = mode_product(adjoint, array[box], axis)
    return smaller
