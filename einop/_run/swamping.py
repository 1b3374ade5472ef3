"""Values that a few heavy rows or columns have swamped, and the means to recover them.

A residual that is small beside the norm says nothing of a value whose vectors lie on light lines.
Such a value is held to the norm that its vectors *see*: the one that the operator would have if all
of its lines were like theirs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Cost, Traits, unit_blocks
from einop._backends.composites.composite import widened
from einop._backends.dense import Dense
from einop._backends.sparse import Sparse
from einop._direct.assembly import assembled
from einop._krylov.gram_schmidt import orthonormal
from einop._krylov.protocol import unweighted
from einop._krylov.tolerance import FOUR_DIGITS, Tolerance
from einop._krylov.transform import deflated
from einop._run import costs
from einop._run.counting import CountingOperator
from einop._run.entries import reveals_entries, visible
from einop._run.monitor import log
from einop._run.units import line_norms
from einop._support.arrays import Array, double, epsilon, row_norms
from einop._support.declined import Declined

Counted = TypeVar("Counted", bound=CountingOperator)

SWAMPED_SHARE = 1e-2
_SHARE_OF_DIGITS = 0.6  # a value errs by about the square of its residual
_LENIENCY = 100
_MOST_PROBES = 40_000  # as many as the steps that an iteration is allowed
_BYTES_AN_ENTRY = 40  # with the copies that a factorisation makes


class Doubt(NamedTuple):
    errors: Array
    is_swamped: Array
    """For each value."""
    norm_seen: float
    """The least that any of those sees."""
    share: float
    """That over the whole norm."""
    is_wrong: bool
    """Whether one is too far off to count as converged, should nothing more help."""
    is_within_reach: bool
    """Whether a tighter iteration may mend that, since rounding has not stopped this one."""

    def is_cheap_densely(self, operator: CountingOperator) -> bool:
        """Whether Jacobi's method, and any products to form the matrix, beat another iteration."""
        if operator.traits.hidden and self.is_within_reach:
            return min(operator.shape) <= min(operator.monitor.products, 100)
        return costs.is_cheap_by_jacobi(operator.shape) and not operator.traits.streamed

    def tightened(self, tolerance: Tolerance, dtype: np.dtype) -> Tolerance:
        """For a solve in `dtype`, relative to the norm that is seen, as far as rounding allows."""
        finer = replace(
            tolerance, tol=min(tolerance.nominal, tolerance.default) * self.share / 2, dtype=dtype
        )
        return finer if finer.nominal > finer.attainable else replace(finer, tol=0)


def doubt_of(
    operator: CountingOperator,
    sizes: Array,
    errors: Array,
    tolerance: Tolerance,
    shares_seen: Callable[[], tuple[Array, float]],
) -> Doubt | None:
    """That of values with these sizes and errors, if any is swamped.

    `shares_seen` gives the share of the norm that each sees, and the norm. It takes products, so it
    is called only if a value lacks digits of its own.
    """
    tol = max(tolerance.nominal, tolerance.default, 8 * tolerance.noise)
    is_swamped = errors > tol**_SHARE_OF_DIGITS * sizes
    if not is_swamped.any():
        return None
    shares, norm = shares_seen()
    is_swamped &= (shares < SWAMPED_SHARE) & (errors > tol * shares * norm)
    if not is_swamped.any():
        return None
    bearable = np.maximum(
        max(tol, FOUR_DIGITS) * sizes, max(tol, _LENIENCY * tolerance.default) * shares * norm
    )
    share = float(shares[is_swamped].min())
    log.debug("%d values are swamped: they see %.1e of the norm", is_swamped.sum(), share)
    rounding = replace(tolerance, dtype=operator.precise.dtype).attainable * norm
    is_within_reach = rounding < min(
        errors[is_swamped].max(), _LENIENCY * bearable[is_swamped].min()
    )
    is_wrong = (errors > bearable)[is_swamped].any()
    return Doubt(errors, is_swamped, share * norm, share, bool(is_wrong), bool(is_within_reach))


