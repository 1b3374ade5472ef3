"""The route for a Kronecker product, whose triplets are products of those of its factors.

(A ⊗ B) (v ⊗ y) = s t (u ⊗ x),  if  A v = s u  and  B y = t x  (Van Loan, 2000).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import widened
from einop._krylov.cutoffs import Threshold
from einop._krylov.iteration import Outcome
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._run.triplets import Triplets, verified
from einop._solvers.svd.request import NEEDS_ITERATION, Request
from einop._support import memory
from einop._support.arrays import Array, outer_rows, small_svd
from einop._support.declined import Declined

Solver = Callable[[CountingOperator, Request], Triplets]

_MOST_PRODUCTS = 2**20


@dataclass
class FromFactors:
    NAME = "the Kronecker factors"
    solve: Solver

    def objection(self, operator: CountingOperator, request: Request) -> str | None:
        if not operator.traits.kronecker_factors:
            return "the operator is no Kronecker product"
        return None if request.allows_shortcuts else NEEDS_ITERATION

    def run(self, operator: CountingOperator, request: Request) -> Triplets:
        return _from_factors(operator, request, self.solve)


def _from_factors(operator: CountingOperator, request: Request, solve: Solver) -> Triplets:
    tall = operator.tall
    factors = [widened(factor, tall.dtype) for factor in tall.backend.kronecker_factors()]
    parts, k = _enough_triplets(tall, factors, request, solve)
    zeros = _further_zeros(factors, request, k)
    if zeros:
        if any(sum(factor.shape) ** 2 * 32 > memory.budget() for factor in factors):
            raise Declined("the null vectors need full singular bases, which would not fit")
        # All vectors must come from the same bases, or those of equal values would overlap.
        parts = list(map(_full_bases, factors))
    values, choices = _extreme_products([part.values for part in parts], request, k - zeros)
    left, right = (
        outer_rows(bases, np.concatenate([choices, _null_indices(bases, factors, zeros)]))
        for bases in ([part.left for part in parts], [part.right for part in parts])
    )
    reasons = (part.outcome for part in parts if part.outcome is not Outcome.CONVERGED)
    values, norm = np.append(values, np.zeros(zeros)), math.prod(part.norm for part in parts)
    triplets = Triplets(left, values, right, norm, "kronecker", next(reasons, Outcome.CONVERGED))
    return verified(tall, triplets).sorted(request.which).with_cutoff(request.cutoff)


def _enough_triplets(
    tall: CountingOperator, factors: list[Backend], request: Request, solve: Solver
) -> tuple[list[Triplets], int]:
    """The factors' triplets, and how many products of them are wanted.

    A cutoff is followed on the values alone, so that no long vector is made before k is known.
    """
    k, found = request.k, dict[Backend, Triplets]()
    while True:
        for factor in factors:
            if factor not in found or len(found[factor].values) < min(k, *factor.shape):
                found[factor] = _factor_triplets(factor, k, request, len(factors), solve)
        parts = [found[factor] for factor in factors]
        if not request.cutoff:
            return parts, k
        norm = math.prod(part.norm for part in parts)
        count = min(request.cutoff.count(_values(parts, factors, request, k), norm), tall.shape[1])
        if count > k and isinstance(request.cutoff, Threshold):
            # Only k products are sure to be the first, but the others that reach it count too.
            known = _values(parts, factors, request, max(k, _MOST_PRODUCTS // k))
            count = max(count, request.cutoff.reached_by(known, norm))
        request.require_room(tall, count)
        if count <= k:
            return parts, count
        k = min(max(2 * k, count + 1), tall.shape[1])


def _values(parts: list[Triplets], factors: list[Backend], request: Request, k: int) -> Array:
    """Up to k values of the whole, the most extreme that these triplets of its factors make."""
    k = min(k, math.prod(factor.shape[1] for factor in factors))
    zeros = np.zeros(_further_zeros(factors, request, k))
    products, _ = _extreme_products([part.values for part in parts], request, k - len(zeros))
    return np.concatenate([zeros, products][:: 1 if request.which == "smallest" else -1])


def _further_zeros(factors: list[Backend], request: Request, k: int) -> int:
    """How many of the k are zeros that tall and wide factors have together, and neither alone."""
    made = math.prod(min(factor.shape) for factor in factors)
    if request.which == "largest":
        return max(0, k - made)
    return min(k, math.prod(factor.shape[1] for factor in factors) - made)


def _factor_triplets(
    factor: Backend, k: int, request: Request, count: int, solve: Solver
) -> Triplets:
    """A factor's triplets, to its share of the tolerance, since the factors' errors add up."""
    tolerance = request.tolerance.shared_by(count)
    part = Request(min(k, *factor.shape), request.which, tolerance, request.rng)
    return solve(
        CountingOperator(factor, Monitor()),
        replace(part, may_square=request.may_square, guarantee=request.guarantee),
    )


def _full_bases(factor: Backend) -> Triplets:
    """Its triplets, with the vectors of the longer side completed to a basis."""
    left, values, right = small_svd(CountingOperator(factor, Monitor()).formed(), full=True)
    return Triplets(left.T, values.astype(float), right.conj(), float(values[0]), "exact")


def _extreme_products(values: list[Array], request: Request, k: int) -> tuple[Array, Array]:
    """The k most extreme products of one value from each factor, and which values they are."""
    products, choices = np.ones(1), np.zeros((1, 0), int)
    for of_factor in values:
        table = np.outer(products, of_factor)
        order = np.argsort(-table if request.which == "largest" else table, None, kind="stable")
        earlier, latest = np.unravel_index(order[:k], table.shape)
        products, choices = table[earlier, latest], np.column_stack([choices[earlier], latest])
    return products, choices


def _null_indices(bases: list[Array], factors: list[Backend], count: int) -> Array:
    """Indices into the factors' bases of `count` products whose singular value is zero."""
    if not count:
        return np.zeros((0, len(bases)), int)
    sizes = [len(basis) for basis in bases]
    beyond = np.ones(sizes, bool)
    beyond[tuple(slice(min(factor.shape)) for factor in factors)] = False
    return np.column_stack(np.unravel_index(np.flatnonzero(beyond)[:count], sizes))
