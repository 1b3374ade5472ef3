"""The route through a whole SVD `A = U diag(s) Vᴴ`, on which any damping is a filter.

Structure may give it, as for a Kronecker product (Nagy, Ng and Perrone, 2004) or for a product of
two thin matrices, which `SVDResult.as_operator()` is. Any other operator must be formed.
"""

import math

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.ranks import thin_halves
from einop._backends.dense import Dense
from einop._direct import spectra
from einop._direct.least_squares import ZERO_MARGIN
from einop._direct.spectra import leaves, of_thin_product, spectrum_of
from einop._krylov.damping import Spectrum, by_cross_validation, by_discrepancy
from einop._krylov.iteration import Outcome
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._run.units import MANY_SAMPLES, line_norms, spread
from einop._solvers.systems.lstsq.problem import Problem, Request, Solution
from einop._support import memory
from einop._support.arrays import Array, double, random_block, row_norms
from einop._support.declined import Declined

NAME = "the SVD"

_STRUCTURED_OVER_PLAIN = 100  # in the steps that LSMR would take, since such problems are ill-posed
_JACOBI_OVER_SVD = 5
_HEAVY = 100  # times the lightest row
_BELOW_THE_LEAST = 1e-8  # of the values: a damping that changes no digit


def _halves(backend: Backend) -> tuple[Backend, Backend] | None:
    halves = thin_halves(backend)
    return halves if halves and halves[0].shape[1] <= min(backend.shape) else None


def _parts(backend: Backend) -> list[Backend]:
    return list(_halves(backend) or leaves(backend))


def _is_plain(backend: Backend) -> bool:
    return not _halves(backend) and any(
        part.shape in (backend.shape, backend.shape[::-1]) for part in _parts(backend)
    )


def objection(operator: CountingOperator, request: Request) -> str | None:
    problem, parts = request.problem, _parts(operator.backend)
    entries = sum(4 * math.prod(part.shape) + 6 * min(part.shape) ** 2 for part in parts)
    if (nbytes := entries * double(operator.dtype).itemsize) <= memory.budget():
        return None
    # Structure is worth more room than the budget, and so are lines that an iteration may not see.
    is_worth_more = not _is_plain(operator.backend) or (
        not operator.traits.streamed and problem.is_graded(problem.given_damp or 0.0)
    )
    return None if is_worth_more and nbytes <= memory.limit() // 2 else "it would not fit"


def cost(operator: CountingOperator, request: Request) -> float:
    if NAME in request.problem.known or (
        costs.is_tiny(operator.shape) and not operator.traits.hidden
    ):
        return 0.0
    price = _price(operator.backend)
    return price if _is_plain(operator.backend) else price / _STRUCTURED_OVER_PLAIN


def true_cost(operator: CountingOperator, request: Request) -> float:
    problem = request.problem
    is_graded = problem.is_graded(problem.given_damp or 0.0)
    return _price(operator.backend) * (_JACOBI_OVER_SVD if is_graded else 1)


def _price(backend: Backend) -> float:
    return sum(costs.svd(part.shape, part.dtype) + costs.forming(part) for part in _parts(backend))


def run(operator: CountingOperator, request: Request) -> list[Solution]:
    backend, problem = operator.backend, request.problem
    monitor = operator.monitor if _is_plain(backend) else Monitor()

    def form(part: Backend) -> Array:
        return CountingOperator(part, monitor).precise.formed()

    def decomposed() -> spectra.ExactSpectrum:
        if halves := _halves(backend):
            return of_thin_product(
                *(spectrum_of(half, False, ZERO_MARGIN, form) for half in halves)
            )
        try:
            return spectrum_of(backend, False, ZERO_MARGIN, form).as_singular()
        except Declined:  # a shift is of no use with parts that are not Hermitian
            if costs.dense_bytes(operator) > memory.budget():
                raise
            return spectrum_of(Dense(operator.precise.formed()), False, ZERO_MARGIN).as_singular()

    solutions = _filtered(problem, problem.once(NAME, decomposed), request.targets)
    return problem.measured_as_right(request.targets, solutions)


def _filtered(problem: Problem, svd: spectra.ExactSpectrum, targets: Array) -> list[Solution]:
    """Unmeasured solutions."""
    left, values, right, errors, has_true_tail = svd
    problem.norm = float(values.max())
    zero = 0.0 if has_true_tail else float(errors.max())
    needs_refinement = has_true_tail and (
        _is_plain(problem.operator.backend) or _has_heavy_rows(svd)
    )
    noise = 8 * problem.tolerance.noise * problem.norm * bool(zero)
    is_kept = ~svd.is_zero & (values > max(zero, noise))
    coordinates = left.adjoint(targets.astype(double(targets.dtype))) * is_kept
    outsides = row_norms(targets - left.forward(coordinates))
    height = left.shape[0]
    if problem.damp == "gcv":  # an empty row is no datum
        height = int(np.count_nonzero(line_norms(problem.operator, 0)))
    if is_kept.sum() == height:  # what is left over is then rounding error
        outsides[:] = 0
    kept = values[is_kept]
    least = zero or _BELOW_THE_LEAST * kept.min(initial=math.inf)
    forms = list(map(Spectrum, [kept] * len(targets), abs(coordinates[:, is_kept]), outsides))
    damps = np.array([_damping(problem, form, height, least) for form in forms])[:, None]
    sizes = np.where(is_kept, np.hypot(values, damps), np.inf)
    x = right.forward(coordinates * (values / sizes) / sizes)

    def correction(residuals: Array) -> Array:
        pulled = right.adjoint(x) * damps * (damps / sizes)
        return right.forward((left.adjoint(residuals) * (values / sizes) - pulled) / sizes)

    changes = problem.refine(targets, x, correction) if needs_refinement else np.zeros(len(x))
    outcomes = [
        Outcome.CONVERGED if change <= problem.bearable else Outcome.SWAMPED for change in changes
    ]
    facts = zip(x, damps.ravel().tolist(), outcomes, forms, strict=True)
    return [Solution(*each, is_direct=True) for each in facts]


def _has_heavy_rows(svd: spectra.ExactSpectrum) -> bool:
    noise = random_block(np.random.default_rng(0), MANY_SAMPLES // 4, len(svd.values), float)
    return spread(row_norms(svd.left.forward(noise * svd.values).T), len(noise)) > _HEAVY


def _damping(problem: Problem, spectrum: Spectrum, height: int, least: float) -> float:
    if not spectrum.shares.any():
        return 0.0 if problem.damp == "gcv" else problem.damp

    def residual(damp: float) -> float:
        return spectrum.fit(damp).residual

    def measure(damp: float) -> tuple[float, float]:
        lost = (damp / np.hypot(spectrum.values, damp)) ** 2
        return residual(damp), height - len(lost) + float(lost.sum())

    if problem.noise:
        return by_discrepancy(residual, problem.noise, least, problem.norm) or 0.0
    if problem.damp == "gcv":
        return by_cross_validation(measure, least, problem.norm)[0]
    return problem.damp
