"""A first truncation of a tensor outside memory, in two reads, or three if squares lose digits.

The first read gathers the unfoldings of all the modes that a box holds whole. The last projects
each box on their leading vectors, which leaves a far smaller tensor for the other modes.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._applications.tucker.hosvd import unfolding
from einop._applications.tucker.hosvd.boxes import (
    Box,
    boxes,
    columns,
    mode_product,
    piece_entries,
    scratch,
    widest,
)
from einop._applications.tucker.hosvd.goal import (
    LEAST_SQUARED,
    Goal,
    Reduced,
    difference,
    not_finite,
)
from einop._applications.tucker.hosvd.slicing import Sliced
from einop._backends.slabs import Slabbed
from einop._support import memory
from einop._support.arrays import Array, double, frobenius

_USUAL_ENTRIES = 2**21


@dataclass(frozen=True)
class Source:
    """`read()` gives every box once, with its entries. No box is cut along a mode in `whole`."""

    read: Callable[[], Iterator[tuple[Box, Array]]]
    whole: Collection[int]
    dtype: np.dtype


def from_sliced(tensor: Sliced, goal: Goal) -> Source:
    """Boxes of whole chunks, which hold as many of the short modes whole as the budget allows."""
    layout, chunks = list(tensor.layout), tensor.chunks or [1] * len(goal.shape)
    edges = [_edges(goal.shape[mode], chunks[mode]) for mode in layout]
    widths = list(map(widest, edges))
    whole = {axis for axis, along in enumerate(edges) if len(along) == 2}
    most = max(math.prod(widths), piece_entries(_USUAL_ENTRIES) * 2)
    wanted = map(layout.index, _short_modes(goal))
    for axis in sorted(wanted, key=lambda axis: (len(edges[axis]), -axis)):
        if math.prod(widths) // widths[axis] * edges[axis][-1] <= most:
            whole.add(axis)
            widths[axis] = edges[axis][-1]

    def read() -> Iterator[tuple[Box, Array]]:
        for cuts in boxes(edges, whole, piece_entries(_USUAL_ENTRIES)):
            box = tuple(cuts[layout.index(mode)] for mode in range(len(layout)))
            yield box, tensor.read(box)

    return Source(read, {layout[axis] for axis in whole}, tensor.dtype)


def _edges(size: int, chunk: Any) -> Sequence[int]:
    """Where the chunks along one mode begin and end, from one length or from all of them."""
    if np.ndim(chunk):
        return np.unique(np.cumsum([0, *chunk])).tolist()
    return range(size + 1) if chunk == 1 else [*range(0, size, int(chunk)), size]


def from_slabs(slabs: Slabbed, cut: int, shape: tuple[int, ...]) -> Source:
    """`slabs` has a row for each index of the mode `cut`."""
    others = shape[:cut] + shape[cut + 1 :]

    def read() -> Iterator[tuple[Box, Array]]:
        for rows, piece in slabs.pieces(piece_entries(_USUAL_ENTRIES)):
            box = tuple(rows if mode == cut else slice(None) for mode in range(len(shape)))
            yield box, np.moveaxis(piece.reshape(-1, *others), 0, cut)

    return Source(read, set(range(len(shape))) - {cut}, slabs.dtype)


def _short_modes(goal: Goal) -> list[int]:
    """Those that may shrink, and whose unfoldings can be gathered."""
    size = math.prod(goal.shape)
    return [
        mode
        for mode in goal.modes
        if unfolding.is_short(goal.shape[mode], size // goal.shape[mode])
        and (goal.error is not None or goal.rank(mode) < goal.shape[mode])
    ]


def reduce(source: Source, goal: Goal) -> Reduced:
    dtype, room = double(source.dtype), memory.budget() / 4
    modes = [mode for mode in _short_modes(goal) if mode in source.whole]
    fits = math.prod(goal.shape) * dtype.itemsize <= room
    found = {} if fits or not modes else _bases(source, modes, goal.generous())
    bases = {mode: basis for mode, (basis, _, _) in found.items() if len(basis) > basis.shape[1]}
    must_measure = all(loss < LEAST_SQUARED * norm for _, norm, loss in found.values())

    shape = [bases[mode].shape[1] if mode in bases else n for mode, n in enumerate(goal.shape)]
    array = scratch(shape, dtype if bases else source.dtype, room)
    shrinking = sorted(bases, key=lambda mode: shape[mode] / goal.shape[mode])
    norm = kept = measured = 0.0
    for box, part in source.read():
        if bases:
            part = np.ascontiguousarray(part, dtype)
            norm = math.hypot(norm, frobenius(part.reshape(1, -1)))
            for mode in shrinking:
                if must_measure:
                    lost = unfolding.outside(bases[mode], columns(part, mode))
                    measured = math.hypot(measured, lost)
                part = mode_product(bases[mode].conj().T, part, mode)
            kept = math.hypot(kept, frobenius(part.reshape(1, -1)))
        array[box] = part
    if not math.isfinite(norm):
        raise not_finite()
    listed = [bases.get(mode) for mode in range(len(shape))]
    loss = measured if must_measure else difference(norm, kept)
    return Reduced(array, listed, norm if bases else None, loss)


def _bases(source: Source, modes: list[int], goal: Goal) -> dict[int, tuple[Array, float, float]]:
    """For each mode, the vectors to keep, and the norms of the tensor and of what they leave."""
    share, dtype = goal.first_share(), double(source.dtype)
    found = {}
    for exact in [True] if unfolding.is_tight(share) else [False, True]:
        gatherers = {
            mode: unfolding.Gatherer(goal.shape[mode], dtype, exact)
            for mode in modes
            if mode not in found
        }
        for _, part in source.read() if gatherers else ():
            part = np.ascontiguousarray(part, dtype)
            for mode, gatherer in gatherers.items():
                gatherer.add(columns(part, mode))
        for mode, gatherer in gatherers.items():
            if own := unfolding.truncated(gatherer.spectrum(), exact, goal, mode, share):
                found[mode] = own
    return found
