"""The route for the smallest triplets of A, as the largest of its inverse.

If `A v = s u` then `A⁺ u = v / s`, and the reciprocals of the smallest values lie far apart. The
factorisations are those of `einop.inv`.
"""

import functools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import ScaledPermuted
from einop._direct.assembly import assembled
from einop._direct.factorized import inversions, is_factorizable
from einop._direct.graded import accurate_svd
from einop._direct.least_squares import sparse_factor_size
from einop._direct.solver import ROUNDING, Inversion, declining, refusing
from einop._direct.sparse_solvers import Augmented
from einop._krylov.gram_schmidt import orthonormal
from einop._krylov.iteration import Iteration, Outcome
from einop._krylov.start import estimate_norm
from einop._run import costs
from einop._run.counting import CountingOperator, NotFinite
from einop._run.driving import steps_to_come
from einop._run.entries import reveals_entries, visible
from einop._run.inverses import GivenInverse
from einop._run.routes import Rival
from einop._run.shift_invert import closest_to_shift
from einop._run.triplets import Noise, Triplets, verified
from einop._run.units import line_norms
from einop._solvers.svd.request import NEEDS_ITERATION, Request
from einop._support import threads
from einop._support.arrays import Array, random_block, row_norms, unit_rows
from einop._support.declined import Declined
from einop._support.wording import advice, setting

NAME = "the inverse"

_NULL = 20 * ROUNDING


def objection(operator: CountingOperator, request: Request) -> str | None:
    """Products alone take about as many steps as the condition number, so this goes first."""
    if request.inverse or request.method == "inverse":
        return None
    if request.which != "smallest":
        return "the largest triplets are wanted"
    if not request.allows_shortcuts:
        return NEEDS_ITERATION
    return None if is_factorizable(visible(operator)) else "no entries or inverses are at hand"


def run(operator: CountingOperator, request: Request) -> Triplets:
    """Verified triplets from the first factorisation that meets the request, or the last one's."""
    tall, found = operator.tall, None
    if request.allows_shortcuts:  # the user's sizes were meant for an iteration on A
        request = replace(request, basis_size=None, max_restarts=None)
    is_in_memory = tall.traits.resident or not (tall.traits.hidden or tall.traits.streamed)
    is_at_hand = request.inverse or is_in_memory or is_factorizable(operator.backend)
    if not (is_at_hand or reveals_entries(operator)):
        raise ValueError(
            f"{setting('method', 'inverse')} needs the entries in memory, or a sparse function"
            f"{advice(', or a solve of your own as inverse=')}; "
            f"{setting('method', 'ritz')} needs only products"
        )
    with threads.serial_blas():  # whose idle threads would compete with SciPy's in the solves
        norm = estimate_norm(tall, request.rng)
    if request.inverse:
        solver = request.inverse.T if tall.flipped else request.inverse
        return _by_given_inverse(tall, request, solver, norm)
    with suppress(Declined):
        for inversion in _inversions(operator, request) if norm else ():
            with suppress(NotFinite):  # a matrix can be so nearly singular that the solves overflow
                found = triplets(tall, inversion, request, norm)
                if request.is_met_by(found) or found.outcome is not Outcome.CONVERGED:
                    break
            del inversion  # before the next is made
    if found is None:
        raise Declined("no factorisation fits, takes less than iterating, and gives finite solves")
    return found


def rivals(operator: CountingOperator, request: Request) -> list[Rival]:
    """This route as a rival of an iteration on a function, whose entries may be recovered."""
    if request.which != "smallest" or not request.allows_shortcuts or not operator.traits.hidden:
        return []

    @functools.cache
    def price() -> float:
        sizes = sparse_factor_size(assembled(visible(operator), declining()))
        return costs.factorization(*sizes, 3 * costs.steps(request.k, 1), operator.dtype)

    def is_due(iteration: Iteration) -> bool:
        basis = iteration.factorization.size * sum(operator.shape)
        to_come = steps_to_come(iteration) * costs.step(operator, iteration.block, basis)
        return reveals_entries(operator, to_come) and price() < to_come

    return [Rival(NAME, is_due, lambda _: run(operator, request))]


