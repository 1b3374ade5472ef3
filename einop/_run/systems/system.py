"""`A x = b` for any number of right-hand sides: by a factorisation, or by products alone."""

import functools
import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from einop._direct.solver import binary_scale
from einop._krylov.iteration import Outcome
from einop._krylov.protocol import Product
from einop._krylov.systems.bicgstab import bicgstab
from einop._krylov.systems.calls import Iterate, Steps
from einop._krylov.systems.gmres import gmres
from einop._krylov.systems.kept_basis import Allowance
from einop._krylov.systems.lsmr import Lsmr
from einop._krylov.systems.minres import minres
from einop._krylov.tolerance import Tolerance
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.deadline import Deadline
from einop._run.dot_test import examine, require_linear
from einop._run.planning import patience_in
from einop._run.routes import Rival, by_cheapest_route, hand_over
from einop._run.systems.correction import Correction, Method, Obstacle, Setting
from einop._run.systems.factors import Factors
from einop._run.systems.lockstep import allowance_of, groups, in_lockstep
from einop._run.systems.scaling import Scaling, scaling_of
from einop._support import threads
from einop._support.arrays import Array, double, epsilon, random_block, row_norms
from einop._support.caching import cached_property

_EXTENSIONS = 3
_FEWEST_STEPS = 30
_LEAST_CYCLE = 20
_DEAR = 200  # vectors that a pass covers for the price of a product, which then outweighs all else
_OTHER_NORM = 30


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
        factors: Factors | None = None,
    ) -> None:
        self.operator, self.tolerance, self.preconditioner = operator, tolerance, preconditioner
        self.factors = factors or Factors(operator)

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
            solved = by_cheapest_route([direct, iterated], operator, Request(scaled, guess, rng))
            found += map(self._in_units, solved, units[:, 0])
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
    def _check_products(self) -> None:
        """A run that meets its own estimates needs no such tests, so they are made only once."""
        if self.operator.traits.hidden:
            require_linear(self.operator)

    def _run(
        self, request: Request, setting: Setting, products: list[Product], deadline: Deadline
    ) -> list[Solved]:
        starts = [None] * len(request.targets) if request.start is None else request.start
        runs = list(map(functools.partial(Correction, setting), request.targets, starts))
        for run in runs if self.operator.monitor.stopped else ():
            run.outcome = Outcome.STOPPED
        in_lockstep(runs, products, deadline, self.operator.monitor, [setting.measure])
        return [
            Solved(
                run.best.x,
                row_norms(run.best.residual[None]).item() / (run.size or 1),
                run.best.shortfall,
                run.outcome,
                run.obstacle,
                run.method,
                run.steps,
            )
            for run in runs
        ]

    def _setting(self, methods: list[Method], request: Request, scaling: Scaling | None) -> Setting:
        return Setting(
            methods,
            self._measure,
            scaling or Scaling(),
            self.tolerance,
            request.rng,
            lambda: self._check_products,
            is_direct=scaling is None,
        )

    def _by_factors(self, request: Request) -> list[Solved]:
        inverse = self.factors.inverse()

        def solved(b: Array, aim: float) -> Steps:
            x = yield inverse, b
            yield Iterate(0.0, x.copy)

        setting = self._setting([Method("direct", solved)], request, None)
        request = Request(request.targets, None, request.rng)  # the one solution owes it nothing
        return self._run(request, setting, [inverse], Deadline(_FEWEST_STEPS, 0))

    def _by_products(self, request: Request, to_solve: int) -> list[Solved]:
        operator, scaling, count = self.operator, self.scaling, len(request.targets)
        A, adjoint = scaling.of_operator(operator.forward), scaling.of_adjoint(operator.adjoint)
        M = self.preconditioner and scaling.of_inverse(self.preconditioner)
        allowance = allowance_of(operator, count, operator.shape[1], 1 + (M is not None))
        methods = list(self._methods(A, adjoint, M, allowance, request.rng))

        def is_due(deadline: Deadline) -> bool:
            to_come = deadline.schedule.foreseen(by_long_run=True)
            steps = to_come + (deadline.schedule.steps + to_come) * (to_solve / count - 1)
            return self.factors.is_cheaper_than(steps, count)

        rivals = [Rival("a factorisation", is_due, lambda _: self._by_factors(request))]
        rivals = [] if self.factors.objection else rivals
        look_around = functools.partial(hand_over, rivals=rivals, request=request)
        deadline = Deadline(patience_in(operator.shape[1]), _EXTENSIONS, look_around)
        products = [adjoint, A] if M is None else [M, adjoint, A]
        with threads.serial_blas() if operator.traits.concurrent else nullcontext():
            return self._run(request, self._setting(methods, request, scaling), products, deadline)

    def _methods(
        self,
        A: Product,
        adjoint: Product,
        M: Product | None,
        allowance: Allowance,
        rng: np.random.Generator,
    ) -> Iterator[Method]:
        """The quickest first, and the surest last."""
        size = self.operator.shape[1]
        room = max(allowance.room // (1 + (M is not None)), _LEAST_CYCLE)
        # On short vectors a function may well be a dense matrix, and a basis can fill the space.
        pays = int(allowance.dear if size <= costs.LARGEST_BASIS else allowance.usual)

        def by_gmres(most: int, cycles: float, b: Array, aim: float) -> Steps:
            return self._check_symmetry or gmres(A, M, b, most, rng, cycles)

        def by_bicgstab(is_random: bool, b: Array, aim: float) -> Steps:
            shadow = random_block(rng, 1, size, b.dtype)[0] if is_random else b
            return self._check_symmetry or bicgstab(A, M, b, aim, shadow)

        def by_normal_equations(b: Array, aim: float) -> Steps:
            """They square the condition number, and never stagnate."""
            if self._has_adjoint:
                yield from Lsmr(A, adjoint, None).steps(b, allowance, rng, 4 * epsilon(b.dtype))

        gap = 2 if M is None else _OTHER_NORM
        # Where the work on vectors counts, CG's few more steps are worth it.
        for turn in [True, False] if allowance.usual < _DEAR else [False]:
            by_minres = functools.partial(
                minres, A, M, allowance=allowance, rng=rng, may_turn_to_cg=turn
            )
            yield Method("minres", by_minres, gap)
        if pays >= _DEAR:
            yield Method("gmres", functools.partial(by_gmres, min(2 * pays, room), 1))
        yield Method("bicgstab", functools.partial(by_bicgstab, False))
        yield Method("bicgstab", functools.partial(by_bicgstab, True))
        yield Method("gmres", functools.partial(by_gmres, room, math.inf))
        if M is None:
            yield Method("lsmr", by_normal_equations)
        else:  # it may be singular
            yield from self._methods(A, adjoint, None, allowance, rng)

    @cached_property
    def _check_symmetry(self) -> None:
        """MINRES has given up, perhaps on a function that was wrongly declared Hermitian."""
        if self.operator.traits.hidden and self.operator.traits.hermitian:
            examine(self.operator, Tolerance(1e-4, self.operator.dtype, self.operator.shape[1]))

    @cached_property
    def _has_adjoint(self) -> bool:
        if (is_given := self.operator.has_adjoint) and self.operator.traits.hidden:
            examine(self.operator, self.tolerance)
        return is_given
