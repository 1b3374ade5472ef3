"""The lazy algebra: sums and products.

Sums of sums and products of products are kept flat, so that a loop does not deepen them.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Traits
from einop._backends.composites.entries import (
    FEW_ENTRIES,
    Footprint,
    Guard,
    as_ndarray,
    if_cheap,
    multiplied,
    product_entries,
    writable_copy,
)
from einop._backends.composites.nesting import (
    Composite,
    Transpose,
    depth,
    is_factored,
    uses,
)
from einop._backends.composites.permuted import ScaledPermuted as ScaledPermuted
from einop._support.arrays import Array
from einop._support.caching import cached_property

_FEW_PARTS = 16


class Sum(Composite):
    """a A + b B + ..., with each backend once, however often it was added."""

    def __init__(self, *terms: Backend) -> None:
        self.shape = terms[0].shape
        self.dtype = np.result_type(*{term.dtype for term in terms})
        self.positions: dict[Backend, int] = {}
        self.coefficients: Array = np.zeros(0)
        self.depth, self.uses = 1, 0
        with np.errstate(all="ignore"):
            # The longest sum first, since that one is copied whole and not term by term.
            for backend, scale in sorted(map(_unscaled, terms), key=_count_of_terms, reverse=True):
                if not isinstance(backend, Sum):
                    self._include([backend], np.array([scale]))
                elif self.positions:
                    self._include(backend.parts, scale * backend.coefficients)
                else:
                    self.positions = backend.positions.copy()
                    self.coefficients = scale * backend.coefficients
                    self.depth, self.uses = backend.depth, backend.uses

    def _include(self, parts: Sequence[Backend], coefficients: Array) -> None:
        for part in parts:
            if part not in self.positions:
                self.positions[part] = len(self.positions)
                self.depth, self.uses = max(self.depth, depth(part) + 1), self.uses + uses(part)
        added = np.zeros(len(self.positions) - len(self.coefficients), coefficients.dtype)
        self.coefficients = np.concatenate([self.coefficients, added])
        self.coefficients[[self.positions[part] for part in parts]] += coefficients

    @property
    def parts(self) -> Sequence[Backend]:
        return list(self.positions)

    @cached_property
    def combination(self) -> list[tuple[complex, Backend]]:
        """Each part with its coefficient: a Python number, which never widens the precision."""
        scales = [scale if scale.imag else scale.real for scale in self.coefficients.tolist()]
        return list(zip(scales, self.positions, strict=True))

    @property
    def terms(self) -> list[Backend]:
        return [part if scale == 1 else scaled(part, scale) for scale, part in self.combination]

    @cached_property
    def is_factored(self) -> bool:
        return any(map(is_factored, self.positions))

    def _transposed(self) -> Backend:
        if len(self.positions) > _FEW_PARTS or self.uses > _FEW_PARTS**2:
            return Transpose(self)
        return widened(Sum(*(term.T for term in self.terms)), self.dtype)

    def _forward(self, block: Array) -> Array:
        total: Any = None
        for scale, part in self.combination:
            total = _accumulated(total, scale, part.forward(block))
        return total

    def _backward(self, block: Array) -> Array:
        total: Any = None
        for scale, part in self.combination:
            total = _accumulated(total, scale, part.backward(block))
        return total

    def _footprint(self, parts: list[Footprint]) -> Footprint:
        is_sparse, size = all(part.is_sparse for part in parts), math.prod(self.shape)
        listed = sum(part.entries for part in parts)
        return Footprint(min(listed, size) if is_sparse else size, is_sparse)

    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        total: Any = None
        for (scale, _), matrix in zip(self.combination, matrices, strict=True):
            term = writable_copy(matrix, self.dtype)
            if total is not None and scipy.sparse.issparse(total) != scipy.sparse.issparse(term):
                total, term = as_ndarray(total), as_ndarray(term)
            total = _accumulated(total, scale, term)
        return total

    def to_matrix(self) -> Array:
        return as_ndarray(self.entries()) if self.footprint else super().to_matrix()

    def frobenius_norm(self) -> float:
        return self._norm_of_entries() if self.footprint else super().frobenius_norm()


def _unscaled(backend: Backend) -> tuple[Backend, complex]:
    if isinstance(backend, ScaledPermuted) and not (backend.is_reordered or backend.conjugate):
        return backend.inner, backend.scale
    return backend, 1.0


def _count_of_terms(pair: tuple[Backend, complex]) -> int:
    return len(pair[0].positions) if isinstance(pair[0], Sum) else 0


def _accumulated(total: Any, scale: complex, term: Any) -> Any:
    """`total + scale * term`, in the memory of either."""
    if scale != 1:
        term *= scale
    if total is None:
        return term
    total += term
    return total


class Product(Composite):
    """A @ B @ ...; with no factors, the identity."""

    def __init__(self, factors: Sequence[Backend], shape: tuple[int, int], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, dtype
        self.factors: list[Backend] = []
        for factor in factors:
            self.factors += factor.factors if isinstance(factor, Product) else [factor]
        levels = (depth(factor) + (not isinstance(factor, Product)) for factor in set(factors))
        self.depth, self.uses = max(levels, default=1), max(1, sum(map(uses, factors)))

    @property
    def parts(self) -> Sequence[Backend]:
        return self.factors

    @property
    def kind(self) -> str:
        return super().kind if self.factors else "identity"

    def _traits(self) -> Traits:
        return super()._traits().wrapped(product_factors=True)

    def product_factors(self) -> list[Backend]:
        return self.factors

    def with_factor(self, position: int, change: Callable[[Backend], Backend]) -> "Product":
        """This product with one factor changed for another of the same shape."""
        position %= len(self.factors)
        old, twin = self.factors[position], copy.copy(self)
        changed = change(old)
        new = Product([changed], old.shape, changed.dtype)
        twin.factors = self.factors[:position] + new.factors + self.factors[position + 1 :]
        twin.dtype = np.promote_types(self.dtype, new.dtype)
        twin.depth, twin.uses = max(self.depth, new.depth), self.uses + new.uses - uses(old)
        return twin

    @property
    def is_short(self) -> bool:
        return self.is_shallow and len(self.factors) <= _FEW_PARTS

    def _transposed(self) -> Backend:
        if not self.is_short:
            return Transpose(self)
        factors = [factor.T for factor in reversed(self.factors)]
        return Product(factors, (self.shape[1], self.shape[0]), self.dtype)

    def _forward(self, block: Array) -> Array:
        for factor in reversed(self.factors):
            block = factor.forward(block)
        return block if self.factors else block.copy()

    def _backward(self, block: Array) -> Array:
        for factor in self.factors:
            block = factor.backward(block)
        return block if self.factors else block.copy()

    def _footprint(self, parts: list[Footprint]) -> Footprint | None:
        if len(parts) < 2:
            return parts[0] if parts else if_cheap(self.shape[0], self.shape)
        if not self.is_short:
            return None
        given, size = sum(part.entries for part in parts), math.prod(self.shape)
        if not all(part.is_sparse for part in parts):
            return Footprint(size, False) if size <= max(given, FEW_ENTRIES) else None
        if not if_cheap(given / len(parts), self.shape):  # too large even to count
            return None
        return if_cheap(product_entries([part.entries() for part in self.factors]), self.shape)

    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        if not self.factors:
            return scipy.sparse.identity(self.shape[0], self.dtype, "csr")
        copies = (writable_copy(matrix, self.dtype) for matrix in matrices)
        return functools.reduce(functools.partial(multiplied, guard=guard), copies)

    def entries(self) -> Any:
        """Products from the shorter side avoid a large matrix on the way."""
        is_dense = len(self.factors) > 1 and not (self.footprint and self.footprint.is_sparse)
        return self.to_matrix() if is_dense else super().entries()

    def frobenius_norm(self) -> float:
        if not self.factors:
            return math.sqrt(self.shape[0])
        return self._norm_of_entries() if self.footprint else super().frobenius_norm()


def identity(size: int, dtype: np.dtype) -> Backend:
    return Product([], (size, size), dtype)


def is_identity(backend: Backend) -> bool:
    return isinstance(backend, Product) and not backend.factors


# A product takes these changes into its factors, where a solver can still see each of them.


def scaled(backend: Backend, scale: complex) -> Backend:
    if isinstance(backend, Product) and backend.factors:
        return backend.with_factor(0, lambda factor: ScaledPermuted(factor, scale))
    return ScaledPermuted(backend, scale)


def conjugated(backend: Backend) -> Backend:
    if backend.dtype.kind != "c":
        return backend
    if isinstance(backend, Product) and backend.is_short:
        return Product(list(map(conjugated, backend.factors)), backend.shape, backend.dtype)
    return ScaledPermuted(backend, conjugate=True)


def reordered(backend: Backend, rows: Array | None = None, cols: Array | None = None) -> Backend:
    """`backend[rows][:, cols]` for permutations, of which None is the identity."""
    if rows is None and cols is None:
        return backend
    if isinstance(backend, Product) and backend.factors:
        by_rows = backend.with_factor(0, lambda factor: reordered(factor, rows=rows))
        return by_rows.with_factor(-1, lambda factor: reordered(factor, cols=cols))
    return ScaledPermuted(backend, row_order=rows, col_order=cols)


def widened(backend: Backend, dtype: np.dtype) -> Backend:
    """`backend`, computing in a dtype that is at least as wide as its own."""
    return backend if dtype == backend.dtype else Product([backend], backend.shape, dtype)