def _inversions(operator: CountingOperator, request: Request) -> Iterator[Inversion]:
    tall, backend = operator.tall, visible(operator)
    guard = declining(costs.most_factoring_work(tall))
    if request.method == "inverse":
        remedy = f"use {setting('method', 'ritz')}{advice(', or give a solve as inverse=')}"
        guard = refusing("this operator", remedy)
    tall.monitor.passes += 1
    return inversions(backend if tall is operator else backend.T, guard, regularize=True)


def _by_given_inverse(
    tall: CountingOperator, request: Request, solver: Backend, norm: float
) -> Triplets:
    """Triplets from the user's solves, unless products alone are to find better ones."""

    def assess(found: Triplets) -> tuple[Array, Array, Array]:
        assert found.errors is not None
        offsets = found.errors / 2 - request.tolerance.default * found.values
        return found.values, offsets, found.residuals

    given = GivenInverse(tall, request, solver, tall.in_double, "the operator")
    inversion = Inversion(ScaledPermuted(solver, norm or 1), norm or 1)
    found = given.closest(lambda k: triplets(tall, inversion, replace(request, k=k), norm), assess)
    is_large = tall.shape[1] > costs.LARGEST_BASIS  # so that products alone would do no better
    if not request.is_met_by(found):
        noise = Noise(float(found.residuals.max()) / (found.norm or 1))
        return replace(found, noise=noise) if is_large else found
    if given.left_out >= found.values[0] - 2 * request.bound(found):
        return found
    fault = given.leaves_out("a singular value")
    raise fault if is_large else Declined(fault)


def triplets(
    tall: CountingOperator, inversion: Inversion, request: Request, norm: float
) -> Triplets:
    stages = closest_to_shift(tall, request, inversion, norm)
    # Values far past a cutoff go, since their rounding errors might swamp the wanted ones.
    count = request.count(stages.values / 2 - inversion.damping, norm)
    left, right = stages.left.vectors[:count], stages.right.vectors[:count]
    if inversion.augmented:
        left = _left_vectors(inversion.augmented, right, request.rng)
    # The values come from A itself, and this also settles how vectors pair up at zero.
    turn_left, values, turn_right, _ = accurate_svd(left.conj() @ tall.in_double(right).T)
    left, values, right = turn_left.T[::-1] @ left, values[::-1], turn_right.conj()[::-1] @ right
    norm = max(norm, values[-1])
    # A heavy line swells the residuals, but not the gap between two ways to each value.
    errors = 2 * abs(values - stages.values[:count]) + request.tolerance.default * values
    if request.cutoff and request.tolerance.tol and inversion.spread == 1:
        errors += request.tolerance.tol * values  # both ways may be off alike, past a threshold
    if tall.shape[0] > tall.shape[1]:  # that factorisation errs by a share of each whole column
        errors += ROUNDING * (
            row_norms(right * line_norms(tall, 1)) if inversion.spread > 1 else norm
        )
    found = Triplets(left, values, right, norm, "inverse", stages.outcome, errors=errors)
    return verified(tall, found.with_cutoff(request.cutoff if count < len(stages.values) else None))


def _left_vectors(solver: Augmented, right: Array, rng: np.random.Generator) -> Array:
    """Those that go with these right vectors; for a null vector, any null vector of Aᴴ."""
    _, values, turn, _ = accurate_svd(solver.matrix @ right.T)
    seen = row_norms(turn.conj() @ right * solver.scales[solver.bottom])
    is_null = values <= _NULL * max(1, np.sqrt(right.shape[1]) / 10) * seen
    # Smallest first: each left vector is polluted mainly by those of smaller values.
    images = unit_rows(solver.adjoint((turn.conj() @ right)[~is_null][::-1]))
    null = random_block(rng, int(is_null.sum()), solver.shape[1], solver.dtype)
    for _ in range(3 if len(null) else 0):
        null = orthonormal(solver.left_resolvent(null), rng)
    return orthonormal(np.concatenate([null, images]), rng)
