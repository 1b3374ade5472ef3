"""The routes through a whole SVD `A = U diag(s) Vᴴ`, on which any damping is a filter.

A Kronecker product has it from its factors (Nagy, Ng and Perrone, 2004). So does a product of two
thin matrices, as `SVDResult.as_operator()` is. Any other operator must be formed.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.kronecker import Kronecker
from einop._backends.composites.ranks import thin_halves
from einop._backends.dense import Dense
from einop._direct import graded
from einop._krylov.iteration import Outcome
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._run.units import MANY_SAMPLES, filled, line_norms, spread
from einop._solvers.lstsq.damping import Spectrum, by_cross_validation, by_discrepancy
from einop._solvers.lstsq.problem import Problem, Solution
from einop._support import memory
from einop._support.arrays import Array, double, row_norms
from einop._support.threads import with_all_of_blas

_USUAL_STEPS = 1000  # of LSMR, on the ill-posed problems that have such a structure
_FEWEST_STEPS = 10  # with the look at the lines, and the measurement
_JACOBI_OVER_SVD = 5
_HEAVY = 100  # times the lightest row
_TINY = 1e-300
_REFINEMENTS, _MOST_REFINEMENTS = 3, 10  # each takes off up to sixteen decades
_BELOW_THE_LEAST = 1e-8  # of the values: a damping that changes no digit
_MARGIN = 4  # a zero that was kept would fill x with rounding error


class Decomposition(NamedTuple):
    left: Backend
    values: Array
    right: Backend
    zero: float
    """Values up to this are zero to rounding. It is zero if each has digits of its own."""
    needs_refinement: bool = False


class Direct(NamedTuple):
    name: str
    steps: float
    """Those that LSMR may take first, since they cost no more."""
    decompose: Callable[[], Decomposition]


def direct_route(operator: CountingOperator, count: int, is_graded: bool = False) -> Direct | None:
    """The one for this operator and so many right-hand sides, if any fits in memory."""
    backend, traits = operator.backend, operator.traits
    decompose: Callable[..., Decomposition]
    parts, decompose, name = [backend], _of_one, "the dense SVD"
    if traits.kronecker_factors:
        parts, decompose, name = backend.kronecker_factors(), _of_kronecker, "the Kronecker factors"
    elif (halves := thin_halves(backend)) and halves[0].shape[1] <= min(backend.shape):
        parts, decompose, name = list(halves), _of_product, "two thin factors"
    # Structure is worth more room than the budget, and so are lines that an iteration may not see.
    is_plain = parts[0] is backend and (traits.streamed or not is_graded)
    room = memory.budget() if is_plain else max(memory.budget(), memory.limit() // 2)
    entries = sum(4 * math.prod(part.shape) + 6 * min(part.shape) ** 2 for part in parts)
    if entries * double(operator.dtype).itemsize > room:
        return None
    price = sum(costs.svd(part.shape, part.dtype) + costs.forming(part) for part in parts)
    steps = (
        (_JACOBI_OVER_SVD if is_graded else 1)
        * price
        / (count * costs.step(operator, 1, 5 * sum(operator.shape)))
    )
    is_tiny = costs.is_tiny(operator.shape) and not traits.hidden
    is_first = is_tiny or steps <= (
        _USUAL_STEPS if is_graded or parts[0] is not backend else _FEWEST_STEPS
    )
    monitor = operator.monitor if parts[0] is backend else Monitor()

    @functools.cache
    def decomposed() -> Decomposition:
        matrices = [CountingOperator(part, monitor).precise.formed() for part in parts]
        dtypes = [part.dtype for part in parts]
        found = with_all_of_blas(lambda: decompose(*map(_truncated, matrices, dtypes)))
        if found.zero or parts[0] is backend:
            return found._replace(needs_refinement=not found.zero)
        peaks = (abs(matrix).max(axis=1) for matrix in matrices)
        return found._replace(
            needs_refinement=any(spread(side, MANY_SAMPLES) > _HEAVY for side in peaks)
        )

    return Direct(name, 0 if is_first else steps, decomposed)


def _truncated(matrix: Array, dtype: np.dtype) -> graded.Decomposition:
    svd = graded.accurate_svd(matrix, dtype, margin=_MARGIN)
    return svd._replace(values=svd.values * (svd.values > svd.zero))


def _of_one(svd: graded.Decomposition) -> Decomposition:
    return Decomposition(Dense(svd.left), svd.values, Dense(svd.right.conj().T), svd.zero)


def _of_kronecker(*factors: graded.Decomposition) -> Decomposition:
    lefts, values, rights, zeros, _ = zip(*map(_of_one, factors), strict=True)
    table = functools.reduce(np.multiply.outer, values).ravel()
    share = min(zero / (of_factor[0] or 1) for zero, of_factor in zip(zeros, values, strict=True))
    return Decomposition(Kronecker(lefts), table, Kronecker(rights), share * table.max())


def _of_product(first: graded.Decomposition, second: graded.Decomposition) -> Decomposition:
    """The second is that of the transpose."""
    core = first.values[:, None] * (first.right @ second.right.T) * second.values
    left, values, right, zero = graded.accurate_svd(core, margin=_MARGIN)
    if first.zero and second.zero:  # the small values of the core are then as rounding left them
        zero = max(first.zero * second.values[0], second.zero * first.values[0])
    right = second.left.conj() @ right.conj().T
    return Decomposition(Dense(first.left @ left), values, Dense(right), zero)


def filtered(problem: Problem, decomposition: Decomposition, targets: Array) -> list[Solution]:
    """Unmeasured solutions."""
    left, values, right, zero, needs_refinement = decomposition
    problem.norm = float(values.max())
    is_kept = values > max(zero, 8 * problem.tolerance.noise * problem.norm * bool(zero))
    coordinates = left.adjoint(targets.astype(double(targets.dtype))) * is_kept
    outsides = row_norms(targets - left.forward(coordinates))
    height = left.shape[0]
    if problem.damp == "gcv":  # an empty row is no datum
        height = int(np.count_nonzero(line_norms(problem.operator, 0)))
    if is_kept.sum() == height:  # what is left over is then rounding error
        outsides[:] = 0
    kept = values[is_kept]
    least = zero or _BELOW_THE_LEAST * kept.min(initial=math.inf)
    spectra = list(map(Spectrum, [kept] * len(targets), abs(coordinates[:, is_kept]), outsides))
    damps = np.array([_damping(problem, spectrum, height, least) for spectrum in spectra])[:, None]
    sizes = np.where(is_kept, np.hypot(values, damps), np.inf)
    x = right.forward(coordinates * (values / sizes) / sizes)
    # A heavy entry of b leaves its rounding in the light coordinates, and the residual shows that.
    operator, changes = problem.operator.precise, np.zeros(len(x))
    units = _units_of_x(problem) if needs_refinement else []
    for count in range(1, 1 + _MOST_REFINEMENTS * needs_refinement):
        residuals = targets - operator.forward(x.astype(operator.dtype))
        pulled = right.adjoint(x) * damps * (damps / sizes)
        step = right.forward((left.adjoint(residuals) * (values / sizes) - pulled) / sizes)
        x += step
        changes = np.max(
            [row_norms(step * each) / np.maximum(row_norms(x * each), _TINY) for each in units], 0
        )
        if count >= _REFINEMENTS and changes.max() <= problem.tolerance.default:
            break
    outcomes = [
        Outcome.CONVERGED if own <= problem.bearable else Outcome.SWAMPED for own in changes
    ]
    return list(map(Solution, x, damps.ravel().tolist(), outcomes, spectra))


def _units_of_x(problem: Problem) -> list[Array]:
    """The user's, and those of like columns: as they stand, and once the rows are alike."""
    rows, cols = problem.lines
    choices = np.ones(len(cols)), cols, line_norms(problem.operator, 1, divisors=rows)
    return [units / units.max() for units in map(filled, choices)]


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
