"""The Tucker decomposition of a field with land.

Land is no slice of any one mode, so it cannot be cut out. But it is the same at every time, so
time is truncated first, on the sea alone. In the few maps that are left, land is then free to take
the values that cost the least rank: those of the decomposition itself, round after round.
"""

import math
from typing import Any

import numpy as np

from einop._applications.common.land import Sea, find_sea
from einop._applications.compression.entry import Approximation
from einop._applications.tucker.hosvd.boxes import mode_product
from einop._applications.tucker.hosvd.dense import truncate
from einop._applications.tucker.hosvd.goal import (
    LEAST_SQUARED,
    ROUNDING,
    Goal,
    Reduced,
    difference,
    require_core,
)
from einop._applications.tucker.tensor import Coverage, multiplied
from einop._intake.parts import Parts
from einop._intake.tensors import as_record, split
from einop._labels import roles
from einop._labels.modes import Modes
from einop._operators.operator import EinsteinOperator
from einop._solvers.svd.entry import svd
from einop._support.arrays import Array, double, frobenius

_FINER = 0.5  # of the error, from one stage to the next
_WORTH_A_ROUND = 0.98  # of the error that the last round left
_MOST_ROUNDS = 3, 200  # at each stage, and at the ranks that were asked for
_LEAST_ERROR = 1e-12


def reduce(source: Any, modes: Modes, goal: Goal) -> tuple[Reduced, Coverage] | None:
    """None if no cell is missing. Missing cells that are not land are refused."""
    if (found := _unfolded(source, modes)) is None:
        return None
    mode, parts, sea = found
    first = _along(sea.of(parts.backend), goal, mode)
    shape = [*np.delete(goal.shape, mode), first.array.shape[1]]
    require_core([4, *shape], first.array.dtype)
    maps = np.zeros((len(sea.rows), shape[-1]), first.array.dtype)
    maps[sea.rows], maps[~sea.rows] = first.array, first.array.mean(axis=0)
    basis = np.zeros((len(sea.cols), shape[-1]), first.array.dtype)
    basis[sea.cols] = first.bases[1]

    cells, norm = sea.rows.reshape(shape[:-1]), first.norm or 0.0
    maps = np.ascontiguousarray(np.moveaxis(maps.reshape(shape), -1, mode))
    ranks = tuple(
        rank and min(rank, size) for rank, size in zip(goal.ranks, maps.shape, strict=True)
    )
    allowed = goal.error and difference(goal.error * norm, first.loss)
    small, loss = _with_free_land(maps, np.expand_dims(cells, mode), ranks, allowed)
    core, bases = small.array, list(small.bases)
    if bases[mode] is None:
        core = mode_product(basis, core, mode)
    else:
        bases[mode] = basis @ bases[mode]
    return Reduced(core, bases, norm, math.hypot(first.loss, loss)), Coverage(mode, sea.cols, cells)


def _unfolded(source: Any, modes: Modes) -> tuple[int, Parts, Sea] | None:
    """The mode along which land stays put: time, or else the longest that does."""
    times = roles.time_dims(modes.label(np.broadcast_to(False, modes.shape)))
    record = None if isinstance(source, EinsteinOperator) else as_record(source).with_nan()
    candidates = [mode for mode, size in enumerate(modes.shape) if size > 1]
    candidates.sort(key=lambda at: (not (modes.dims and modes.dims[at] in times), -modes.shape[at]))
    refusals = []
    for mode in candidates:
        try:
            parts = split(record, None, [mode]) if record else source.split(cols=[mode])._parts
            others = [axis for axis in range(len(modes.shape)) if axis != mode]
            sea = find_sea(Parts(parts.backend, modes.select(others), modes.select([mode])), False)
            return None if sea is None else (mode, parts, sea)
        except ValueError as refusal:
            refusals.append(refusal)
    if refusals:
        raise refusals[0] from None
    return None


def _along(inside: Parts, goal: Goal, mode: int) -> Reduced:
    """The sea by the steps, which are truncated generously unless they are to stay whole."""
    dtype, most = double(inside.backend.dtype), min(inside.backend.shape)
    share = goal.first_share() if goal.ranks[mode] else None
    rank = None if share and share > LEAST_SQUARED else min(goal.generous().rank(mode), most)
    result = svd(inside.promoted(dtype), rank, error=None if rank else share)
    found = Approximation(inside.backend, result, dtype)
    norm, loss, _ = found.norms(len(found.s))
    left, right = found.result.U * found.s, found.result.V.conj()
    return Reduced(left, [None, right], norm, loss)


def _with_free_land(
    maps: Array, is_sea: Array, ranks: tuple[int | None, ...], allowed: float | None
) -> tuple[Reduced, float]:
    """The decomposition of `maps`, whose land is overwritten, and the loss over the sea.

    The ranks grow in stages, since high ones would at once fit whatever land happens to hold.
    """

    def rounds(loss_allowed: float | None, most: int) -> tuple[Reduced, float]:
        before = math.inf
        for _ in range(most):
            goal = Goal(maps.shape, ranks, None)
            if loss_allowed is not None:
                error = max(loss_allowed / (frobenius(maps) or 1), ROUNDING)
                goal = Goal(maps.shape, maps.shape, error)
            found = truncate(Reduced(maps.copy(), [None] * maps.ndim), goal)
            model = multiplied(found.array, found.bases)
            loss = frobenius(np.where(is_sea, model - maps, 0))
            np.copyto(maps, model, where=~is_sea)
            if loss >= _WORTH_A_ROUND * before or is_sea.all():
                break
            before = loss
        return found, loss

    norm = stage = frobenius(maps)
    while not is_sea.all() and (stage := _FINER * stage) > max(allowed or 0, _LEAST_ERROR * norm):
        sizes = rounds(stage, _MOST_ROUNDS[0])[0].array.shape
        if allowed is None and any(
            rank and size > rank for size, rank in zip(sizes, ranks, strict=True)
        ):
            break
    return rounds(allowed, _MOST_ROUNDS[allowed is None])
