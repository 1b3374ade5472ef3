"""The route through `(A - shift M)⁻¹ M`, whose largest values belong to those closest to the shift.

For `near`, that is the shift. For an end of the spectrum, the shift must lie just beyond it, which
a factorisation proves by being definite (Sylvester's law of inertia).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from einop._backends.base import Backend
from einop._backends.composites.composite import ScaledPermuted
from einop._direct.assembly import has_entries
from einop._direct.shifted import Pencil
from einop._direct.solver import ROUNDING, SHIFT, Inversion, declining
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.start import estimate_norm
from einop._krylov.target import Check
from einop._run import costs
from einop._run.counting import HermitianOperator, NotFinite
from einop._run.driving import steps_to_come
from einop._run.entries import may_have_entries, reveals_entries, visible
from einop._run.inverses import GivenInverse
from einop._run.monitor import log
from einop._run.routes import Rival
from einop._run.shift_invert import closest_to_shift
from einop._solvers.eigh.lowest import may_hide_a_value
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._support.arrays import Array, epsilon, row_norms
from einop._support.caching import cached_property
from einop._support.declined import Declined

NAME = "shift-and-invert"

_ALLOWED_ERROR = 2e-12  # the backward error of a solve, which the default tolerance can absorb
_USUAL_STEPS = 300  # of Lanczos on A, at the easier end of a mesh's spectrum
_SWAMPED = 1e-2
_MOST_MOVES, _MOST_RETREATS, _RETREAT = 8, 25, 8
_WORTH_MOVING = 5  # times closer


def objection(operator: HermitianOperator, request: Request) -> str | None:
    if request.inverse:
        return None
    if not has_entries(visible(operator)):
        return "no entries or inverse are at hand"
    is_end_with_mass = request.mass and request.which != "magnitude"
    return None if request.near is not None or is_end_with_mass else "Lanczos goes first"


def run(operator: HermitianOperator, request: Request) -> Eigenpairs:
    shifts = Shifts(operator, request)
    if request.inverse:
        return shifts.by_inverse(request.inverse)
    if request.near is not None:
        # Without pivots a sparse factor is far smaller, and usually still as good as is needed.
        inversion = shifts.inversion(request.near, _ALLOWED_ERROR)
        found = shifts.closest_to(request.near, inversion)
        if request.is_settled_by(found) or inversion.is_definite:
            return found
        del inversion
        return shifts.closest_to(request.near, shifts.inversion(request.near))
    # A stiffness is semidefinite, so zero is worth a try before any solve with the mass.
    if shifts.sign * shifts.inner_bound < 0:
        raise Declined("the wanted end is not near zero")
    if shifts.price > _USUAL_STEPS * request.product_price(operator):
        raise Declined("Lanczos may well be cheaper")
    return shifts.at_the_end(iter([0.0]))


def rivals(shifts: "Shifts", cost_to_come: Callable[[Any], float]) -> list[Rival]:
    """This route as a rival of an iteration, where it can be one."""
    operator, request = shifts.operator, shifts.request
    if not may_have_entries(operator) or (request.near is not None and not operator.traits.hidden):
        return []

    def is_due(iteration: Any) -> bool:
        to_come = cost_to_come(iteration)
        return shifts.is_worth_pricing(to_come) and shifts.price < to_come

    at_point = None if request.near is None else lambda _: run(operator, request)
    return [Rival(NAME, is_due, at_point or shifts.from_estimates)]


def beside_heavy_lines(operator: HermitianOperator, request: Request) -> Eigenpairs:
    """For values that such lines have swamped, so that no Ritz value tells where to shift."""
    shifts = Shifts(operator, request)
    if request.near is not None:
        return shifts.closest_to(request.near, shifts.inversion(request.near))
    if request.which == "magnitude":
        raise Declined("the wanted values lie within the spectrum")
    return shifts.at_the_end(shifts.beyond(shifts.inner_bound, math.inf))


class _FarShift(Exception):
    """The run is slow, and a shift just past this value, which has this error, would be quicker."""


class Shifts:
    """The choice of a shift, and the eigenpairs that it gives."""

    def __init__(self, operator: HermitianOperator, request: Request) -> None:
        self.operator, self.request = operator, request
        self.sign = 1 if request.which == "smallest" else -1  # of the pencil, past the wanted end

    @cached_property
    def mass(self) -> Any:
        return self.request.mass.entries if self.request.mass else None

    @cached_property
    def pencil(self) -> Pencil:
        return Pencil(visible(self.operator), self.mass, declining())

    def is_worth_pricing(self, to_come: float) -> bool:
        """Beside an iteration with this cost to come. The entries are then at hand."""
        operator, mass = self.operator, self.request.mass
        if not operator.traits.hidden:
            is_worth_it = to_come > costs.WORTH_PRICING * costs.both_products(operator, 1)
        else:
            is_worth_it = reveals_entries(operator, to_come)
        if is_worth_it and mass and mass.entries is None and reveals_entries(mass.operator):
            mass.form()
            for name in "mass", "pencil", "price":
                vars(self).pop(name, None)
        return is_worth_it

    @cached_property
    def norm(self) -> float:
        return estimate_norm(self.operator, self.request.rng)

    @cached_property
    def price(self) -> float:
        """Of a factorisation and the solves of one run."""
        try:
            sizes = self.pencil.factor_size()
        except Declined:
            return math.inf
        solves = 1.5 * costs.steps(self.request.k, 1)
        return costs.factorization(*sizes, solves, self.operator.dtype)

    @cached_property
    def inner_bound(self) -> float:
        """The wanted end lies at or beyond this, as far as unit vectors show."""
        masses = self.request.mass_norm if self.mass is None else self.mass.diagonal().real
        quotients = self.pencil.diagonal / masses
        return float(quotients.min() if self.sign > 0 else quotients.max())

    def inversion(self, shift: float, allowed: float = SHIFT) -> Inversion:
        if shift and self.request.mass and self.mass is None:
            raise Declined("the entries of mass are not at hand")
        self.operator.monitor.passes += 1
        log.debug("factorising at the shift %.6g", shift)
        if (inversion := self.pencil.inversion(shift, allowed)) is None:
            raise Declined("no factorisation gives finite solves")
        return inversion

    def beyond(self, value: float, error: float) -> Iterator[float]:
        """Shifts ever farther past a Ritz value; and zero, at which so many spectra end."""
        sign, diagonal = self.sign, abs(self.pencil.diagonal)
        lightest = diagonal.min(where=diagonal > 0, initial=self.norm) / self.request.mass_norm
        last = sign * min(sign * value, sign * self.inner_bound)
        size = max(abs(last), lightest)
        if size < _SWAMPED * error:  # a heavy line has made that error
            error = size
        for retreat in range(_MOST_RETREATS):
            shift = last - sign * max(error, 100 * ROUNDING * size) * _RETREAT**retreat
            if sign * shift < 0 <= sign * last:
                yield 0.0
            yield (last := shift)

    def from_estimates(self, iteration: Any) -> Eigenpairs:
        """At the end where its Ritz values lie."""
        values, error = iteration.check.values, iteration.check.residuals[0]
        if self.request.which != "magnitude":
            return self.at_the_end(self.beyond(values[0], error))
        if values.min() < 0 < values.max():
            raise Declined("the wanted values lie at both ends")
        self.sign = -1 if values[0] > 0 else 1
        found = self.at_the_end(self.beyond(values[0], error))
        # The other end must lie within the last value's mirror image. A tie goes to the larger.
        tie = self.request.bounds(found)[-1] / self.request.mass_norm / 2
        least = abs(found.values[-1]) - self.sign * tie
        mirror = self.inversion(self.sign * least)
        if not (mirror.is_definite and self.sign * mirror.scale.real < 0):
            raise Declined("the other end has values as large")
        return found

    def at_the_end(self, shifts: Iterator[float]) -> Eigenpairs:
        """From the first of these shifts that lies past the end, moved closer while that pays."""
        moves = 0 if self.request.mass and self.mass is None else _MOST_MOVES
        while True:
            shift, inversion = self._first_definite(shifts)
            try:
                return self.closest_to(shift, inversion, may_move=moves > 0)
            except _FarShift as far:
                shifts, moves = self.beyond(*far.args), moves - 1
            del inversion  # before the next is made

    def _first_definite(self, shifts: Iterator[float]) -> tuple[float, Inversion]:
        for shift in shifts:
            inversion = self.inversion(shift)
            if inversion.is_definite and self.sign * inversion.scale.real > 0:
                return shift, inversion
            del inversion
        raise Declined("no shift that was tried lies past the end of the spectrum")

    def closest_to(self, shift: float, inversion: Inversion, may_move: bool = False) -> Eigenpairs:
        operator, request = self.operator, self.request
        rivals = [_closer_shift(shift, request.k)] if may_move else []
        try:
            stages = closest_to_shift(operator, request, inversion, self.norm, shift, rivals)
        except NotFinite:
            if request.inverse:
                raise
            raise Declined("the solves overflow") from None
        known = stages.outcome, stages.residuals, stages.values
        return verified(operator, request, stages.right.vectors, self.norm, "inverse", *known)

    def by_inverse(self, solver: Backend) -> Eigenpairs:
        request, near = self.request, self.request.near or 0.0
        scale = (self.norm + abs(near) * request.mass_norm) or 1.0

        def shifted(block: Array) -> Array:
            weighed = request.inner.weigh(block) * (near * request.mass_norm)
            return self.operator.in_double(block) - weighed

        def find(k: int) -> Eigenpairs:
            self.request = replace(request, k=k)
            return self.closest_to(near, Inversion(ScaledPermuted(solver, scale), scale))

        def assess(found: Eigenpairs) -> tuple[Array, Array, Array]:
            rounding = epsilon(self.operator.dtype) * (abs(found.values) + abs(near))
            errors = found.residuals * row_norms(found.right) ** 2 + rounding
            return abs(found.values - near), found.value_errors / 2, errors

        subject = f"A - near * mass for near={near:g}"
        given = GivenInverse(self.operator, request, solver, shifted, subject)
        found, least = given.closest(find, assess), request.mass.least if request.mass else 1.0
        closest = least * abs(found.values[0] - near) / 2 - found.residuals[0]
        if found.outcome is Outcome.CONVERGED and given.left_out < closest:
            raise given.leaves_out("an eigenvalue")
        if request.which == "smallest" and found.outcome is Outcome.CONVERGED:
            self._require_definite(found, given)
        return found

    def _require_definite(self, found: Eigenpairs, given: GivenInverse) -> None:
        seen = self.operator, self.request, found.right, given.solve, self.norm
        is_negative = (found.values < -found.value_errors).any()
        if is_negative or (
            self.request.guarantee and may_hide_a_value(*seen, 0, found.values[-1] / 2)
        ):
            raise ValueError(
                'which="smallest" goes with inverse= only if A is positive definite, and it has a '
                "negative eigenvalue. Leave out which for the values closest to zero, or give a "
                "solve with A plus a shift that makes it definite as preconditioner="
            )


def _closer_shift(shift: float, k: int) -> Rival:
    """The rival of a run whose shift lies far beyond the wanted values, beside their spread."""

    def error(check: Check) -> float:
        """How much nearer to the shift the first value may lie."""
        distance = abs(check.values[0] - shift)
        return float(distance * check.residuals[0] / (distance + check.residuals[0]))

    def is_due(iteration: Iteration) -> bool:
        check, steps = iteration.check, iteration.schedule.steps
        spread = abs(check.values[-1] - check.values[0]) + error(check)
        is_far = abs(check.values[-1] - shift) > _WORTH_MOVING * spread > 0
        return is_far and costs.steps(k, 1) <= steps < steps_to_come(iteration)

    def move(iteration: Iteration) -> None:
        raise _FarShift(iteration.check.values[0], error(iteration.check))

    return Rival("a closer shift", is_due, move)
