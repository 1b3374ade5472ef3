"""The order in which to contract a tensor network, found in time polynomial in its size.

The best order is NP-hard to find, so only small networks are searched in full. For the others
the cheapest of a few greedy orders is taken.
"""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

Shapes = tuple[tuple[int, ...], ...]
Path = list[tuple[int, ...]]

_MOST_TENSORS_SEARCHED = 8  # the search takes up to 3ⁿ steps, as on a CP tensor


class Contraction(NamedTuple):
    run: Any
    """Takes the operands, and gives the result."""
    work: float
    """Its multiply-adds."""
    largest: float
    """The entries of its largest intermediate."""


@functools.lru_cache(maxsize=256)
def planned(equation: str, shapes: Shapes) -> Contraction:
    """The plan for these shapes, which also runs on others. The last operand is the argument."""
    import opt_einsum

    plans = [
        opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=strategy)
        for strategy in _strategies(equation, shapes)
    ]
    path, info = min(plans, key=lambda plan: plan[1].opt_cost)
    run = opt_einsum.contract_expression(equation, *shapes, optimize=path)
    return Contraction(run, float(info.opt_cost) / 2, float(info.largest_intermediate))


def _strategies(equation: str, shapes: Shapes) -> Iterator[Any]:
    if len(shapes) <= _MOST_TENSORS_SEARCHED:
        yield "auto-hq"
    if len(shapes) > 2:
        inputs, output = equation.split("->")
        terms = inputs.split(",")
        sizes = dict(zip("".join(terms), (n for shape in shapes for n in shape), strict=True))
        yield "greedy"
        # Ties go to the first or to the last operand, for a chain that is written in order.
        yield _sweep(terms, output, sizes, prefer=1)
        yield _sweep(terms, output, sizes, prefer=-1)


def _sweep(terms: Sequence[str], output: str, sizes: dict[str, int], prefer: int) -> Path:
    """The last operand absorbs the others one by one, each time the neighbour that grows it least.

    This is the usual order for CP, Tucker, trains and rings.
    """
    *waiting, current = map(set, terms)
    needed = Counter(index for term in [*waiting, set(output)] for index in term)

    def merged(term: set[str]) -> set[str]:
        return {index for index in current | term if needed[index] > (index in term)}

    def rank(position: int) -> tuple[int, ...]:
        return math.prod(sizes[index] for index in merged(waiting[position])), prefer * position

    path: Path = []
    while waiting:
        neighbours = [position for position, term in enumerate(waiting) if term & current]
        chosen = min(neighbours or range(len(waiting)), key=rank)
        path.append((chosen, len(waiting)))
        current = merged(waiting[chosen])
        needed.subtract(waiting.pop(chosen))
    return path
