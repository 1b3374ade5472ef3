"""`diag(left) A diag(right)`, at no more reads than A itself takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Fused, Traits
from einop._backends.centred import Centring
from einop._backends.composites.entries import Footprint, Guard, weighted_entries
from einop._backends.composites.nesting import (
    Composite,
    both_products,
    in_precision,
    matrix_of,
)
from einop._backends.composites.permuted import ScaledPermuted
from einop._backends.diagonal import Diagonal
from einop._backends.slabs import Slab, Slabbed, slabbed
from einop._backends.streams.rowwise import panels_of, slab_view, small_slabs
from einop._backends.streams.tiles import OutsideMemory
from einop._support.arrays import Array, double
from einop._support.caching import cached_property


@dataclass(eq=False)
class Weighted(Composite, Fused):
    """Weights on the columns wrap the offers of A. Those on the rows need its slabs."""

    inner: Backend
    left: Array | None
    right: Array | None

    def __post_init__(self) -> None:
        weights = (side.dtype for side in (self.left, self.right) if side is not None)
        self.shape, self.dtype = self.inner.shape, np.result_type(self.inner.dtype, *weights)
        self._measure()

    @property
    def parts(self) -> Sequence[Backend]:
        return [self.inner]

    @property
    def kind(self) -> str:
        return f"weighted {self.inner.kind}"

    def _transposed(self) -> Backend:
        return Weighted(self.inner.T, self.right, self.left)

    def _traits(self) -> Traits:
        inner = self.inner.traits
        is_lazy = inner.lazy_forward and self.dtype.kind == self.inner.dtype.kind
        if self.left is None and (self.dtype == self.inner.dtype or inner.streamed):
            return replace(inner.passed_on(), lazy_forward=is_lazy)
        has_gram = inner.gram and bool(self._one_read or isinstance(self.inner, OutsideMemory))
        is_fused = inner.streamed and bool(self._one_read)
        return inner.wrapped(fused=is_fused, gram=has_gram, lazy_forward=is_lazy)

    @cached_property
    def _one_read(self) -> Slabbed | None:
        """The weighted slabs, if they take no more reads than a product."""
        inner = panels_of(self.inner) or slabbed(in_precision(self.inner, self.dtype))
        if inner is None or inner.reads(1) > self.inner.reads(1):
            return None
        return self.slabs_from(inner)

    def _forward(self, block: Array) -> Array:
        return times(self.inner.forward(times(block, self.right)), self.left)

    def _backward(self, block: Array) -> Array:
        return times(self.inner.backward(times(block, self.left)), self.right)

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        if self.left is not None:
            return self._normal_through(self._one_read, block, image)
        forward, back = both_products(self.inner, times(block, self.right), image is not None)
        if image is not None:
            image[:] = forward
        return times(back, None if self.right is None else self.right.conj())

    def gram(self) -> Array:
        if self.left is not None and self._one_read:
            return self._one_read.gram()
        inner = self.inner
        if self.left is not None and isinstance(inner, OutsideMemory):
            # Only the sizes of the weights matter to AᴴA, and a source can scale its own tiles.
            sizes = np.abs(self.left).astype(np.float64)
            inner = inner.centred(
                Centring(np.zeros_like(sizes), sizes, True, features_are_rows=True)
            )
        conjugates = None if self.right is None else self.right.conj()
        return weighted_entries(inner.gram(), conjugates, self.right, double(self.dtype))

    def _slabs(self) -> Slabbed | None:
        inner = slabbed(in_precision(self.inner, self.dtype))
        return inner and self.slabs_from(inner)

    def slabs_from(self, inner: Slabbed) -> Slabbed:
        """These slabs in double precision, given those of the backend inside."""

        def read() -> Iterator[Slab]:
            for rows, slab in small_slabs(inner.slabs()):
                left = None if self.left is None else self.left[rows]
                yield rows, weighted_entries(slab, left, self.right, double(self.dtype))

        return slab_view(self, read, self.inner.traits.streamed)

    def _footprint(self, parts: list[Footprint]) -> Footprint:
        return parts[0]

    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        return weighted_entries(next(matrices), self.left, self.right, self.dtype)

    def to_matrix(self) -> Array:
        return weighted_entries(
            matrix_of(self.inner, self.dtype), self.left, self.right, self.dtype
        )

    def frobenius_norm(self) -> float:
        if self.footprint and self.footprint.is_sparse:
            return self._norm_of_entries()
        slabs = self._one_read or slabbed(self.T)
        return slabs.frobenius_norm() if slabs else super().frobenius_norm()

    def lazy_forward(self, block: Array, mix: Array) -> Any:
        image = self.inner.lazy_forward(times(block, self.right), mix)
        return image if self.left is None else image * self.left.reshape(image.shape[1:])


def times(values: Array, weights: Array | None) -> Array:
    """The entrywise product, where None stands for ones."""
    return values if weights is None else values * weights


def is_diagonal(backend: Backend) -> bool:
    """Whether it is a diagonal matrix, whose rows and columns may be in any order."""
    return isinstance(backend.inner if isinstance(backend, ScaledPermuted) else backend, Diagonal)


def row_entries(diagonal: Backend, precision: np.dtype) -> tuple[Array, Array | None]:
    """The one entry of each row of such a matrix, and the column that it is in."""
    if isinstance(diagonal, Diagonal):
        return diagonal.weights, None
    assert isinstance(diagonal, ScaledPermuted)
    weights = diagonal.forward(np.ones((1, diagonal.shape[1]), np.finfo(precision).dtype))[0]
    if diagonal.row_order is diagonal.col_order:
        return weights, None
    columns = np.arange(len(weights))
    if diagonal.col_order is not None:
        columns = np.argsort(diagonal.col_order)
    return weights, columns if diagonal.row_order is None else columns[diagonal.row_order]
