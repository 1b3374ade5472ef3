"""A run of Davidson's method: when a pair has converged in any units, and that none was missed."""

import math
from typing import Any, NamedTuple

import numpy as np

from einop._backends.base import Backend
from einop._krylov.davidson import Davidson
from einop._krylov.guarantee.curvature import search_outside
from einop._krylov.iteration import Outcome
from einop._krylov.start import estimate_norm
from einop._krylov.target import Progress
from einop._run import costs
from einop._run.counting import HermitianOperator
from einop._run.planning import patience_in
from einop._run.preconditioner import counted_product
from einop._run.routes import Rival, hand_over
from einop._run.swamping import SWAMPED_SHARE
from einop._solvers.eigh.lowest import may_hide_a_value
from einop._solvers.eigh.request import Eigenpairs, Request, verified
from einop._support import memory
from einop._support.arrays import (
    Array,
    double,
    epsilon,
    frobenius,
    random_block,
    row_norms,
    unit_rows,
)

_SLOW_STEPS_A_VALUE = 50  # past which a rival may take over
_PATIENCE = 1000  # steps in which the residuals must fall by a factor of e
_ROUNDINGS = 8
_SPARE_SEARCHES = 10
_FARTHEST_SHIFT = 1.5  # times the gap to the next value, for any that favours no low values
_MOST_RENEWALS = 25  # each takes off a decade or more, and mostly a dozen