def least_errors(operator: CountingOperator, residuals: Array, norm: float, margin: float) -> Array:
    """A value may have passed over one within rounding, or within an iteration's `margin`."""
    return np.maximum(residuals, max(4 * epsilon(operator.precise.dtype) * norm, margin))


def in_double(operator: Counted) -> Counted:
    """`operator.precise`, with a backend that says so to every route."""
    return type(operator)(widened(operator.backend, operator.precise.dtype), operator.monitor)


def with_entries(operator: CountingOperator) -> Backend:
    """The operator as a plain matrix, if need be from a product for each line."""
    most = costs.basis_budget(operator) / _BYTES_AN_ENTRY

    def guard(nbytes: float, work: float) -> None:
        if nbytes > costs.basis_budget(operator):
            raise Declined("the matrix would not fit")

    if reveals_entries(operator, costs.forming(operator)):
        matrix = assembled(visible(operator), guard)  # since a solve by structure has no units
        return Sparse.from_scipy(matrix) if scipy.sparse.issparse(matrix) else Dense(matrix)
    if operator.traits.streamed and operator.shape[0] * operator.shape[1] <= most:
        return Dense(operator.formed())
    tall = operator.tall
    if operator.traits.streamed or tall.shape[1] > _MOST_PROBES:
        raise Declined("forming the matrix would take too long")
    log.debug("forming the matrix from %d products", tall.shape[1])
    is_filled = line_norms(tall, 0) > 0, line_norms(tall, 1) > 0  # and not with mere noise
    columns, done, entries = [], 0, 0
    for block in unit_blocks(tall.backend):
        images = tall.precise.forward(block.astype(tall.precise.dtype, copy=False)) * is_filled[0]
        columns.append(
            scipy.sparse.csr_array(images * is_filled[1][done : done + len(block), None])
        )
        done, entries = done + len(block), entries + columns[-1].nnz
        if entries * tall.shape[1] / done > most:
            raise Declined("the matrix would not fit")
    matrix = scipy.sparse.vstack(columns, dtype=double(tall.dtype))
    matrix = matrix.T if tall is operator else matrix
    is_full = 3 * entries > tall.shape[0] * tall.shape[1]
    return Dense(matrix.toarray()) if is_full else Sparse.from_scipy(matrix)


class Deflated(Backend):
    """`inner`, with `value` in place of the values that these orthonormal vectors have."""

    def __init__(self, inner: Backend, left: Array, right: Array, value: float = 0.0) -> None:
        self.inner, self.left, self.right, self.value = inner, left, right, value
        self.shape, self.dtype = inner.shape, right.dtype

    @property
    def cost(self) -> Cost:
        return self.inner.cost

    @property
    def traits(self) -> Traits:
        return self.inner.traits.wrapped()

    def _forward(self, block: Array) -> Array:
        return self._outside(self.inner.forward, self.right, self.left, block)

    def _backward(self, block: Array) -> Array:
        return self._outside(self.inner.adjoint, self.left, self.right, block.conj()).conj()

    def _outside(
        self, product: Callable[[Array], Array], taken: Array, given: Array, block: Array
    ) -> Array:
        # Each projection gains a precision's worth of digits on the heavy lines.
        image = deflated(deflated(product, taken, given), taken, given)(block)
        return image + self.value * (block @ taken.conj().T) @ given


def after(first: Array, rest: Array, rng: np.random.Generator) -> Array:
    """The rows of `first`, and then the vectors that were found with those deflated."""
    if row_norms(rest @ first.conj().T).max() > 0.9:
        raise Declined("a deflated vector was found again")
    # Null vectors mix with the deflated ones, and any has their rounding on the heavy lines.
    for _ in range(2):
        rest = orthonormal(deflated(unweighted, first, first)(rest), rng)
    return np.concatenate([first, rest])
