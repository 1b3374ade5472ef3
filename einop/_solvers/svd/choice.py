"""Which route a solve takes: the cheapest that applies, and the next if that one falls short."""

from typing import Protocol

import numpy as np

from einop._run.monitor import CountingOperator
from einop._run.request import Request
from einop._run.triplets import Triplets
from einop._solvers.svd.refinement import refined
from einop._solvers.svd.routes import exact, gram, inverse, low_rank, nonzeros, one_sided, two_sided
from einop._solvers.svd.routes.kronecker import FromFactors


class Route(Protocol):
    """One way to the triplets. A module with these three functions is one."""

    def applies(self, operator: CountingOperator, request: Request) -> bool:
        """Whether it can serve this operator, and honour every option of the request."""

    def cost(self, operator: CountingOperator, request: Request) -> float:
        """An estimate from `costs`, or zero to go first."""

    def run(self, operator: CountingOperator, request: Request) -> Triplets | None:
        """Triplets with measured residuals, or None if it turns out unable to find them."""


def solve(operator: CountingOperator, request: Request) -> Triplets:
    """The verified triplets, as accurate as they could be made."""
    routes = [route for route in ROUTES if route.applies(operator, request)]
    if len(routes) > 1:
        routes.sort(key=lambda route: route.cost(operator, request))
    attempts = []
    with np.errstate(all="ignore"):  # every product is checked instead
        for route in routes:
            if (found := route.run(operator, request)) is not None:
                attempts.append(refined(operator, request, found))
                if request.is_settled_by(attempts[-1]):
                    return attempts[-1]
    if not attempts:  # the route that never fails needs both sides in memory
        raise ValueError(
            "the long side is too large to gather, so the solve must work with AᴴA, and there "
            "the wanted values are lost: the data has NaN, infinite or extremely scaled entries, "
            "or some of these values are zero to rounding. Clean or rescale the data, or lower k"
        )
    return min(attempts, key=lambda triplets: triplets.residuals.max())


# Among routes of equal cost, the earlier goes first.
ROUTES: tuple[Route, ...] = (
    FromFactors(solve),
    nonzeros.WithoutEmptyLines(solve),
    exact,
    inverse,
    low_rank,
    gram,
    one_sided,
    two_sided,
)
