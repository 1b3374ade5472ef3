"""Exact spectra: a table of rules, by which a composite has its own from those of its parts.

A Kronecker product or sum has the products of its factors' vectors, and the products or the sums
of their values (Van Loan, 2000). Scales, orders, inverses and shifts only move those. What has no
rule is a *leaf*, and is decomposed densely.
"""

import functools
import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from einop._backends.base import Backend, Cost, Traits, Transposed
from einop._backends.composites.block_matrix import BlockMatrix
from einop._backends.composites.composite import (
    Product,
    ScaledPermuted,
    Sum,
    conjugated,
    identity,
    reordered,
)
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import Composite, footprint, matrix_of
from einop._backends.composites.ranks import thin_halves
from einop._backends.dense import Dense
from einop._backends.diagonal import Diagonal
from einop._direct.diagonals import diagonal_of, split_off_diagonal
from einop._direct.graded import accurate_eigh, accurate_svd, zero_share
from einop._direct.invertible import Invertible
from einop._direct.low_rank import LowRank, as_low_rank, in_diagonal_units, projected
from einop._direct.solver import binary_scale
from einop._support import memory
from einop._support.arrays import Array, double, epsilon
from einop._support.declined import Declined
from einop._support.threads import with_all_of_blas

_ALWAYS_CHEAP, _MOST_WORK = 500**3, 8192**3
_PRODUCTS = 100  # an iteration takes at least about so many
_ASYMMETRY = 16  # roundings


class ExactSpectrum(NamedTuple):
    """`A = left @ diag(values) @ rightᴴ`, with orthonormal columns, in no order and of any sign."""

    left: Backend
    values: Array
    right: Backend
    errors: Array
    """What rounding leaves uncertain of each value. One that is no larger is zero."""
    has_true_tail: bool = False
    """Whether light lines or a shift make values that the norm's rounding would otherwise hide."""

    @property
    def is_normal(self) -> bool:
        """Whether the values are eigenvalues."""
        return self.left is self.right

    @property
    def is_zero(self) -> Array:
        return abs(self.values) <= self.errors

    def vectors(self, chosen: Array, of_left: bool = False) -> Array:
        """These right or left vectors, in rows."""
        basis = self.left if of_left else self.right
        units = np.zeros((len(chosen), basis.shape[1]), basis.dtype)
        units[np.arange(len(chosen)), chosen] = 1
        return basis.forward(units) if len(chosen) else units[:, :1] * np.zeros(basis.shape[0])

    def operator(self, values: Array, is_inverse: bool = False) -> Backend:
        """The one with these values in place of its own; for an inverse, with the sides swapped."""
        left, right = (self.right, self.left) if is_inverse else (self.left, self.right)
        factors = [left, Diagonal(values), conjugated(right.T)]
        dtype = np.result_type(*(factor.dtype for factor in factors))
        return Product(factors, (left.shape[0], right.shape[0]), dtype)

    def as_singular(self) -> "ExactSpectrum":
        """With the signs or phases of the values moved into the left vectors."""
        phases = np.exp(1j * np.angle(self.values))
        phases = phases if self.values.dtype.kind == "c" else phases.real
        dtype = np.result_type(self.left.dtype, phases)
        left = Product([self.left, Diagonal(phases)], self.left.shape, dtype)
        return self._replace(left=left, values=abs(self.values))

    def with_bases(self, left: Callable[[Backend], Backend]) -> "ExactSpectrum":
        changed = left(self.left)
        return self._replace(left=changed, right=changed if self.is_normal else left(self.right))


class Diagonalized(Backend):
    """The normal operator with this spectrum, which it applies in double precision."""

    def __init__(self, spectrum: ExactSpectrum, dtype: np.dtype) -> None:
        self.spectrum, self.product = spectrum, spectrum.operator(spectrum.values)
        self.shape, self.dtype = self.product.shape, dtype

    @property
    def cost(self) -> Cost:
        return self.product.cost

    @property
    def traits(self) -> Traits:
        return Traits(hermitian=self.spectrum.values.dtype.kind != "c")

    def _forward(self, block: Array) -> Array:
        return self.product.forward(block).astype(block.dtype, copy=False)

    def _backward(self, block: Array) -> Array:
        return self.product.backward(block).astype(block.dtype, copy=False)


class _Rule(NamedTuple):
    parts: list[Backend]
    join: Callable[..., ExactSpectrum]
    needs_normal_parts: bool = False
    work: float = 0


