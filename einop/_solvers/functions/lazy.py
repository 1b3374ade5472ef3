"""What the lazy functions of an operator share: their accuracy, and the matrix to hand over to."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from einop._backends.base import Backend, Cost, Traits
from einop._krylov.tolerance import Tolerance
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.solving import running, serial_between_products
from einop._support.arrays import Array, double, row_norms, unit_rows
from einop._support.declined import Declined
from einop._support.threads import with_all_of_blas

_SHARE = 0.05  # of the usual tolerance, so that an outer solver can still meet its own
TOO_LONG = (
    "the operator's norm is so large that rounding leaves its exponential next to no digit. Take a "
    "shorter time; for a steady state, use null_space, or eig with near=0"
)


def tolerance_of(operator: CountingOperator, tol: float | None) -> Tolerance:
    return Tolerance(tol, operator.dtype, operator.shape[0], share=_SHARE)


class LazyFunction(Backend):
    """Each product is an iteration on A, until those have cost as much as the dense function."""

    def __init__(self, operator: CountingOperator, tol: float | None, dtype: np.dtype) -> None:
        self.operator, self.tol, self.shape, self.dtype = operator, tol, operator.shape, dtype
        self.accuracy = max(tolerance_of(operator, tol).nominal, operator.rounding)
        self.is_formable = costs.is_last_resort(operator)
        self.spent = 0.0
        self._dense: Backend | None = None

    @abstractmethod
    def _iterated(self, block: Array, of_adjoint: bool) -> Iterator[Array]:
        """The images of these unit rows, some at a time. Raises `Declined` with any cause."""

    @abstractmethod
    def _formed(self) -> Backend:
        """The whole function, from the dense matrix."""

    @property
    @abstractmethod
    def _dense_cost(self) -> float:
        """That of `_formed`, beside the matrix."""

    @property
    def cost(self) -> Cost:
        return Cost(width=self.operator.cost.width)

    @property
    def traits(self) -> Traits:
        concurrent = self.operator.traits.concurrent
        return Traits(hidden=True, concurrent=concurrent, inexact=self.accuracy)

    def _forward(self, block: Array) -> Array:
        return self._applied(block, of_adjoint=False)

    def _backward(self, block: Array) -> Array:
        return self._applied(block.conj(), of_adjoint=True).conj()

    def spend(self, cost: float, to_come: float = 0.0) -> None:
        """Raises `Declined` if the dense function is the cheaper way from here."""
        self.spent += cost
        dense_cost = self._dense_cost + costs.forming(self.operator)
        if self.is_formable and self.spent + to_come > dense_cost:
            raise Declined("the dense function is cheaper")

    def _applied(self, block: Array, of_adjoint: bool) -> Array:
        images, lengths = np.zeros_like(block), row_norms(block)
        images[~np.isfinite(lengths)] = np.nan
        chosen = np.flatnonzero((lengths > 0) & (lengths < math.inf))
        rows = block if len(chosen) == len(block) else block[chosen]
        rows = unit_rows(rows.astype(double(block.dtype), copy=False))
        with (
            running(self.operator, tolerance_of(self.operator, self.tol)),
            serial_between_products(self.operator),
            np.errstate(all="ignore"),
        ):
            for found in self._of_units(rows, of_adjoint):
                done, chosen = chosen[: len(found)], chosen[len(found) :]
                images[done] = found * lengths[done, None]
                if not np.isfinite(images[done]).all():
                    raise ValueError(f"a product with {self.kind} overflows {block.dtype}")
        return images

    def _of_units(self, rows: Array, of_adjoint: bool) -> Iterator[Array]:
        if self._dense is None and len(rows) and not costs.is_tiny(self.shape):
            try:
                for found in self._iterated(rows, of_adjoint):
                    rows = rows[len(found) :]
                    yield found
            except Declined as cause:
                if not self.is_formable:
                    raise ValueError(
                        f"a product with {self.kind} did not converge: {cause}"
                    ) from None
        if len(rows):
            self._dense = self._dense or with_all_of_blas(self._formed)
            yield with_all_of_blas(self._dense.adjoint if of_adjoint else self._dense.forward, rows)
