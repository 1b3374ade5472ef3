"""A first truncation of a sparse tensor, which is never formed.

An unfolding without its empty rows and columns has the same values and left vectors, and no side
longer than the list of entries. The core is the sum over the entries of their outer products.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from einop._applications.tucker.hosvd import unfolding
from einop._applications.tucker.hosvd.goal import (
    LEAST_SQUARED,
    Goal,
    Reduced,
    difference,
    not_finite,
    require_core,
)
from einop._backends.slabs import row_pieces
from einop._operators.operator import EinsteinOperator
from einop._support.arrays import Array, double, frobenius


def reduce(values: Array, indices: Sequence[Array], goal: Goal) -> Reduced:
    """The tensor has `values` at `indices`; those at one place add up."""
    if not np.isfinite(values).all():
        raise not_finite()
    if not len(values):
        values, indices = np.zeros(1, values.dtype), [np.zeros(1, int) for _ in indices]
    values, generous = values.astype(double(values.dtype)), goal.generous()
    norm = frobenius(_unfolded(values, indices, 0)[0].data[None])
    bases: list[Array | None] = [None] * len(goal.shape)
    for mode in goal.modes:
        matrix, rows = _unfolded(values, indices, mode)
        vectors = _leading(matrix, generous, mode)
        basis = bases[mode] = np.zeros((goal.shape[mode], vectors.shape[1]), values.dtype)
        basis[rows] = vectors
    core = _core(values, indices, bases, goal.shape)
    loss = difference(norm, frobenius(core.reshape(1, -1)))
    if loss < LEAST_SQUARED * norm:
        loss = _loss_bound(values, indices, bases)
    return Reduced(core, bases, norm, loss)


def _leading(matrix: Any, goal: Goal, mode: int) -> Array:
    """An error may take any number of vectors, and a Gram matrix gives them all at once."""
    share = goal.first_share()
    if share is not None and unfolding.is_short(*matrix.shape) and not unfolding.is_tight(share):
        spectrum = unfolding.gram_spectrum((matrix @ matrix.conj().T).toarray())
        if found := unfolding.truncated(spectrum, False, goal, mode, share):
            return found[0]
    return unfolding.by_svd(EinsteinOperator(matrix), goal.rank(mode), share)


def _unfolded(values: Array, indices: Sequence[Array], mode: int) -> tuple[Any, Array]:
    """The unfolding's rows and columns that have entries, and which rows those are."""
    rows, row = np.unique(indices[mode], return_inverse=True)
    column = np.zeros(len(values), np.int64)
    for other, index in enumerate(indices):
        if other != mode:  # numbered anew each time, so that the product cannot overflow
            column = np.unique(column * (int(index.max()) + 1) + index, return_inverse=True)[1]
    return scipy.sparse.csc_matrix((values, (row, column))), rows


def _loss_bound(values: Array, indices: Sequence[Array], bases: list[Array | None]) -> float:
    """What the modes leave out, each on its own; too large by at most the root of their number."""
    losses = []
    for mode, basis in enumerate(bases):
        if basis is not None:
            matrix, rows = _unfolded(values, indices, mode)
            parts = (matrix[:, some].toarray() for some in row_pieces(matrix.shape[::-1]))
            losses += [unfolding.outside(basis[rows], part) for part in parts]
    return math.hypot(*losses)


def _core(
    values: Array, indices: Sequence[Array], bases: list[Array | None], shape: tuple[int, ...]
) -> Array:
    sizes = [n if basis is None else basis.shape[1] for n, basis in zip(shape, bases, strict=True)]
    require_core(sizes, values.dtype)
    # The core as a matrix whose rows are the whole modes, or else the first half of the modes.
    whole = [mode for mode, basis in enumerate(bases) if basis is None]
    front = whole or list(range(len(shape) // 2))
    back = [mode for mode in range(len(shape)) if mode not in front]
    height, width = (math.prod(sizes[mode] for mode in side) for side in (front, back))

    def outer_products(modes: list[int], some: slice) -> Array:
        product = np.ones((len(values[some]), 1))
        for mode in modes:
            rows = np.asarray(bases[mode])[indices[mode][some]].conj()
            product = (product[:, :, None] * rows[:, None]).reshape(len(rows), -1)
        return product

    core = np.zeros((height, width), values.dtype)
    for some in row_pieces((len(values), width if whole else max(height, width))):
        right = values[some, None] * outer_products(back, some)
        if whole:
            where = [indices[mode][some] for mode in whole]
            np.add.at(core, np.ravel_multi_index(where, [sizes[mode] for mode in whole]), right)
        else:
            core += outer_products(front, some).T @ right
    return core.reshape([sizes[mode] for mode in front + back]).transpose(np.argsort(front + back))