def leaves(backend: Backend) -> list[Backend]:
    """The parts that `spectrum_of` decomposes densely: `backend` itself, if it has no structure."""
    return _survey(backend)[0]


def _survey(backend: Backend, is_part: bool = False) -> tuple[list[Backend], float]:
    """The leaves, and about the multiply-adds of the whole."""
    if (rule := _rule(backend, is_part)) is None:
        return [backend], math.prod(backend.shape) * min(backend.shape)
    is_part |= len(rule.parts) > 1
    found = [_survey(part, is_part) for part in dict.fromkeys(rule.parts)]
    return [leaf for some, _ in found for leaf in some], rule.work + sum(work for _, work in found)


def has_spectrum(backend: Backend, is_needed: bool = False) -> bool:
    """Whether structure gives a square backend's whole spectrum for the cost of an iteration.

    If it `is_needed`, as where an iteration would be slow, it may cost what LAPACK can do at all,
    unless a long part is sparse and so is better factorised.
    """
    size = backend.shape[0]
    if size != backend.shape[1] or 8 * size * backend.dtype.itemsize > memory.limit():
        return False
    found, work = _survey(backend)
    if any(leaf.shape[0] != leaf.shape[1] or leaf.shape[0] == size for leaf in found):
        return False
    if work <= max(len(found) * max(_ALWAYS_CHEAP, 64 * size**1.5), _PRODUCTS * backend.cost.work):
        return True
    longest = max(found, key=lambda leaf: leaf.shape[0], default=None)
    if longest is None or not is_needed:
        return is_needed
    stored, nbytes = footprint(longest), 6 * longest.shape[0] ** 2 * double(backend.dtype).itemsize
    return work <= _MOST_WORK and nbytes <= memory.limit() and not (stored and stored.is_sparse)


def spectrum_of(
    backend: Backend,
    is_normal: bool = False,
    margin: float = 1,
    form: Callable[[Backend], Array] = lambda leaf: matrix_of(leaf, double(leaf.dtype)),
) -> ExactSpectrum:
    """Raises `Declined` if a part must be Hermitian, as all must if the whole `is_normal`.

    The errors are `margin` times what the rounding of the entries leaves; with a margin of zero,
    the entries count as exact. `form` gives the matrix of a leaf.
    """

    @functools.cache
    def of_part(part: Backend, is_normal: bool, is_part: bool) -> ExactSpectrum:
        dtype = part.dtype if margin else double(part.dtype)
        if (rule := _rule(part, is_part, is_normal, margin or 1, dtype)) is None:
            return of_matrix(form(part), part.dtype, dtype, is_normal, margin or 1)
        is_normal, is_part = is_normal or rule.needs_normal_parts, is_part or len(rule.parts) > 1
        return rule.join(*(of_part(inner, is_normal, is_part) for inner in rule.parts))

    try:
        return of_part(backend, is_normal, False)
    finally:
        of_part.cache_clear()  # which a circle of references would keep


def exact_spectrum(
    backend: Backend, is_needed: bool = False, is_normal: bool = False, margin: float = 1
) -> ExactSpectrum | None:
    """`spectrum_of` a backend that `has_spectrum`; or else None."""
    with suppress(Declined):
        if has_spectrum(backend, is_needed):
            return spectrum_of(backend, is_normal, margin)
    return None


def spectrum_in_units(
    backend: Backend, is_normal: bool = False
) -> tuple[Array, ExactSpectrum, Array]:
    """`diag(rows) S diag(cols)`, with an exact spectrum for S; or it raises `Declined`."""
    if has_spectrum(backend, is_needed=True):
        ones = np.ones(backend.shape[0])
        return ones, spectrum_of(backend, is_normal), ones
    if (found := as_low_rank(backend)) and (scaled := in_diagonal_units(found)):
        rows, inner, cols = scaled
        assert isinstance(inner, Sum)
        update = LowRank(np.ones(()), [thin_halves(inner.parts[1])])  # type: ignore[list-item]
        return rows, _of_low_rank(update, backend.dtype, is_normal, 1), cols
    raise Declined("its structure gives no spectrum")


