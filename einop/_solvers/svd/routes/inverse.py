"""The route for the smallest triplets of A, as the largest of its inverse.

If `A v = s u` then `A⁺ u = v / s`, and the reciprocals of the smallest values lie far apart. The
factorisations are those of `einop.inv`; `inverse_stages` has the iteration.
"""

from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import ScaledPermuted
from einop._direct.factorized import inversions, is_factorizable
from einop._direct.graded import accurate_svd
from einop._direct.solver import ROUNDING, Inversion
from einop._krylov.iteration import Outcome
from einop._krylov.start import estimate_norm
from einop._run import costs
from einop._run.counting import CountingOperator, NotFinite
from einop._run.dot_test import Noise
from einop._run.inverses import counts_to_try, covers
from einop._run.solving import Declined
from einop._run.units import line_norms
from einop._solvers.svd.request import NEEDS_ITERATION, Request
from einop._solvers.svd.routes.inverse_stages import smallest_triplets
from einop._solvers.svd.triplets import Triplets, verified
from einop._support import memory, threads
from einop._support.arrays import random_block, row_norms, unit_rows
from einop._support.wording import advice, setting

_LOOSEST_SOLVE = 1e-3
_ALWAYS_WORTH_BYTES = 512 * memory.MIB
_PLAIN_STEPS = 20_000  # what the iteration on A may take where the inverse is of most use
_VECTORS_A_STEP = 20

NAME = "the inverse"


def objection(operator: CountingOperator, request: Request) -> str | None:
    if request.inverse or request.method == "inverse":
        return None
    if request.which != "smallest":
        return "the largest triplets are wanted"
    if not request.allows_shortcuts:
        return NEEDS_ITERATION
    return None if is_factorizable(operator.backend) else "no entries or inverses are at hand"


def cost(operator: CountingOperator, request: Request) -> float:
    """Products alone take about as many steps as the condition number, which may be any."""
    return 0.0


def run(operator: CountingOperator, request: Request) -> Triplets:
    """Verified triplets from the first factorisation that meets the request, or the last one's."""
    tall, triplets = operator.tall, None
    if request.allows_shortcuts:  # the user's sizes were meant for an iteration on A
        request = replace(request, basis_size=None, max_restarts=None)
    is_in_memory = tall.traits.resident or not (tall.traits.hidden or tall.traits.streamed)
    if not (request.inverse or is_in_memory or is_factorizable(tall.backend)):
        raise ValueError(
            f"{setting('method', 'inverse')} needs the entries in memory"
            f"{advice(', or a solve of your own as inverse=')}; "
            f"{setting('method', 'ritz')} needs only products"
        )
    # Solves run in SciPy's BLAS and the rest in NumPy's, whose idle threads spin and compete.
    with threads.serial_blas():
        norm = estimate_norm(tall, request.rng)
    try:
        for inversion in _inversions(tall, request, norm):
            # A matrix can be so nearly singular that the solves overflow.
            with threads.serial_blas(), nullcontext() if request.inverse else suppress(NotFinite):
                find = _by_users_solve if request.inverse else _triplets
                triplets = find(tall, inversion, request, norm)
                if request.is_met_by(triplets) or triplets.outcome is not Outcome.CONVERGED:
                    break
            del inversion  # before the next is made
    except Declined:
        if triplets is None:
            raise
    if triplets is None:
        raise Declined("no factorisation gives finite solves")
    return _judged(triplets, tall, request) if request.inverse else triplets


def _judged(triplets: Triplets, tall: CountingOperator, request: Request) -> Triplets:
    """Triplets from the user's solves, unless products alone are to find better ones."""
    is_large = tall.shape[1] > costs.LARGEST_BASIS  # so that products alone would do no better
    if not request.is_met_by(triplets):
        shortfall = float(triplets.residuals.max()) / (triplets.norm or 1)
        return replace(triplets, noise=Noise(shortfall)) if is_large else triplets
    missed = _value_left_out(_oriented(request, tall), tall, request.rng)
    if missed >= triplets.values[0] - 2 * request.bound(triplets):
        return triplets
    fault = f"inverse= leaves out a singular value of at most {missed:.1e}"
    if is_large:
        raise ValueError(
            f"{fault}, as the pseudo-inverse of a singular operator does; shift the operator and "
            "its solve, or leave out inverse="
        )
    raise Declined(fault)


