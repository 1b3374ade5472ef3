"""The routes to a least-squares solution."""

from einop._run.routes import Route, by_cheapest_route
from einop._solvers.systems.lstsq.problem import Problem, Request, Solution
from einop._solvers.systems.lstsq.routes import factorised, spectrum
from einop._solvers.systems.lstsq.routes.iteration import Iterated
from einop._support import memory
from einop._support.arrays import Array

DIRECT: list[Route] = [spectrum, factorised]

_VECTORS_A_TARGET = 6


def solve(problem: Problem, targets: Array, start: Array | None = None) -> list[Solution]:
    """A measured solution for each row of `targets`, taken in groups that fit the budget."""
    operator = problem.operator
    row_bytes = _VECTORS_A_TARGET * sum(operator.shape) * operator.dtype.itemsize
    width, solutions = max(1, memory.budget() // row_bytes), []
    for first in range(0, len(targets), width):
        rows = slice(first, first + width)
        request = Request(problem, targets[rows], None if start is None else start[rows])
        solutions += by_cheapest_route([*DIRECT, Iterated(DIRECT)], operator, request)
    return solutions


def is_direct_at_once(problem: Problem, targets: Array) -> bool:
    return Iterated(DIRECT).is_outpriced(Request(problem, targets, None))
