"""`diagonal`: exact where that is cheap, and otherwise estimated with an error for each entry.

For random signs z, `z ∘ A z` has the diagonal for its mean (Bekas, Kokiopoulou and Saad, 2007).
While that pays, the images of the probes join a basis, and new probes measure only what A does
outside it (Baston and Nakatsukasa, 2022).
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from einop._direct.known_diagonals import known_diagonal
from einop._krylov.gram_schmidt import extend
from einop._krylov.tolerance import Tolerance
from einop._labels.fields import unflattened
from einop._operators.operator import as_operator
from einop._run import costs
from einop._run.counting import CountingOperator, HermitianOperator, finite
from einop._run.entries import reveals_entries, visible
from einop._run.light_lines import is_hermitian_to_rounding
from einop._run.monitor import Monitor, Step
from einop._run.options import checked_fraction, generator
from einop._run.shortcomings import not_converged
from einop._run.solving import solving
from einop._run.square import linear_square
from einop._run.units import MANY_SAMPLES, Units, filled, signature_spread, weighted
from einop._solvers.functions import probes
from einop._solvers.functions.estimate import ROUNDINGS_IN_A_SUM, Estimate
from einop._support.arrays import Array, double, epsilon, frobenius, overlaps, row_norms, unit_rows

_PRODUCTS_FOR_EXACTNESS = 1000  # an exact answer is worth so many, even if an estimate takes fewer
_LEAST_GAIN = 1.4  # in the variance, for a larger basis to be worth a try
_GRADED = 10


def diagonal(
    A: Any,
    *,
    rows: Any = None,
    cols: Any = None,
    tol: float = 0.05,
    rng: Any = 0,
    callback: Callable[[Step], Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The diagonal of an operator, such as the variances of a covariance.

    It is exact if the entries or the structure give it, if a function is sparse or of low rank, or
    if one product for each entry is as cheap as an estimate. Otherwise it is estimated from up to
    20,000 random vectors. An estimate is not clipped, so a small variance may come out negative.

    Parameters
    ----------
    A : EinsteinOperator, or any source of one
        Its row modes must match its column modes. A callable needs no adjoint.
    rows, cols : optional
        The split of a tensor, as in `EinsteinOperator`.
    tol : float, default 0.05
        The wanted ``‖error‖ / ‖value‖``.
    rng, callback, progress : optional
        As in `trace`. The callback gets those two norms.

    Returns
    -------
    Estimate
        Its `value` and `error` are tensors on the modes of A. The error is each entry's standard
        error, so about one entry in twenty is off by more than twice that.

    Warns
    -----
    ConvergenceWarning
        If the tolerance and the exact diagonal are both out of reach.

    Examples
    --------
    >>> einop.diagonal(einop.kron(np.diag([1.0, 2.0]), np.diag([1.0, 10.0]))).value
    array([[ 1., 10.],
           [ 2., 20.]])
    """
    monitor = Monitor(callback, progress, "diagonal")
    backend, modes = linear_square(as_operator(A, rows, cols)._parts, "diagonal", monitor)
    tol, operator = checked_fraction(tol, "tol"), CountingOperator(backend, monitor)
    operator.require_room()
    tolerance, rng = Tolerance(None, operator.dtype, modes.size), generator(rng)
    with (
        solving(operator, tolerance, uses_adjoint=operator.traits.hermitian),
        np.errstate(all="ignore"),
    ):
        value, error = _diagonal(operator, tol, rng)
    rounding = ROUNDINGS_IN_A_SUM * max(epsilon(operator.dtype), operator.traits.inexact)
    if (abs(finite(value).imag) <= 10 * rounding * abs(value)).all() or operator.traits.hermitian:
        value = value.real.copy()
    if frobenius(error) > max(tol, rounding) * frobenius(value) and not monitor.stopped:
        cause = (
            f"the errors are {frobenius(error) / (frobenius(value) or 1):.2g} of the values, and "
            "both smaller ones and the exact diagonal take too many products. Give a looser tol"
        )
        warnings.warn(not_converged("diagonal", cause, f" to tol={tol:g}"), stacklevel=2)
    value, error = (unflattened(part, modes) for part in (value, error))
    return Estimate(value, error, monitor.products, monitor.counts)


