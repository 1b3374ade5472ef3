"""The one driver of the iterations on right-hand sides: their products, limits and reports."""

import math
from collections.abc import Sequence

import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Calls
from einop._run.deadline import Deadline
from einop._run.monitor import Monitor

_STEPS_A_REPORT = 10


class Run:
    """The work on one right-hand side. It keeps the attributes up to date as it goes."""

    outcome = Outcome.RUNNING
    """Once the driver has set it, the run must wind up."""
    shortfall = math.inf
    """The factor that it has still to gain."""
    told = (1.0, 1.0)
    """Its entry in the `values` and in the `residuals` of a `Step`."""

    def calls(self) -> Calls[None]:
        raise NotImplementedError


def in_lockstep(
    runs: Sequence[Run], products: Sequence[Product], deadline: Deadline, monitor: Monitor
) -> None:
    """Take every run to its end, with one block for all that wait for the same product.

    `products` has each that they may ask for. The earlier ones go first, and the last makes a step.
    """
    waiting = [(run, calls, call) for run in runs if (call := next(calls := run.calls(), None))]
    steps = 0
    while waiting:
        product = min((call[0] for _, _, call in waiting), key=products.index)
        if product == products[-1]:
            _look([run for run, _, _ in waiting], steps, deadline, monitor)
            steps += 1
        vectors = [call[1] for _, _, call in waiting if call[0] == product]
        block = vectors[0][None] if len(vectors) == 1 else np.array(vectors)
        images = iter(np.ascontiguousarray(product(block)))
        served, waiting = waiting, []
        for run, calls, call in served:
            try:
                waiting.append(
                    (run, calls, calls.send(next(images)) if call[0] == product else call)
                )
            except StopIteration:
                continue


def _look(runs: list[Run], steps: int, deadline: Deadline, monitor: Monitor) -> None:
    if not (runs := [run for run in runs if run.outcome is Outcome.RUNNING]):
        return
    shortfall, ending = max(run.shortfall for run in runs), Outcome.RUNNING
    is_reported = not steps % _STEPS_A_REPORT
    if deadline.has_passed(steps, shortfall):
        ending = Outcome.TOO_SLOW
    elif steps and (is_reported or monitor.callback):
        values, residuals = zip(*(run.told for run in runs), strict=True)
        ending = Outcome.STOPPED if monitor.tell(values, residuals, shortfall) else ending
    for run in runs:
        run.outcome = ending
