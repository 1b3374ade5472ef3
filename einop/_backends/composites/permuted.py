"""A matrix scaled, conjugated or reordered, with every offer of the original."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Traits
from einop._backends.composites.entries import (
    Footprint,
    Guard,
    writable_copy,
)
from einop._backends.composites.nesting import (
    Composite,
    both_products,
    in_precision,
    is_factored,
    matrix_of,
)
from einop._backends.slabs import Slab, Slabbed, slabbed
from einop._backends.streams.rowwise import slab_view, small_slabs
from einop._support.arrays import Array, double


@dataclass(eq=False)
class ScaledPermuted(Composite):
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
        if isinstance(self.inner, ScaledPermuted):
            self._absorb(self.inner)
        self._measure()

    def _absorb(self, inner: "ScaledPermuted") -> None:
        """Become one wrapper in place of two, unless their scales together leave the range."""
        scale = inner.scale * (self.scale.conjugate() if inner.conjugate else self.scale)
        limits = np.finfo(self.dtype)
        if self.scale and inner.scale and not float(limits.tiny) < abs(scale) < float(limits.max):
            return
        self.inner, self.scale = inner.inner, scale
        self.conjugate ^= inner.conjugate
        self.row_order = _composed(inner.row_order, self.row_order)
        self.col_order = _composed(inner.col_order, self.col_order)

    @property
    def parts(self) -> Sequence[Backend]:
        return [self.inner]

    @property
    def is_factored(self) -> bool:
        return is_factored(self.inner)

    @property
    def is_reordered(self) -> bool:
        return self.row_order is not None or self.col_order is not None

    @property
    def keeps_symmetry(self) -> bool:
        """Whether the rows and the columns are in one order."""
        if self.row_order is None or self.col_order is None:
            return self.row_order is self.col_order
        return np.array_equal(self.row_order, self.col_order)

    @property
    def _keeps_kind(self) -> bool:
        """False for a real A with a complex scale, whose fused products take no complex block."""
        return self.dtype == self.inner.dtype

    def _traits(self) -> Traits:
        inner = self.inner.traits
        keeps_normal = self._keeps_kind or inner.streamed
        return replace(
            inner.passed_on() if keeps_normal else inner.wrapped(gram=inner.gram),
            kronecker_factors=inner.kronecker_factors and not self.is_reordered,
            lazy_forward=inner.lazy_forward and self.row_order is None and self._keeps_kind,
        )

    @property
    def kind(self) -> str:
        return self.inner.kind

    def _transposed(self) -> Backend:
        return replace(self, inner=self.inner.T, row_order=self.col_order, col_order=self.row_order)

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
        image, back = self._inner_products(block, keep_image=True)
        assert image is not None
        return (
            self._outward(image, self.row_order, self.scale),
            self._outward(back, self.col_order, self._squared_scale),
        )

    def normal(self, block: Array) -> Array:
        _, back = self._inner_products(block, keep_image=False)
        return self._outward(back, self.col_order, self._squared_scale)

    def _inner_products(self, block: Array, keep_image: bool) -> tuple[Array | None, Array]:
        block = self._inward(block, self.col_order)
        if not self._keeps_kind:
            return both_products(self.inner, block, keep_image)
        return self.inner.round_trip(block) if keep_image else (None, self.inner.normal(block))

    @property
    def _squared_scale(self) -> float:
        return abs(self.scale) * abs(self.scale)  # `**` would raise on overflow

    def gram(self) -> Array:
        gram = self.inner.gram().astype(double(self.dtype), copy=False)
        rows = gram if self.col_order is None else gram[self.col_order]
        return self._outward(rows, self.col_order, self._squared_scale)

    def _applied_to(self, matrix: Any, dtype: np.dtype) -> Any:
        if self.row_order is not None:
            matrix = matrix[self.row_order]
        if self.col_order is not None:
            matrix = matrix[:, self.col_order]
        matrix = writable_copy(matrix, dtype)
        matrix *= self.scale
        return matrix.conj() if self.conjugate else matrix

    def _footprint(self, parts: list[Footprint]) -> Footprint:
        return parts[0]

    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        return self._applied_to(next(matrices), self.dtype)

    def to_matrix(self) -> Array:
        return self._applied_to(matrix_of(self.inner, self.dtype), self.dtype)

    def frobenius_norm(self) -> float:
        return abs(self.scale) * self.inner.frobenius_norm()

    def _slabs(self) -> Slabbed | None:
        inner = slabbed(in_precision(self.inner, self.dtype))
        return inner and self.slabs_from(inner)

    def slabs_from(self, inner: Slabbed) -> Slabbed:
        """These slabs in double precision, given those of the backend inside."""

        def read() -> Iterator[Slab]:
            position = None if self.row_order is None else np.argsort(self.row_order)
            within_slab = replace(self, row_order=None)
            for rows, slab in small_slabs(inner.slabs()):
                placed = rows if position is None else position[rows]
                yield placed, within_slab._applied_to(slab, double(self.dtype))

        return slab_view(self, read, self.inner.traits.streamed)

    def kronecker_factors(self) -> list[Backend]:
        factors = self.inner.kronecker_factors()
        scales = [self.scale] + [1] * (len(factors) - 1)
        return [ScaledPermuted(*pair, self.conjugate) for pair in zip(factors, scales, strict=True)]

    def lazy_forward(self, block: Array, mix: Array) -> Any:
        inner_mix = self._inward(mix, None) * self.scale
        image = self.inner.lazy_forward(self._inward(block, self.col_order), inner_mix)
        return self._outward(image, None, 1)


def _composed(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return first[second]
