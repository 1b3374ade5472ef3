"""The smallest triplets of A, as the largest of its inverse.

A value θ of the inverse, found to a relative residual r, leaves a residual of r / θ in A after
one more solve (Ericsson and Ruhe, 1980). So the inverse needs only as many digits as A's
tolerance asks. Values far apart are found in stages, each deflated from the next.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from einop._backends.base import Backend, Cost
from einop._backends.composites.composite import ScaledPermuted
from einop._backends.solvers.assembly import has_entries
from einop._backends.solvers.factorized import inversions
from einop._backends.solvers.solver import ROUNDING, Inversion
from einop._backends.solvers.sparse_solvers import Augmented
from einop._krylov.basis import orthonormal
from einop._krylov.bidiagonalization import Bidiagonalization
from einop._krylov.convergence import Stage, Tolerance
from einop._krylov.deflation import RELIABLE_RANGE, Deflated
from einop._krylov.factorization import Ritz
from einop._krylov.iteration import StopReason
from einop._krylov.normal import NormalFactorization
from einop._krylov.start import cold_start, estimate_norm
from einop._routes import costs
from einop._routes.monitor import CountingOperator, Monitor, NotFinite
from einop._routes.planning import make_plan
from einop._routes.request import Request
from einop._routes.triplets import Triplets, verified
from einop._support import memory, threads
from einop._support.arrays import Array, epsilon, random_block, row_norms, small_svd, unit_rows

_MOST_RESTARTS = 300
_LOOSEST_SOLVE = 1e-3
_LOOSEST_RESIDUAL = 1e-4  # relative to the value, unless `tol` itself is looser
_SAFETY = 0.3
_WIDEST_RANGE = 1e20
_NULL = 20 * ROUNDING
_ALWAYS_WORTH_BYTES = 512 * memory.MIB
_PLAIN_STEPS = 20_000  # what the iteration on A may take where the inverse is of most use
_VECTORS_A_STEP = 20


class _TooDear(Exception):
    """The factors would not fit, or would take longer than iterating without them."""


def applies(operator: CountingOperator, request: Request) -> bool:
    """Whether the entries are at hand. The run declines if their factors turn out too dear."""
    if request.inverse or request.method == "inverse":
        return True
    is_wanted = request.which == "smallest" and request.leaves_the_choice
    return is_wanted and has_entries(operator.backend)


def cost(operator: CountingOperator, request: Request) -> float:
    """Products alone take about as many steps as the condition number, which may be any."""
    return 0.0


def run(operator: CountingOperator, request: Request) -> Triplets | None:
    """Verified triplets from the first factorisation that meets the request, or the last one's."""
    tall, triplets = operator.tall, None
    if not request.inverse and (tall.cost.work is None or tall.cost.streamed):
        raise ValueError(
            'method="inverse" needs the entries in memory, or a solve of your own as inverse=; '
            'method="ritz" needs only products'
        )
    # Solves run in SciPy's BLAS and the rest in NumPy's, whose idle threads spin and compete.
    with threads.serial_blas():
        norm = estimate_norm(tall, request.rng)
    with suppress(_TooDear):
        for inversion in _inversions(tall, request, norm):
            # A matrix can be so nearly singular that the solves overflow.
            with threads.serial_blas(), suppress(NotFinite):
                triplets = _triplets(tall, _view(inversion), request, norm)
                if request.is_met_by(triplets) or triplets.stop_reason is not StopReason.CONVERGED:
                    break
            del inversion  # before the next is made
    if triplets and request.inverse and tall.shape[1] > costs.LARGEST_BASIS:
        # The user's solves set the accuracy: on so large an operator, products alone do no better.
        shortfall = float(triplets.residuals.max()) / (triplets.norm or 1)
        return triplets if request.is_met_by(triplets) else replace(triplets, noise=shortfall)
    return triplets


def _inversions(tall: CountingOperator, request: Request, norm: float) -> Iterator[Inversion]:
    def guard(nbytes: float, work: float) -> None:
        if request.method == "inverse":
            advice = 'use method="ritz", or give a solve as inverse='
            return memory.require(nbytes, "factorising this operator", advice)
        step = (tall.cost.work or 0) + _VECTORS_A_STEP * tall.shape[1]
        is_slow = nbytes > _ALWAYS_WORTH_BYTES and work > _PLAIN_STEPS * step
        if is_slow or nbytes > memory.limit():
            raise _TooDear

    if request.inverse:
        given = request.inverse.T if tall.flipped else request.inverse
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