def _rule(
    backend: Backend,
    is_part: bool,
    is_normal: bool = False,
    margin: float = 1,
    dtype: np.dtype | None = None,
) -> _Rule | None:
    """A plain matrix is looked at only as a part of something larger."""
    size, dtype = backend.shape[0], dtype or backend.dtype
    if isinstance(backend, Composite) and not backend.is_shallow:
        return None
    if isinstance(backend, ScaledPermuted) and (backend.keeps_symmetry or not is_normal):
        return _Rule([backend.inner], functools.partial(_presented, backend))
    if isinstance(backend, Product) and len(backend.factors) == 1:
        return _Rule(backend.factors, lambda inner: inner)
    may_be_diagonal = is_part or isinstance(backend, Composite | Diagonal)
    if may_be_diagonal and (diagonal := diagonal_of(backend)) is not None:
        return _Rule([], functools.partial(_of_diagonal, diagonal, size))
    if isinstance(backend, Diagonalized):
        return _Rule([], lambda: backend.spectrum)
    if isinstance(backend, Transposed):
        return _Rule([backend.original], _transposed)
    if isinstance(backend, Invertible) and backend.is_inverse:
        return _Rule([backend.given], _inverted)
    if isinstance(backend, Kronecker):
        return _Rule(backend.factors, _of_kronecker)
    if isinstance(backend, KroneckerSum):
        return _Rule(backend.factors, functools.partial(_of_kronecker_sum, dtype), True)
    if (found := as_low_rank(backend)) and not found.diagonal.ndim:
        join = functools.partial(_of_low_rank, found, dtype, is_normal, margin)
        return _Rule([], join, work=2 * size * found.rank**2)
    if isinstance(backend, Sum) and size == backend.shape[1]:
        shift, others = split_off_diagonal(backend)
        if len(others) == 1 and not shift.ndim and leaves(others[0])[:1] != others:
            return _Rule(others, functools.partial(_shifted, shift, dtype), True)
    return None


def _of_diagonal(diagonal: Array, size: int) -> ExactSpectrum:
    basis, sizes = identity(size, np.dtype(float)), abs(diagonal[diagonal != 0])
    is_graded = bool(sizes.min(initial=np.inf) < epsilon(float) ** (1 / 8) * sizes.max(initial=0))
    return ExactSpectrum(basis, diagonal * np.ones(size), basis, np.zeros(size), is_graded)


def of_matrix(
    matrix: Array, given: np.dtype, dtype: np.dtype, is_normal: bool, margin: float
) -> ExactSpectrum:
    """Its entries were `given` in one precision, and count as rounded to another."""
    matrix = matrix.astype(double(matrix.dtype), copy=False)
    binary_scale(matrix)  # which refuses NaN
    if _is_hermitian(matrix, _ASYMMETRY * epsilon(given if is_normal else float)):
        halved = matrix / 2
        values, vectors, zeros = with_all_of_blas(accurate_eigh, halved + halved.conj().T, dtype)
        basis = Dense(vectors)
        return ExactSpectrum(basis, values, basis, margin * zeros, not zeros.any())
    if is_normal:
        raise Declined("a part is not Hermitian by itself")
    svd = with_all_of_blas(lambda: accurate_svd(matrix, dtype, margin=margin))
    errors = np.full(len(svd.values), svd.zero)
    return ExactSpectrum(
        Dense(svd.left), svd.values, Dense(svd.right.conj().T), errors, not svd.zero
    )


def _is_hermitian(matrix: Array, tolerance: float) -> bool:
    if matrix.shape[0] != matrix.shape[1]:
        return False
    roots = np.sqrt(tolerance * abs(matrix).max(axis=1))
    return bool((abs(matrix - matrix.conj().T) <= np.outer(roots, roots)).all())


def _presented(view: ScaledPermuted, inner: ExactSpectrum) -> ExactSpectrum:
    left = reordered(inner.left, rows=view.row_order)
    is_normal = inner.is_normal and view.keeps_symmetry
    right = left if is_normal else reordered(inner.right, rows=view.col_order)
    found = ExactSpectrum(
        left, view.scale * inner.values, right, abs(view.scale) * inner.errors, inner.has_true_tail
    )
    if not view.conjugate:
        return found
    return found.with_bases(conjugated)._replace(values=found.values.conj())


def _transposed(original: ExactSpectrum) -> ExactSpectrum:
    return original._replace(left=original.right, right=original.left).with_bases(conjugated)


def _inverted(given: ExactSpectrum) -> ExactSpectrum:
    values = 1 / given.values
    return ExactSpectrum(
        given.right,
        values,
        given.left,
        given.errors * abs(values) * abs(values),
        given.has_true_tail,
    )


