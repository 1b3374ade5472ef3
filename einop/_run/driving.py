"""Driving an iteration: each step saved, each check reported, and a stop when the user asks."""

from collections.abc import Callable, Iterator

from einop._krylov.iteration import Iteration
from einop._krylov.target import Check
from einop._run.monitor import Monitor

Saver = Callable[[Iteration, bool], None]
"""Gets each state from which a run can resume, and whether the user is stopping it there."""


def checks(iteration: Iteration, monitor: Monitor, save: Saver | None = None) -> Iterator[Check]:
    """The checks of a seeded iteration, until it has an outcome."""
    earlier_restarts = monitor.restarts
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
        yield check
        if should_stop:
            iteration.stop()
            return


def finish(iteration: Iteration, monitor: Monitor) -> Check:
    """Run a seeded iteration to its outcome, and return its last check."""
    for _ in checks(iteration, monitor):
        pass
    return iteration.check
