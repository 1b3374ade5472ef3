"""Which route a solve takes: the cheapest that applies, and the next if that one falls short."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from einop._krylov.transform import OutOfRange
from einop._run.counting import CountingOperator
from einop._run.monitor import log
from einop._run.solving import Declined
from einop._solvers.svd.refinement import refined
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes import (
    exact,
    gram,
    hermitian,
    inverse,
    low_rank,
    one_sided,
    two_sided,
)
from einop._solvers.svd.routes.kronecker import FromFactors
from einop._solvers.svd.routes.nonzeros import WithoutEmptyLines
from einop._solvers.svd.squares import SquaresLost
from einop._solvers.svd.triplets import Triplets


class Route(Protocol):
    """One way to the triplets. A module with a name and these three functions is one."""

    NAME: str

    def objection(self, operator: CountingOperator, request: Request) -> str | None:
        """Why it cannot serve this operator with these options, or None if it can."""

    def cost(self, operator: CountingOperator, request: Request) -> float:
        """An estimate from `costs`, or zero to go first."""

    def run(self, operator: CountingOperator, request: Request) -> Triplets:
        """Triplets with measured residuals. Raises `Declined` if it turns out unable."""


def solve(operator: CountingOperator, request: Request) -> Triplets:
    """The verified triplets, as accurate as they could be made."""
    attempts = []
    with np.errstate(all="ignore"):  # every product is checked instead
        routes = _ranked(ROUTES, operator, request)
        while routes:
            route = routes.pop(0)
            log.debug("taking %s, the cheapest route left, for k=%d", route.NAME, request.k)
            try:
                found = refined(operator, request, route.run(operator, request))
            except (Declined, OutOfRange) as reason:
                log.debug("leaving %s: %s", route.NAME, reason)
                if isinstance(reason, SquaresLost):
                    request = replace(request, may_square=False)
                    routes = _ranked(routes, operator, request)
                continue
            if request.is_settled_by(found):
                return found
            log.debug("leaving %s: it left a residual of %.1e", route.NAME, found.residuals.max())
            attempts.append(found)
    if not attempts:  # the route that never fails needs both sides in memory
        raise ValueError(
            "the long side is too large to gather, so the solve must work with AᴴA, and there "
            "the wanted values are lost: the data has NaN, infinite or extremely scaled entries, "
            "or some of these values are zero to rounding. Clean or rescale the data, or lower k"
        )
    return min(attempts, key=lambda triplets: triplets.residuals.max())


def _ranked(routes: list[Route], operator: CountingOperator, request: Request) -> list[Route]:
    """Those that apply, the cheapest first."""
    priced = []
    for route in routes:
        if objection := route.objection(operator, request):
            log.debug("passing over %s: %s", route.NAME, objection)
        else:
            priced.append((route.cost(operator, request), route))
            log.debug("pricing %s at %.2g", route.NAME, priced[-1][0])
    return [route for _, route in sorted(priced, key=lambda pair: pair[0])]


# Among routes of equal cost, the earlier goes first.
ROUTES: list[Route] = [
    FromFactors(solve),
    WithoutEmptyLines(solve),
    exact,
    inverse,
    hermitian,
    low_rank,
    gram,
    one_sided,
    two_sided,
]
