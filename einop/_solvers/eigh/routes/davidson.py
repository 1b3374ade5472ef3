"""The route for one end of a spectrum with a preconditioner: the user's, or else multigrid."""

from einop._direct.multigrid import approximate_inverse
from einop._krylov.iteration import Iteration
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.entries import may_have_entries
from einop._run.routes import Rival
from einop._solvers.eigh.preconditioned import Plan, Search
from einop._solvers.eigh.request import Eigenpairs, Request
from einop._solvers.eigh.routes import exact, shift_invert
from einop._support.declined import Declined

NAME = "Davidson's method"

_STEPS_A_VALUE = 11  # with multigrid
_WITH_SEARCHES = 2  # times the steps that Lanczos foresees: it has yet to look for copies


def objection(operator: HermitianOperator, request: Request) -> str | None:
    if not request.preconditioner:
        return "there is no preconditioner"
    return None if Plan.of(operator, request).fits else "the basis would fill the space or memory"


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    assert request.preconditioner
    search = Search(operator, request, request.preconditioner, 1)
    found = _found(search, shift_invert.Shifts(operator, request))
    if request.accepts(found) and request.guarantee and search.may_hide_a_value(found):
        raise Declined("the preconditioner is not definite, so it may hide a value")
    return found


def rivals(shifts: shift_invert.Shifts) -> list[Rival]:
    """This route with multigrid, as a rival of Lanczos where a factorisation is too dear."""
    operator, request = shifts.operator, shifts.request
    if request.which == "magnitude" or not may_have_entries(operator):
        return []

    def is_due(iteration: Iteration) -> bool:
        to_come = _WITH_SEARCHES * request.cost_to_come(operator, iteration)
        if not shifts.is_worth_pricing(to_come) or not (plan := Plan.of(operator, request)).fits:
            return False
        steps = _STEPS_A_VALUE * (len(iteration.check.values) + 1)
        price = costs.multigrid(shifts.pencil.sparse_entries, steps, operator.dtype)
        price += steps * plan.step_cost
        return price < min(to_come, shifts.price / costs.FACTORS_OVER_MULTIGRID)

    def by_multigrid(iteration: Iteration) -> Eigenpairs:
        value, error = iteration.check.values[0], iteration.check.residuals[0]
        cycle = approximate_inverse(shifts.pencil.just_definite(shifts.sign, value, error))
        return _found(Search(operator, request, cycle, shifts.sign), shifts)

    return [Rival("multigrid", is_due, by_multigrid)]


def _found(search: Search, shifts: shift_invert.Shifts) -> Eigenpairs:
    rivals = shift_invert.rivals(shifts, Search.cost_to_come)
    return search.found(rivals + exact.rivals(shifts.operator, shifts.request, Search.cost_to_come))
