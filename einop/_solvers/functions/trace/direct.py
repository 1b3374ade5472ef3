"""The trace of f(A) with no random vector: from structure, a factorisation or all eigenvalues."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._direct import definite
from einop._direct.assembly import has_entries
from einop._direct.definite import ROUNDINGS
from einop._direct.diagonals import diagonal_alone, diagonal_of
from einop._direct.graded import accurate_eigh, is_graded, zero_share
from einop._direct.shifted import factor_size, hermitian_entries
from einop._direct.solver import declining
from einop._direct.spectra import exact_spectrum
from einop._run import costs
from einop._run.counting import HermitianOperator, finite
from einop._run.entries import reveals_entries, visible
from einop._solvers.functions.estimate import Goal, Total
from einop._solvers.functions.function import SpectralFunction
from einop._support.arrays import Array, epsilon, frobenius
from einop._support.caching import cached_property
from einop._support.declined import Declined

_AS_GOOD_AS_EXACT = 1e-12
_QUICK_JACOBI_SIDE = 400
_DOUBLE = np.dtype(float)
_GUARD = declining(1e12)  # multiply-adds: a few minutes


@dataclass(eq=False)
class Direct:
    """Each way gives None where it does not apply, and raises if f is not finite on a value."""

    operator: HermitianOperator
    function: SpectralFunction
    goal: Goal

    def __post_init__(self) -> None:
        self.dtype = self.operator.backend.dtype
        self.is_formable = costs.is_last_resort(self.operator)
        self.is_cheap_to_form = self.is_formable and self.operator.shape[0] <= costs.LARGEST_BASIS

    @property
    def has_entries(self) -> bool:
        return has_entries(visible(self.operator))

    def reveal_entries(self, cost: float = math.inf) -> None:
        """Those of a sparse function, if they may spare this cost."""
        if not self.has_entries and reveals_entries(self.operator, cost):
            for name in "matrix", "factored":
                vars(self).pop(name, None)

    def by_recovered_entries(self, products: float) -> Total | None:
        """For a function on which an estimate would take so many products."""
        self.reveal_entries(cost := products * costs.step(self.operator, 1, 0))
        if not (self.operator.traits.hidden and self.has_entries) or self.matrix is None:
            return None
        return self.by_factor() if self._factoring_cost < cost else None

    @cached_property
    def _factoring_cost(self) -> float:
        return costs.factorization(*factor_size(self.matrix), 0, self.dtype)

    def by_structure(self) -> Total | None:
        """For an exact spectrum, or for a logarithm where a factorisation is cheap."""
        backend, logarithm = self.operator.backend, self.function.logarithm()
        if of_diagonal := self._of_diagonal(diagonal_of(backend)):
            return of_diagonal
        with suppress(Declined):
            guard = declining(costs.factoring_work_beside_probes(self.operator))
            if logarithm and (total := definite.log_determinant(backend, guard)) is not None:
                return Total(logarithm[0] * total + logarithm[1] * backend.shape[0])
        if (spectrum := exact_spectrum(backend, is_needed=True, is_normal=True)) is None:
            return None
        return Total(self.function.total(self.function.arguments(spectrum, self.dtype)))

    def _of_diagonal(self, diagonal: Array | None) -> Total | None:
        if diagonal is None:
            return None
        values = finite(diagonal.real * np.ones(self.operator.shape[0]))
        return Total(
            self.function.total(self.function.lifted(values, definite.stray(values, self.dtype)))
        )

    @cached_property
    def matrix(self) -> Any:
        """An ndarray or a sparse matrix in double precision; None if there is none to be had."""
        if self.has_entries:
            with suppress(Declined):
                return hermitian_entries(visible(self.operator), _GUARD)
        return self.dense if self.is_formable else None

    @cached_property
    def dense(self) -> Array:
        return self.operator.formed()

    @cached_property
    def factored(self) -> definite.Factored | None:
        """None unless A is positive definite. It raises if the signs then rule out f."""
        if self.matrix is None:
            return None
        with suppress(Declined):
            if found := definite.factored(self.matrix, self.dtype, _GUARD):
                return found
            if not self.function.allows_zero:
                self._refuse_indefinite(is_singular_otherwise=True)
            else:
                self.check_signs()
        return None

    def check_signs(self) -> None:
        """Raise if f is undefined below zero, and A can be seen to have an eigenvalue there."""
        if not self.function.allows_negatives and self.matrix is not None:
            with suppress(Declined):
                self._refuse_indefinite(is_singular_otherwise=False)

    def _refuse_indefinite(self, is_singular_otherwise: bool) -> None:
        if definite.is_semidefinite(self.matrix, self.dtype, _GUARD):
            if is_singular_otherwise:
                raise self.function.refusal(is_indefinite=False)
        elif not self.function.allows_negatives:
            raise self.function.refusal(is_indefinite=True)

    def by_factor(self) -> Total | None:
        """For a diagonal matrix, or for a logarithm of a definite one."""
        logarithm = self.function.logarithm()
        if self.matrix is not None and (total := self._of_diagonal(diagonal_alone(self.matrix))):
            return total
        if logarithm is None or self.factored is None:
            return None
        slope, offset = logarithm
        value = slope * self.factored.log_determinant + offset * self.operator.shape[0]
        return Total(value, abs(slope) * self._recovery_error(self.factored.inverse))

    def _recovery_error(self, inverse: Backend) -> float:
        """Of a log-determinant, as `tr K⁻¹ (A - K)`; zero if a recovered K is right to rounding."""
        if visible(self.operator) is self.operator.backend:
            return 0.0
        probes, images = self.operator.trial
        misfits = images - (self.matrix @ probes.T).T
        if frobenius(misfits) <= ROUNDINGS * epsilon(self.dtype) * frobenius(images):
            return 0.0
        solved = inverse.forward(misfits)
        return float(max(abs(np.vecdot(probes, solved)).max(), frobenius(solved)))

    def by_any_means(self) -> Total | None:
        self.reveal_entries()
        return self.by_factor() or (self.by_eigenvalues() if self.is_formable else None)

    def by_eigenvalues(self) -> Total:
        matrix = self.dense
        if total := self._of_diagonal(diagonal_alone(matrix)):
            return total
        values = np.linalg.eigvalsh(matrix)
        norm = float(abs(values).max())
        noise, zero = (zero_share(matrix.shape, dtype) * norm for dtype in (_DOUBLE, self.dtype))
        depth = max(ROUNDINGS * epsilon(self.dtype) * norm, zero)
        is_zero = (-depth <= values) & (values <= zero)
        if is_graded(matrix, self.dtype):
            return self._graded(values, is_zero, noise, depth)
        # Rows of slightly different sizes can use up the little that single precision leaves.
        if is_zero.any() and not (values[0] > noise and self.factored):
            values[is_zero] = 0
        return Total(self.function.total(values))

    def _graded(self, values: Array, is_zero: Array, noise: float, depth: float) -> Total:
        """LAPACK's values serve if f does not feel their errors. Jacobi's method is far slower."""
        function, rounded = self.function, np.where(is_zero, 0, values)
        error = function.change(values[~is_zero], noise).sum()
        if is_zero.any():
            self.check_signs()
            error += is_zero.sum() * function.variation_near_zero(depth)
        if total := self._if_enough(rounded, error) or self.by_factor():
            return total
        is_large = len(values) > _QUICK_JACOBI_SIDE
        if self.factored and is_large and (total := self._with_inverse(values, noise)):
            return total
        dtype = _DOUBLE if self.factored else self.dtype
        values, _, zeros = accurate_eigh(self.dense, dtype, vectors=False)
        return Total(
            function.total(self.function.lifted(np.where(abs(values) <= zeros, 0, values), depth))
        )

    def _with_inverse(self, values: Array, noise: float) -> Total | None:
        """The small values are the large ones of the inverse. Between may lie some of neither."""
        assert self.factored
        inverse = self.factored.inverse.forward(np.eye(len(values), dtype=self.dense.dtype))
        reciprocals = np.linalg.eigvalsh(inverse)[::-1]
        shares = (
            noise / np.maximum(values, 0),
            noise / values[-1] * reciprocals[0] / abs(reciprocals),
        )
        values, share = (
            np.where(shares[0] < shares[1], values, 1 / reciprocals),
            np.minimum(*shares),
        )
        is_lost = share > 1 / 4
        error = self.function.change(values[~is_lost], (share * values)[~is_lost]).sum()
        if is_lost.any():
            between = np.geomspace(values[-1] / noise / reciprocals[0] / 5, 5 * noise, 2001)
            images, values[is_lost] = self.function(between), between[1000]
            error += is_lost.sum() * abs(images - images[1000]).max()
        return self._if_enough(values, error)

    def _if_enough(self, values: Array, error: float) -> Total | None:
        if not error < np.inf:
            return None
        images = self.function(values)
        size = abs(images[np.isfinite(images)].sum())
        if error <= _AS_GOOD_AS_EXACT * size:
            return Total(self.function.total(values))
        is_enough = len(values) > _QUICK_JACOBI_SIDE and error <= self.goal.error(size) / 100
        return Total(self.function.total(values), error) if is_enough else None
