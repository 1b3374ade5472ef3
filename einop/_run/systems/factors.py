"""The direct way to `A x = b`: what it would cost, and its inverse, which is made at most once."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import widened
from einop._backends.composites.nesting import footprint
from einop._backends.dense import Dense
from einop._direct.assembly import assembled, has_entries
from einop._direct.factorized import has_structure, is_factorizable
from einop._direct.inverse import NoInverse, inverse_of
from einop._direct.shifted import factor_size
from einop._direct.solver import declining
from einop._krylov.protocol import Product
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.entries import reveals_entries, visible
from einop._support import memory
from einop._support.arrays import Array, double
from einop._support.caching import cached_property
from einop._support.declined import Declined

_SOLVES = 4  # with the trials of its condition
_USUAL_CYCLES = 15
_USUAL_STEPS = 4  # times the fewest: a matrix that needs less is rare


class Factors:
    def __init__(self, operator: CountingOperator) -> None:
        self.operator, self.backend, traits = operator, operator.backend, operator.traits
        self.is_at_hand = traits.inverted or (
            is_factorizable(operator.backend) and not (traits.streamed or traits.hidden)
        )
        self.singular: NoInverse | None = None
        self._inverse: Backend | None = None
        can_be_formed = costs.is_last_resort(operator) or (
            traits.streamed and 3 * math.prod(operator.shape) * 16 <= memory.budget()
        )
        self.objection = None if self.is_at_hand or can_be_formed else "it is too large to form"

    def step_cost(self, count: int) -> float:
        """That of an iteration on so many right-hand sides."""
        operator = self.operator
        vectors = count * (costs.VECTOR_STEP + 10 * costs.ORTHOGONALIZATION * operator.shape[1])
        return vectors + costs.one_product(operator, count)

    def first_cost(self, count: int, is_preconditioned: bool) -> float:
        """Before any step. It is infinite where even to price it is a waste on an easy problem."""
        if self._inverse or self.operator.traits.inverted:
            return 0.0
        if not self.is_at_hand:
            return 0.0 if self._is_overdue(count) and not is_preconditioned else math.inf
        if has_structure(self.backend) or costs.is_tiny(self.operator.shape):
            return 0.0
        if is_preconditioned:
            return math.inf
        if not self._is_sparse:
            return self._cost(count) / _USUAL_STEPS
        return self._band_cost(count) / _USUAL_STEPS

    def _is_overdue(self, count: int) -> bool:
        """Whether the solves so far, as with an `inv`, or those to come, cost more than forming."""
        size, spent = self.operator.shape[1], self.operator.monitor.products
        if 3 * size**2 * double(self.operator.dtype).itemsize > memory.budget():
            return False
        return count > size / 4 or (spent > 2 * size and spent * self.step_cost(1) > self._cost(1))

    def look_for_entries(self, steps: float, count: int) -> None:
        """Those of a function, if they may spare so many steps."""
        is_open = not (self.is_at_hand or self._inverse or self.singular)
        if is_open and reveals_entries(self.operator, steps * self.step_cost(count)):
            self.backend, self.is_at_hand, self.objection = visible(self.operator), True, None
            for name in "_is_sparse", "matrix", "_size":
                vars(self).pop(name, None)

    def is_cheaper_than(self, steps: float, count: int) -> bool:
        to_come = steps * self.step_cost(count)
        if not self.is_at_hand and self.operator.traits.hidden:
            # With its basis kept, a run ends in fewer products than it takes to form the matrix.
            return self.operator.monitor.products > self.operator.shape[1] and (
                to_come > self._cost(count)
            )
        return self._is_worth_pricing(to_come) and to_come > self._cost(count)

    def _is_worth_pricing(self, to_come: float) -> bool:
        is_known = not self._is_sparse or self.backend is not self.operator.backend
        return is_known or to_come > costs.WORTH_PRICING / 4 * self.step_cost(1)

    def is_outdone_by_multigrid(self, steps: float, count: int) -> bool:
        """Whether that is likely to be cheaper than both the factors and so many steps."""
        to_come, cycles = steps * self.step_cost(count), _USUAL_CYCLES * count
        if not (self._is_sparse and self._is_worth_pricing(to_come)) or self.matrix is None:
            return False
        price = costs.multigrid(self.matrix.nnz, cycles, self.operator.dtype)
        price += _USUAL_CYCLES * self.step_cost(count)
        return price < to_come and (
            bool(self.objection) or costs.FACTORS_OVER_MULTIGRID * price < self._cost(count)
        )

    def costs_under(self, steps: float) -> bool:
        return not self.objection and self._cost(1) < steps * self.step_cost(1)

    @cached_property
    def _is_sparse(self) -> bool:
        size = footprint(self.backend)
        return self.is_at_hand and (size is None or size.is_sparse)

    def _band_cost(self, count: int) -> float:
        """In the order that it has, which takes no pricing."""
        if not self.backend.traits.entries:
            return math.inf
        matrix, size = self.backend.entries(), self.operator.shape[1]
        if getattr(matrix, "format", None) not in ("csr", "csc") or not matrix.nnz:
            return math.inf
        ends = np.clip([matrix.indptr[:-1], matrix.indptr[1:] - 1], 0, matrix.nnz - 1)
        width = float(abs(matrix.indices[ends] - np.arange(size)).max())
        return costs.factorization(size * width, size * width**2, count, self.operator.dtype)

    def _cost(self, count: int) -> float:
        return costs.factorization(*self._size, _SOLVES + count, self.operator.dtype) + (
            0 if self.is_at_hand else costs.forming(self.operator)
        )

    @cached_property
    def matrix(self) -> Any:
        """None unless it is sparse, and fits."""
        with suppress(Declined):
            if self._is_sparse and has_entries(self.backend):
                matrix = assembled(self.backend, declining())
                return None if isinstance(matrix, np.ndarray) else matrix
        return None

    @cached_property
    def _size(self) -> tuple[float, float]:
        """The entries of the factors, and their multiply-adds at the price of sparse ones."""
        if self.matrix is not None:
            return factor_size(self.matrix.tocsc())
        size, share = self.operator.shape[1], 2 * costs.BLAS3 / costs.FACTORING
        return size**2 * costs.READ, share * size**3 / 3

    def inverse(self) -> Product:
        """Raises `Declined` if A is singular, or if its factors would not fit."""
        operator = self.operator
        if self.objection:
            raise Declined(self.objection)
        if self._inverse is None:
            self.objection = "it has been tried"
            backend = self.backend if self.is_at_hand else Dense(operator.formed())
            most = costs.most_factoring_work(operator) if self._is_sparse else math.inf
            try:
                self._inverse = inverse_of(widened(backend, operator.dtype), declining(most))
            except NoInverse as error:
                self.singular = error
                raise Declined("it is singular, and yet b may lie in its range") from None
            self.objection = None
        solver = self._inverse

        def solve(block: Array) -> Array:
            operator.monitor.aside("inverse").products += len(block)
            return solver.forward(block.astype(double(block.dtype), copy=False))

        return solve
