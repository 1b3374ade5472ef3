"""The route for a product `A = L R` of two long, thin matrices, as in a cross-covariance.

Write `LᴴL = X Xᴴ` and `R Rᴴ = Y Yᴴ`. Then A has the singular values of the small matrix `Xᴴ Y`,
and from its triplets (s, a, b) come `u = L Y b / s` and `v = Rᴴ X a / s` (Bretherton, Smith and
Wallace, 1992). No long basis is held, and each factor is read four times, verification included.
"""

import math
from collections.abc import Iterator

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import Product, widened
from einop._backends.composites.ranks import thin_halves
from einop._backends.composites.stack import by_rows
from einop._backends.dense import Dense
from einop._backends.slabs import Rows, piece_entries, row_pieces
from einop._run import costs
from einop._run.counting import CountingOperator, finite
from einop._run.monitor import Monitor
from einop._run.triplets import Triplets, distances
from einop._solvers.svd import squares
from einop._solvers.svd.request import NEEDS_ITERATION, Request
from einop._support import memory
from einop._support.arrays import Array, are_safe_squares, double, inner_products, small_svd
from einop._support.declined import Declined

_COPIES = 4  # of a block of long vectors, while a product is taken
NAME = "the Gram matrices of two factors"


def objection(operator: CountingOperator, request: Request) -> str | None:
    halves = thin_halves(operator.backend)
    if halves is None or not request.k <= (inner := halves[0].shape[1]) < min(operator.shape):
        return "the operator is no product of thin factors"
    if request.which != "largest":
        return "squaring would harm the smallest values"
    if not request.allows_gram(operator):
        return NEEDS_ITERATION
    result_bytes = request.k * sum(operator.shape) * operator.dtype.itemsize
    room = max(costs.basis_budget(operator), 2 * result_bytes)
    fits = 5 * inner**2 * double(operator.dtype).itemsize <= room
    are_offered = fits and all(_thin_part(half)[0].traits.gram for half in halves)
    return None if are_offered else "they are not on offer, or would not fit the budget"


def cost(operator: CountingOperator, request: Request) -> float:
    halves = thin_halves(operator.backend)
    assert halves is not None
    if operator.traits.streamed:  # reads are what the user counts
        return 0.0
    grams = sum(costs.gram(half) for half in halves)
    return grams + (2 + costs.SVD_OVER_EIGH) * costs.eigh(halves[0].shape[1], operator.dtype)


def run(operator: CountingOperator, request: Request) -> Triplets:
    halves = thin_halves(operator.backend)
    assert halves is not None
    grams = [_gram(half) for half in halves]
    operator.monitor.passes += max(_thin_part(half)[0].reads(1) for half in halves)
    if not all(are_safe_squares(gram.diagonal()) for gram in grams):
        raise Declined("their entries overflow or underflow")
    x, y = _root(grams[0]), _root(grams[1].conj())
    a, values, b = small_svd(x.conj().T @ y)
    k = min(request.count(values, values[0]), len(values))
    # Errors in the Gram matrices scale with the factors' norms, which may far exceed the product's.
    norms = np.linalg.norm(x[:, -1]) * np.linalg.norm(y[:, -1])
    if not squares.least_wanted(values[:k], request.cutoff) > squares.least_share(x.dtype) * norms:
        raise Declined("their rounding errors would hide a wanted value")
    # With v conjugated, the two sides are alike: each is its own half times a few short vectors.
    sides = [_LongSide(half, k, operator.dtype) for half in halves]
    sides[0].fill(b[:k].conj() @ y.T / values[:k, None])
    sides[1].fill((a.T[:k] @ x.T).conj() / values[:k, None])
    rounded = values[:k].astype(np.finfo(operator.dtype).dtype)
    residuals = np.maximum(
        *(side.residuals(other.projections(), rounded) for side, other in (sides, sides[::-1]))
    )
    operator.monitor.products += 3 * k
    operator.monitor.passes += 3 * operator.backend.reads(k) * max(side.reads for side in sides)
    right = np.conjugate(sides[1].vectors, out=sides[1].vectors)
    found = Triplets(sides[0].vectors, values[:k], right, values[0], "gram", residuals=residuals)
    return found.with_cutoff(request.cutoff).flipped_if(operator.flipped)


class _LongSide:
    """The singular vectors of one half. All else that is so long is made a piece at a time."""

    def __init__(self, half: Backend, k: int, dtype: np.dtype) -> None:
        self.long, others = _thin_part(half)
        self.dtype = double(dtype)
        self.rest = Product(others, (self.long.shape[1], half.shape[1]), half.dtype)
        self.vectors = np.empty((k, half.shape[0]), dtype)
        at_once = max(1, memory.budget() // (_COPIES * half.shape[0] * self.dtype.itemsize))
        is_crowded = at_once < k and self.long.traits.streamed
        self.slabs = by_rows(self.long, room=0) if is_crowded else None
        self.at_once = k if self.slabs else at_once
        self.reads = math.ceil(k / self.at_once)

    def _pieces(self) -> Iterator[tuple[slice, Rows, Backend]]:
        """Some vectors, some rows, and the factor on those rows: slabs, or else the whole."""
        if self.slabs is None:
            for first in range(0, len(self.vectors), self.at_once):
                yield slice(first, first + self.at_once), slice(None), self.long
        else:
            for rows, piece in self.slabs.pieces(piece_entries(self.long.shape[1])):
                yield slice(None), rows, Dense(piece)

    def fill(self, short: Array) -> None:
        """Take the half times these rows, less what the squares' errors left of their overlaps."""
        short, vectors = self.rest.forward(short), self.vectors
        for some, rows, factor in self._pieces():
            vectors[some, rows] = factor.forward(short[some])
        inverse = np.linalg.inv(np.linalg.cholesky(inner_products(vectors)))
        for columns in row_pieces(vectors.T.shape, 2**16):
            vectors[:, columns] = inverse @ vectors[:, columns]

    def projections(self) -> Array:
        """The transpose of the half times the conjugate of each vector."""
        total = np.zeros((len(self.vectors), self.long.shape[1]), self.dtype)
        for some, rows, factor in self._pieces():
            total[some] += factor.backward(np.conjugate(self.vectors[some, rows], dtype=self.dtype))
        return self.rest.backward(total)

    def residuals(self, projections: Array, values: Array) -> Array:
        """`‖half @ projection - value * vector‖`, given the other side's projections."""
        short, norms = self.rest.forward(projections), np.zeros(len(values))
        for some, rows, factor in self._pieces():
            images, scales = finite(factor.forward(short[some])), values[some, None].astype(float)
            norms[some] = np.hypot(norms[some], distances(images, scales, self.vectors[some, rows]))
        return norms


def _thin_part(half: Backend) -> tuple[Backend, list[Backend]]:
    """The long factor of a half, and the small ones that follow it."""
    if half.traits.gram or not half.traits.product_factors:
        return half, []
    long, *others = half.product_factors()
    return long, others


def _gram(half: Backend) -> Array:
    long, others = _thin_part(half)
    gram = CountingOperator(long, Monitor()).gram
    for factor in others:  # Bᴴ G B
        wide = widened(factor, double(np.result_type(factor.dtype, gram.dtype)))
        gram = wide.adjoint(wide.backward(gram).T).T
    return gram


def _root(gram: Array) -> Array:
    """An X with `X Xᴴ = gram`, its longest column last."""
    eigenvalues, vectors = np.linalg.eigh(gram)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0))
