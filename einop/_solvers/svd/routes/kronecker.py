"""The route for a Kronecker product, whose triplets are products of its factors' own.

(A ⊗ B) (v ⊗ y) = s t (u ⊗ x),  if  A v = s u  and  B y = t x  (Van Loan, 2000).
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import widened
from einop._krylov.iteration import Outcome
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._solvers.svd.request import NEEDS_ITERATION, Declined, Request
from einop._solvers.svd.routes.exact import formed
from einop._solvers.svd.triplets import Triplets, verified
from einop._support import memory
from einop._support.arrays import Array, small_svd

Solver = Callable[[CountingOperator, Request], Triplets]


@dataclass
class FromFactors:
    NAME = "the Kronecker factors"
    solve: Solver

    def objection(self, operator: CountingOperator, request: Request) -> str | None:
        if not operator.traits.kronecker_factors:
            return "the operator is no Kronecker product"
        return None if request.allows_shortcuts else NEEDS_ITERATION

    def cost(self, operator: CountingOperator, request: Request) -> float:
        return 0.0

    def run(self, operator: CountingOperator, request: Request) -> Triplets:
        return _from_factors(operator, request, self.solve)


def _from_factors(operator: CountingOperator, request: Request, solve: Solver) -> Triplets:
    tall, k = operator.tall, request.k
    factors = [widened(factor, tall.dtype) for factor in tall.backend.kronecker_factors()]
    # Tall and wide factors together give more triplets than their own products: all zero.
    zeros = tall.shape[1] - math.prod(min(factor.shape) for factor in factors)
    zeros = min(zeros, k) if request.which == "smallest" else max(0, k - (tall.shape[1] - zeros))
    if zeros and any(sum(factor.shape) ** 2 * 32 > memory.budget() for factor in factors):
        raise Declined("the null vectors need full singular bases, which would not fit")

    parts = [_factor_triplets(factor, request, len(factors), solve) for factor in factors]
    values, choices = _extreme_products([part.values for part in parts], request, k - zeros)
    left = _outer([part.left for part in parts], choices)
    right = _outer([part.right for part in parts], choices)
    if zeros:
        null_left, null_right = _null_vectors(factors, zeros)
        left, right = np.concatenate([left, null_left]), np.concatenate([right, null_right])
        values = np.concatenate([values, np.zeros(zeros)])
    reasons = (part.outcome for part in parts if part.outcome is not Outcome.CONVERGED)
    norm = math.prod(part.norm for part in parts)
    triplets = Triplets(left, values, right, norm, "kronecker", next(reasons, Outcome.CONVERGED))
    return verified(tall, triplets).sorted(request.which)


def _factor_triplets(factor: Backend, request: Request, count: int, solve: Solver) -> Triplets:
    """A factor's triplets, tighter than the whole needs, since the factors' errors add up."""
    tolerance = replace(
        request.tolerance, margin=0.9 / count, chance=request.tolerance.chance / count
    )
    part = Request(min(request.k, *factor.shape), request.which, tolerance, request.rng)
    part = replace(part, may_square=request.may_square)
    return solve(CountingOperator(factor, Monitor()), part)


def _extreme_products(values: list[Array], request: Request, k: int) -> tuple[Array, Array]:
    """The k most extreme products of one value from each factor, and which values they are."""
    products, choices = np.ones(1), np.zeros((1, 0), int)
    for of_factor in values:
        table = np.outer(products, of_factor)
        order = np.argsort(-table if request.which == "largest" else table, None, kind="stable")
        earlier, latest = np.unravel_index(order[:k], table.shape)
        products, choices = table[earlier, latest], np.column_stack([choices[earlier], latest])
    return products, choices


def _outer(vectors: list[Array], choices: Array) -> Array:
    """For each row of `choices`, the Kronecker product of the vectors that it picks."""

    def prepend(tail: Array, head: Array) -> Array:
        size = head.shape[1] * tail.shape[1]
        return (head[:, :, None] * tail[:, None, :]).reshape(len(choices), size)

    picked = [rows[choice] for rows, choice in zip(vectors, choices.T, strict=True)]
    return functools.reduce(prepend, reversed(picked))


def _null_vectors(factors: list[Backend], count: int) -> tuple[Array, Array]:
    """Products of full singular bases in which some factor is past its last value."""
    complete = [
        small_svd(formed(CountingOperator(factor, Monitor())), full=True) for factor in factors
    ]
    ranks = [min(factor.shape) for factor in factors]

    def on_side(bases: list[Array]) -> Array:
        sizes = [len(basis) for basis in bases]
        beyond = np.ones(sizes, bool)
        beyond[tuple(map(slice, ranks))] = False
        choices = np.unravel_index(np.flatnonzero(beyond)[:count], sizes)
        return _outer(bases, np.column_stack(choices))

    return on_side([svd[0].T for svd in complete]), on_side([svd[2].conj() for svd in complete])
