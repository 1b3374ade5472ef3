"""Backends made of other backends: the lazy algebra."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost
from einop._backends.slabs import Slab, Slabbed, slabbed
from einop._support.arrays import Array


def combined_cost(parts: Sequence[Backend]) -> Cost:
    """The cost of using each part once."""
    costs = [part.cost for part in parts]
    works = [cost.work for cost in costs]
    return Cost(
        work=None if None in works else sum(filter(None, works)),
        width=max((cost.width for cost in costs), default=1),
        streamed=any(cost.streamed for cost in costs),
    )


class Sum(Backend):
    """A + B + ..."""

    def __init__(self, *terms: Backend) -> None:
        # Flat, so that a sum built in a loop is not as deep as the loop is long.
        self.terms: list[Backend] = [
            inner for term in terms for inner in (term.terms if isinstance(term, Sum) else [term])
        ]
        self.shape = terms[0].shape
        self.dtype = np.result_type(*(term.dtype for term in terms))

    @property
    def cost(self) -> Cost:
        return combined_cost(self.terms)

    def _forward(self, block: Array) -> Array:
        return sum((term.forward(block) for term in self.terms[1:]), self.terms[0].forward(block))

    def _backward(self, block: Array) -> Array:
        return sum((term.backward(block) for term in self.terms[1:]), self.terms[0].backward(block))


class Product(Backend):
    """A @ B @ ...; with no factors, the identity."""

    def __init__(self, factors: Sequence[Backend], shape: tuple[int, int], dtype: np.dtype) -> None:
        self.factors: list[Backend] = [
            inner
            for factor in factors
            for inner in (factor.factors if isinstance(factor, Product) else [factor])
        ]
        self.shape, self.dtype = shape, dtype

    @property
    def cost(self) -> Cost:
        return combined_cost(self.factors)

    def _forward(self, block: Array) -> Array:
        for factor in reversed(self.factors):
            block = factor.forward(block)
        return block if self.factors else block.copy()

    def _backward(self, block: Array) -> Array:
        for factor in self.factors:
            block = factor.backward(block)
        return block if self.factors else block.copy()


@dataclass(eq=False)
class ScaledPermuted(Backend):
    """`scale * A[row_order][:, col_order]`, or its conjugate: A in all but its presentation.

    It passes on the offers of A, so that `2 * A` and `A.H` are solved as fast as A is.
    """

    inner: Backend
    scale: complex = 1
    conjugate: bool = False
    row_order: Array | None = None
    col_order: Array | None = None

    def __post_init__(self) -> None:
        self.shape = self.inner.shape
        self.dtype = np.result_type(self.inner.dtype, self.scale)

    @property
    def _keeps_kind(self) -> bool:
        """False for a real A with a complex scale, whose fused products take no complex block."""
        return self.dtype == self.inner.dtype

    @property
    def cost(self) -> Cost:
        return self.inner.cost if self._keeps_kind else self.inner.cost.wrapped()

    @property
    def kind(self) -> str:
        return self.inner.kind

    @property
    def T(self) -> Backend:
        return replace(self, inner=self.inner.T, row_order=self.col_order, col_order=self.row_order)

    def reads(self, vectors: int) -> int:
        return self.inner.reads(vectors)

    def _inward(self, block: Array, order: Array | None) -> Array:
        if order is not None:
            scattered = np.empty_like(block)
            scattered[:, order] = block
            block = scattered
        return block.conj() if self.conjugate else block

    def _outward(self, block: Array, order: Array | None, scale: complex) -> Array:
        if order is not None:
            block = block.take(order, axis=1)
        if scale != 1:
            block = block * scale
        return block.conj() if self.conjugate else block

    def _forward(self, block: Array) -> Array:
        image = self.inner.forward(self._inward(block, self.col_order))
        return self._outward(image, self.row_order, self.scale)

    def _backward(self, block: Array) -> Array:
        image = self.inner.backward(self._inward(block, self.row_order))
        return self._outward(image, self.col_order, self.scale)

    def round_trip(self, block: Array) -> tuple[Array, Array]:
        if not self._keeps_kind:
            return super().round_trip(block)
        image, back = self.inner.round_trip(self._inward(block, self.col_order))
        return (
            self._outward(image, self.row_order, self.scale),
            self._outward(back, self.col_order, self._squared_scale),
        )

    def normal(self, block: Array) -> Array:
        if not self._keeps_kind:
            return super().normal(block)
        back = self.inner.normal(self._inward(block, self.col_order))
        return self._outward(back, self.col_order, self._squared_scale)

    @property
    def _squared_scale(self) -> float:
        return abs(self.scale) * abs(self.scale)  # `**` would raise on overflow

    def gram(self) -> Array:
        gram = self.inner.gram()
        rows = gram if self.col_order is None else gram[self.col_order]
        return self._outward(rows, self.col_order, self._squared_scale)

    def _applied_to(self, matrix: Any) -> Any:
        if self.row_order is not None:
            matrix = matrix[self.row_order]
        if self.col_order is not None:
            matrix = matrix[:, self.col_order]
        matrix = matrix.astype(self.dtype, copy=False) * self.scale
        return matrix.conj() if self.conjugate else matrix

    def entries(self) -> Any:
        return self._applied_to(self.inner.entries())

    def to_matrix(self) -> Array:
        return self._applied_to(self.inner.to_matrix())

    def frobenius_norm(self) -> float:
        return abs(self.scale) * self.inner.frobenius_norm()

    def as_slabs(self) -> Slabbed | None:
        inner = slabbed(self.inner)
        return inner and _ScaledPermutedSlabs(self, inner)

    def kronecker_factors(self) -> list[Backend] | None:
        factors = self.inner.kronecker_factors()
        if factors is None or self.row_order is not None or self.col_order is not None:
            return None
        scales = [self.scale] + [1] * (len(factors) - 1)
        return [ScaledPermuted(*pair, self.conjugate) for pair in zip(factors, scales, strict=True)]

    @property
    def lazy_forward(self) -> Callable[[Array, Array], Any] | None:
        lazy = self.inner.lazy_forward
        if lazy is None or self.row_order is not None or not self._keeps_kind:
            return None

        def scaled(block: Array, mix: Array) -> Any:
            inner_mix = self._inward(mix, None) * self.scale
            return self._outward(lazy(self._inward(block, self.col_order), inner_mix), None, 1)

        return scaled


class _ScaledPermutedSlabs(Slabbed):
    def __init__(self, scaled: ScaledPermuted, inner: Slabbed) -> None:
        self.scaled, self.inner = scaled, inner
        self.shape, self.dtype = scaled.shape, scaled.dtype

    @property
    def cost(self) -> Cost:
        return self.inner.cost

    def slabs(self) -> Iterator[Slab]:
        order = self.scaled.row_order
        position = None if order is None else np.argsort(order)
        within_slab = replace(self.scaled, row_order=None)
        for rows, piece in self.inner.pieces():
            yield rows if position is None else position[rows], within_slab._applied_to(piece)


def reordered(backend: Backend, rows: Array | None = None, cols: Array | None = None) -> Backend:
    """`backend[rows][:, cols]` for permutations, of which None is the identity."""
    if rows is None and cols is None:
        return backend
    return ScaledPermuted(backend, row_order=rows, col_order=cols)


def widened(backend: Backend, dtype: np.dtype) -> Backend:
    """`backend`, computing in a dtype that is at least as wide as its own."""
    return backend if dtype == backend.dtype else Product([backend], backend.shape, dtype)
