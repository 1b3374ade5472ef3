"""An operator in units that make its rows and columns alike, for what no units change."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext, suppress

from einop._direct.assembly import has_entries
from einop._direct.balancing import choices_of_units
from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator
from einop._run.swamping import with_entries
from einop._run.units import (
    HEAVY,
    MANY_SAMPLES,
    Units,
    filled,
    harmless_spread,
    spread_of,
    tiers_of,
    weighted,
)
from einop._support.arrays import Array
from einop._support.declined import Declined

_WORTH_FORMING = 1e4  # the spread past which products may not find good units


def equilibria(operator: CountingOperator) -> Iterator[tuple[CountingOperator, Array | None]]:
    """Choices of `R⁻¹ A C⁻¹`, each with the diagonal of C; or A with None, if it is not graded.

    Raises `Declined` if only the entries would show the units, and they are out of reach.
    """
    apart = spread_of(operator)
    is_tiered = apart < HEAVY and tiers_of(operator) > 1
    if not is_tiered and apart <= harmless_spread(Tolerance(None, operator.dtype, 1).default):
        yield operator, None
        return
    choices: Iterable[tuple[Array, Array]]
    choices = (Units.of(operator, MANY_SAMPLES, axis) for axis in (0, 1))
    if has_entries(operator.backend) or is_tiered or apart > _WORTH_FORMING:
        with nullcontext() if is_tiered else suppress(Declined):
            formed = CountingOperator(with_entries(operator), operator.monitor)
            matrix = formed.backend.entries()
            operator, choices = formed, choices_of_units(matrix, is_tiered)
    for rows, cols in choices:
        yield weighted(operator.precise, 1 / filled(rows), 1 / filled(cols)), filled(cols)
