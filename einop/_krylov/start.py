"""The first block of a run: Gaussian, or what the user already knows.

A start that lacks a wanted direction converges at once to the wrong triplets, and the probe at
the end of the iteration finds that out. A start that has converged already is locked, and a random
sequence searches the rest of the space.
"""

import numpy as np

from einop._krylov import basis
from einop._krylov.factorization import Factorization
from einop._krylov.golub_kahan import Bidiagonalization
from einop._krylov.iteration import Iteration
from einop._krylov.plan import Plan
from einop._krylov.protocol import Operator
from einop._support.arrays import Array, random_block, row_norms, unit_rows


def cold_start(factorization: Factorization, plan: Plan) -> Iteration:
    iteration = Iteration(factorization, plan)
    iteration.seed_at_random()
    return iteration


def warm_start(factorization: Factorization, plan: Plan, start: Array) -> Iteration:
    """Begin near the rows of `start`."""
    rng = factorization.rng
    if plan.fixed_steps:
        factorization.seed(start if len(start) == plan.block else _blend(start, plan.block, rng))
        return Iteration(factorization, plan)

    start = basis.orthonormal(start.astype(factorization.dtype), rng)
    if plan.which == "smallest" and isinstance(factorization, Bidiagonalization):
        factorization.norm = estimate_norm(factorization.operator, rng)
    # One product rules most starts out, which is cheaper than sending them all through.
    if len(start) <= plan.block or _looks_invariant(factorization, start, plan):
        factorization.seed(start)
        if factorization.expand():
            if factorization.size == factorization.operator.shape[1]:  # nothing is left to search
                return Iteration(factorization, plan)
            ritz = factorization.ritz(plan.which)
            if ritz.residuals.max() <= plan.tolerance.bound(ritz.values, factorization.norm):
                factorization.lock(ritz if plan.cutoff else ritz.take(slice(plan.k)))
                return cold_start(factorization, plan)

    # Rows beyond those of the start would only repeat them.
    count = min(len(start), plan.block)
    fresh = factorization.random_block(plan.block - count)
    factorization.seed(np.concatenate([_blend(start, count, rng), fresh]))
    return Iteration(factorization, plan)


def _blend(vectors: Array, count: int, rng: np.random.Generator) -> Array:
    return random_block(rng, count, len(vectors), vectors.dtype) @ vectors


def _looks_invariant(factorization: Factorization, vectors: Array, plan: Plan) -> bool:
    """Whether AᴴA takes one random blend of `vectors` back into their span."""
    back = factorization.power_step(unit_rows(_blend(vectors, 1, factorization.rng)))
    length = row_norms(back)[0]
    outside = row_norms(back - (back @ vectors.conj().T) @ vectors)[0]
    return bool(outside <= 10 * plan.tolerance.nominal * max(length, factorization.norm))


def estimate_norm(operator: Operator, rng: np.random.Generator, steps: int = 5) -> float:
    """A lower bound on ‖A‖₂, usually within a tenth of it, by the power method."""
    vector = random_block(rng, 1, operator.shape[1], operator.dtype)
    for _ in range(steps):
        vector = operator.adjoint(unit_rows(operator.forward(unit_rows(vector))))
    return float(row_norms(vector)[0])
