"""Shift-and-invert at zero, in stages.

The inverse needs only as many digits as A's tolerance asks. But rounding spoils its values far
below the largest, so those are found in later stages, each deflated from the next.
"""

from dataclasses import dataclass, replace

import numpy as np

from einop._backends.base import Backend, Cost
from einop._backends.composites.composite import ScaledPermuted
from einop._direct.graded import accurate_svd
from einop._direct.solver import ROUNDING, Inversion
from einop._direct.sparse_solvers import Augmented
from einop._krylov.cutoffs import Stage
from einop._krylov.factorization import Factorization, Ritz
from einop._krylov.golub_kahan import GolubKahan
from einop._krylov.gram_schmidt import orthonormal
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.lanczos import Lanczos
from einop._krylov.protocol import Product, Products
from einop._krylov.target import Boundary, Check, Target
from einop._krylov.transform import RELIABLE_SPREAD, Inverse, deflated
from einop._run import costs
from einop._run.counting import CountingOperator, finite
from einop._run.driving import finish
from einop._run.monitor import Monitor
from einop._run.options import Options
from einop._run.planning import make_plan
from einop._solvers.svd.request import Request
from einop._solvers.svd.triplets import Triplets
from einop._support.arrays import Array, epsilon, random_block, row_norms, unit_rows

_MOST_RESTARTS = 300
_LOOSEST_RESIDUAL = 1e-4  # relative to the value, unless `tol` itself is looser
_SAFETY = 0.3
_NULL = 20 * ROUNDING


@dataclass(frozen=True)
class _StageTarget(Target):
    """The largest θ of the inverse, with digits of their own however far A's norm is above."""

    least_found: float = np.inf
    """The least value of A from the stages before."""
    as_good_as_zero: float = 0.0
    rounding: float = ROUNDING
    """That of the solves, which a user's may do in single precision."""

    def _aims(
        self, factorization: Factorization, wanted: Array, norm: float, gains: Array
    ) -> Array:
        least = min(self.least_found, wanted[0])
        of_a = self.tolerance.aim(np.array([least if least > self.as_good_as_zero else 0.0]), norm)
        loosest = max(self.tolerance.nominal, _LOOSEST_RESIDUAL) * wanted[-1]
        aim = _SAFETY * min(of_a, loosest) * gains[len(wanted) - 1]
        return np.full(len(gains), max(aim, 4 * self.rounding * factorization.norm))

    def boundaries(self, check: Check) -> list[Boundary]:
        thetas = check.wanted.values
        margin = max(check.aims[0], 100 * self.rounding * thetas[0])
        return [Boundary(thetas[-1] + margin, margin, 1)]


def smallest_triplets(
    inversion: Inversion, request: Request, operator: CountingOperator, norm: float
) -> Triplets:
    """Unverified triplets of A, with the inverse's values: a stage for every few decades."""
    solver, augmented, rng = inversion.solver, inversion.augmented, request.rng
    norm_seen = min(norm / inversion.spread, request.norm_seen)
    transform = Inverse(abs(inversion.scale), 2 if augmented else 1, norm_seen)
    spread = RELIABLE_SPREAD ** (1 / transform.power)
    damping = augmented.damping * transform.scale if augmented else 0.0
    tolerance = replace(request.tolerance, chance=request.tolerance.chance / 4)
    restarts = _MOST_RESTARTS if request.max_restarts is None else request.max_restarts
    right, left = (np.zeros((0, length), solver.dtype) for length in solver.shape)
    values, k, monitor = np.zeros(0), request.k, operator.monitor
    while wanted := k - len(right):
        target = _StageTarget(
            wanted,
            "largest",
            tolerance,
            Stage(wanted, spread),
            transform,
            least_found=values.min(initial=np.inf),
            as_good_as_zero=2 * damping,
            rounding=epsilon(solver.dtype),
        )
        options = replace(
            request,
            k=wanted,
            which="largest",
            method="auto",
            inverse=None,
            max_restarts=restarts,
            cutoff=None,
        )
        if augmented or inversion.is_definite:
            solve = augmented.right_resolvent if augmented else solver.forward
            stage, right = _hermitian_stage(solve, solver.cost, right, target, options, monitor)
            left = right
        else:
            stage, left, right = _general_stage(solver, left, right, target, options, monitor)
        latest = stage.check.ritz.values[: len(right) - len(values)]
        values = np.append(values, transform.values(latest))
        # These values have their digits, so they get no allowance for the rounding of the norm.
        is_short = request.cutoff and request.cutoff.count(values, norm=0) > len(values)
        if is_short and stage.outcome is Outcome.CONVERGED:
            k = max(k, min(2 * len(right), min(solver.shape)))
            request.require_room(operator, k)
    # Values far past a cutoff go, since their rounding errors might swamp the wanted ones.
    count = request.count(values / 2 - damping, norm)
    left = _left_vectors(augmented, right[:count], rng) if augmented else left[:count]
    found = Triplets(left, values[:count], right[:count], norm_seen, "inverse", stage.outcome)
    return found.with_cutoff(request.cutoff if count < len(values) else None)


