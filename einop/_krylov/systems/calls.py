"""How an iteration on one right-hand side asks for its products.

It is a generator, in which `image = yield A, vector` stands for `image = A(vector)`. A driver can
then gather the vectors of many such runs into one block. The run may overwrite the image.
"""

import itertools
import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeAlias, TypeVar

from einop._krylov.protocol import Product
from einop._support.arrays import Array

Result = TypeVar("Result")

Calls: TypeAlias = Generator[tuple[Product, Array], Array, Result]


class Iterate(NamedTuple):
    """What a method for `A x = b` yields after each step, beside its calls."""

    residual: float
    """As its recurrence has it, relative to the first, and in the norm that it minimises."""
    x: Callable[[], Array]
    """Good until the next step."""


Steps: TypeAlias = Generator[tuple[Product, Array] | Iterate, Any, None]
"""It ends only if it can go no further."""


def next_iterate(steps: Steps) -> Calls[Iterate | None]:
    """One step, with its calls passed on."""
    image = None
    while True:
        try:
            yielded = steps.send(image)
        except StopIteration:
            return None
        if isinstance(yielded, Iterate):
            return yielded
        image = yield yielded


def while_gaining(steps: Steps, size: int) -> Steps:
    """The same, until it has long failed to gain a decade. It then ends with its best iterate."""
    # A flow's residual may rise until the steps have crossed the grid.
    patience, gained_at, best = 50 + 2 * math.isqrt(size), 0, None
    for count in itertools.count(1):
        if not (iterate := (yield from next_iterate(steps))):
            break
        yield iterate
        if iterate.residual < (best.residual if best else 1) / 10:
            best, gained_at = Iterate(iterate.residual, iterate.x().copy), count
        if count > 3 * gained_at + patience:
            break
    if best and not (iterate and iterate.residual < best.residual):
        yield best
