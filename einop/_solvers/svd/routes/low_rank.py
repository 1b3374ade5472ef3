"""The route for a product `A = L R` of two long, thin matrices, as in a cross-covariance.

Write `LᴴL = X Xᴴ` and `R Rᴴ = Y Yᴴ`. Then A has the singular values of the small matrix `Xᴴ Y`,
and from its triplets (s, a, b) come `u = L Y b / s` and `v = Rᴴ X a / s` (Bretherton, Smith and
Wallace, 1992). No long basis is held, and each factor is read four times, verification included.
"""

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import widened
from einop._backends.composites.ranks import thin_halves
from einop._krylov.gram_schmidt import orthonormal
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._run.solving import Declined
from einop._solvers.svd import squares
from einop._solvers.svd.request import NEEDS_ITERATION, Request
from einop._solvers.svd.triplets import Triplets, verified
from einop._support.arrays import Array, are_safe_squares, double, small_svd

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
    operator.monitor.passes += max(_thin_part(half)[0].gram_reads for half in halves)
    if not all(are_safe_squares(gram.diagonal()) for gram in grams):
        raise Declined("their entries overflow or underflow")
    x, y = _root(grams[0]), _root(grams[1].conj())
    a, values, b = small_svd(x.conj().T @ y)
    k = min(request.count(values, values[0]), len(values))
    # Errors in the Gram matrices scale with the factors' norms, which may far exceed the product's.
    norms = np.linalg.norm(x[:, -1]) * np.linalg.norm(y[:, -1])
    if not squares.least_wanted(values[:k], request.cutoff) > squares.least_share(x.dtype) * norms:
        raise Declined("their rounding errors would hide a wanted value")
    left = halves[0].forward(b[:k].conj() @ y.T / values[:k, None])
    right = halves[1].forward((a.T[:k] @ x.T).conj() / values[:k, None]).conj()
    operator.monitor.products += k
    operator.monitor.passes += operator.backend.reads(k)
    left, right = (_orthonormalised(side, request.rng) for side in (left, right))
    found = Triplets(left, values[:k], right, values[0], "gram")
    return verified(operator, found.with_cutoff(request.cutoff))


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


def _orthonormalised(rows: Array, rng: np.random.Generator) -> Array:
    """Rows that are orthonormal but for the squares' errors, made so with their phases kept."""
    exact = orthonormal(rows, rng)
    turns = np.vecdot(exact, rows)
    exact *= (turns / np.abs(turns))[:, None]
    return exact
