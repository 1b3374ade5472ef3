"""The routes to singular triplets."""

import numpy as np

from einop._run.counting import CountingOperator
from einop._run.routes import Route, by_cheapest_route
from einop._run.triplets import Triplets
from einop._solvers.svd.refinement import refined
from einop._solvers.svd.request import Request
from einop._solvers.svd.routes import (
    exact,
    gram,
    hermitian,
    inverse,
    low_rank,
    one_sided,
    preconditioned,
    spectrum,
    start,
    two_sided,
)
from einop._solvers.svd.routes.kronecker import FromFactors
from einop._solvers.svd.routes.nonzeros import WithoutEmptyLines
from einop._support.declined import Declined


def solve(operator: CountingOperator, request: Request) -> Triplets:
    """The verified triplets, as accurate as they could be made."""
    try:
        with np.errstate(all="ignore"):  # every product is checked instead
            found: Triplets = by_cheapest_route(ROUTES, operator, request, refined)
    except Declined:  # the route that never fails needs both sides in memory
        raise ValueError(
            "the long side is too large to gather, so the solve must work with AᴴA, and there "
            "the wanted values are lost: the data has NaN, infinite or extremely scaled entries, "
            "or some of these values are zero to rounding. Clean or rescale the data, or lower k"
        ) from None
    return found


ROUTES: list[Route] = [
    FromFactors(solve),
    WithoutEmptyLines(solve),
    spectrum,
    exact,
    start,
    preconditioned,
    inverse,
    hermitian,
    low_rank,
    gram,
    one_sided,
    two_sided,
]
