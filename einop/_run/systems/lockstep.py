"""The one driver of the iterations on right-hand sides: their products, limits and reports."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Calls
from einop._krylov.systems.kept_basis import Allowance
from einop._run import costs
from einop._run.deadline import Deadline
from einop._run.monitor import Monitor
from einop._support import memory
from einop._support.arrays import double

_STEPS_A_REPORT = 10
_VECTORS_A_RUN = 12  # in double precision, beside its basis
_LEAST_BASIS, _WIDEST_BLOCK = 32, 64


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
    runs: Sequence[Run],
    products: Sequence[Product],
    deadline: Deadline,
    monitor: Monitor,
    checks: Sequence[Product] = (),
) -> None:
    """Take every run to its end, with one block for all that wait for the same product.

    `products` has each that they may ask for. The earlier ones go first, and the last makes a step.
    A run that asks for one of the `checks` waits until no other has steps to take.
    """
    waiting = [(run, calls, call) for run in runs if (call := next(calls := run.calls(), None))]
    steps, order = 0, [*products, *checks]
    while waiting:
        product = min((call[0] for _, _, call in waiting), key=order.index)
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
        ending = (
            Outcome.STOPPED if monitor.tell(values, residuals, shortfall, is_reported) else ending
        )
    for run in runs:
        run.outcome = ending


def groups(operator: costs.Priced, count: int) -> Iterator[slice]:
    """The right-hand sides that go as one block. Alone, each has all of the budget for a basis."""
    length = max(operator.shape) * double(operator.dtype).itemsize
    width = max(1, memory.budget() // (length * (_VECTORS_A_RUN + _LEAST_BASIS)))
    if not operator.traits.streamed:
        is_one_by_one = operator.traits.hidden and operator.cost.width == 1
        width = 1 if is_one_by_one else min(width, _WIDEST_BLOCK)
    return (slice(first, first + width) for first in range(0, count, width))


def allowance_of(operator: costs.Priced, count: int, length: int, products: int) -> Allowance:
    """For each of `count` runs, whose vectors have this length, at so many products a step."""
    vector_bytes = length * operator.dtype.itemsize
    spare = memory.budget() / count - _VECTORS_A_RUN * max(operator.shape) * 8
    # The triangle of the projected problem takes room too, and so does the growth of a basis.
    room = (math.sqrt(vector_bytes**2 + 64 * max(spare, 0) / 1.25) - vector_bytes) / 32
    usual = dear = products * costs.one_product(operator, count) / count
    if operator.traits.hidden:
        dear = max(usual, costs.DEAR_HIDDEN_PRODUCT)
    one_vector = costs.FULL_PASS * vector_bytes / 8
    return Allowance(min(int(room), costs.LARGEST_BASIS), usual / one_vector, dear / one_vector)
