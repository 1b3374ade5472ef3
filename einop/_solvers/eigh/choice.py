"""Which route a solve takes: the first that applies, and the next if that one falls short."""

from typing import Protocol

from einop._run.counting import HermitianOperator
from einop._run.monitor import log
from einop._run.solving import Declined
from einop._solvers.eigh.request import Eigenpairs, Request
from einop._solvers.eigh.routes import exact, folded, kronecker, lanczos, shift_invert


class Route(Protocol):
    """One way to the eigenpairs. A module with a name and these two functions is one."""

    NAME: str

    def objection(self, operator: HermitianOperator, request: Request) -> str | None:
        """Why it should not serve this operator with these options, or None if it should."""

    def run(self, operator: HermitianOperator, request: Request) -> Eigenpairs:
        """Verified eigenpairs. Raises `Declined` if it turns out unable."""


# One of the last two takes any request.
ROUTES: list[Route] = [kronecker, exact, shift_invert, lanczos, folded]


def solve(operator: HermitianOperator, request: Request) -> Eigenpairs:
    """The verified eigenpairs, as accurate as they could be made."""
    attempts = []
    for route in ROUTES:
        if objection := route.objection(operator, request):
            log.debug("passing over %s: %s", route.NAME, objection)
            continue
        log.debug("taking %s for k=%d", route.NAME, request.k)
        try:
            found = route.run(operator, request)
        except Declined as reason:
            log.debug("leaving %s: %s", route.NAME, reason)
            continue
        if request.is_settled_by(found) or request.inverse:
            return found
        log.debug("leaving %s: it left a residual of %.1e", route.NAME, found.residuals.max())
        attempts.append(found)
    return min(attempts, key=lambda found: found.residuals.max())
