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
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.monitor import Monitor
from einop._solvers.lstsq.damping import Spectrum, by_cross_validation, by_discrepancy
from einop._solvers.lstsq.problem import Problem, Solution
from einop._support import memory
from einop._support.arrays import Array, double, row_norms, small_svd
from einop._support.threads import with_all_of_blas

_USUAL_STEPS = 1000  # of LSMR, on the ill-posed problems that have such a structure


class Decomposition(NamedTuple):
    left: Backend
    values: Array
    right: Backend


class Direct(NamedTuple):
    name: str
    steps: float
    """Those that LSMR may take first, since they cost no more."""
    decompose: Callable[[], Decomposition]


def direct_route(operator: CountingOperator, count: int) -> Direct | None:
    """The one for this operator and so many right-hand sides, if any fits in memory."""
    backend, traits = operator.backend, operator.traits
    decompose: Callable[..., Decomposition]
    parts, decompose, name = [backend], _of_matrix, "the dense SVD"
    if traits.kronecker_factors:
        parts, decompose, name = backend.kronecker_factors(), _of_kronecker, "the Kronecker factors"
    elif (halves := thin_halves(backend)) and halves[0].shape[1] <= min(backend.shape):
        parts, decompose, name = list(halves), _of_product, "two thin factors"
    # An operator that is given by its structure is worth more room than the budget.
    room = memory.budget() if parts[0] is backend else max(memory.budget(), memory.limit() // 2)
    entries = sum(4 * math.prod(part.shape) + 6 * min(part.shape) ** 2 for part in parts)
    if entries * double(operator.dtype).itemsize > room:
        return None
    price = sum(costs.svd(part.shape, part.dtype) + costs.forming(part) for part in parts)
    steps = price / (count * costs.step(operator, 1, 5 * sum(operator.shape)))
    is_tiny = costs.is_tiny(operator.shape) and not traits.hidden
    is_first = is_tiny or (parts[0] is not backend and steps <= _USUAL_STEPS)
    monitor = operator.monitor if parts[0] is backend else Monitor()

    @functools.cache
    def decomposed() -> Decomposition:
        matrices = [CountingOperator(part, monitor).precise.formed() for part in parts]
        return with_all_of_blas(
            decompose, *[own.astype(double(own.dtype), copy=False) for own in matrices]
        )

    return Direct(name, 0 if is_first else steps, decomposed)


def _of_matrix(matrix: Array) -> Decomposition:
    left, values, right = small_svd(matrix)
    return Decomposition(Dense(left), values, Dense(right.conj().T))


def _of_kronecker(*factors: Array) -> Decomposition:
    lefts, values, rights = zip(*map(_of_matrix, factors), strict=True)
    return Decomposition(
        Kronecker(lefts), functools.reduce(np.multiply.outer, values).ravel(), Kronecker(rights)
    )


def _of_product(first: Array, second_transposed: Array) -> Decomposition:
    (left, before), (right, after) = np.linalg.qr(first), np.linalg.qr(second_transposed.conj())
    turn_left, values, turn_right = small_svd(before @ after.conj().T)
    return Decomposition(Dense(left @ turn_left), values, Dense(right @ turn_right.conj().T))


def filtered(problem: Problem, decomposition: Decomposition, targets: Array) -> list[Solution]:
    """Unmeasured solutions."""
    left, values, right = decomposition
    problem.norm = float(values.max())
    is_kept = values > problem.zero
    coordinates = left.adjoint(targets.astype(double(targets.dtype))) * is_kept
    outsides = row_norms(targets - left.forward(coordinates))
    if is_kept.sum() == left.shape[0]:  # what is left over is then rounding error
        outsides[:] = 0
    kept, solutions = values[is_kept], []
    for row, outside in zip(coordinates, outsides, strict=True):
        spectrum = Spectrum(kept, abs(row[is_kept]), outside)
        damp = _damping(problem, spectrum, left.shape[0])
        sizes = np.hypot(kept, damp)
        row[is_kept] *= kept / sizes / sizes
        solutions.append(Solution(right.forward(row[None])[0], damp, form=spectrum))
    return solutions


def _damping(problem: Problem, spectrum: Spectrum, height: int) -> float:
    if not spectrum.shares.any():
        return 0.0 if problem.damp == "gcv" else problem.damp

    def residual(damp: float) -> float:
        return spectrum.fit(damp).residual

    def measure(damp: float) -> tuple[float, float]:
        lost = (damp / np.hypot(spectrum.values, damp)) ** 2
        return residual(damp), height - len(lost) + float(lost.sum())

    if problem.noise:
        return by_discrepancy(residual, problem.noise, problem.zero, problem.norm) or 0.0
    return (
        by_cross_validation(measure, problem.zero, problem.norm)[0]
        if problem.damp == "gcv"
        else problem.damp
    )
