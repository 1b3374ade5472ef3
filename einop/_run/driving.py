"""The one way to run an iteration: planned, seeded, saved, reported, and raced against rivals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from einop._krylov.cutoffs import Energy, Threshold
from einop._krylov.factorization import Factorization
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.start import warm_start
from einop._krylov.target import Target
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.options import Options
from einop._run.planning import make_plan
from einop._run.routes import Rival, hand_over
from einop._support.arrays import Array

_MOST_POLISHING_RESTARTS = 100
_POLISHING_MARGIN = 0.3


def iterate(
    operator: CountingOperator,
    factorization: Factorization,
    target: Target,
    options: Options,
    *,
    price: costs.Priced | None = None,
    rivals: Sequence[Rival] = (),
    watch: Callable[[Iteration], bool | None] = lambda _: None,
    first_block: Array | None = None,
) -> Iteration:
    """An iteration that has run to its outcome, from the checkpoint, the start or at random.

    `price` is that of the factorization's products, if they are not the operator's. `watch` sees
    each check, and may raise, or return True to end the run. If a rival settles the request, this
    raises `Overtaken`.
    """
    price, monitor, checkpoint = price or operator, operator.monitor, options.checkpoint
    iteration = Iteration(
        factorization, target, make_plan(price, factorization, target, options, monitor)
    )
    if first_block is not None:
        factorization.seed(first_block)
    elif not (checkpoint and checkpoint.resume(operator, iteration)):
        if options.start:
            warm_start(iteration, options.start.on(operator))
        else:
            iteration.seed_at_random()

    save = checkpoint.saver(operator) if checkpoint else None
    earlier_restarts, rivals = monitor.restarts, list(rivals)
    for check in iteration.steps():
        if check is None:
            if save:
                save(iteration, False)
            continue
        monitor.restarts = earlier_restarts + iteration.restarts
        should_stop = True  # as it is if the user's callback raises
        try:
            should_stop = monitor.report(check)
        finally:
            if should_stop and save:
                save(iteration, True)
        if should_stop:
            iteration.stop()
        if watch(iteration) or should_stop:
            return iteration
        if not iteration.is_accurate:
            hand_over(iteration, rivals, options)
            if isinstance(target.cutoff, Threshold | Energy):
                _make_room(operator, price, iteration, options)
    if iteration.outcome is not Outcome.CONVERGED:
        hand_over(iteration, rivals, options)
    return iteration


def polish(
    operator: CountingOperator,
    factorization: Factorization,
    target: Target,
    options: Options,
    vectors: Array,
    guarantee: bool = False,
) -> Iteration:
    """A run from all of these vectors at once, for the digits that rounding left them short of.

    Their errors lie in the bulk of the spectrum, so a few block steps remove them.
    """
    restarts = operator.monitor.restarts + _MOST_POLISHING_RESTARTS
    if options.max_restarts is not None:
        restarts = min(restarts, options.max_restarts)
    tolerance = replace(options.tolerance, margin=_POLISHING_MARGIN)
    target = replace(target, k=len(vectors), tolerance=tolerance, cutoff=None)
    options = options.plain(block_size=len(vectors), max_restarts=restarts, guarantee=guarantee)
    return iterate(operator, factorization, target, options, first_block=vectors)


def steps_to_come(iteration: Iteration) -> float:
    """For a rival to weigh its cost against. There is no end to them once the run has failed."""
    if iteration.outcome is not Outcome.RUNNING:
        return math.inf
    return iteration.schedule.foreseen(by_long_run=iteration.restarts > 0)


def _make_room(
    operator: CountingOperator, price: costs.Priced, iteration: Iteration, options: Options
) -> None:
    """Enlarge the basis for the values that a cutoff is likely to want."""
    k = min(iteration.foreseen_count(), min(price.shape))
    if iteration.is_full or k > iteration.basis:
        options.require_room(operator, k)
        target = replace(iteration.target, k=k)
        options = replace(options, block_size=iteration.plan.block)
        plan = make_plan(price, iteration.factorization, target, options, operator.monitor)
        iteration.basis = max(iteration.basis, plan.basis)