class _Root(Backend):
    """A square root of a Hermitian positive definite solve, known only through `normal`."""

    def __init__(self, solver: Backend, solve: Callable[[Array], Array]) -> None:
        self.solver, self.solve = solver, solve
        self.shape, self.dtype = (solver.shape[0],) * 2, solver.dtype

    @property
    def cost(self) -> Cost:
        return replace(self.solver.cost, work=(self.solver.cost.work or 0) / 2)

    def normal(self, block: Array) -> Array:
        return self.solve(block)

    def _forward(self, block: Array) -> Array:
        raise NotImplementedError

    _backward = _forward


@dataclass(frozen=True)
class _View:
    """An operator whose right vectors are A's, with the value `(scale / σ) ** (1 / power)`."""

    operator: CountingOperator
    scale: float
    power: int
    solver: Backend

    @property
    def is_one_sided(self) -> bool:
        return isinstance(self.operator.backend, _Root)

    def values_of_a(self, values: Array) -> Array:
        bounded = np.clip(values.astype(np.float64), 1 / _WIDEST_RANGE, _WIDEST_RANGE)
        return self.scale / bounded**self.power

    def least_value_of_a(self, values: Array) -> float:
        """Zero where it cannot be told from the damping of an augmented system."""
        least = float(self.values_of_a(values)[0])
        damping = self.solver.damping if isinstance(self.solver, Augmented) else 0
        return least if least > 2 * damping * self.scale else 0.0

    def is_reliable(self, values: Array) -> Array:
        """Which of a stage's values are near enough to its largest to have all their digits."""
        return values >= self.reliable_range * values[0]

    @property
    def reliable_range(self) -> float:
        return float(RELIABLE_RANGE ** (0.5 if self.is_one_sided else 1))


def _view(inversion: Inversion) -> _View:
    solver, power = inversion.solver, 1
    backend: Backend
    if isinstance(solver, Augmented):
        backend = _Root(solver, solver.right_resolvent)
    elif inversion.is_definite:
        backend, power = _Root(solver, solver.forward), 2
    else:  # the adjoint of the inverse is tall too, and has A's own vectors on A's own sides
        backend = ScaledPermuted(solver.T, conjugate=True)
    unchecked = Monitor(tolerance=np.inf)  # near a singularity, solves pass no dot test
    return _View(CountingOperator(backend, unchecked), abs(inversion.scale), power, solver)


def _triplets(tall: CountingOperator, view: _View, request: Request, norm: float) -> Triplets:
    left, right, stop_reason = _leading(view, request, tall.monitor, norm)
    # The values come from A itself, and this also settles how vectors pair up at zero.
    left, right = left.astype(tall.dtype, copy=False), right.astype(tall.dtype, copy=False)
    turn_left, values, turn_right = small_svd(left.conj() @ tall.forward(right).T)
    left, right = turn_left.T[::-1] @ left, turn_right.conj()[::-1] @ right
    values = values[::-1].astype(np.float64)
    triplets = Triplets(left, values, right, max(norm, values[-1]), "inverse", stop_reason)
    return verified(tall, triplets)


def _leading(
    view: _View, request: Request, monitor: Monitor, norm: float
) -> tuple[Array, Array, StopReason]:
    """The left and right vectors of A, a stage for every few decades of their values."""
    rng, operator = request.rng, view.operator
    left, right = (np.zeros((0, length), operator.dtype) for length in operator.shape)
    allowed = _MOST_RESTARTS if request.max_restarts is None else request.max_restarts
    stop_reason, least, k = StopReason.CONVERGED, np.inf, request.k
    while len(right) < k:
        tolerance = _StageTolerance(
            None,
            operator.dtype,
            1,
            1,
            request.tolerance.chance / 4,
            request.tolerance,
            view,
            norm,
            least,
        )
        stage = replace(
            request,
            k=k - len(right),
            which="largest",
            method="ritz",
            tolerance=tolerance,
            inverse=None,
            cutoff=None,
            max_restarts=max(0, allowed - monitor.restarts),
        )
        remainder = Deflated(operator, left, right)
        values, vectors, stop_reason = _iterate(view, remainder, stage, monitor)
        least = min(least, view.least_value_of_a(values))
        if request.cutoff and stop_reason is StopReason.CONVERGED:
            found = len(right) + len(values)
            is_short = request.cutoff.count(view.values_of_a(values), norm) > len(values)
            k = max(k, min(2 * found, min(operator.shape))) if is_short else found
            request.require_room(operator, k)
        # One more solve damps the errors that A would magnify.
        if view.is_one_sided:
            left = right = _extended(right, remainder.normal(vectors), rng)
        else:
            right = _extended(right, remainder.adjoint(vectors), rng)
            left = _extended(left, remainder.forward(right[len(left) :]), rng)
    if isinstance(view.solver, Augmented):
        left = _left_vectors(view.solver, right, rng)
    return left, right, stop_reason