def _diagonal(
    operator: CountingOperator, tol: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    size, step = operator.shape[0], costs.step(operator, 1, 0)

    def exact(products: float) -> Array | None:
        """If it takes no more than about so many."""
        reveals_entries(operator, min(products, size) * step)
        if visible(operator) is not operator.backend:
            return known_diagonal(visible(operator))
        return _by_unit_vectors(operator) if size <= min(products, probes.MOST_PROBES) else None

    found = known_diagonal(operator.backend)
    if found is None and size > 2 * probes.FEWEST_PROBES:
        reveals_entries(operator, _PRODUCTS_FOR_EXACTNESS * step)
    if found is None:
        is_cheap = not (operator.traits.hidden or operator.traits.streamed)
        found = exact(_PRODUCTS_FOR_EXACTNESS if is_cheap else 2 * probes.FEWEST_PROBES)
    if found is not None:
        return found, np.zeros(size)
    return _Probing(operator, tol, rng).estimate(exact)


def _by_unit_vectors(operator: CountingOperator) -> Array:
    pieces, done = [], 0
    for block in probes.identity_blocks(operator):
        pieces.append(operator.forward(block).diagonal(done).astype(double(operator.dtype)))
        done += len(block)
        operator.monitor.bar.draw(done / operator.shape[0], f"{done:,} entries")
    return np.concatenate(pieces)


@dataclass
class _Moments:
    """Of the samples so far of each entry."""

    count: int = 0
    mean: Any = 0.0
    scatter: Any = 0.0
    """The root of the sum of the squared deviations."""

    def add(self, samples: Array) -> None:
        mean, count = samples.mean(axis=0, dtype=double(samples.dtype)), self.count + len(samples)
        between = abs(mean - self.mean) * math.sqrt(self.count * len(samples) / count)
        self.scatter = np.hypot(np.hypot(self.scatter, between), row_norms((samples - mean).T))
        self.mean, self.count = self.mean + (mean - self.mean) * (len(samples) / count), count

    @property
    def error(self) -> Array:
        return self.scatter / math.sqrt(self.count * (self.count - 1))


class _Deflation(NamedTuple):
    """`(A - diag(rest)) Q Qᴴ`. A diagonal adds no noise to a probe, unless it is deflated."""

    basis: Array
    images: Array
    """A times each row of the basis."""
    rest: Any
    known: Any
    """The diagonal of the whole."""


class _Probing:
    """Of A less its deflation."""

    def __init__(self, operator: CountingOperator, tol: float, rng: np.random.Generator) -> None:
        self.is_hermitian = is_hermitian_to_rounding(operator)
        self.units: Any = 1.0
        if self.is_hermitian and signature_spread(operator) > _GRADED:
            # Heavy columns would otherwise drown the light rows' entries in noise.
            hermitian = HermitianOperator(operator.backend, operator.monitor)
            roots = np.sqrt(filled(Units.of(hermitian, MANY_SAMPLES // 2).diagonal))
            roots = roots.astype(np.finfo(operator.dtype).dtype).astype(float)
            operator, self.units = weighted(operator, 1 / roots, 1 / roots), roots**2
        self.operator, self.tol, self.rng = operator, tol, rng
        empty = np.zeros((0, operator.shape[1]), operator.dtype)
        self.deflation = _Deflation(empty, empty, 0.0, 0.0)

    def estimate(self, exact: Callable[[float], Array | None]) -> tuple[Array, Array]:
        moments = self._deflate()
        while (needed := self._needed(moments)) > moments.count:
            if (found := exact(needed - moments.count)) is not None:
                return found, np.zeros(len(found))
            if self._report(moments) or moments.count >= probes.MOST_PROBES:
                break
            count = np.clip(needed - moments.count, moments.count / 8, moments.count)
            self._sample(moments, int(min(count, probes.MOST_PROBES - moments.count)))
        self._report(moments)
        return self._result(moments)

    def _deflate(self) -> _Moments:
        """The moments of the probes outside the last basis that paid."""
        operator, size = self.operator, self.operator.shape[1]
        room = min(costs.basis_budget(operator) // (6 * size * operator.dtype.itemsize), size // 4)
        best, spares_diagonal = None, False
        while True:
            rank = len(self.deflation.basis)
            count = max(probes.FEWEST_PROBES, rank)
            may_grow = rank + count <= min(room, costs.LARGEST_BASIS)
            sampled = self._sample(moments := _Moments(), count, keeps=may_grow)
            needed = self._needed(moments)
            has_stalled = best is not None and _LEAST_GAIN * needed > best[0]
            if best is None or needed < best[0]:
                best = needed, moments, self.deflation
            is_over = (has_stalled and spares_diagonal) or best[0] <= 3 * count
            if is_over or not may_grow or self._report(moments):
                _, moments, self.deflation = best
                return moments
            spares_diagonal |= has_stalled
            self._grow(sampled, moments.mean.astype(operator.dtype) if spares_diagonal else 0.0)

    def _grow(self, sampled: list[tuple[Array, Array]], rest: Any) -> None:
        operator, (basis, images, *_) = self.operator, self.deflation
        sketch = np.concatenate([unit_rows(image - rest * block) for block, image in sampled])
        added = extend(basis, sketch, self.rng).vectors
        more = (operator.forward(added[rows]) for rows in probes.stretches(operator, len(added)))
        basis, images = np.concatenate([basis, added]), np.concatenate([images, *more])
        known = np.vecdot(basis.T, (images - rest * basis).T, dtype=double(operator.dtype))
        self.deflation = _Deflation(basis, images, rest, known)

    def _sample(
        self, moments: _Moments, count: int, keeps: bool = False
    ) -> list[tuple[Array, Array]]:
        kept, (basis, of_basis, rest, _) = [], self.deflation
        for block in probes.sign_blocks(self.operator, count, self.rng):
            images = self.operator.forward(block)
            if len(basis):
                shares = overlaps(block, basis)
                images -= shares @ of_basis - rest * (shares @ basis)
            moments.add(block.real * (images.real if self.is_hermitian else images))
            kept += [(block, images)] if keeps else []
        return kept

    def _result(self, moments: _Moments) -> tuple[Array, Array]:
        value = self.deflation.known + moments.mean
        sizes = abs(value) + row_norms(self.deflation.images.T)  # about those of the rows
        is_exact = (
            moments.error <= ROUNDINGS_IN_A_SUM * epsilon(self.operator.dtype) * sizes
        ).all()
        error = np.zeros(len(value)) if is_exact else moments.error
        return self.units * (value.real if self.is_hermitian else value), self.units * error

    def _needed(self, moments: _Moments) -> float:
        """The probes that would bring the error of these to the tolerance."""
        value, error = map(frobenius, self._result(moments))
        return moments.count * min(error / max(self.tol * value, 1e-300), 1e50) ** 2

    def _report(self, moments: _Moments) -> bool:
        """Whether the user has seen enough."""
        shortfall = math.sqrt(self._needed(moments) / moments.count)
        value, error = map(frobenius, self._result(moments))
        return self.operator.monitor.tell(value, error, shortfall)
