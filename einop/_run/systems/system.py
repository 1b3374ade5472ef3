"""`A x = b` for any number of right-hand sides: by a factorisation, or by products alone."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from einop._direct.multigrid import approximate_inverse
from einop._direct.solver import binary_scale
from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Product
from einop._krylov.systems.calls import Iterate, Steps
from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator
from einop._run.deadline import Deadline
from einop._run.dot_test import additivity_error
from einop._run.planning import patience_in
from einop._run.preconditioner import counted_product
from einop._run.routes import Overtaken, Rival, by_cheapest_route, hand_over
from einop._run.systems.accuracy import Obstacle, Setting
from einop._run.systems.correction import Correction, Method
from einop._run.systems.factors import Factors
from einop._run.systems.lockstep import allowance_of, groups, in_lockstep
from einop._run.systems.methods import ladder
from einop._run.systems.scaling import Scaling, scaling_of
from einop._run.units import tiers_of
from einop._support.arrays import Array, double, row_norms
from einop._support.caching import cached_property
from einop._support.declined import Declined

_EXTENSIONS = 3
_FEWEST_STEPS = 30
_TO_BE_SURE = 30  # times the steps that have found A singular: what a factorisation may cost then


class Solved(NamedTuple):
    x: Array
    residual: float
    """Measured, and relative to ‖b‖."""
    shortfall: float
    outcome: Outcome
    obstacle: Obstacle | None
    method: str
    steps: int


@dataclass(frozen=True)
class Request:
    """Some right-hand sides with entries of size one, and a start for each."""

    targets: Array
    start: Array | None
    units: Array
    """That each was divided by."""
    rng: np.random.Generator

    def is_settled_by(self, found: list[Solved]) -> bool:
        return all(each.outcome in (Outcome.CONVERGED, Outcome.STOPPED) for each in found) or all(
            each.method == "direct" for each in found
        )

    def shortfall(self, found: list[Solved]) -> float:
        return max(each.shortfall for each in found)


class System:
    """What it learns of the operator, such as its units or its factors, serves later solves."""

    def __init__(
        self,
        operator: CountingOperator,
        tolerance: Tolerance,
        preconditioner: Product | None = None,
        fields: Sequence[slice] = (),
    ) -> None:
        self.operator, self.tolerance, self.preconditioner = operator, tolerance, preconditioner
        self.factors, self.fields = Factors(operator), fields
        self._may_coarsen = preconditioner is None
        self._earlier_steps = 0
        """Those of earlier calls, as with an `inv`: as many are likely to follow."""

    @cached_property
    def scaling(self) -> Scaling:
        return scaling_of(self.operator, self.tolerance, self.preconditioner is not None)

    def solve(self, targets: Array, start: Array | None, rng: np.random.Generator) -> list[Solved]:
        """A solution for each row of `targets`, in the operator's dtype."""
        operator, wide, found = self.operator, double(self.operator.dtype), list[Solved]()
        operator.require_room()
        direct = SimpleNamespace(
            NAME="a factorisation",
            objection=lambda *_: self.factors.objection,
            cost=lambda *_: self.factors.first_cost(len(targets), self.preconditioner is not None),
            run=lambda _, request: self._by_factors(request),
        )
        iterated = SimpleNamespace(
            NAME="an iteration",
            objection=lambda *_: None,
            cost=lambda *_: _FEWEST_STEPS * self.factors.step_cost(len(targets)),
            run=lambda _, request: self._by_products(request, len(targets) - len(found)),
        )
        for rows in groups(operator, len(targets)):
            units = np.array([[binary_scale(row)] for row in targets[rows]])
            scaled = np.divide(targets[rows], units, dtype=wide, order="C")
            guess = None if start is None else np.divide(start[rows], units, dtype=wide, order="C")
            solved = by_cheapest_route(
                [direct, iterated], operator, Request(scaled, guess, units[:, 0], rng)
            )
            found += map(self._in_units, solved, units[:, 0])
        self._earlier_steps += sum(each.steps for each in found)
        return found

    def _in_units(self, found: Solved, unit: float) -> Solved:
        x = (found.x * unit).astype(self.operator.dtype, copy=False)
        limits, size = np.finfo(x.dtype), binary_scale(found.x) * unit
        if found.x.any() and not limits.tiny * limits.eps**0.25 <= size <= limits.max / 2:
            if found.outcome is not Outcome.CONVERGED:  # it has grown along a null vector
                return found._replace(x=np.zeros_like(x), residual=1.0)
            flow = "underflows" if size < 1 else "overflows"
            raise ValueError(f"x {flow} {x.dtype}; rescale A or b")
        return found._replace(x=x)

    def _measure(self, block: Array) -> Array:
        precise = self.operator.precise
        if precise.dtype == block.dtype:
            return precise.forward(block)
        units = np.array([[binary_scale(row)] for row in block])  # so that x is not rounded again
        return precise.forward((block / units).astype(precise.dtype)) * units

    @cached_property
    def _noise(self) -> float:
        """A short run that meets its own estimates needs no such test."""
        return additivity_error(self.operator) if self.operator.traits.hidden else 0.0

    @cached_property
    def _has_tiers(self) -> bool:
        return tiers_of(self.operator) > 1

    def _run(
        self,
        request: Request,
        methods: list[Method],
        scaling: Scaling | None,
        products: list[Product],
        deadline: Deadline,
    ) -> list[Solved]:
        """With no `scaling`, the one method is a factorisation."""
        setting = Setting(
            self._measure,
            scaling or Scaling(),
            self.tolerance,
            request.rng,
            lambda: self._noise,
            lambda: self._has_tiers,
            self.fields if scaling else (),
            is_direct=scaling is None,
        )
        starts = [None] * len(request.targets) if request.start is None else request.start
        sides = zip(request.targets, starts, request.units.tolist(), strict=True)
        runs = [Correction(methods, setting, *side) for side in sides]
        for run in runs if self.operator.monitor.stopped else ():
            run.outcome = Outcome.STOPPED
        in_lockstep(runs, products, deadline, self.operator.monitor, [setting.measure])
        return [
            Solved(
                run.best.x,
                row_norms(run.best.residual[None]).item() / (run.judge.size or 1),
                run.best.shortfall,
                run.outcome,
                run.obstacle,
                run.method,
                run.steps,
            )
            for run in runs
        ]

    def _by_factors(self, request: Request) -> list[Solved]:
        inverse = self.factors.inverse()

        def solved(b: Array, aim: float) -> Steps:
            x = yield inverse, b
            yield Iterate(0.0, x.copy)

        request = replace(request, start=None)  # the one solution owes it nothing
        return self._run(
            request, [Method("direct", solved)], None, [inverse], Deadline(_FEWEST_STEPS, 0)
        )

    def _overtaking(self, request: Request) -> list[Solved]:
        """Noise in a function is in its entries too, and may make a singular matrix regular."""
        found = self._by_factors(request)
        is_recovered = self.factors.backend is not self.operator.backend
        if is_recovered and any(
            each.shortfall > 1 and each.obstacle is not Obstacle.ROUNDING for each in found
        ):
            self.factors.objection = "they do not solve with the function itself"
            raise Declined(self.factors.objection)
        return found

    def _by_products(self, request: Request, to_solve: int) -> list[Solved]:
        operator, scaling, count = self.operator, self.scaling, len(request.targets)
        factors = self.factors
        A, adjoint = scaling.of_operator(operator.forward), scaling.of_adjoint(operator.adjoint)
        M = self.preconditioner and scaling.of_inverse(self.preconditioner)
        allowance = allowance_of(operator, count, operator.shape[1], 1 + (M is not None))
        methods = ladder(operator, A, adjoint, M, allowance, request.rng)

        def to_come(deadline: Deadline) -> float:
            steps = deadline.schedule.foreseen(by_long_run=True)
            steps += (deadline.schedule.steps + steps) * (to_solve / count - 1)
            factors.look_for_entries(steps + self._earlier_steps / count, count)
            return steps

        def wants_multigrid(deadline: Deadline) -> bool:
            return factors.is_outdone_by_multigrid(to_come(deadline), count)

        def wants_factors(deadline: Deadline) -> bool:
            steps = to_come(deadline) + self._earlier_steps / count
            return not factors.objection and factors.is_cheaper_than(steps, count)

        def by_multigrid(_: Deadline) -> None:
            self._may_coarsen = False
            self.preconditioner = counted_product(
                approximate_inverse(factors.matrix), operator.monitor
            )
            raise Overtaken(self._by_products(request, to_solve))

        rivals = [Rival("multigrid", wants_multigrid, by_multigrid)] * self._may_coarsen
        rivals += [Rival("a factorisation", wants_factors, lambda _: self._overtaking(request))]
        look_around = functools.partial(hand_over, rivals=rivals, request=request)
        deadline = Deadline(patience_in(operator.shape[1]), _EXTENSIONS, look_around)
        products = [adjoint, A] if M is None else [M, adjoint, A]
        found = self._run(request, methods, scaling, products, deadline)
        is_singular = any(each.obstacle is Obstacle.SINGULAR for each in found)
        steps = sum(each.steps for each in found)
        if is_singular and not self.factors.costs_under(_TO_BE_SURE * steps):
            self.factors.objection = "it would only confirm that the operator is singular"
        return found