def _iterate(
    view: _View, remainder: Deflated, stage: Request, monitor: Monitor
) -> tuple[Array, Array, StopReason]:
    """The largest values of `remainder`, with their left vectors, or right if it has no others."""
    operator = view.operator
    factorization = (
        NormalFactorization(remainder, operator.dtype, stage.rng)
        if view.is_one_sided
        else Bidiagonalization(remainder, stage.rng)
    )
    length = operator.shape[1] if view.is_one_sided else sum(operator.shape)
    plan = make_plan(operator, stage, length * operator.dtype.itemsize)
    plan = replace(plan, cutoff=Stage(stage.k, view.reliable_range), basis_for=lambda k: k)
    wanted, stop_reason = cold_start(factorization, plan).run(_Reciprocal(monitor, view))
    if not len(wanted.values):
        raise NotFinite("the solves overflow")
    if stop_reason is not StopReason.CONVERGED:  # no other stage will follow
        wanted = factorization.ritz("largest").take(slice(stage.k))
    if isinstance(factorization, NormalFactorization):
        return wanted.values, factorization.right_vectors(wanted), stop_reason
    return wanted.values, factorization.left_vectors(wanted), stop_reason


def _extended(found: Array, more: Array, rng: np.random.Generator) -> Array:
    return orthonormal(np.concatenate([found, unit_rows(more)]), rng)


def _left_vectors(solver: Augmented, right: Array, rng: np.random.Generator) -> Array:
    """Those that go with these right vectors; for a null vector, any null vector of Aᴴ."""
    _, values, turn = small_svd(solver.matrix @ right.T)
    is_null = values <= _NULL * max(1, np.sqrt(right.shape[1]) / 10)
    # Smallest first: each left vector is polluted mainly by those of smaller values.
    images = unit_rows(solver.adjoint((turn.conj() @ right)[~is_null][::-1]))
    null = random_block(rng, int(is_null.sum()), solver.shape[1], solver.dtype)
    if not len(null):
        return orthonormal(images, rng)
    for _ in range(3):
        null = orthonormal(solver.left_resolvent(null), rng)
    return _extended(null, images, rng)


@dataclass(frozen=True)
class _StageTolerance(Tolerance):
    """The residual in the inverse that leaves A's own within `of_a`."""

    of_a: Tolerance = None  # type: ignore[assignment]
    view: _View = None  # type: ignore[assignment]
    norm_of_a: float = 1.0
    least_found: float = np.inf

    def bound(self, values: Array, norm: float) -> float:
        return self.aim(values, norm)

    def aim(self, values: Array, norm: float) -> float:
        values = values[self.view.is_reliable(values)]
        own = self.view.values_of_a(values)
        least = min(self.least_found, self.view.least_value_of_a(values))
        goal = self.of_a.aim(np.array([least]), self.norm_of_a)
        loosest = max(self.of_a.nominal, _LOOSEST_RESIDUAL)
        relative = goal / own[-1] if goal < loosest * own[-1] else loosest
        return float(max(_SAFETY * relative * values[-1], 4 * epsilon(self.dtype) * norm))


@dataclass
class _Reciprocal:
    """Reports the progress of an iteration on the inverse in terms of A."""

    monitor: Monitor
    view: _View

    def restarted(self) -> None:
        self.monitor.restarted()

    def checked(self, wanted: Ritz, aim: float, shortfall: float) -> bool:
        values = self.view.values_of_a(wanted.values)
        sizes = np.maximum(wanted.values, 1 / _WIDEST_RANGE)
        relative = np.minimum(wanted.residuals, sizes) / sizes
        of_a = wanted._replace(values=values, residuals=relative * values)
        return self.monitor.checked(of_a, aim / sizes[0] * values[0], shortfall)
