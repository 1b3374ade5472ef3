"""What the iterating routes share: how a run begins, and how it follows a cutoff."""

from collections.abc import Iterator
from dataclasses import replace

from einop._krylov.factorization import Factorization
from einop._krylov.iteration import Iteration
from einop._krylov.start import warm_start
from einop._krylov.target import Check, Target
from einop._run import costs, driving
from einop._run.counting import CountingOperator
from einop._run.planning import make_plan
from einop._solvers.svd.request import Request


class Outgrown(Exception):
    """A cutoff has come to want so many triplets that a dense SVD is cheaper than iterating."""

    def __init__(self, k: int) -> None:
        self.k = k


def begin(
    side: CountingOperator, factorization: Factorization, request: Request, target: Target
) -> Iteration:
    """An iteration seeded from the request's checkpoint, from its start, or at random."""
    plan = make_plan(side, factorization, request, side.monitor)
    iteration = Iteration(factorization, target, plan)
    if request.checkpoint and request.checkpoint.resume(side, iteration):
        return iteration
    if request.start:
        warm_start(iteration, request.start.on(side))
    else:
        iteration.seed_at_random()
    return iteration


def checks(side: CountingOperator, iteration: Iteration, request: Request) -> Iterator[Check]:
    """The iteration's checks, with its checkpoint kept and its basis enlarged for a cutoff."""
    save = request.checkpoint.saver(side) if request.checkpoint else None
    for check in driving.checks(iteration, side.monitor, save):
        yield check
        if iteration.target.cutoff and not (iteration.is_accurate or side.monitor.stopped):
            _make_room(side, iteration, request)


def _make_room(side: CountingOperator, iteration: Iteration, request: Request) -> None:
    k, space = iteration.foreseen_count(), min(side.shape)
    if not (iteration.is_full or k > iteration.basis):
        return
    request.require_room(side, min(k, space))
    is_formable = request.has_default_options and side.traits.entries
    if is_formable and k >= costs.EXACT_FROM_SHARE * space > request.k:
        raise Outgrown(len(iteration.check.values))
    grown = replace(request, k=min(k, space), block_size=iteration.plan.block)
    plan = make_plan(side, iteration.factorization, grown, side.monitor)
    iteration.basis = max(iteration.basis, plan.basis)
