"""The routes to eigenpairs."""

from einop._run.counting import HermitianOperator
from einop._run.routes import Route, by_cheapest_route
from einop._solvers.eigh.request import Eigenpairs, Request
from einop._solvers.eigh.routes import (
    davidson,
    exact,
    folded,
    lanczos,
    shift_invert,
    spectrum,
    start,
)

# One of the last two takes any request.
ROUTES: list[Route] = [spectrum, exact, start, davidson, shift_invert, lanczos, folded]


def solve(operator: HermitianOperator, request: Request) -> Eigenpairs:
    """The verified eigenpairs, as accurate as they could be made."""
    found: Eigenpairs = by_cheapest_route(ROUTES, operator, request)
    return found
