"""The route by products alone, which hands over once a direct one would be cheaper."""

import functools
import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Product
from einop._krylov.start import estimate_norm
from einop._run.counting import CountingOperator
from einop._run.deadline import Deadline
from einop._run.entries import reveals_entries
from einop._run.routes import Rival, hand_over
from einop._solvers.systems.lstsq.corrections import add_tails, correct, recovers_any_x
from einop._solvers.systems.lstsq.graded import Task, solve_graded
from einop._solvers.systems.lstsq.hybrid import Hybrid, least_damping
from einop._solvers.systems.lstsq.lsmr import lsmr
from einop._solvers.systems.lstsq.problem import Problem, Request, Solution
from einop._solvers.systems.lstsq.routes import factorised
from einop._support import threads
from einop._support.arrays import Array

_MOVED = 1e-2
_HIDDEN_BULK = 1e-2
_FEWEST_STEPS = 10  # with the look at the lines, and the measurement
_USUAL_STEPS = 1000  # on the ill-posed problems that have light lines, or a structure


@dataclass
class Iterated:
    NAME = "LSMR"
    direct: list[Any]
    """The routes that it competes with."""

    def objection(self, operator: CountingOperator, request: Request) -> str | None:
        return None

    def cost(self, operator: CountingOperator, request: Request) -> float:
        problem = request.problem
        if operator.monitor.callback:  # and so perhaps to be stopped
            return -1.0
        if self.is_outpriced(request):
            return math.inf
        is_helped = problem.preconditioner and problem.given_damp is not None
        if is_helped or not problem.is_graded(problem.given_damp or 0.0):
            return _FEWEST_STEPS * request.step_cost
        # A rule's search goes down from heavy damping, and may not get past the heavy lines.
        is_hard_to_choose = problem.given_damp is None and problem.bulk < _HIDDEN_BULK
        return math.inf if is_hard_to_choose else _USUAL_STEPS * request.step_cost

    def is_outpriced(self, request: Request) -> bool:
        """Whether a direct route costs no more than a first look at the lines."""
        operator, least = request.problem.operator, _FEWEST_STEPS * request.step_cost
        return any(route.cost(operator, request) <= least for route in self._others(request))

    def _others(self, request: Request) -> list[Any]:
        operator = request.problem.operator
        return [route for route in self.direct if not route.objection(operator, request)]

    def run(self, operator: CountingOperator, request: Request) -> list[Solution]:
        problem = request.problem
        is_graded = problem.is_graded(problem.given_damp or 0.0)
        others = sorted(self._others(request), key=lambda route: route.cost(operator, request))
        rivals = [_as_rival(route, operator, request) for route in others]
        if operator.traits.hidden and factorised not in others and problem.given_damp is not None:
            rivals.append(_by_recovered_entries(operator, request))
        # A basis would only put off a QR that is quicker, and more accurate.
        problem.keeps_basis = not (factorised in others and factorised.is_dense(operator)) or (
            factorised.cost(operator, request) > _USUAL_STEPS * request.step_cost
        )
        is_threaded = operator.traits.threaded and not operator.traits.gram
        problem.look_around = functools.partial(hand_over, rivals=rivals, request=request)
        try:
            with threads.serial_blas() if is_threaded else nullcontext():
                if _takes_preconditioner(problem, is_graded):
                    return _iterated(
                        problem, request.targets, request.start, problem.preconditioner
                    )
                iterate = _iterated_if_graded if is_graded else _iterated
                return iterate(problem, request.targets, request.start)
        finally:
            problem.look_around = None


def _takes_preconditioner(problem: Problem, is_graded: bool) -> bool:
    if not problem.preconditioner or (damp := problem.given_damp) is None:
        return False
    if (damp or problem.is_determined) and not is_graded:
        return True
    return bool(problem.once("recovers", lambda: recovers_any_x(problem, damp, is_graded)))


def _as_rival(route: Any, operator: CountingOperator, request: Request) -> Rival:
    guess = route.cost(operator, request)
    true_cost = functools.cache(lambda: route.true_cost(operator, request))

    def is_due(deadline: Deadline) -> bool:
        to_come = deadline.schedule.foreseen(by_long_run=True) * request.step_cost
        return to_come > guess and to_come > true_cost()

    return Rival(route.NAME, is_due, lambda _: route.run(operator, request))


def _by_recovered_entries(operator: CountingOperator, request: Request) -> Rival:
    true_cost = functools.cache(lambda: factorised.true_cost(operator, request))

    def is_due(deadline: Deadline) -> bool:
        to_come = deadline.schedule.foreseen(by_long_run=True) * request.step_cost
        return reveals_entries(operator, to_come) and to_come > true_cost()

    return Rival(factorised.NAME, is_due, lambda _: factorised.run(operator, request))


def _iterated_if_graded(problem: Problem, targets: Array, start: Array | None) -> list[Solution]:
    heaviest = max(float(side.max()) for side in problem.lines)
    if (damp := problem.given_damp) is not None:
        solutions = solve_graded(Task(problem, damp, targets, start))
        problem.norm = max(problem.norm, heaviest)
        problem.measured_as_right(targets, solutions)
        return solutions
    search, is_hidden = problem, problem.bulk < _HIDDEN_BULK
    if is_hidden:
        precise = problem.operator.precise
        tolerance = replace(problem.tolerance, tol=0, dtype=precise.dtype)
        search = replace(problem, operator=precise, tolerance=tolerance)
        solutions = Hybrid(search, targets.astype(precise.dtype)).solve(problem.deadline())
        problem.norm = search.norm
        problem.measure(targets, solutions)
    else:
        solutions = _iterated(problem, targets, None)
    light = problem.bulk * heaviest
    for index, (chosen, target) in enumerate(zip(solutions, targets[:, None], strict=True)):
        if chosen.outcome is Outcome.CONVERGED and (is_hidden or problem.is_graded(chosen.damp)):
            (found,) = solve_graded(Task(problem, chosen.damp, target, chosen.x[None]))
            problem.measured_as_right(target, [found])
            # The rule that chose the damping went by the residual, so it must have had that right.
            is_moved = abs(found.residual - chosen.residual) > _MOVED * chosen.residual
            has_seen_all = max(100 * least_damping(search), chosen.damp) < light
            is_misled = is_moved or (problem.damp == "gcv" and is_hidden and not has_seen_all)
            outcome = Outcome.SWAMPED if is_misled else found.outcome
            solutions[index] = replace(found, form=chosen.form, outcome=outcome)
    return solutions


def _iterated(
    problem: Problem, targets: Array, start: Array | None, M: Product | None = None
) -> list[Solution]:
    narrow = targets.astype(problem.operator.dtype, copy=False)
    if (damp := problem.given_damp) is None:
        solutions = Hybrid(problem, narrow).solve(problem.deadline())
    elif start is None and M is None:
        solutions = lsmr(problem, narrow, [damp] * len(targets), problem.deadline())
    else:
        problem.norm = problem.norm or estimate_norm(problem.operator, problem.rng, steps=2)
        start = np.zeros((len(targets), problem.operator.shape[1])) if start is None else start
        solutions = [Solution(x, damp) for x in start]
    correct(problem, targets, solutions, M)
    if M and any(solution.shortfall > 1 for solution in solutions):  # it may be singular
        correct(problem, targets, solutions)
    if damp is not None:
        add_tails(problem, targets, solutions, M)
    return solutions
