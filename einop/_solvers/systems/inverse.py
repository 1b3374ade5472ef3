"""`inv`: by a factorisation where there is one, and otherwise by a solve for each product."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost, NoAdjoint, Traits
from einop._backends.composites.composite import conjugated, reordered
from einop._direct.inverse import inverse_of, require_full_rank
from einop._direct.invertible import Invertible
from einop._direct.solver import refusing
from einop._direct.symmetry import is_hermitian
from einop._krylov.tolerance import Tolerance
from einop._operators.operator import EinsteinOperator, as_operator, assemble
from einop._run.counting import CountingOperator, common_dtype
from einop._run.dot_test import examine, is_symmetric_in_products
from einop._run.monitor import Monitor
from einop._run.options import checked_fraction
from einop._run.preconditioner import preconditioner_of
from einop._run.solving import counted
from einop._run.systems.factors import Factors
from einop._solvers.systems.square import Layout, SquareSystem, require_square
from einop._support.arrays import Array
from einop._support.memory import TooLarge

_GUARD = refusing("this operator", "give a preconditioner")
_SHARE = 0.01  # of the usual tolerance, which leaves an outer solver room for its own


def inv(A: Any, *, preconditioner: Any = None, tol: float | None = None) -> EinsteinOperator:
    """The inverse of a square operator, which is applied by solves and never formed.

    If it can see the entries, `inv` factorises A at once, in double precision, and uses those
    factors for the adjoint too. It takes LU for a matrix, or Cholesky if the matrix is definite. It
    inverts a `kron` or a product factor by factor, and a `diag` or a Cholesky factor directly. It
    works on the small parts of a `kron` or a `kronsum` plus a multiple of the identity, and of a
    `diag` plus a product of thin matrices. The rows and columns may be in any units.

    For a callable, for factors that would not fit in memory, or with a `preconditioner`, each
    product is a `solve`. Other solvers know how accurate those are, and by default seek no more.

    Parameters
    ----------
    A : matrix or operator
        The operator to invert. Its column modes become the rows, and its row modes the columns.
    preconditioner : operator, matrix or callable, optional
        As in `solve`. The adjoint of the inverse needs the adjoints of A and of this, unless they
        are Hermitian.
    tol : float, optional
        That of each solve. The default is a hundredth of `solve`'s, or rounding error.

    Returns
    -------
    EinsteinOperator
        A product with it raises ValueError if its solve does not converge.

    Raises
    ------
    ValueError
        If `A` is not square, or its factorisation shows it singular to working precision.

    Examples
    --------
    >>> einop.inv([[2, 1], [0, 4]]) @ np.array([4, 8])
    array([1., 2.])
    """
    backend, rows, cols = parts = as_operator(A)._parts
    require_square(parts, "inv")
    require_full_rank(backend)
    tol = None if tol is None else checked_fraction(tol, "tol")
    is_direct = not backend.traits.hidden
    if preconditioner is not None:
        preconditioner = preconditioner_of(preconditioner, parts, backend.dtype, (None, None))
        is_direct = not Factors(CountingOperator(backend, Monitor())).first_cost(1, True)
    if is_direct or isinstance(backend, Invertible):
        with suppress(TooLarge):
            return assemble(inverse_of(backend, _GUARD), cols, rows)
    solves = InnerSolves(backend, preconditioner, Layout.of(parts), tol)
    return assemble(Invertible(backend, solves, is_inverse=True), cols, rows)


@dataclass(eq=False)
class InnerSolves(Backend):
    """The inverse of `matrix`."""

    matrix: Backend
    preconditioner: Backend | None
    layout: Layout
    tol: float | None
    monitor: Monitor = field(default_factory=Monitor)
    _systems: dict[tuple[np.dtype, bool], SquareSystem] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.matrix.shape, self.matrix.dtype

    def __reduce__(self) -> tuple[Any, ...]:
        return InnerSolves, (self.matrix, self.preconditioner, self.layout, self.tol)

    @property
    def kind(self) -> str:
        return "inverse"

    @property
    def cost(self) -> Cost:
        return Cost(width=self.matrix.cost.width)

    @property
    def traits(self) -> Traits:
        accuracy = max(self._tolerance(self.dtype).nominal, self.matrix.traits.inexact)
        return Traits(hidden=True, concurrent=self.matrix.traits.concurrent, inexact=accuracy)

    def _tolerance(self, dtype: np.dtype) -> Tolerance:
        return Tolerance(self.tol, dtype, self.shape[0], share=_SHARE)

    def _forward(self, block: Array) -> Array:
        return self._solved(block, of_adjoint=False)

    def _backward(self, block: Array) -> Array:
        return self._solved(block.conj(), of_adjoint=not is_hermitian(self.matrix)).conj()

    def _solved(self, block: Array, of_adjoint: bool) -> Array:
        if not (len(block) and np.isfinite(block).all()):
            return block * np.nan
        dtype = common_dtype([self.matrix], block.dtype)
        if (key := (dtype, of_adjoint)) not in self._systems:
            self._systems[key] = self._system(dtype, of_adjoint)
        system = self._systems[key]
        found = system.solve(block, None, np.random.default_rng(0))
        for each in found:
            # Products that are a little noisy may still meet the tolerance of `solve`.
            shortfall = max(each.shortfall, each.residual / system.system.tolerance.nominal)
            is_enough = self.tol is None and shortfall <= 1 / _SHARE
            if not is_enough and (told := system.shortcoming(each)):
                raise ValueError(f"a product with inv did not converge: {told}")
        return np.array([each.x for each in found], block.dtype)

    def _system(self, dtype: np.dtype, of_adjoint: bool) -> SquareSystem:
        matrix, preconditioner, layout = self.matrix, self.preconditioner, self.layout
        if of_adjoint:
            matrix, layout = _adjoint(matrix, layout.order, "the operator", True), layout.transposed
            if preconditioner:
                preconditioner = _adjoint(preconditioner, layout.order, "its preconditioner", False)
        return SquareSystem(matrix, preconditioner, layout, self._tolerance(dtype), self.monitor)


def _adjoint(backend: Backend, order: Array | None, name: str, is_exact: bool) -> Backend:
    """A function that was given none is its own, if it is Hermitian with its rows in `order`."""
    operator = CountingOperator(backend, Monitor())
    if operator.has_adjoint:
        if backend.traits.hidden and is_exact:
            operator = counted(backend, Monitor())[0]
            examine(operator, Tolerance(None, operator.dtype, operator.shape[0]))
        return conjugated(backend.T)
    aligned = reordered(backend, rows=order)
    if is_symmetric_in_products(CountingOperator(aligned, Monitor())):
        return reordered(aligned, cols=None if order is None else np.argsort(order))
    raise NoAdjoint(
        f"the adjoint of inv needs that of {name}, which is a function with none, and is not "
        "Hermitian; give it as an EinsteinOperator with adjoint="
    )