class Plan(NamedTuple):
    block: int
    keep: int
    """The Ritz vectors that a restart keeps."""
    basis: int
    step_cost: float
    fits: bool

    @classmethod
    def of(cls, operator: HermitianOperator, request: Request) -> "Plan":
        k, size = request.k, operator.shape[0]
        block = min(max(operator.cost.width if operator.traits.hidden else 1, k // 10), k)
        keep = k + max(6, k // 4)
        basis = keep + block + max(14, 4 * block)
        cost = costs.step(operator, block, 5 * basis * size) / block
        nbytes = 3 * basis * size * double(operator.dtype).itemsize
        return cls(block, keep, basis, cost, 2 * basis <= size and nbytes <= memory.limit())


class Search:
    """For the lowest values θ of `sign A / ‖A‖`, with the mass over its norm."""

    def __init__(
        self, operator: HermitianOperator, request: Request, preconditioner: Backend, sign: int
    ) -> None:
        self.operator, self.request, self.plan = operator, request, Plan.of(operator, request)
        self.precondition = counted_product(preconditioner, operator.monitor)
        self.norm = estimate_norm(operator, request.rng, steps=3)
        self.unit = sign * (self.norm or 1)
        shape, dtype = (self.plan.basis, operator.shape[0]), double(operator.dtype)
        self.basis = Davidson(self._product, request.inner, shape, dtype, request.rng)
        self.steps, self.wanted, self.scales = 0, np.arange(request.k), 1.0
        if mass := request.mass:  # in the units that give it a unit diagonal
            self.scales = np.minimum(mass.scales, mass.scales[~mass.is_massless].max())
        self.sizes: Array | None = None
        """Those of the terms in each `A v`, once they are known to be far below the norm."""
        self._slope: Any = 1.0
        self.errors, self.residuals, self.shortfalls = np.full((3, request.k), np.inf)

    def _product(self, block: Array) -> Array:
        image = self.operator.in_double(block)
        image *= 1 / self.unit
        return image

    @property
    def check(self) -> Progress:
        values = self.basis.values[self.wanted] * self.unit / self.request.mass_norm
        return Progress(values, self.residuals * abs(self.unit), self.shortfalls)

    def found(self, rivals: list[Rival]) -> Eigenpairs:
        operator, request = self.operator, self.request
        self._seed()
        (outcome, vectors), errors = self._certified(rivals), None
        if self.sizes is not None:
            errors = (self.errors + self._margin()) * abs(self.unit) / request.mass_norm
        return verified(operator, request, vectors, self.norm, "davidson", outcome, errors)

    def _seed(self) -> None:
        request, (length, dtype) = self.request, (self.operator.shape[0], self.basis.turn.dtype)
        if request.start:
            self.basis.extend(request.start.on(self.operator)[: self.plan.keep].astype(dtype))
        if (missing := request.k - len(self.basis)) > 0:
            noise = random_block(request.rng, missing, length, dtype) / self.scales
            if request.mass and request.mass.is_massless.any():
                # Vectors that differ only where there is no mass would have no length between them.
                noise = self.precondition(request.inner.weigh(noise))
            self.basis.extend(noise)

    def _certified(self, rivals: list[Rival]) -> tuple[Outcome, Array]:
        """Converge, and go on from any missed value that the search finds."""
        request, basis = self.request, self.basis
        for search in range(1, request.k + _SPARE_SEARCHES):
            outcome = self._converged_in_any_units(rivals)
            vectors = basis.ritz_vectors(request.k)  # before a restart mixes those of equal values
            if outcome is not Outcome.CONVERGED or not request.guarantee:
                return outcome, vectors
            basis.restart(self.plan.keep, self.wanted[:0])
            chance, margin = request.tolerance.chance / (search * (search + 1)), self._margin()
            edge, most = basis.values[request.k - 1] - margin, max(200, 2 * self.steps)
            finding = search_outside(basis, self._watched, edge, margin, self.scales, chance, most)
            if finding.lead is None:
                return Outcome.CONVERGED if finding.is_clear else Outcome.UNCERTAIN, vectors
            basis.extend(finding.lead)
        return Outcome.UNCERTAIN, vectors

    def _watched(self, residual: Array) -> Array:
        """The preconditioner, whose sign outside the basis is noted."""
        self._slope = np.vdot(guess := self.precondition(residual), residual).real
        return guess

    def _converged_in_any_units(self, rivals: list[Rival]) -> Outcome:
        """A residual that is small beside the norm says little of a vector on light lines."""
        outcome = self._converged(rivals)
        for _ in range(_MOST_RENEWALS):
            if outcome is not Outcome.CONVERGED:
                break
            vectors = self.basis.ritz_vectors(self.request.k)
            shaken = vectors * random_block(self.request.rng, 1, vectors.shape[1], float)
            sizes = row_norms(self._product(shaken) * self.scales)
            if self.sizes is None:
                if sizes.min() > SWAMPED_SHARE and not self.request.inner.is_graded:
                    break
            elif (sizes > self.sizes / 10).all():
                if self.shortfalls.max() <= 1 or (purer := self._purified(vectors)) is None:
                    break
                vectors = purer
            self.sizes = sizes
            self.basis.renew(vectors)
            outcome = self._converged(rivals)
        return outcome

    def _purified(self, vectors: Array) -> Array | None:
        """After a step of least residual, if that gains much.

        A residual on a heavy line has next to no energy, so no Ritz vector sheds it.
        """
        rows, values = self.basis.residuals(self.wanted).rows, self.basis.values[self.wanted, None]
        steps = unit_rows(self.precondition(unit_rows(rows)))
        images = self._product(steps) - values * self.basis.inner.weigh(steps)
        lengths = np.maximum(row_norms(images), 1e-300)[:, None]
        shares = np.vecdot(images / lengths, rows)[:, None] / lengths
        has_gained = row_norms(rows - shares * images).max() < row_norms(rows).max() / 100
        return vectors - shares * steps if has_gained else None

    def _converged(self, rivals: list[Rival]) -> Outcome:
        """Steps until the aims are met; or until they stall, which within the tolerance will do."""
        least, gained_at = math.inf, self.steps
        while True:
            rows = self._measure(self.wanted)
            if self.operator.monitor.report(self.check):
                return Outcome.STOPPED
            if self.shortfalls.max() <= 1:
                return Outcome.CONVERGED
            if (left := np.log(np.clip(self.shortfalls, 1, 1e300)).sum()) < least - 1:
                least, gained_at = left, self.steps
            is_enough = (self.residuals <= self._bounds() / 2).all()
            patience = min(2 * self.plan.basis + gained_at / 4 if is_enough else np.inf, _PATIENCE)
            if self.steps > min(gained_at + patience, 4 * patience_in(self.operator.shape[0])):
                return Outcome.CONVERGED if is_enough else Outcome.TOO_SLOW
            hand_over(self, rivals, self.request)
            self._cycle(rows[self._short()])

    def _short(self) -> Array:
        """The lowest pairs that have not converged, as many as a step takes."""
        return np.flatnonzero(self.shortfalls > 1)[: self.plan.block]

    def _cycle(self, rows: Array) -> None:
        """Steps from the residuals of those, until a restart or until no pair is short."""
        basis, plan, targets = self.basis, self.plan, self._short()
        while len(targets):
            basis.extend(self.precondition(unit_rows(rows)))
            self.steps += len(targets)
            if len(basis) + plan.block > plan.basis:
                self.operator.monitor.restarts += 1
                return basis.restart(plan.keep, targets)
            while len(targets := self._short()):
                rows, is_short = self._measure(targets), self.shortfalls[targets] > 1
                if is_short.any():
                    targets, rows = targets[is_short], rows[is_short]
                    break

    def _measure(self, chosen: Array) -> Array:
        tolerance, (rows, lengths) = self.request.tolerance, self.basis.residuals(chosen)
        self.residuals[chosen] = row_norms(rows) / lengths
        rounding = _ROUNDINGS * epsilon(tolerance.dtype)
        aims = [tolerance.aim(*each) for each in zip(*self._sizes_and_norms(chosen), strict=True)]
        self.shortfalls[chosen] = self.residuals[chosen] / np.maximum(aims, rounding)
        self.errors[chosen] = row_norms(rows * self.scales if self.request.mass else rows)
        if self.sizes is not None:
            own = max(tolerance.nominal / 2, rounding) * self.sizes[chosen] + 1e-300
            self.shortfalls[chosen] = np.maximum(self.shortfalls[chosen], self.errors[chosen] / own)
        return rows

    def _sizes_and_norms(self, chosen: Array) -> tuple[Array, Array]:
        sizes = abs(self.basis.values[chosen])
        return sizes, 1 + sizes * bool(self.request.mass)

    def _bounds(self) -> Array:
        bound = self.request.tolerance.bound
        return np.array(list(map(bound, *self._sizes_and_norms(self.wanted))))

    def _margin(self) -> float:
        """Values closer together than this cannot be told apart."""
        tolerance = self.request.tolerance
        plain = max(self._bounds()[-1], tolerance.attainable)
        if self.sizes is not None:
            plain = min(plain, max(tolerance.nominal, tolerance.attainable) * self.sizes[-1])
        return float(max(plain, 2 * self.errors[-1], 1e-300))

    def cost_to_come(self) -> float:
        """A run that is slow is likely to take as long again."""
        is_slow = self.steps > _SLOW_STEPS_A_VALUE * (self.request.k + 1)
        return is_slow * 2 * self.steps * self.plan.step_cost

    def may_hide_a_value(self, found: Eigenpairs) -> bool:
        """The search for missed values takes the preconditioner for definite."""
        request, basis = self.request, self.basis
        following = np.array([min(request.k, len(basis) - 1)])
        error = frobenius(basis.residuals(following).rows * self.scales)
        gap = max(basis.values[following[0]] - error, basis.values[request.k - 1]) - basis.values[0]
        weighed = basis.turn[[0, following[0]]] @ basis.weighed
        sign = np.sign(self._slope)

        def signed(block: Array) -> Array:
            return sign * self.precondition(block)

        if not (gains := np.vecdot(weighed, signed(weighed)).real).min() > 0:
            return True
        # If it inverts A at some shift, the gains say how far that lies below the first value. A
        # value no farther from the shift is favoured as much, and so cannot have stayed unseen.
        distance = gap / max(gains[0] / gains[1] - 1, 1 / _FARTHEST_SHIFT)
        unit = self.unit / request.mass_norm
        floor, reach = (basis.values[0] - self._margin()) * unit, 2 * distance * unit
        seen = self.operator, request, found.right, signed, self.norm
        return may_hide_a_value(*seen, floor, reach)
