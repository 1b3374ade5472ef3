"""Least squares with a penalty `damp² ‖L x‖²`, as the plain problem for the stack `[A; damp L]`.

That stack's Krylov space changes with the damping. So the discrepancy principle takes a solve for
each damping that it tries, each begun from the last one's x.
"""

import math
from dataclasses import replace

import numpy as np

from einop._backends.base import Backend
from einop._krylov.iteration import Outcome
from einop._krylov.start import estimate_norm
from einop._run.counting import CountingOperator
from einop._run.dot_test import examine
from einop._solvers.systems.lstsq.choice import solve
from einop._solvers.systems.lstsq.problem import Problem, Solution, stacked
from einop._support.arrays import Array, row_norms

_CLOSE_ENOUGH = 1e-4  # the residual's relative distance from the noise
_ROUGH = 1e-5  # the tolerance of a trial, where A and the penalty weigh alike
_LONGEST_STRIDE = math.log(10)
_MOST_TRIALS = 50
_ORDINARY_SPREAD = 10  # past this, a few heavy lines have made the norm
_DEAR_PRODUCTS = 3000


def solve_penalised(
    problem: Problem, penalty: Backend, targets: Array, start: Array | None
) -> list[Solution]:
    counted = CountingOperator(penalty, problem.operator.monitor.aside("penalty"))
    if penalty.traits.hidden:
        examine(counted, problem.tolerance)
    problem.norm = estimate_norm(problem.operator, problem.rng, steps=2)
    if not problem.noise:
        assert not isinstance(problem.damp, str)
        return _at(problem, penalty, problem.damp, targets, start)
    of_penalty = estimate_norm(counted, problem.rng, steps=2)
    if not (problem.norm and of_penalty):
        return _at(problem, penalty, 0.0, targets, None)
    balance = problem.norm / of_penalty * min(1, _ORDINARY_SPREAD * problem.bulk)
    return [_by_discrepancy(problem, penalty, row[None], balance) for row in targets]


def _at(
    problem: Problem, penalty: Backend, damp: float, targets: Array, start: Array | None
) -> list[Solution]:
    plain = Problem(stacked(problem.operator, penalty, damp), problem.tolerance, problem.rng)
    if not problem.noise:
        plain.preconditioner, plain.is_determined = problem.preconditioner, problem.is_determined
    monitor, before = problem.operator.monitor, problem.operator.monitor.products
    solutions = solve(plain, np.pad(targets, ((0, 0), (0, penalty.shape[0]))), start)
    monitor.aside("penalty").products += monitor.products - before
    precise = problem.operator.precise
    images = precise.forward(np.array([solution.x for solution in solutions], precise.dtype))
    pairs = zip(solutions, row_norms(targets - images).tolist(), strict=True)
    return [replace(solution, damp=damp, residual=length, form=None) for solution, length in pairs]


def _by_discrepancy(problem: Problem, penalty: Backend, target: Array, balance: float) -> Solution:
    """The secant method on the logarithms, kept within the dampings that enclose the answer."""
    assert problem.noise
    tolerance = problem.tolerance
    finest = min(tolerance.nominal, tolerance.default)  # a loose tol would blur the residuals
    reach = -math.log(finest) / 2
    low, high, point, before, start = -math.inf, math.inf, -_LONGEST_STRIDE, None, None
    for _ in range(_MOST_TRIALS):
        damp = balance * math.exp(point)
        rough = replace(tolerance, tol=max(finest, _ROUGH * math.exp(-abs(point))))
        spent = problem.operator.monitor.products
        (trial,) = _at(replace(problem, tolerance=rough), penalty, damp, target, start)
        if trial.outcome is not Outcome.CONVERGED or not trial.residual:
            return trial
        start, excess = trial.x[None], math.log(trial.residual / problem.noise)
        low, high = (low, point) if excess > 0 else (point, high)
        # Past these, one term is lost in the other's rounding, and the residual moves no more.
        if (
            abs(excess) <= _CLOSE_ENOUGH
            or high <= -2 * reach
            or low >= reach - math.log(problem.bulk)
            or high - low < 1e-6
        ):
            break
        slope = (excess - before[1]) / (point - before[0]) if before else 0.0
        # Each lighter damping takes more steps than the last, so a hopeless search ends early.
        is_dear = problem.operator.monitor.products - spent > _DEAR_PRODUCTS
        if is_dear and before and math.isinf(low) and slope * (point + 2 * reach) < excess:
            return trial
        stride = min(abs(excess) / max(slope, 1e-9), _LONGEST_STRIDE)
        before, point = (point, excess), point - math.copysign(stride, excess)
        if not low < point < high:
            point = (low + high) / 2
    return _at(problem, penalty, damp, target, start)[0]
