"""The first block of a run, from what the user already knows.

A start that lacks a wanted direction converges at once to the wrong triplets, and the probe at
the end of the iteration finds that out. A start that has converged already is locked, and a random
sequence searches the rest of the space.
"""

from dataclasses import replace

import numpy as np

from einop._krylov.factorization import Factorization
from einop._krylov.gram_schmidt import orthonormal
from einop._krylov.iteration import Iteration
from einop._krylov.protocol import Operator
from einop._support.arrays import Array, random_block, row_norms, unit_rows


def warm_start(iteration: Iteration, start: Array) -> None:
    """Seed an iteration near the rows of `start`."""
    factorization, target, block = iteration.factorization, iteration.target, iteration.block
    rng = factorization.rng
    if iteration.plan.fixed_steps:
        factorization.seed(start if len(start) == block else _blend(start, block, rng))
        return

    start = orthonormal(start.astype(factorization.dtype), rng)
    # One product rules most starts out, which is cheaper than sending them all through.
    if len(start) <= block or _looks_invariant(factorization, start, target.tolerance.nominal):
        factorization.seed(start)
        factorization.expand()
        if factorization.size == factorization.dimension:  # nothing is left to search
            return
        check = replace(target, k=len(start), cutoff=None).check(factorization)
        if check.residuals.max() <= target.tolerance.bound(check.values, check.norm):
            factorization.lock(check.first(len(start) if target.cutoff else target.k))
            iteration.seed_at_random()
            return

    # Rows beyond those of the start would only repeat them.
    count = min(len(start), block)
    fresh = factorization.random_block(block - count)
    factorization.seed(np.concatenate([_blend(start, count, rng), fresh]))


def _blend(vectors: Array, count: int, rng: np.random.Generator) -> Array:
    return random_block(rng, count, len(vectors), vectors.dtype) @ vectors


def _looks_invariant(factorization: Factorization, vectors: Array, tolerance: float) -> bool:
    """Whether the operator takes one random blend of `vectors` back into their span."""
    image = factorization.hermitian_product(unit_rows(_blend(vectors, 1, factorization.rng)))
    outside = row_norms(image - (image @ vectors.conj().T) @ vectors)[0]
    # Where the norm is known, the product is in units of it.
    size = row_norms(image)[0] ** (0.5 if factorization.norm else 1)
    return bool(outside <= 10 * tolerance * size)


def estimate_norm(operator: Operator, rng: np.random.Generator, steps: int = 5) -> float:
    """A lower bound on ‖A‖₂, usually within a tenth of it, by the power method."""
    vector = random_block(rng, 1, operator.shape[1], operator.dtype)
    for _ in range(steps):
        vector = operator.adjoint(unit_rows(operator.forward(unit_rows(vector))))
    return float(row_norms(vector)[0])
