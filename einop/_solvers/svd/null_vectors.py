"""The left vectors of zero singular values.

Golub-Kahan makes each left vector from a product with A. But `A v = 0` says nothing of u, which
is any null vector of Aᴴ. Where A is normal, v itself is one. Otherwise they are found as the right
ones were, by the iteration on Aᴴ.
"""

from dataclasses import dataclass, replace

import numpy as np

from einop._krylov.factorization import Factorization
from einop._krylov.golub_kahan import GolubKahan
from einop._krylov.gram_schmidt import extend
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.protocol import Products
from einop._krylov.target import Check, Target
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.driving import iterate
from einop._run.monitor import log
from einop._run.options import Options
from einop._run.triplets import Triplets
from einop._support.arrays import Array, row_norms

_WIDEST_BLOCK = 16


@dataclass(frozen=True)
class _NullVectors(Target):
    """Vectors that the operator shrinks to `zero`. No larger value will do, however accurate."""

    zero: float = 0.0

    def check(self, factorization: Factorization) -> Check:
        check = super().check(factorization)
        aims = np.full(len(check.aims), self.zero)
        return check._replace(aims=aims, shortfalls=check.ritz.values / aims)


def with_left_null_vectors(tall: CountingOperator, found: Triplets, run: Iteration) -> Triplets:
    """The triplets of a finished run, with the left vectors that it left zero filled in."""
    left, values, outcome = found.left, found.values.copy(), found.outcome
    while len(missing := np.flatnonzero(~left.any(axis=1))[:_WIDEST_BLOCK]):
        vectors, ending = _of_adjoint(tall, left[left.any(axis=1)], found.right[missing], run)
        # Turn each so that `uᴴ A v` is not negative. That is the best value for the pair.
        values[missing] = abs(pairings := np.vecdot(vectors, tall.forward(found.right[missing])))
        turns = np.exp(1j * np.angle(pairings))[:, None]  # a division would fail near underflow
        left[missing] = vectors * (turns if tall.dtype.kind == "c" else turns.real)
        outcome = ending if outcome is Outcome.CONVERGED else outcome
    return replace(found, values=values, outcome=outcome)


def _of_adjoint(
    tall: CountingOperator, known: Array, right: Array, run: Iteration
) -> tuple[Array, Outcome]:
    """A null vector of Aᴴ for each row of `right`, all orthogonal to the `known` rows."""
    (rows, cols), count = tall.shape, len(right)
    tolerance, rng = run.target.tolerance, run.factorization.rng
    zero = max(2 * tolerance.zero(run.check.values, run.check.norm), float(np.finfo(float).tiny))
    if rows == cols:
        vectors = extend(known, right, rng).vectors
        if row_norms(tall.adjoint(vectors)).max() <= zero:
            return vectors, Outcome.CONVERGED

    log.debug("iterating on Aᴴ, for the left vectors of %d zero values", count)
    # Aᴴ is made square with rows of zeros, so that its left basis never runs out of room.
    adjoint = Products(
        (rows, rows),
        tall.dtype,
        forward=lambda block: np.pad(tall.adjoint(block), ((0, 0), (0, rows - cols))),
        adjoint=lambda block: tall.forward(block[:, :cols]),
    )
    factorization = GolubKahan(adjoint, rng)
    factorization.exclude(known)
    factorization.norm = run.check.norm
    # A block finds as many copies of zero as it is wide, so none can be missed.
    restarts = tall.monitor.restarts + run.plan.max_restarts - run.restarts
    options = Options(count, "smallest", tolerance, rng, guarantee=False, max_restarts=restarts)
    options = replace(options, block_size=max(count, run.plan.block))
    target = _NullVectors(count, "smallest", tolerance, floor=0, zero=zero)
    price = costs.Price(adjoint.shape, tall.dtype, tall.cost, tall.traits)
    search = iterate(tall, factorization, target, options, price=price)
    return search.vectors(), search.outcome