def of_thin_product(first: ExactSpectrum, second: ExactSpectrum) -> ExactSpectrum:
    """The nonzero part of the SVD of `L R`, from the spectra of L and of the transpose of R."""
    sizes = [np.where(half.is_zero, 0, half.values) for half in (first, second)]
    overlaps = first.right.adjoint(second.right.to_matrix().conj().T).T
    core = accurate_svd(sizes[0][:, None] * overlaps * sizes[1], margin=4)
    zero, errors = core.zero, (first.errors.max(), second.errors.max())
    if all(errors):  # the small values of the core are then as rounding left them
        zero = max(errors[0] * abs(sizes[1]).max(), errors[1] * abs(sizes[0]).max())
    left = first.left.forward(core.left.T).T
    right = second.left.forward(core.right).conj().T
    return ExactSpectrum(
        Dense(left), core.values, Dense(right), np.full(len(core.values), zero), not zero
    )


def _of_kronecker(*factors: ExactSpectrum) -> ExactSpectrum:
    values, errors = np.ones(1), np.zeros(1)
    for factor in factors:
        reach = abs(factor.values) + factor.errors
        errors = (np.outer(errors, reach) + np.outer(abs(values), factor.errors)).ravel()
        values = np.outer(values, factor.values).ravel()
    left = Kronecker([factor.left for factor in factors])
    is_normal = all(factor.is_normal for factor in factors)
    right = left if is_normal else Kronecker([factor.right for factor in factors])
    return ExactSpectrum(
        left, values, right, errors, any(factor.has_true_tail for factor in factors)
    )


def _of_kronecker_sum(dtype: np.dtype, *factors: ExactSpectrum) -> ExactSpectrum:
    """A sum may cancel, and leave only the rounding of its terms."""
    values = functools.reduce(np.add.outer, [factor.values for factor in factors]).ravel()
    of_terms = [factor.errors + 4 * epsilon(dtype) * abs(factor.values) for factor in factors]
    basis = Kronecker([factor.left for factor in factors])
    errors = functools.reduce(np.add.outer, of_terms).ravel()
    return ExactSpectrum(
        basis, values, basis, errors, any(factor.has_true_tail for factor in factors)
    )


def _shifted(shift: Array, dtype: np.dtype, inner: ExactSpectrum) -> ExactSpectrum:
    errors = inner.errors + 4 * epsilon(dtype) * abs(shift)
    has_true_tail = inner.has_true_tail or bool(shift)
    return inner._replace(values=inner.values + shift, errors=errors, has_true_tail=has_true_tail)


def _of_low_rank(found: LowRank, dtype: np.dtype, is_normal: bool, margin: float) -> ExactSpectrum:
    """Outside the span of its thin terms, it is its constant diagonal."""
    basis, left, right = projected(*found.factors())
    size, rank, shift = basis.shape[0], len(left), found.diagonal
    core = left @ right.conj().T
    # Rounding errs by a share of the terms, which may cancel each other or the shift.
    sizes = abs(left) @ abs(right).T
    asymmetry = _ASYMMETRY * zero_share((size,), dtype if is_normal else core.dtype)
    roots = np.sqrt(asymmetry * sizes.max(axis=1))
    if (abs(core - core.conj().T) <= np.outer(roots, roots)).all():
        inner = of_matrix(core / 2 + core.conj().T / 2, core.dtype, core.dtype, True, 1)
        inner = inner._replace(values=inner.values + shift)
    elif is_normal:
        raise Declined("its thin terms are not Hermitian")
    else:
        inner = of_matrix(core + shift * np.eye(rank), core.dtype, core.dtype, False, 1)

    def extended(vectors: Backend) -> Backend:
        blocks = {(0, 0): vectors, (1, 1): identity(size - rank, basis.dtype)}
        turn = BlockMatrix(blocks, (rank, size - rank), (rank, size - rank))
        return Product([basis, turn], basis.shape, basis.dtype)

    values = np.concatenate([inner.values, np.full(size - rank, shift)])
    seen = np.vecdot(abs(inner.left.entries()).T, abs(inner.right.entries()).T @ sizes.T)
    errors = margin * zero_share((size,), dtype) * (seen + abs(shift)) + inner.errors
    return inner.with_bases(extended)._replace(
        values=values, errors=np.pad(errors, (0, size - rank)), has_true_tail=bool(shift)
    )
