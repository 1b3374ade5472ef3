"""Which route a solve takes: the cheapest that applies, and the next if that one falls short."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

from einop._krylov.transform import OutOfRange
from einop._run.monitor import log
from einop._support.declined import Declined


class Request(Protocol):
    """A dataclass that says what is wanted."""

    def is_settled_by(self, found: Any) -> bool:
        """Whether further work would be of no use, or is not wanted."""

    def shortfall(self, found: Any) -> float:
        """Of two answers that leave it unsettled, the one with less of this is the better."""


class Route(Protocol):
    """One way to an answer. A module with a name and these two functions is one.

    It may have a third, `cost`, for an estimate from `costs`. Those with none go first, in turn.
    """

    NAME: str

    def objection(self, operator: Any, request: Any) -> str | None:
        """Why it should not serve this operator with these options, or None if it should."""

    def run(self, operator: Any, request: Any) -> Any:
        """An answer that was measured on the operator. Raises `Declined` if it turns out unable."""


class Rival(NamedTuple):
    """A way on that may become cheaper than the rest of an iteration. It gets one try."""

    name: str
    is_due: Callable[[Any], bool]
    run: Callable[[Any], Any]
    """Gives an answer; or None, if it has only made the steps cheaper. Both get the iteration."""


class Replan(Exception):
    """A route has learnt something that changes the request, and so the choice of a route."""

    def __init__(self, reason: str, **changes: Any) -> None:
        super().__init__(reason)
        self.changes = changes


class Overtaken(Exception):
    """A rival has found the answer that an iteration was looking for."""

    def __init__(self, answer: Any) -> None:
        self.answer = answer


def by_cheapest_route(
    routes: Sequence[Route],
    operator: Any,
    request: Request,
    refine: Callable[[Any, Any, Any], Any] = lambda operator, request, found: found,
) -> Any:
    """The first answer that settles the request, or else the best. `refine` follows each route.

    Raises `Declined` if no route gives any.
    """
    attempts, tried, waiting = [], [], _ranked(routes, operator, request)
    while route := next(waiting, None):
        tried.append(route)
        log.debug("taking %s, the cheapest route left", route.NAME)
        try:
            found = refine(operator, request, _answer(route, operator, request))
        except (Declined, OutOfRange) as reason:
            log.debug("leaving %s: %s", route.NAME, reason)
        except Replan as replan:
            log.debug("leaving %s: %s", route.NAME, replan)
            request = replace(request, **replan.changes)  # type: ignore[type-var]
            waiting = _ranked([each for each in routes if each not in tried], operator, request)
        else:
            if request.is_settled_by(found):
                return found
            log.debug("leaving %s: it fell short by %.1e", route.NAME, request.shortfall(found))
            attempts.append(found)
    if not attempts:
        raise Declined("no route applies")
    return min(attempts, key=request.shortfall)


def hand_over(iteration: Any, rivals: list[Rival], request: Request) -> None:
    """Try the rivals that are due, and strike them off. One that settles the request overtakes."""
    for rival in [rival for rival in rivals if rival.is_due(iteration)]:
        log.debug("handing over to %s, which is now the cheaper way", rival.name)
        rivals.remove(rival)
        try:
            found = rival.run(iteration)
        except Declined as reason:
            log.debug("leaving %s: %s", rival.name, reason)
            continue
        if found is not None and request.is_settled_by(found):
            raise Overtaken(found)


def _answer(route: Route, operator: Any, request: Request) -> Any:
    try:
        return route.run(operator, request)
    except Overtaken as overtaken:
        return overtaken.answer


def _ranked(routes: Sequence[Route], operator: Any, request: Request) -> Iterator[Route]:
    """Those that apply, the cheapest first. A free one goes before the rest are even priced."""
    priced = []
    for route in routes:
        if objection := route.objection(operator, request):
            log.debug("passing over %s: %s", route.NAME, objection)
        elif hasattr(route, "cost") and (cost := route.cost(operator, request)):
            log.debug("pricing %s at %.2g", route.NAME, cost)
            priced.append((cost, route))
        else:
            yield route
    yield from (route for _, route in sorted(priced, key=lambda pair: pair[0]))
