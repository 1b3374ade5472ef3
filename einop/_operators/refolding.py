"""The arithmetic of a new split: which axes go to which side, however the modes are factored."""

import itertools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from einop._labels.modes import Axes
from einop._support import memory
from einop._support.arrays import Array


def common_factors(*shapes: Sequence[int]) -> tuple[Axes, list[list[Axes]]] | None:
    """The coarsest shape that every one of `shapes` merges from, without modes of size one.

    With it come, for each shape, the axes that each of its modes is made of. There is none
    for (2, 3) and (3, 2).
    """
    ends = [list(itertools.accumulate(shape, operator.mul, initial=1)) for shape in shapes]
    marks = sorted(set().union(*ends))
    if any(later % earlier for earlier, later in itertools.pairwise(marks)):
        return None
    sizes = tuple(later // earlier for earlier, later in itertools.pairwise(marks))
    position = {mark: axis for axis, mark in enumerate(marks)}
    return sizes, [
        [tuple(range(position[first], position[last])) for first, last in itertools.pairwise(own)]
        for own in ends
    ]


class Split(NamedTuple):
    """A matrix in C order is a tensor of `shape`; `rows` and `cols` are the axes wanted of that."""

    shape: Axes
    rows: Axes
    cols: Axes

    @property
    def T(self) -> "Split":
        return Split(self.shape, self.cols, self.rows)

    def refined(self, sizes: Sequence[int]) -> "tuple[Split, list[Axes]] | None":
        """The same split on finer axes that also make up `sizes`, and the axes of each size."""
        if not (common := common_factors(self.shape, sizes)):
            return None
        shape, (own, given) = common
        rows, cols = (joined(own[axis] for axis in side) for side in (self.rows, self.cols))
        return Split(shape, rows, cols), given

    def of_axes(self, axes: Axes) -> "Split":
        """For the tensor that has only these axes, in this order."""
        rows, cols = (tuple(axes.index(a) for a in side if a in axes) for side in self[1:])
        return Split(self.sizes(axes), rows, cols)

    def sizes(self, axes: Axes) -> Axes:
        return tuple(self.shape[axis] for axis in axes)

    def order(
        self, wanted: Axes, given: Axes, moves: dict[int, Array] | None = None
    ) -> Array | None:
        """Where each entry over the `wanted` axes lies in a vector over those `given`.

        `moves` has, for some axes, the position that each index is taken from.
        """
        moves = {axis: moves[axis] for axis in wanted if axis in moves} if moves else {}
        if wanted == given and not moves:
            return None
        size = math.prod(self.sizes(given))
        memory.require(16 * size, "reordering the modes of one side", "keep them in their order")
        order = np.arange(size).reshape(self.sizes(given)).transpose(list(map(given.index, wanted)))
        for axis, positions in moves.items():
            order = order.take(positions, wanted.index(axis))
        return order.ravel()


def joined(groups: Iterable[Axes]) -> Axes:
    return tuple(itertools.chain.from_iterable(groups))


def by_modes(order: Array | None, axes: Axes, split: Split) -> tuple[Axes, dict[int, Array]] | None:
    """The `given` and `moves` of which `Split.order` would make this order, if there are any."""
    if order is None:
        return axes, {}
    table, strides, moves = order.reshape(split.sizes(axes)), {}, {}
    for position, axis in enumerate(axes):
        line = np.moveaxis(table, position, -1)[(0,) * (len(axes) - 1)]
        offsets = line - line.min()
        strides[axis] = max(1, int(offsets.max()) // (len(line) - 1))
        if (offsets != strides[axis] * np.arange(len(line))).any():
            moves[axis] = np.minimum(offsets // strides[axis], len(line) - 1)
    given = tuple(sorted(axes, key=lambda axis: -strides[axis]))
    rebuilt = split.order(axes, given, moves)
    is_same = np.array_equal(np.arange(len(order)) if rebuilt is None else rebuilt, order)
    return (given, moves) if is_same else None


def moved_modes(order: Array) -> tuple[Axes, Axes, dict[int, Array]] | None:
    """An order as a transposition of modes that it implies, with the entries of each permuted.

    Gives the sizes of the modes as they lie, the axes as they are wanted, and the moves.
    """
    sizes, rest = list[int](), order
    while len(rest) > 1:
        # The last mode is the shortest stretch after which the same steps repeat.
        size = next((n for n in _divisors(len(rest)) if _repeats(rest.reshape(-1, n))), None)
        if size is None:
            return None
        sizes.insert(0, size)
        rest = rest[::size]
    split = Split(tuple(sizes), (), ())
    if not (found := by_modes(order, tuple(range(len(sizes))), split)):
        return None
    given, moves = found
    axes = tuple(map(given.index, range(len(sizes))))
    return split.sizes(given), axes, {given.index(axis): at for axis, at in moves.items()}


def _divisors(number: int) -> list[int]:
    """In ascending order, without one."""
    small = [n for n in range(1, math.isqrt(number) + 1) if number % n == 0]
    return sorted({*small, *(number // n for n in small)} - {1})


def _repeats(table: Array) -> bool:
    """Whether each row takes the same steps, which fill an evenly spaced stretch."""
    steps = table[0] - table[0, 0]
    return bool(len(set(np.diff(np.sort(steps)))) == 1 and (table - table[:, :1] == steps).all())
