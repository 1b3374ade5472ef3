"""ARPACK on a transform, and then on what lies outside the subspace found, for missed values.

The vectors found span an invariant subspace. With it projected out, the operator has the rest of
its eigenvalues, copies included. A run from a new start usually finds the most wanted of those, but
without symmetry nothing bounds the chance that it does not.
"""

import cmath
import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from einop._krylov.iteration import Outcome
from einop._krylov.systems.vectors import add_multiple
from einop._run import costs
from einop._run.counting import finite, in_user_precision
from einop._run.monitor import Monitor, log
from einop._run.similarity import balanced
from einop._solvers.eig.pencil import Transform, power_norm
from einop._solvers.eig.request import Found, Request
from einop._support import memory
from einop._support.arrays import Array, double, epsilon, random_block, row_norms, unit_rows
from einop._support.declined import Declined
from einop._support.threads import with_all_of_blas

_BASIS, _SMALLEST_BASIS = 12, 20
_MOST_PRODUCTS = 50_000
_MOST_SEARCHES = 12
_SHARE_OF_GAP = 1e-3  # the residual at which the next value is believed to be the next
_ANY_RESIDUAL = 1e100
_DENSE_OVER_EIGH = 15


class _Interrupted(Exception):
    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class _Pairs(NamedTuple):
    thetas: Array
    vectors: Array