def _oriented(request: Request, tall: CountingOperator) -> Backend:
    assert request.inverse
    return request.inverse.T if tall.flipped else request.inverse


def _value_left_out(inverse: Backend, tall: CountingOperator, rng: np.random.Generator) -> float:
    """An upper bound on the smallest value: what A does to the part of x that `A⁺ A x` loses."""
    vector = random_block(rng, 1, tall.shape[1], tall.dtype)
    lost = vector - inverse.forward(tall.forward(vector))
    return float(row_norms(tall.forward(unit_rows(lost)))[0]) if lost.any() else np.inf


def _inversions(tall: CountingOperator, request: Request, norm: float) -> Iterator[Inversion]:
    def guard(nbytes: float, work: float) -> None:
        if request.method == "inverse":
            remedy = f"use {setting('method', 'ritz')}{advice(', or give a solve as inverse=')}"
            return memory.require(nbytes, "factorising this operator", remedy)
        step = tall.cost.work + _VECTORS_A_STEP * tall.shape[1]
        is_slow = nbytes > _ALWAYS_WORTH_BYTES and work > _PLAIN_STEPS * step
        if is_slow or nbytes > memory.limit():
            raise Declined("its factors would not fit, or would take longer than iterating on A")

    if request.inverse:
        given = _oriented(request, tall)
        _check_inverts(given, tall, request.rng)
        yield Inversion(ScaledPermuted(given, norm or 1), norm or 1)
    elif norm:
        tall.monitor.passes += 1
        yield from inversions(tall.backend, guard, regularize=True)


def _check_inverts(inverse: Backend, tall: CountingOperator, rng: np.random.Generator) -> None:
    """Another operator's inverse can lead to true triplets of A that are not its smallest."""
    target = unit_rows(tall.forward(random_block(rng, 1, tall.shape[1], tall.dtype)))
    with np.errstate(all="ignore"):
        miss = row_norms(tall.backend.forward(inverse.forward(target)) - target)[0]
    if not miss <= _LOOSEST_SOLVE:
        raise ValueError(
            f"inverse= does not invert the operator: a trial solve left a relative residual of "
            f"{miss:.1e}; give the solve for this operator, or tighten its tolerance"
        )


def _by_users_solve(
    tall: CountingOperator, inversion: Inversion, request: Request, norm: float
) -> Triplets:
    """A solve with a shifted A has the right vectors, but may put them in another order."""
    for k in counts_to_try(request.k, tall.shape[1]):
        found = _triplets(tall, inversion, replace(request, k=k), norm)
        assert found.errors is not None
        offsets = found.errors / 2 - request.tolerance.default * found.values
        wanted = len(found.values) if request.cutoff else request.k
        is_final = k == tall.shape[1] or not request.is_met_by(found)
        if is_final or covers(found.values, offsets, found.residuals, wanted):
            # They may agree on another operator's vector, which only its residual shows.
            return replace(found, errors=found.errors + found.residuals).take(slice(wanted))
    raise ValueError(
        f"inverse= solves with another operator, whose values are {offsets.max():.1e} off; give "
        "the solve for this one"
    )


def _triplets(
    tall: CountingOperator, inversion: Inversion, request: Request, norm: float
) -> Triplets:
    found = smallest_triplets(inversion, request, tall, norm)
    # The values come from A itself, and this also settles how vectors pair up at zero.
    precise = tall.precise
    left, right = (side.astype(precise.dtype, copy=False) for side in (found.left, found.right))
    turn_left, values, turn_right, _ = accurate_svd(left.conj() @ precise.forward(right).T)
    left, right = turn_left.T[::-1] @ left, turn_right.conj()[::-1] @ right
    by_inverse, values = found.values, values[::-1]
    found = replace(found, left=left, values=values, right=right, norm=max(norm, values[-1]))
    # A heavy line swells the residuals, but not the gap between two ways to each value.
    errors = 2 * abs(values - by_inverse) + request.tolerance.default * values
    if tall.shape[0] > tall.shape[1]:  # that factorisation errs by a share of each whole column
        seen = row_norms(right * line_norms(tall, 1)) if inversion.spread > 1 else found.norm
        errors += ROUNDING * seen
    return verified(tall, replace(found, errors=errors))
