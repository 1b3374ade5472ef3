"""The trace of f(A) with no random vector: from structure, a factorisation or all eigenvalues."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from einop._direct.assembly import has_entries
from einop._direct.graded import accurate_eigh, is_graded, zero_share
from einop._direct.shifted import hermitian_entries
from einop._run import costs
from einop._run.counting import HermitianOperator, finite
from einop._run.solving import Declined
from einop._solvers.eigh.routes import exact, kronecker
from einop._solvers.trace import definite
from einop._solvers.trace.function import ROUNDINGS, SpectralFunction
from einop._solvers.trace.hutchinson import Total
from einop._support import memory
from einop._support.arrays import Array, epsilon
from einop._support.caching import cached_property

_MOST_WORK = 1e12  # multiply-adds in a factorisation: a few minutes
_AS_GOOD_AS_EXACT = 1e-12
_QUICK_JACOBI_SIDE = 400
_DOUBLE = np.dtype(float)


def _guard(nbytes: float, work: float) -> None:
    if nbytes > memory.limit() / 2 or work > _MOST_WORK:
        raise Declined("its factors would be too large")


@dataclass(eq=False)
class Direct:
    """Each way gives None where it does not apply, and raises if f is not finite on a value."""

    operator: HermitianOperator
    function: SpectralFunction
    tol: float

    def __post_init__(self) -> None:
        self.dtype = self.operator.backend.dtype
        self.has_entries = has_entries(self.operator.backend)
        self.is_formable = exact.is_last_resort(self.operator)
        self.is_cheap_to_form = self.is_formable and self.operator.shape[0] <= costs.LARGEST_BASIS

    def by_structure(self) -> Total | None:
        """For a Kronecker product or sum, or a sparse matrix that is diagonal."""
        backend = self.operator.backend
        if kronecker.has_factors(backend):
            with suppress(Declined):
                table, _, zeros = kronecker.decomposed(backend)
                values = np.where(abs(table) <= zeros, 0, table)
                # A factor's zeros may have strayed further, unless far smaller values are real.
                depth = ROUNDINGS * epsilon(self.dtype) * table.max()
                if self.function.allows_zero and not ((values > 0) & (values < depth / 100)).any():
                    values = self._lifted(values, depth)
                return Total(self.function.total(values))
        if backend.traits.entries and scipy.sparse.issparse(matrix := backend.entries()):
            return self._by_diagonal(matrix) if matrix.nnz <= matrix.shape[0] else None
        return None

    def _by_diagonal(self, matrix: Any) -> Total | None:
        diagonal = matrix.diagonal()
        entries = matrix.data if scipy.sparse.issparse(matrix) else matrix
        if np.count_nonzero(entries) > np.count_nonzero(diagonal):
            return None
        values = finite(diagonal.real.astype(float))
        return Total(self.function.total(self._lifted(values, definite.stray(values, self.dtype))))

    def _lifted(self, values: Array, depth: float) -> Array:
        """With zero for those down to `-depth`, if f would fail on them."""
        is_shallow = (-depth <= values) & (values < 0)
        if is_shallow.any() and not self.function.allows_negatives:
            return np.where(is_shallow, 0, values)
        return values

    @cached_property
    def matrix(self) -> Any:
        """An ndarray or a sparse matrix in double precision; None if there is none to be had."""
        if self.has_entries:
            with suppress(Declined):
                return hermitian_entries(self.operator.backend, _guard)
        return self.dense if self.is_formable else None

    @cached_property
    def dense(self) -> Array:
        return exact.hermitian_matrix(self.operator)

    @cached_property
    def factored(self) -> definite.Factored | None:
        """None unless A is positive definite. It raises if the signs then rule out f."""
        if self.matrix is None:
            return None
        with suppress(Declined):
            if found := definite.factored(self.matrix, self.dtype, _guard):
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
        if definite.is_semidefinite(self.matrix, self.dtype, _guard):
            if is_singular_otherwise:
                raise self.function.refusal(is_indefinite=False)
        elif not self.function.allows_negatives:
            raise self.function.refusal(is_indefinite=True)

    def by_factor(self) -> Total | None:
        """For a diagonal matrix, or for a logarithm of a definite one."""
        logarithm = self.function.logarithm()
        if self.matrix is not None and (total := self._by_diagonal(self.matrix)):
            return total
        if logarithm is None or self.factored is None:
            return None
        slope, offset = logarithm
        return Total(slope * self.factored.log_determinant + offset * self.operator.shape[0])

    def by_any_means(self) -> Total | None:
        return self.by_factor() or (self.by_eigenvalues() if self.is_formable else None)

    def by_eigenvalues(self) -> Total:
        matrix = self.dense
        if total := self._by_diagonal(matrix):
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
        return Total(function.total(self._lifted(np.where(abs(values) <= zeros, 0, values), depth)))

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
        is_enough = len(values) > _QUICK_JACOBI_SIDE and error <= self.tol * size / 100
        return Total(self.function.total(values), error) if is_enough else None
