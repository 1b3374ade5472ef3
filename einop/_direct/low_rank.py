"""A diagonal plus a matrix of low rank, `D + L Rᴴ`, as in a factor model or with inducing points.

In units that make D the identity, it is the identity outside the span of L and R. That is what
Woodbury's formula uses. An orthonormal basis of the span keeps it stable however small D is.
"""

from typing import NamedTuple

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import Product, Sum, identity
from einop._backends.composites.nesting import footprint, matrix_of
from einop._backends.composites.ranks import thin_halves
from einop._backends.dense import Dense
from einop._direct.assembly import has_entries
from einop._direct.dense_solvers import Reflections
from einop._direct.diagonals import split_off_diagonal, terms_of
from einop._direct.solver import ROUNDING
from einop._support import memory
from einop._support.arrays import Array, double, row_norms

_THIN = 4  # the side over the rank, below which the whole matrix is as cheap
_ALWAYS_DENSE_RANK = 32
_COPIES = 8  # of L
_DWARFED = 1e4  # a row of low rank over its diagonal entry, beside what is usual in other rows
_SAME_SPAN = 100 * ROUNDING


class LowRank(NamedTuple):
    diagonal: Array
    """With no axis if it is constant."""
    halves: list[tuple[Backend, Backend]]
    """For each term, its L and the conjugate of its R."""

    @property
    def rank(self) -> int:
        return sum(left.shape[1] for left, _ in self.halves)

    def factors(self) -> tuple[Array, Array]:
        """L and R, in double precision."""
        left, right = (
            np.hstack([matrix_of(half, double(half.dtype)) for half in side])
            for side in zip(*self.halves, strict=True)
        )
        dtype = double(np.result_type(left, right, self.diagonal))
        return left.astype(dtype, copy=False), right.conj().astype(dtype, copy=False)

    def whole_diagonal(self) -> Array:
        left, right = self.factors()
        return self.diagonal + np.vecdot(right, left)


def as_low_rank(backend: Backend) -> LowRank | None:
    """None unless it is square and in memory, with thin terms that are best held densely."""
    size = backend.shape[0]
    if size != backend.shape[1] or not any(
        term.traits.product_factors for term in terms_of(backend)
    ):
        return None
    diagonal, others = split_off_diagonal(backend)
    halves = [pair for term in others if (pair := thin_halves(term))]
    found = LowRank(diagonal, halves)
    if not others or len(halves) < len(others) or _THIN * found.rank > size:
        return None
    sizes = [footprint(half) for pair in halves for half in pair]
    is_sparse = all(part and 4 * part.entries < size * found.rank for part in sizes)
    fits = _COPIES * size * found.rank * double(backend.dtype).itemsize <= memory.limit()
    is_worth_it = fits and (found.rank <= _ALWAYS_DENSE_RANK or not is_sparse)
    return found if is_worth_it and has_entries(backend) else None


def projected(left: Array, right: Array) -> tuple[Reflections, Array, Array]:
    """A unitary Q, and the first rows of `Qᴴ L` and `Qᴴ R`, below which both are zero."""
    rank, basis = left.shape[1], Reflections(np.array(left, order="F"))
    turned = basis.adjoint(right.T)
    if (row_norms(turned[:, rank:]) <= _SAME_SPAN * row_norms(turned)).all():
        return basis, basis.triangle, turned[:, :rank].T
    basis = Reflections(np.asfortranarray(np.hstack([left, right])))
    return basis, basis.triangle[:, :rank], basis.triangle[:, rank:]


def in_diagonal_units(found: LowRank) -> tuple[Array, Backend, Array] | None:
    """`diag(rows) S diag(cols)`, where S is the identity plus low rank; None if D is too singular.

    As many entries of D as the rank may be zero or of the other sign, in a well-conditioned and
    definite whole. So such entries are replaced, and their changes join the terms of low rank.
    """
    (left, right), rank = found.factors(), found.rank
    size = len(left)
    diagonal = np.array(np.broadcast_to(found.diagonal, size), left.dtype)
    lines = row_norms(left) * row_norms(right)
    with np.errstate(all="ignore"):
        weights = np.where(diagonal != 0, lines / abs(diagonal), np.inf)
    if (usual := np.partition(weights, -rank - 1)[-rank - 1]) == np.inf:
        return None
    is_odd, sign = weights > _DWARFED * max(usual, 1), 1 if np.median(diagonal.real) > 0 else -1
    if (sign * diagonal.real < 0).sum() <= rank:
        is_odd |= sign * diagonal.real < 0
    odd = np.flatnonzero(is_odd)
    changes = sign * np.maximum(lines[odd], abs(diagonal[odd])) - diagonal[odd]
    diagonal[odd] += changes
    if not diagonal.all():
        return None
    chosen = np.zeros((size, len(odd)), left.dtype)
    chosen[odd, np.arange(len(odd))] = np.sqrt(abs(diagonal[odd]))
    left = np.hstack([left, chosen * (-changes / abs(diagonal[odd]))])
    cols = np.sqrt(abs(diagonal))
    rows = diagonal / abs(diagonal) * cols
    factors = (
        Dense(left / rows[:, None]),
        Dense((np.hstack([right, chosen]) / cols[:, None]).conj().T),
    )
    return rows, Sum(identity(size, left.dtype), Product(factors, (size, size), left.dtype)), cols
