"""Kronecker products and sums, applied one factor at a time.

(A ⊗ B) vec(X) = vec(A X Bᵀ) in C order, so each factor acts along its own mode of the argument.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Cost, Traits
from einop._backends.composites.composite import is_identity
from einop._backends.composites.entries import (
    FEW_ENTRIES,
    Footprint,
    Guard,
    as_ndarray,
    guard_dense,
    if_cheap,
    sparse_kron,
    writable_copy,
)
from einop._backends.composites.nesting import Composite
from einop._backends.dense import Dense
from einop._backends.sparse import Sparse
from einop._support.arrays import Array, double, frobenius
from einop._support.caching import cached_property

_FULL = 3  # with over one entry in so many, a sparse matrix is the larger, and far slower


class _ModeProduct:
    """A factor or its transpose along one mode, where the later modes have `after` entries."""

    def __init__(self, factor: Backend, after: int, transposed: bool) -> None:
        self.product = factor.backward if transposed else factor.forward
        self.gives, self.takes = factor.shape[::-1] if transposed else factor.shape
        self.after = after
        self.matrix: Any = None
        if isinstance(factor, Dense | Sparse) and factor.entries().dtype == factor.dtype:
            self.matrix = factor.entries().T if transposed else factor.entries()
        self.is_dense = isinstance(self.matrix, np.ndarray)

    def __call__(self, tensor: Array) -> Array:
        """The image, in the order of `tensor` and in any shape."""
        matrix, takes, after = self.matrix, self.takes, self.after
        # NumPy converts a narrower matrix as a whole, which only a small one can afford.
        if matrix is not None and (matrix.dtype == tensor.dtype or matrix.size <= tensor.size):
            if tensor.size == takes * after:
                return matrix @ tensor.reshape(takes, after)
            if self.is_dense and after == 1:
                return tensor.reshape(-1, takes) @ matrix.T
            if self.is_dense:  # a stack of products, with nothing transposed
                return matrix @ tensor.reshape(-1, takes, after)
        fibres = tensor.reshape(-1, takes, after).swapaxes(1, 2).reshape(-1, takes)
        return self.product(fibres).reshape(-1, after, self.gives).swapaxes(1, 2)


class _Factored(Composite):
    """One factor for each mode of the argument."""

    def __init__(self, factors: Sequence[Backend]) -> None:
        self.factors = list(factors)
        self.shape = (
            math.prod(factor.shape[0] for factor in factors),
            math.prod(factor.shape[1] for factor in factors),
        )
        self.dtype = np.result_type(*{factor.dtype for factor in factors})
        self._measure()

    @property
    def parts(self) -> Sequence[Backend]:
        return self.factors

    @property
    def is_factored(self) -> bool:
        return True

    def _transposed(self) -> Backend:
        return type(self)([factor.T for factor in self.factors])

    def _cost(self) -> Cost:
        if self.traits.hidden:
            return super()._cost()
        return Cost(sum(f.cost.work * (self.shape[1] // f.shape[1]) for f in self.factors))

    def _mode_products(self, transposed: bool) -> list[_ModeProduct]:
        """Those that shrink the tensor come first, for smaller intermediates."""
        shapes = [factor.shape[::-1] if transposed else factor.shape for factor in self.factors]
        sizes, steps = [takes for _, takes in shapes], []
        for mode in sorted(range(len(shapes)), key=lambda mode: shapes[mode][0] / shapes[mode][1]):
            if self.factors[mode] not in self._skipped:
                after = math.prod(sizes[mode + 1 :])
                steps.append(_ModeProduct(self.factors[mode], after, transposed))
            sizes[mode] = shapes[mode][0]
        return steps

    @property
    def _skipped(self) -> list[Backend]:
        """The factors that leave the tensor as it is."""
        return []

    @cached_property
    def _forward_steps(self) -> list[_ModeProduct]:
        return self._mode_products(transposed=False)

    @cached_property
    def _backward_steps(self) -> list[_ModeProduct]:
        return self._mode_products(transposed=True)

    def _nonzeros(self, parts: list[Footprint]) -> list[float]:
        """Those of each factor, which may be a small sparse matrix held as a dense one."""
        return [
            int(np.count_nonzero(factor.entries())) if isinstance(factor, Dense) else part.entries
            for factor, part in zip(self.factors, parts, strict=True)
        ]


class Kronecker(_Factored):
    """A ⊗ B ⊗ ..."""

    @property
    def _skipped(self) -> list[Backend]:
        identities = list(filter(is_identity, self.factors))
        # One step must remain, since a product returns a new array.
        return identities if len(identities) < len(self.factors) else []

    def _forward(self, block: Array) -> Array:
        tensor = block
        for step in self._forward_steps:
            tensor = step(tensor)
        return tensor.reshape(len(block), -1)

    def _backward(self, block: Array) -> Array:
        tensor = block
        for step in self._backward_steps:
            tensor = step(tensor)
        return tensor.reshape(len(block), -1)

    def _traits(self) -> Traits:
        return super()._traits().wrapped(kronecker_factors=True)

    def kronecker_factors(self) -> list[Backend]:
        nested = (
            f.kronecker_factors() if f.traits.kronecker_factors else [f] for f in self.factors
        )
        return [inner for group in nested for inner in group]

    def _footprint(self, parts: list[Footprint]) -> Footprint | None:
        return if_cheap(math.prod(self._nonzeros(parts)), self.shape, room=FEW_ENTRIES)

    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        copies = [writable_copy(matrix, self.dtype) for matrix in matrices]
        nonzeros = math.prod(int((matrix != 0).sum()) for matrix in copies)
        if not self.footprint and _FULL * nonzeros > math.prod(self.shape):
            guard_dense(self.shape, guard)
            return functools.reduce(np.kron, map(as_ndarray, copies))
        sparse = map(scipy.sparse.csr_matrix, copies)
        whole = functools.reduce(functools.partial(sparse_kron, guard=guard), sparse)
        return whole.astype(self.dtype, copy=False)

    def frobenius_norm(self) -> float:
        return math.prod(factor.frobenius_norm() for factor in self.factors)


class KroneckerSum(_Factored):
    """A ⊗ I ⊗ ... + I ⊗ B ⊗ ... + ..., for square factors."""

    def _forward(self, block: Array) -> Array:
        return _summed(self._forward_steps, block)

    def _backward(self, block: Array) -> Array:
        return _summed(self._backward_steps, block)

    def _footprint(self, parts: list[Footprint]) -> Footprint | None:
        pairs = zip(self._nonzeros(parts), self.factors, strict=True)
        return if_cheap(sum(n * (self.shape[0] // f.shape[0]) for n, f in pairs), self.shape)

    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        def summed(first: Any, second: Any) -> Any:
            before, after = (scipy.sparse.identity(part.shape[0]) for part in (first, second))
            return sparse_kron(first, after, guard) + sparse_kron(before, second, guard)

        copies = (scipy.sparse.csr_matrix(writable_copy(matrix, self.dtype)) for matrix in matrices)
        return functools.reduce(summed, copies).astype(self.dtype, copy=False)

    def frobenius_norm(self) -> float:
        """Less the means of their diagonals, the terms are orthogonal to each other and to I."""
        if not all(factor.traits.entries for factor in self.factors):
            return super().frobenius_norm()
        means, norms = [], []
        for factor in self.factors:
            size = factor.shape[0]
            matrix = scipy.sparse.csr_matrix(writable_copy(factor.entries(), double(self.dtype)))
            means.append(matrix.diagonal().mean())
            traceless = matrix - means[-1] * scipy.sparse.identity(size, format="csr")
            norms.append(frobenius(traceless.data[None]) / math.sqrt(size))
        return math.sqrt(self.shape[0]) * math.hypot(abs(sum(means)), *norms)


def _summed(steps: list[_ModeProduct], block: Array) -> Array:
    total = np.ascontiguousarray(steps[0](block))
    for step in steps[1:]:
        term = step(block)
        total = total.reshape(term.shape)
        total += term
    return total.reshape(len(block), -1)
