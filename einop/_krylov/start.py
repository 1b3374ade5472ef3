"""Starting from what is already known, without being misled by it.

A start that lacks a wanted direction would converge at once to the wrong triplets. So a
converged start is locked while a random sequence searches the rest of the space, and any
other start is blended with enough noise for a missing direction to show in the residuals.
"""

import numpy as np

from einop._krylov import basis
from einop._krylov.factorization import Factorization
from einop._krylov.iteration import Iteration, Plan
from einop._krylov.protocol import Operator
from einop._support.arrays import Array, random_block, row_norms, unit_rows

_NOISE_OVER_TOLERANCE = 3e4


def cold_start(factorization: Factorization, plan: Plan) -> Iteration:
    factorization.seed(factorization.random_block(plan.block))
    return Iteration(factorization, plan)


def warm_start(factorization: Factorization, plan: Plan, start: Array, spread: float) -> Iteration:
    """Begin near the rows of `start`, whose least value is about `spread` of their greatest."""
    rng = factorization.rng
    if plan.fixed_steps:
        blend = start if len(start) == plan.block else _blend(start, plan.block, rng)
        factorization.seed(blend)
        return Iteration(factorization, plan)

    start = basis.orthonormal(start.astype(factorization.dtype), rng)
    if plan.which == "smallest":
        factorization.norm = estimate_norm(factorization.operator, rng)
    # One product rules most starts out, which is cheaper than sending them all through.
    if len(start) <= plan.block or _looks_invariant(factorization, start, plan):
        factorization.seed(start)
        factorization.expand()
        if factorization.size == factorization.operator.shape[1]:  # nothing is left to search
            return Iteration(factorization, plan)
        ritz = factorization.ritz(plan.which)
        if ritz.residuals.max() <= plan.tolerance.bound(ritz.values, factorization.norm):
            factorization.lock(ritz.take(slice(plan.k)))
            return cold_start(factorization, plan)

    noise = min(1.0, _NOISE_OVER_TOLERANCE * plan.tolerance.nominal / max(spread, 1e-16))
    blend = _blend(start, plan.block, rng)
    factorization.seed(blend + noise * factorization.random_block(plan.block))
    return Iteration(factorization, plan, start_noise=noise)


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
