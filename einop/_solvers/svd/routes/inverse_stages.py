"""Shift-and-invert Lanczos at zero, in stages.

A value θ of the inverse, found to a relative residual r, leaves a residual of r / θ in A after
one more solve (Ericsson and Ruhe, 1980). So the inverse needs only as many digits as A's
tolerance asks. Values far apart are found in stages, each deflated from the next.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from einop._backends.base import Backend, Cost, Traits
from einop._backends.composites.composite import ScaledPermuted
from einop._backends.solvers.solver import ROUNDING, Inversion
from einop._backends.solvers.sparse_solvers import Augmented
from einop._krylov.basis import orthonormal
from einop._krylov.convergence import Stage, Tolerance
from einop._krylov.deflation import RELIABLE_RANGE, Deflated
from einop._krylov.factorization import Ritz
from einop._krylov.golub_kahan import Bidiagonalization
from einop._krylov.iteration import StopReason
from einop._krylov.lanczos import NormalFactorization
from einop._krylov.start import cold_start
from einop._run.monitor import CountingOperator, Monitor, NotFinite
from einop._run.planning import make_plan
from einop._run.request import Request
from einop._support.arrays import Array, epsilon, random_block, small_svd, unit_rows

_MOST_RESTARTS = 300
_LOOSEST_RESIDUAL = 1e-4  # relative to the value, unless `tol` itself is looser
_SAFETY = 0.3
_WIDEST_RANGE = 1e20
_NULL = 20 * ROUNDING


class _Root(Backend):
    """A square root of a Hermitian positive definite solve, known only through `normal`."""

    def __init__(self, solver: Backend, solve: Callable[[Array], Array]) -> None:
        self.solver, self.solve = solver, solve
        self.shape, self.dtype = (solver.shape[0],) * 2, solver.dtype

    @property
    def cost(self) -> Cost:
        return replace(self.solver.cost, work=self.solver.cost.work / 2)

    @property
    def traits(self) -> Traits:
        return self.solver.traits

    def normal(self, block: Array) -> Array:
        return self.solve(block)

    def _forward(self, block: Array) -> Array:
        raise NotImplementedError

    _backward = _forward


@dataclass(frozen=True)
class InverseView:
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


def view_of(inversion: Inversion) -> InverseView:
    solver, power = inversion.solver, 1
    backend: Backend
    if isinstance(solver, Augmented):
        backend = _Root(solver, solver.right_resolvent)
    elif inversion.is_definite:
        backend, power = _Root(solver, solver.forward), 2
    else:  # the adjoint of the inverse is tall too, and has A's own vectors on A's own sides
        backend = ScaledPermuted(solver.T, conjugate=True)
    unchecked = Monitor(tolerance=np.inf)  # near a singularity, solves pass no dot test
    return InverseView(CountingOperator(backend, unchecked), abs(inversion.scale), power, solver)


def leading_vectors(
    view: InverseView, request: Request, monitor: Monitor, norm: float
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
            k = max(k, min(2 * found, min(operator.shape))) if is_short else k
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
    view: InverseView, remainder: Deflated, stage: Request, monitor: Monitor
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
    view: InverseView = None  # type: ignore[assignment]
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
    view: InverseView

    def restarted(self) -> None:
        self.monitor.restarted()

    def checked(self, wanted: Ritz, aim: float, shortfall: float) -> bool:
        values = self.view.values_of_a(wanted.values)
        sizes = np.maximum(wanted.values, 1 / _WIDEST_RANGE)
        relative = np.minimum(wanted.residuals, sizes) / sizes
        of_a = wanted._replace(values=values, residuals=relative * values)
        return self.monitor.checked(of_a, aim / sizes[0] * values[0], shortfall)
