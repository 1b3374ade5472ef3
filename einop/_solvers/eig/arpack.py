"""Runs of SciPy's ARPACK (Lehoucq, Sorensen and Yang, 1998) on a transform, counted and bounded."""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from einop._krylov.iteration import Outcome
from einop._krylov.systems.vectors import add_multiple
from einop._run import costs
from einop._run.counting import finite, in_user_precision
from einop._run.monitor import Monitor
from einop._run.similarity import balanced
from einop._solvers.eig.pencil import Transform, power_norm
from einop._support import memory
from einop._support.arrays import Array, double, epsilon
from einop._support.declined import Declined
from einop._support.threads import with_all_of_blas

_SPARE_VECTORS, _SMALLEST_BASIS = 12, 20
_MOST_STEPS = 50_000
_DENSE_OVER_EIGH = 15
ANY_RESIDUAL = 1e100


class Interrupted(Exception):
    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class Pairs(NamedTuple):
    """With both of each conjugate pair, if the operator is real. The vectors are unit rows."""

    thetas: Array
    vectors: Array


class Arpack:
    """Its θ are in a `unit` of about the operator's norm, and its vectors are over `scales`."""

    def __init__(self, transform: Transform, sign: int, monitor: Monitor) -> None:
        """It seeks the right end for a `sign` of 1, the left for -1, and else the largest."""
        self.transform, self.sign, self.monitor, self.products = transform, sign, monitor, 0
        self.operator, self.scales = balanced(transform.operator)
        self.size, self.dtype = self.operator.shape[0], double(self.operator.dtype)
        self.unit = (power_norm(self.operator) if sign else self.operator.rough_norm) or 1.0
        # ARPACK's tolerance is relative to the value, and it never finds a zero. So an end of the
        # spectrum is moved away from there.
        self.offset = 3.0 * sign
        self.is_formable = costs.is_last_resort(self.operator)
        self._width, self._may_pause, self._spent = _SMALLEST_BASIS, True, 0.0

    def sizes(self, thetas: Array) -> Array:
        """What it seeks the largest of."""
        return self.sign * (thetas.real + self.offset) if self.sign else abs(thetas)

    def values(self, thetas: Array) -> Array:
        return self.transform.values(self.unit * thetas)

    def run(self, k: int, tol: float, start: Array, outside: Array | None = None) -> Pairs:
        """With the orthonormal rows of `outside` projected out.

        Raises `Interrupted`, unless it accepts `ANY_RESIDUAL` and so takes one cycle.
        """
        fitting = costs.basis_budget(self.operator) // (2 * start.nbytes)
        width = max(2 * k + 1, _SMALLEST_BASIS, min(2 * k + _SPARE_VECTORS, fitting))
        self._width = width = min(width, self.size)
        self._may_pause = tol < ANY_RESIDUAL
        memory.require_vectors(2 * width, self.size, self.dtype.itemsize)

        def matvec(vector: Array) -> Array:
            return self.projected(self.step(vector), outside)

        run = functools.partial(
            eigs,
            LinearOperator((self.size, self.size), matvec, dtype=self.dtype),
            k,
            which={1: "LR", -1: "SR", 0: "LM"}[self.sign],
            v0=self.projected(start.copy(), outside),
            maxiter=2**30,
            tol=tol,
        )
        try:
            thetas, columns = self._with_threads(run, width)
        except ArpackError:
            # LAPACK may fail to reorder a cluster, and ARPACK refuses an image that is all zeros.
            self.offset = self.offset or epsilon(float) ** 2
            try:
                thetas, columns = self._with_threads(run, min(width + _SPARE_VECTORS, self.size))
            except ArpackError as error:
                raise Declined(f"ARPACK failed: {error}") from None
        pairs = Pairs(thetas - self.offset, columns.T)
        if self.dtype.kind == "c":
            return pairs
        if not thetas.imag.any():
            return pairs._replace(vectors=np.ascontiguousarray(pairs.vectors.real))
        is_alone = ~np.isin(thetas.conj(), thetas)
        return Pairs(*(np.concatenate([part, part[is_alone].conj()]) for part in pairs))

    @property
    def may_use_threads(self) -> bool:
        """Not if a step calls both NumPy's BLAS and SciPy's, as a solve does."""
        return not self.operator.traits.inexact

    def _with_threads(self, run: Callable[..., Any], width: int) -> Any:
        return with_all_of_blas(lambda: run(ncv=width)) if self.may_use_threads else run(ncv=width)

    def step(self, vector: Array, share: float = 1) -> Array:
        """A product that does not call NumPy's BLAS, whose threads would compete with ARPACK's."""
        self.products, self._spent = self.products + 1, self._spent + share
        if self._may_pause and not self.products % self._width:
            self._pause()
        (image,) = in_user_precision(self.operator.unchecked, self.operator.backend, vector[None])
        if not cmath.isfinite(image.sum()):
            finite(image)
        image *= 1 / self.unit
        if self.offset:
            add_multiple(image, self.offset, vector)
        return image

    def _affordable(self) -> float:
        """The steps past which to give up, or to hand over to a dense decomposition."""
        if not self.is_formable:
            return _MOST_STEPS
        dense = costs.forming(self.operator) + _DENSE_OVER_EIGH * costs.eigh(self.size, self.dtype)
        return min(dense / costs.step(self.operator, 1, 4 * self._width * self.size), _MOST_STEPS)

    def _pause(self) -> None:
        self.monitor.bar.draw(0, f"{self.products:,} products")
        if self.monitor.tell(np.zeros(0), np.zeros(0), math.inf, is_news=False):
            raise Interrupted(Outcome.STOPPED)
        if self._spent > self._affordable():
            raise Interrupted(Outcome.TOO_SLOW)

    @staticmethod
    def projected(vector: Array, rows: Array | None) -> Array:
        """`project_out` in ARPACK's own BLAS, for the same reason as in `step`."""
        if rows is None:
            return vector
        gemv = scipy.linalg.get_blas_funcs("gemv", dtype=vector.dtype)
        shares = gemv(1, rows.T, vector, trans=2)
        rest: Array = gemv(-1, rows.T, shares, 1, vector, overwrite_y=True)
        return rest
