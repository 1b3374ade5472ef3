"""Lanczos on a shifted inverse, in stages.

Rounding spoils the inverse's values far below its largest, as when the shift is an eigenvalue. So
those are found in later stages, each deflated from the next.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from einop._direct.solver import Inversion
from einop._krylov.basis import Basis
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.protocol import Product, Which
from einop._krylov.target import Check
from einop._krylov.tolerance import FOUR_DIGITS
from einop._krylov.transform import RELIABLE_SPREAD, deflated
from einop._run import costs
from einop._run.counting import HermitianOperator, finite, in_own_precision
from einop._run.driving import checks
from einop._solvers.eigh.request import Request
from einop._solvers.eigh.running import begin
from einop._solvers.eigh.target import SignedTarget
from einop._support.arrays import Array, double, epsilon, row_norms, unit_rows

_MOST_RESTARTS = 300
_SAFETY = 0.3
_MOST_ASYMMETRY = 1e-4  # beside the last θ of a stage
_LEAST_THETA = 1e-100
_WORTH_MOVING = 5  # times closer


class Closest(NamedTuple):
    vectors: Array
    values: Array
    """As the inverse gives them."""
    errors: Array
    """Of those, if the solves are exact."""
    outcome: Outcome


class FarShift(Exception):
    """The run is slow, and a shift just past this value, which has this error, would be quicker."""

    def __init__(self, value: float, error: float) -> None:
        self.value, self.error = value, error


@dataclass(frozen=True, kw_only=True)
class _StageTarget(SignedTarget):
    """The θ within reach of the first, with digits of their own however far A's norm is above.

    `θ = scale / (λ - shift)`, and a relative residual r leaves one of `r |λ - shift|` in A after
    one more solve (Ericsson and Ruhe, 1980).
    """

    shift: float
    scale: float
    norm: float
    rounding: float
    """That of the solves, which a user's may do in single precision."""
    asymmetry: float
    """That of the solves, relative to the first θ."""

    def values(self, thetas: Any) -> Any:
        return self.shift + self.scale / np.copysign(np.maximum(abs(thetas), _LEAST_THETA), thetas)

    def _assessed(self, factorization: Factorization, ritz: Ritz) -> Check:
        sizes = np.maximum(abs(ritz.values[: self.k]), _LEAST_THETA)
        spread = max(min(RELIABLE_SPREAD, _MOST_ASYMMETRY / (self.asymmetry or self.rounding)), 2)
        k = int((sizes >= sizes[0] / spread).sum())
        values, distances = self.values(ritz.values[:k]), self.scale / sizes[:k]
        loosest = max(self.tolerance.nominal, FOUR_DIGITS)
        relative = min(self.tolerance.aim(values, self.norm) / distances[-1], loosest)
        aim = max(_SAFETY * relative * sizes[k - 1], 4 * self.rounding * sizes[0])
        residuals = ritz.residuals[:k] / sizes[:k] * distances
        aims = np.full(len(ritz.values), aim)
        return Check(ritz, k, aims, ritz.residuals / aims, values, residuals, self.norm)

    def _margin(self, check: Check) -> float:
        first, last = abs(check.ritz.values[[0, check.k - 1]])
        noise = 10 * self.asymmetry * last * (last / (first or 1))
        return float(max(check.aims[0], 100 * self.rounding * first, min(noise, last / 2)))


def closest_vectors(
    operator: HermitianOperator,
    request: Request,
    inversion: Inversion,
    shift: float,
    norm: float,
    may_move: bool,
) -> Closest:
    """The k values closest to `shift`, unverified."""
    solver, weigh, size = inversion.solver, request.inner.weigh, operator.shape[0]
    dtype, sign = double(operator.dtype), math.copysign(1, inversion.scale.real)
    which: Which = "magnitude"
    if inversion.is_definite:
        which = "largest" if sign > 0 else "smallest"

    def inverse(block: Array) -> Array:
        return sign * finite(in_own_precision(solver.forward, solver, weigh(block)))

    price = costs.hermitian(size, dtype, replace(solver.cost, width=1))
    found = Basis(size, dtype, request.rng, request.inner)
    found.reserve(request.k)
    values, errors = [], []
    seen = min(norm / inversion.spread, request.norm_seen)
    is_graded = seen < norm or bool(request.mass and request.mass.is_graded)
    request = replace(request, start=None, max_restarts=operator.monitor.restarts + _MOST_RESTARTS)
    for stage in itertools.count(1):
        product = deflated(inverse, found.vectors, found.vectors, weigh)
        chance = request.tolerance.chance / (stage * (stage + 1))  # which sums to the whole
        target = _StageTarget(
            request.k - len(found),
            which,
            replace(request.tolerance, chance=chance),
            shift=shift,
            scale=abs(inversion.scale) / request.mass_norm,
            norm=seen / request.mass_norm,
            rounding=epsilon(solver.dtype),
            asymmetry=0.0 if inversion.is_definite else _asymmetry(product, request, size, dtype),
        )
        iteration = begin(price, operator, request, product, target)
        for _ in checks(iteration, operator.monitor):
            if may_move and stage == 1 and not operator.monitor.stopped:
                _require_close_shift(iteration, target)
        check = iteration.check
        # No stage follows one that falls short.
        ritz = check.ritz.take(
            slice(check.k if iteration.outcome is Outcome.CONVERGED else target.k)
        )
        found.extend(unit_rows(_purified(iteration, ritz, target, product, is_graded)))
        values.append(target.values(ritz.values))
        errors.append(
            abs(values[-1] - shift) * ritz.residuals / np.maximum(abs(ritz.values), _LEAST_THETA)
        )
        if len(found) == request.k:
            break
    return Closest(found.vectors, np.concatenate(values), np.concatenate(errors), iteration.outcome)


def _purified(
    iteration: Iteration, ritz: Ritz, target: _StageTarget, product: Product, is_graded: bool
) -> Array:
    """The inverse times each Ritz vector, which damps the errors that A would magnify."""
    factorization, aim = (
        iteration.factorization,
        target.tolerance.aim(iteration.check.values, target.norm),
    )
    errors = max(RELIABLE_SPREAD * target.rounding, target.asymmetry) * target.norm
    if is_graded or factorization.locked or aim < 10 * errors:
        return product(factorization.right.combined(ritz.right))
    # The Lanczos relation gives these products with no solve, and to enough digits.
    images = ritz.values[:, None] * ritz.right, factorization.norm * ritz.coupling.conj()
    return factorization.right.combined(np.hstack(images))


def _asymmetry(product: Product, request: Request, size: int, dtype: np.dtype) -> float:
    """An LU factorisation of a nearly singular matrix is far from Hermitian where it is largest."""
    vectors = unit_rows(product(request.inner.random_block(request.rng, 2, size, dtype)))
    images, weighed = product(vectors), request.inner.weigh(vectors)
    projected = weighed.conj() @ images.T
    largest = row_norms(weighed).max() * row_norms(images).max()
    return float(abs(projected - projected.conj().T).max() / (largest or 1))


def _require_close_shift(iteration: Iteration, target: _StageTarget) -> None:
    check, steps = iteration.check, iteration.schedule.steps
    if iteration.is_accurate or steps < costs.steps(target.k, 1):
        return
    first, residual = check.ritz.values[0], check.ritz.residuals[0]
    closer = target.values(first + math.copysign(residual, first))
    gain = abs(check.values[-1] - target.shift) / (abs(check.values[-1] - closer) or math.inf)
    if gain > _WORTH_MOVING and iteration.schedule.remaining_in_the_long_run() > 2 * steps:
        raise FarShift(check.values[0], abs(check.values[0] - closer))
