"""LSMR on what is left: after a start, under a preconditioner, or where rounding fell short."""

import itertools
import math

import numpy as np

from einop._backends.composites.composite import identity
from einop._direct.graded import zero_share
from einop._direct.least_squares import ZERO_MARGIN
from einop._krylov.damping import Projection
from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Product
from einop._krylov.systems.lsmr import Stop
from einop._run.counting import CountingOperator
from einop._run.monitor import log
from einop._run.units import filled
from einop._solvers.systems.lstsq.lsmr import lsmr
from einop._solvers.systems.lstsq.problem import Problem, Solution, stacked
from einop._support.arrays import Array, frobenius, random_block

_CORRECTIONS = 4


def _with_damping(operator: CountingOperator, damp: float) -> CountingOperator:
    if not damp:
        return operator
    return stacked(operator, identity(operator.shape[1], operator.dtype), damp)


def _solve_again(
    problem: Problem,
    operator: CountingOperator,
    residuals: Array,
    solutions: list[Solution],
    stops: list[Stop],
    M: Product | None,
) -> None:
    """Add to each x what fits its residual. They have one damping, which here is rows of A."""
    if damp := solutions[0].damp:
        residuals = np.hstack([residuals, [-damp * solution.x for solution in solutions]])
    stack, undamped = _with_damping(operator, damp), [0.0] * len(solutions)
    targets = residuals.astype(operator.dtype)
    changes = lsmr(problem, targets, undamped, problem.deadline(), stops, stack, M)
    for solution, change in zip(solutions, changes, strict=True):
        solution.x, solution.outcome = solution.x + change.x, change.outcome


def correct(
    problem: Problem, targets: Array, solutions: list[Solution], M: Product | None = None
) -> None:
    """Measure them, and go on with those that miss the tolerance while that helps."""
    residuals, before = problem.measure(targets, solutions), math.inf
    for attempt in range(_CORRECTIONS):
        # The gradient that M has weighed sees light unknowns that the measured one does not.
        is_short = [
            each.outcome is Outcome.CONVERGED and (each.shortfall > 1 or bool(M and not attempt))
            for each in solutions
        ]
        solutions = list(itertools.compress(solutions, is_short))
        shortfall = max((solution.shortfall for solution in solutions), default=0)
        if not solutions or shortfall > before / 2:
            return
        log.debug("correcting an x that misses the tolerance %.1g times", shortfall)
        targets, residuals = targets[is_short], residuals[is_short]
        damps = np.array([solution.damp for solution in solutions])
        for is_alike in damps == np.unique(damps)[:, None]:
            some = list(itertools.compress(solutions, is_alike))
            stops = [_stop(problem, each, is_belied=bool(M and attempt)) for each in some]
            _solve_again(problem, problem.operator, residuals[is_alike], some, stops, M)
        residuals = problem.measure(targets, solutions)
        before = shortfall if attempt else math.inf


def _stop(problem: Problem, solution: Solution, is_belied: bool) -> Stop:
    # The tolerance is relative to the residual alone, without the damping's share.
    share = solution.damp * frobenius(solution.x[None]) / (solution.residual or 1)
    strictness = 2 * math.hypot(1, share) * (solution.shortfall if is_belied else 1)
    return Stop(problem.aim / strictness, problem.aim)


def add_tails(
    problem: Problem, targets: Array, solutions: list[Solution], M: Product | None
) -> None:
    """Go on until the slope is as small as a value that the direct routes count as zero."""
    is_doubted = [_may_lack_tail(problem, solution) for solution in solutions]
    if not (solutions := list(itertools.compress(solutions, is_doubted))):
        return
    operator, targets = problem.operator.precise, targets[is_doubted]
    zero = ZERO_MARGIN * zero_share(operator.shape, problem.operator.dtype)
    stops = [Stop(max(zero, 8 * problem.tolerance.noise), problem.aim)] * len(solutions)
    _solve_again(problem, operator, problem.measure(targets, solutions), solutions, stops, M)
    problem.measure(targets, solutions)


def _may_lack_tail(problem: Problem, solution: Solution) -> bool:
    """Whether values under `tol ‖A‖`, which the slope takes for zeros, could hold the residual.

    One is expected of a tall operator, unless the run has seen values halfway down to there.
    """
    tol, size = problem.tolerance.nominal, frobenius(solution.x[None])
    is_loose = (problem.tolerance.tol or 0) > problem.tolerance.default
    if is_loose or solution.outcome is not Outcome.CONVERGED:
        return False
    pull = solution.damp * (solution.damp * size)
    is_pinned = tol * problem.norm * solution.residual <= problem.bearable * pull
    if is_pinned or not solution.residual > tol:
        return False
    height, width = (np.count_nonzero(side) for side in problem.lines)
    seen = solution.form.least_value() if isinstance(solution.form, Projection) else math.inf
    return bool(height <= width or seen < math.sqrt(tol) * problem.norm)


def recovers_any_x(problem: Problem, damp: float, is_graded: bool) -> bool:
    """Whether a solve under the preconditioner finds a random x from its image.

    If not, A has a null space, in which the preconditioner would change what least norm means; or
    it has light lines that the solve does not see.
    """
    operator, tolerance = _with_damping(problem.operator, damp), problem.tolerance
    units = filled(np.hypot(problem.lines[1], damp)) if is_graded else np.ones(1)
    units, width = units / units.max(), operator.shape[1]
    lost = random_block(problem.rng, 1, width, operator.dtype) / units
    # A Gaussian vector has less than the chance along a null vector with about that chance.
    allowed = max(tolerance.chance, 10 * tolerance.default * math.sqrt(width))
    if is_graded:
        allowed = min(allowed, math.sqrt(tolerance.default) / 100 * math.sqrt(width))
    for aim in (allowed / math.sqrt(width) / 30, 1e-3)[: 2 - is_graded]:
        image = operator.forward((lost / (size := frobenius(lost))).astype(operator.dtype))
        length, aim = frobenius(image) or 1, max(aim, problem.aim)
        stops, M = [Stop(problem.aim, problem.aim if is_graded else aim)], problem.preconditioner
        (found,) = lsmr(problem, image / length, [0.0], problem.deadline(), stops, operator, M)
        lost = lost - size * length * found.x
        if found.outcome is not Outcome.CONVERGED or frobenius(lost * units) <= allowed:
            return found.outcome is Outcome.CONVERGED
    return False
