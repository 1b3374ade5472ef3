"""The smallest triplets of A, as the largest of its inverse."""

from dataclasses import dataclass, replace

import numpy as np

from einop._backends.base import Backend
from einop._backends.composite import ScaledPermuted
from einop._backends.factorized import factor_bytes, pseudo_inverse
from einop._krylov.basis import orthonormal
from einop._krylov.bidiagonalization import Bidiagonalization
from einop._krylov.convergence import Tolerance
from einop._krylov.deflation import RELIABLE_RANGE, Deflated
from einop._krylov.factorization import Ritz
from einop._krylov.iteration import StopReason
from einop._krylov.start import cold_start, estimate_norm
from einop._routes.direct import formed
from einop._routes.monitor import CountingOperator, Monitor, NotFinite
from einop._routes.planning import make_plan
from einop._routes.request import Request
from einop._routes.triplets import Triplets, verified
from einop._support import memory, threads
from einop._support.arrays import Array, double, random_block, row_norms, small_svd, unit_rows

_MOST_RESTARTS = 300
_LOOSEST_SOLVE = 1e-3


def inverse_pays(operator: CountingOperator) -> bool:
    """Whenever the factors fit. Sparse fill costs time as well, so it gets less room."""
    if not operator.cost.entries:
        return False
    matrix = operator.backend.entries()
    room = memory.limit() // 2 if isinstance(matrix, np.ndarray) else 2 * memory.budget()
    return factor_bytes(matrix) <= room


def through_inverse(operator: CountingOperator, request: Request) -> Triplets | None:
    tall = operator.tall
    # Solves run in SciPy's BLAS and the rest in NumPy's, whose idle threads spin and compete.
    with threads.serial_blas():
        norm = estimate_norm(tall, request.rng)
    if request.inverse:
        given = request.inverse.T if tall.flipped else request.inverse
        _check_inverts(given, tall, request.rng)
        inverse: Backend | None = ScaledPermuted(given, norm or 1)
    else:
        inverse = _factorized(tall, norm, request.rng)
    if inverse is None:
        return None
    # The adjoint of the inverse is tall too, and has A's own vectors on A's own sides.
    mirror = CountingOperator(ScaledPermuted(inverse.T, conjugate=True), Monitor())
    with threads.serial_blas():
        try:
            left, right, stop_reason = _leading(mirror, request, tall.monitor, norm)
        except NotFinite:  # so nearly singular that the solves overflow
            return None
        # The values come from A itself, and this also settles how vectors pair up at zero.
        left, right = left.astype(tall.dtype), right.astype(tall.dtype)
        turn_left, values, turn_right = small_svd(left.conj() @ tall.forward(right).T)
        left, right = turn_left.T[::-1] @ left, turn_right.conj()[::-1] @ right
        values = values[::-1].astype(np.float64)
        triplets = Triplets(left, values, right, max(norm, values[-1]), "inverse", stop_reason)
        return verified(tall, triplets)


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


def _factorized(tall: CountingOperator, norm: float, rng: np.random.Generator) -> Backend | None:
    if tall.cost.work is None or tall.cost.streamed:
        raise ValueError(
            'method="inverse" needs the entries in memory, or a solve of your own as inverse=; '
            'method="ritz" needs only products'
        )
    task, advice = "factorising this operator", 'use method="ritz", or give a solve as inverse='
    matrix = tall.backend.entries() if tall.cost.entries else None
    if matrix is None or isinstance(matrix, np.ndarray):
        memory.require(
            2 * tall.shape[0] * tall.shape[1] * double(tall.dtype).itemsize, task, advice
        )
    else:  # the envelope overstates the fill of a good ordering several times
        memory.require(factor_bytes(matrix) / 8, task, advice)
    tall.monitor.passes += matrix is not None
    return pseudo_inverse(formed(tall) if matrix is None else matrix, norm, rng) if norm else None


def _leading(
    mirror: CountingOperator, request: Request, monitor: Monitor, norm: float
) -> tuple[Array, Array, StopReason]:
    """The left and right vectors of A, a stage for every few decades of their values."""
    rng, dtype = request.rng, mirror.dtype
    left, right = (np.zeros((0, length), dtype) for length in mirror.shape)
    tolerance = Tolerance(request.tolerance.nominal * RELIABLE_RANGE, dtype, max(mirror.shape))
    allowed = _MOST_RESTARTS if request.max_restarts is None else request.max_restarts
    stop_reason = StopReason.CONVERGED
    while len(left) < request.k:
        stage = replace(
            request,
            k=request.k - len(left),
            which="largest",
            method="ritz",
            tolerance=tolerance,
            inverse=None,
            max_restarts=max(0, allowed - monitor.restarts),
        )
        plan = make_plan(mirror, stage, sum(mirror.shape) * dtype.itemsize)
        remainder = Deflated(mirror, left, right)
        factorization = Bidiagonalization(remainder, rng, checks_adjoint=False)
        wanted, stop_reason = cold_start(factorization, plan).run(_Reciprocal(monitor, norm))
        if stop_reason is StopReason.CONVERGED:
            wanted = wanted.take(wanted.values >= RELIABLE_RANGE * wanted.values[0])
        # One more solve each way damps the errors that A would magnify.
        new_right = remainder.adjoint(factorization.left_vectors(wanted))
        right = orthonormal(np.concatenate([right, unit_rows(new_right)]), rng)
        new_left = remainder.forward(right[len(left) :])
        left = orthonormal(np.concatenate([left, unit_rows(new_left)]), rng)
    return left, right, stop_reason


@dataclass
class _Reciprocal:
    """Reports the progress of an iteration on the inverse in terms of A."""

    monitor: Monitor
    norm: float

    def restarted(self) -> None:
        self.monitor.restarted()

    def checked(self, wanted: Ritz, aim: float, shortfall: float) -> bool:
        scale = self.norm / np.maximum(wanted.values, 1e-100 * wanted.values[0] or 1)
        of_a = wanted._replace(values=scale, residuals=wanted.residuals * scale)
        return self.monitor.checked(of_a, aim * scale[0], shortfall)