class Arnoldi:
    """Its θ are in units of about the operator's norm, and its vectors in balanced units."""

    def __init__(
        self, transform: Transform, request: Request, monitor: Monitor, rng: np.random.Generator
    ) -> None:
        self.transform, self.request, self.monitor, self.rng = transform, request, monitor, rng
        self.operator, self.scales = balanced(transform.operator)
        self.size, self.dtype = self.operator.shape[0], double(self.operator.dtype)
        self.is_at_end = transform.shift is None and request.which != "magnitude"
        self.unit = (
            power_norm(self.operator) if self.is_at_end else self.operator.rough_norm
        ) or 1.0
        # ARPACK's tolerance is relative to the value, and it never finds a zero. So an end of the
        # spectrum is moved away from there.
        self.offset = 3.0 * request.sign * self.is_at_end
        self.rounding = max(epsilon(self.operator.precise.dtype), self.operator.traits.inexact)
        self.products = 0
        self.is_formable = costs.is_last_resort(self.operator)

    def solve(self, tol: float, start: Array | None) -> Found:
        """Raises `Declined` if a dense decomposition is the better way."""
        vector = unit_rows(random_block(self.rng, 1, self.size, self.dtype))
        if start is not None:
            rows = start if self.scales is None else unit_rows(start / self.scales)
            blend = random_block(self.rng, 1, len(rows), self.dtype) @ rows
            vector = (
                unit_rows(blend if self.dtype.kind == "c" else blend.real + blend.imag)
                + tol * vector
            )
        pairs, outcome = None, Outcome.CONVERGED
        try:
            pairs = self._run(self.request.k, tol, vector[0])
            for searches in range(_MOST_SEARCHES * self.request.guarantee + 1):
                if not self.request.guarantee or not (
                    more := self._with_missed(pairs, tol, 2**searches)
                ):
                    break
                pairs = more
            else:
                raise _Interrupted(Outcome.OUT_OF_RESTARTS)
        except _Interrupted as interrupted:
            outcome = interrupted.outcome
            if self.is_formable and outcome is not Outcome.STOPPED:
                raise Declined("ARPACK is slower than LAPACK") from None
            pairs = pairs or self._roughly(vector[0])
        return self._found(pairs, tol, outcome)

    def _roughly(self, start: Array) -> _Pairs:
        """ARPACK returns no pair that has not converged, so one cycle is run again."""
        return self._run(self.request.k, _ANY_RESIDUAL, start, is_last=True)

    def _values(self, thetas: Array) -> Array:
        return self.transform.values(self.unit * thetas)

    def _run(
        self, k: int, tol: float, start: Array, outside: Array | None = None, is_last: bool = False
    ) -> _Pairs:
        """With the orthonormal rows of `outside` projected out; and with both of each pair."""
        # No step calls NumPy's BLAS, whose threads would compete with those of ARPACK's.
        gemv = scipy.linalg.get_blas_funcs("gemv", dtype=self.dtype)
        fitting = costs.basis_budget(self.operator) // (2 * start.nbytes)
        width = min(max(2 * k + 1, _SMALLEST_BASIS, min(2 * k + _BASIS, fitting)), self.size)
        memory.require_vectors(2 * width, self.size, self.dtype.itemsize)
        most = self._affordable(width)

        def project(vector: Array) -> Array:
            if outside is None:
                return vector
            return gemv(
                -1, outside.T, gemv(1, outside.T, vector, trans=2), 1, vector, overwrite_y=True
            )

        def matvec(vector: Array) -> Array:
            self.products += 1
            if not (is_last or self.products % width) and self._is_stopped():
                raise _Interrupted(Outcome.STOPPED)
            if self.products > most and not is_last:
                raise _Interrupted(Outcome.TOO_SLOW)
            image = in_user_precision(self.operator.unchecked, self.operator.backend, vector[None])[
                0
            ]
            if not cmath.isfinite(image.sum()):
                finite(image)
            image *= 1 / self.unit
            if self.offset:
                add_multiple(image, self.offset, vector)
            return project(image)

        which = ("LR" if self.offset > 0 else "SR") if self.is_at_end else "LM"
        operator = LinearOperator((self.size, self.size), matvec, dtype=self.dtype)
        options = {"which": which, "v0": project(start.copy()), "ncv": width, "tol": tol}
        run = functools.partial(eigs, operator, k, maxiter=2**30, **options)
        try:
            thetas, vectors = run() if self.operator.traits.inexact else with_all_of_blas(run)
        except ArpackError as error:  # as when nothing is left of a nilpotent operator
            raise Declined(f"ARPACK failed: {error}") from None
        thetas, vectors = thetas - self.offset, vectors.T
        if self.dtype.kind != "c" and not thetas.imag.any():
            return _Pairs(thetas, np.ascontiguousarray(vectors.real))
        if self.dtype.kind != "c":
            is_alone = ~np.isin(thetas.conj(), thetas)
            thetas, vectors = (
                np.concatenate([part, part[is_alone].conj()]) for part in (thetas, vectors)
            )
        return _Pairs(thetas, vectors)

    def _affordable(self, width: int) -> float:
        """The products past which to give up, or to hand over to a dense decomposition."""
        if not self.is_formable:
            return _MOST_PRODUCTS
        dense = costs.forming(self.operator) + _DENSE_OVER_EIGH * costs.eigh(self.size, self.dtype)
        return min(dense / costs.step(self.operator, 1, 4 * width * self.size), _MOST_PRODUCTS)

    def _is_stopped(self) -> bool:
        self.monitor.bar.draw(0, f"{self.monitor.products:,} products")
        return self.monitor.tell(np.zeros(0), np.zeros(0), math.inf, is_news=False)

    def _with_missed(self, pairs: _Pairs, tol: float, count: int) -> _Pairs | None:
        """With up to so many more that are wanted; None if there seem to be none."""
        basis = self._spanning(pairs.vectors)
        if (count := min(count, self.request.k, self.size - len(basis) - 2)) < 1:
            raise _Interrupted(Outcome.TOO_SLOW)
        sizes = self._sizes(pairs.thetas)
        ranks = self.request.ranks(self._values(pairs.thetas))
        last = np.argsort(ranks)[: self.request.k][-1]
        edge = self._edge(pairs.thetas[last], ranks[last])
        start = random_block(self.rng, 1, self.size, self.dtype)[0]
        gap = (sizes.max() - edge) / len(sizes) or edge / 100
        floor = max(tol, self.rounding * sizes.max() / (edge or 1))
        while True:
            aim = max(_SHARE_OF_GAP * min(gap / (edge or 1), 0.1), floor)
            more = self._run(count, aim, start, basis)
            gap = edge - self._sizes(more.thetas).max()
            if gap > 0.1 * aim * edge / _SHARE_OF_GAP or (
                aim == floor and gap >= -10 * floor * edge
            ):
                return None
            if aim == floor:
                log.debug("the search has found a value that was missed")
                return self._ritz_pairs(np.concatenate([basis, more.vectors]))
            start = (random_block(self.rng, 1, len(more.thetas), self.dtype) @ more.vectors)[0]
            start = start if self.dtype.kind == "c" else start.real + start.imag
            gap = max(gap, 0)

    def _sizes(self, thetas: Array) -> Array:
        """What ARPACK seeks the largest of."""
        return self.request.sign * (thetas.real + self.offset) if self.is_at_end else abs(thetas)

    def _edge(self, theta: complex, rank: float) -> float:
        """The least size of a θ that may be wanted more than this one."""
        near, shift = self.request.near, self.transform.shift
        if near is None or shift is None:
            return float(self._sizes(np.array(theta)))
        return 1 / (self.unit * (rank + abs(shift - near)))

    def _spanning(self, vectors: Array) -> Array:
        """Orthonormal rows, which are real for a real operator."""
        rows = vectors if self.dtype.kind == "c" else np.concatenate([vectors.real, vectors.imag])
        rows = rows[rows.any(axis=1)]
        return np.ascontiguousarray(scipy.linalg.orth(rows.T, rcond=1e-10).T)

    def _ritz_pairs(self, vectors: Array) -> _Pairs:
        basis = self._spanning(vectors)
        projected = basis.conj() @ self.operator.in_double(basis).T / self.unit
        thetas, mixes = np.linalg.eig(projected)
        return _Pairs(thetas.astype(complex), mixes.T @ basis)

    def _found(self, pairs: _Pairs, tol: float, outcome: Outcome) -> Found:
        thetas, vectors = pairs
        residuals = tol * abs(thetas + self.offset) + self.rounding * max(abs(thetas).max(), 1)
        errors = self.unit * _errors(thetas, vectors, residuals)
        method = "arnoldi"
        if self.transform.shift is not None:
            # One more solve rids a vector of what a singular mass does not see.
            method, vectors = "inverse", self.operator.in_double(vectors)
        vectors = vectors if self.scales is None else vectors * self.scales
        errors = self.transform.value_errors(self.unit * thetas, errors)
        return Found(self._values(thetas), vectors, errors, method, outcome)


def _errors(thetas: Array, vectors: Array, residuals: Array) -> Array:
    """Each residual times its value's condition number within the subspace found.

    The values of a Jordan block have no finite one, and err by about as much as they lie apart.
    """
    _, sizes, mixes = np.linalg.svd(np.linalg.qr(vectors.T, mode="r"))
    conditions = row_norms(mixes.conj().T / np.maximum(sizes, epsilon(float)))
    apart = abs(thetas - thetas[:, None]) + np.diag(np.full(len(thetas), np.inf))
    return np.minimum(conditions * residuals, np.maximum(apart.min(axis=1), residuals))