def _hermitian_stage(
    solve: Product, cost: Cost, right: Array, target: Target, options: Options, monitor: Monitor
) -> tuple[Iteration, Array]:
    """Lanczos on a positive definite solve; returns `right` with the new vectors after it."""
    side, dtype = right.shape[1], right.dtype
    product = deflated(_checked(solve), right, right)
    factorization = Lanczos(product, side, dtype, options.rng)
    price = costs.hermitian(side, dtype, cost)
    stage, kept = _run(price, factorization, target, options, monitor)
    # One more solve damps the errors that A would magnify.
    return stage, _extended(right, product(factorization.right.combined(kept.right)), options.rng)


def _general_stage(
    solver: Backend, left: Array, right: Array, target: Target, options: Options, monitor: Monitor
) -> tuple[Iteration, Array, Array]:
    """Golub-Kahan on the adjoint of the inverse, which has A's shape and A's vectors."""
    tall = ScaledPermuted(solver.T, conjugate=True)
    forward = deflated(_checked(tall.forward), right, left)
    adjoint = deflated(_checked(tall.adjoint), left, right)
    factorization = GolubKahan(Products(tall.shape, tall.dtype, forward, adjoint), options.rng)
    stage, kept = _run(tall, factorization, target, options, monitor)
    # One more solve damps the errors that A would magnify.
    right = _extended(right, adjoint(factorization.left.combined(kept.left)), options.rng)
    return stage, _extended(left, forward(right[len(left) :]), options.rng), right


def _run(
    price: costs.Priced,
    factorization: Factorization,
    target: Target,
    options: Options,
    monitor: Monitor,
) -> tuple[Iteration, Ritz]:
    """A finished stage and the vectors to keep: all that are wanted, if no stage can follow."""
    stage = Iteration(factorization, target, make_plan(price, factorization, options, monitor))
    stage.seed_at_random()
    check = finish(stage, monitor)
    has_converged = stage.outcome is Outcome.CONVERGED
    return stage, check.wanted if has_converged else check.ritz.take(slice(target.k))


def _checked(solve: Product) -> Product:
    return lambda block: finite(solve(block))


def _extended(found: Array, more: Array, rng: np.random.Generator) -> Array:
    return orthonormal(np.concatenate([found, unit_rows(more)]), rng)


def _left_vectors(solver: Augmented, right: Array, rng: np.random.Generator) -> Array:
    """Those that go with these right vectors; for a null vector, any null vector of Aᴴ."""
    _, values, turn, _ = accurate_svd(solver.matrix @ right.T)
    seen = row_norms(turn.conj() @ right * solver.scales[solver.bottom])
    is_null = values <= _NULL * max(1, np.sqrt(right.shape[1]) / 10) * seen
    # Smallest first: each left vector is polluted mainly by those of smaller values.
    images = unit_rows(solver.adjoint((turn.conj() @ right)[~is_null][::-1]))
    null = random_block(rng, int(is_null.sum()), solver.shape[1], solver.dtype)
    if not len(null):
        return orthonormal(images, rng)
    for _ in range(3):
        null = orthonormal(solver.left_resolvent(null), rng)
    return _extended(null, images, rng)
