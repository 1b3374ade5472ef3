"""An operator in units that make its rows and columns alike, for what no units change."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from einop._backends.composites.weighted import Weighted
from einop._backends.solvers.assembly import assembled, has_entries
from einop._backends.solvers.balancing import choices_of_units
from einop._run.counting import CountingOperator
from einop._run.solving import Declined
from einop._run.swamping import with_entries
from einop._run.units import MANY_SAMPLES, Units, filled, is_graded, line_norms, spread
from einop._support import memory
from einop._support.arrays import Array

_WORTH_FORMING = 1e4  # the spread past which products may not find good units


def equilibria(operator: CountingOperator) -> Iterator[tuple[CountingOperator, Array | None]]:
    """Choices of `R⁻¹ A C⁻¹`, each with the diagonal of C; or A with None, if it is not graded."""

    def guard(nbytes: float, work: float) -> None:
        if nbytes > memory.limit() / 4:
            raise Declined("its entries would not fit")

    if not is_graded(operator):
        yield operator, None
        return
    backend = operator.backend
    choices: Iterable[tuple[Array, Array]] = (
        Units.of(operator, MANY_SAMPLES, axis) for axis in (0, 1)
    )
    if (
        has_entries(backend)
        or max(spread(line_norms(operator, axis)) for axis in (0, 1)) > _WORTH_FORMING
    ):
        with suppress(Declined):
            backend = with_entries(operator)
            choices = choices_of_units(assembled(backend, guard))
    real = np.finfo(CountingOperator(backend, operator.monitor).precise.dtype).dtype
    for rows, cols in choices:
        weights = ((1 / filled(side)).astype(real) for side in (rows, cols))
        yield CountingOperator(Weighted(backend, *weights), operator.monitor), filled(cols)
