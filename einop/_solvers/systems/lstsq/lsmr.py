"""LSMR on all right-hand sides at once, until each has converged or its time is up."""

import math

from einop._direct.graded import zero_share
from einop._direct.least_squares import ZERO_MARGIN
from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Calls, Steps, next_iterate
from einop._krylov.systems.kept_basis import Allowance
from einop._krylov.systems.lsmr import Lsmr, Stop
from einop._run.counting import CountingOperator
from einop._run.deadline import Deadline
from einop._run.systems.lockstep import Run, allowance_of, in_lockstep
from einop._solvers.systems.lstsq.problem import Problem, Solution
from einop._support.arrays import Array, frobenius

_OVER_TOLERANCE = 1e3  # the relative error of x that is worth no further step


class _Run(Run):
    def __init__(
        self, state: Lsmr, steps: Steps, stop: Stop, problem: Problem, shows: bool
    ) -> None:
        """With `shows`, its bidiagonal matrix shows the norm of the problem's operator."""
        self.state, self.steps, self.stop = state, steps, stop
        self.problem, self.shows = problem, shows

    def calls(self) -> Calls[None]:
        state, problem = self.state, self.problem
        while (yield from next_iterate(self.steps)):
            problem.norm = max(problem.norm, state.norm * self.shows)
            slope = state.slope(state.norm if state.M else problem.norm, self.stop.slope)
            self.shortfall = self.stop.shortfall(slope, state.residual, abs(state.zeta_bar))
            self.told = state.residual, slope
            if self.shortfall <= 1 and not self._is_tightened(slope):
                break
            if self.outcome is not Outcome.RUNNING:
                return
        self.outcome = Outcome.CONVERGED

    def _is_tightened(self, slope: float) -> bool:
        """With the default tolerance, go on while an ill-conditioned x lacks digits that are near.

        They are near while the basis is whole, since convergence then only quickens.
        """
        state, problem, tolerance = self.state, self.problem, self.problem.tolerance
        if tolerance.tol is not None or not (self.shows and state.basis.is_whole and problem.norm):
            return False
        least, size = math.hypot(state.form.least_value(), state.damp), frobenius(state.x)
        error = min(abs(state.zeta_bar) / least, state.residual) / least if least else 0.0
        if not (excess := error / (_OVER_TOLERANCE * tolerance.default * size or math.inf)) > 1:
            return False
        shape, dtype = problem.operator.shape, problem.operator.dtype
        zero = max(ZERO_MARGIN * zero_share(shape, dtype), 8 * tolerance.noise)
        self.stop = Stop(
            max(slope / excess / 2, zero),
            max(state.residual / excess / 2, zero * (problem.norm * size + 1)),
        )
        return self.stop.shortfall(slope, state.residual, 0) > 1


def lsmr(
    problem: Problem,
    targets: Array,
    damps: list[float],
    deadline: Deadline,
    stops: list[Stop] | None = None,
    stack: CountingOperator | None = None,
    M: Product | None = None,
) -> list[Solution]:
    """Unmeasured solutions, for the problem's operator or a `stack` of that and more rows.

    All right-hand sides share each product. By default they stop at the problem's aim.
    """
    operator, count = stack or problem.operator, len(targets)
    A, adjoint, allowance = operator.forward, operator.adjoint, Allowance()
    if problem.keeps_basis:
        allowance = allowance_of(operator, count, operator.shape[1], products=2)
    stops, runs = stops or [Stop(problem.aim, problem.aim)] * count, []
    for target, damp, stop in zip(targets, damps, stops, strict=True):
        state = Lsmr(A, adjoint, M, damp)
        steps = state.steps(target, allowance, problem.rng)
        runs.append(_Run(state, steps, stop, problem, shows=stack is None and M is None))
    in_lockstep(runs, [M, adjoint, A] if M else [adjoint, A], deadline, problem.operator.monitor)
    return [Solution(run.state.x, run.state.damp, run.outcome, run.state.form) for run in runs]
