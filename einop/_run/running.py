"""How the two iterating routes begin a run: from a checkpoint, from a start, or at random."""

from collections.abc import Callable

import numpy as np

from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.iteration import Iteration, StopReason
from einop._krylov.plan import Plan
from einop._krylov.start import cold_start, warm_start
from einop._run.monitor import CountingOperator
from einop._run.request import Request
from einop._run.triplets import Triplets


def begin(
    side: CountingOperator, factorization: Factorization, plan: Plan, request: Request
) -> tuple[Iteration, Callable[[Iteration, bool], None] | None]:
    """An iteration ready to run, and the function that saves its state."""
    checkpoint, start = request.checkpoint, request.start
    iteration = checkpoint.resume(side, factorization, plan) if checkpoint else None
    if iteration is None and start:
        iteration = warm_start(factorization, plan, start.on(side))
    save = checkpoint.saver(side) if checkpoint else None
    return iteration or cold_start(factorization, plan), save


def outgrown(wanted: Ritz, norm: float) -> Triplets:
    """No vectors, only the word that the cutoff wants too many for this route."""
    nothing = np.zeros((0, 0))
    return Triplets(nothing, wanted.values, nothing, norm, "ritz", StopReason.OUTGROWN)
