"""The route through one factorisation, for a given damping: `_direct.least_squares` chooses it."""

import functools
import math

import numpy as np

from einop._backends.composites.nesting import footprint
from einop._direct.assembly import assembled
from einop._direct.factorized import has_structure, is_factorizable
from einop._direct.least_squares import Solve, pseudo_inverse, sparse_factor_size
from einop._direct.solver import declining
from einop._krylov.damping import projection_of
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.entries import visible
from einop._solvers.systems.lstsq.problem import Request, Solution
from einop._support.arrays import Array, double
from einop._support.declined import Declined

NAME = "a factorisation"

_SOLVES = 8  # with the trials of its condition, and the refinement


def objection(operator: CountingOperator, request: Request) -> str | None:
    if request.problem.given_damp is None:
        return "a rule is to choose the damping"
    is_at_hand = is_factorizable(visible(operator)) and not operator.traits.streamed
    return None if is_at_hand else "no entries or inverses are in memory"


def cost(operator: CountingOperator, request: Request) -> float:
    """That of a sparse matrix is a guess, which lets an iteration go first; see `true_cost`."""
    if NAME in request.problem.known:
        return 0.0
    if is_dense(operator) or _is_structured(operator, request):
        return true_cost(operator, request)
    return costs.WORTH_PRICING / 2 * request.step_cost  # since a step has two products


def true_cost(operator: CountingOperator, request: Request) -> float:
    short, long = sorted(operator.shape)
    if _is_structured(operator, request):
        return request.step_cost
    if is_dense(operator):
        return costs.qr((long + short * bool(request.problem.damp), short), operator.dtype)
    try:
        matrix = assembled(visible(operator), declining())
    except Declined:
        return math.inf
    if isinstance(matrix, np.ndarray):
        return costs.qr(operator.shape, operator.dtype)
    solves = _SOLVES * len(request.targets)
    return costs.factorization(*sparse_factor_size(matrix), solves, operator.dtype)


def is_dense(operator: CountingOperator) -> bool:
    size = footprint(visible(operator))
    return size is not None and not size.is_sparse


def _is_structured(operator: CountingOperator, request: Request) -> bool:
    return not request.problem.damp and has_structure(operator.backend)


def run(operator: CountingOperator, request: Request) -> list[Solution]:
    problem, damp = request.problem, request.problem.given_damp or 0.0
    targets = request.targets.astype(double(request.targets.dtype))
    guard = declining(math.inf if is_dense(operator) else costs.most_factoring_work(operator))
    solver: Solve = problem.once(NAME, lambda: pseudo_inverse(visible(operator), damp, guard))

    def solve(block: Array) -> Array:
        operator.monitor.aside("inverse").products += len(block)
        return solver(block)

    def correction(residuals: Array) -> Array:
        return solve(np.hstack([residuals, -damp * x]) if damp else residuals)

    x = solve(targets)
    if not np.isfinite(x).all():
        raise Declined("the solves overflow")
    if problem.is_graded(damp):
        # A dense matrix has Jacobi's method to fall back on, which may do better.
        allowed = problem.tolerance.default ** (0.8 if is_dense(operator) else 0.5)
        is_damped_and_wide = damp and operator.shape[0] < operator.shape[1]
        if is_damped_and_wide or not problem.refine(targets, x, correction).max() <= allowed:
            raise Declined("heavy lines may keep it from the digits of the light ones")
    forms = (functools.partial(projection_of, operator.backend, row) for row in targets)
    solutions = [Solution(row, damp, form=form) for row, form in zip(x, forms, strict=True)]
    return problem.measured_as_right(request.targets, solutions)
