"""`diag(left) A diag(right)`, at no more reads than A itself takes."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._backends.base import Backend, Cost, Fused
from einop._backends.entries import Footprint, weighted_entries
from einop._backends.nesting import Composite, both_products
from einop._backends.rowwise import SlabView
from einop._backends.slabs import Slab, Slabbed, slabbed
from einop._support.arrays import Array, double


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

    def _cost(self) -> Cost:
        cost = self.inner.cost
        if self.left is None and (self.dtype == self.inner.dtype or cost.streamed):
            return cost
        has_slabs = slabbed(self.inner) is not None
        fused = has_slabs and cost.streamed
        return replace(cost.wrapped(), fused=fused, gram=cost.gram and has_slabs)

    def _forward(self, block: Array) -> Array:
        return times(self.inner.forward(times(block, self.right)), self.left)

    def _backward(self, block: Array) -> Array:
        return times(self.inner.backward(times(block, self.left)), self.right)

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        forward: Array | None
        if self.left is None:
            forward, back = both_products(self.inner, times(block, self.right), image is not None)
            back = times(back, None if self.right is None else self.right.conj())
        elif self.cost.fused:
            return self._in_one_read(block, image, self.left)
        else:
            forward, back = Backend.round_trip(self, block)
        if image is not None:
            image[:] = forward
        return back

    def _in_one_read(self, block: Array, image: Array | None, left: Array) -> Array:
        slabs = slabbed(self.inner)
        assert slabs is not None
        block, total = times(block, self.right), np.zeros_like(block)
        for rows, slab in slabs.converted(block.dtype):
            part = (block @ slab.T) * left[rows]
            total += (part.conj() * left[rows]) @ slab
            if image is not None:
                image[:, rows] = part
        return times(total, self.right).conj()

    def gram(self) -> Array:
        if self.left is None and self.right is not None:
            gram = self.inner.gram()
            return weighted_entries(gram, self.right.conj(), self.right, double(self.dtype))
        slabs = slabbed(self.inner)
        assert slabs is not None
        return SlabView(self, functools.partial(self._weighed, slabs, double(self.dtype))).gram()

    def _slabs(self) -> Slabbed | None:
        inner = slabbed(self.inner)
        return inner and SlabView(self, functools.partial(self._weighed, inner, self.dtype))

    def _weighed(self, inner: Slabbed, dtype: np.dtype) -> Iterator[Slab]:
        for rows, piece in inner.pieces():
            left = None if self.left is None else self.left[rows]
            yield rows, weighted_entries(piece, left, self.right, dtype)

    def _footprint(self, parts: list[Footprint]) -> Footprint:
        return parts[0]

    def entries(self) -> Any:
        return weighted_entries(self.inner.entries(), self.left, self.right, self.dtype)

    def to_matrix(self) -> Array:
        return weighted_entries(self.inner.to_matrix(), self.left, self.right, self.dtype)

    def frobenius_norm(self) -> float:
        if self.footprint and self.footprint.is_sparse:
            return self._norm_of_entries()
        slabs = slabbed(self) or slabbed(self.T)
        return slabs.frobenius_norm() if slabs else super().frobenius_norm()

    @property
    def lazy_forward(self) -> Callable[[Array, Array], Any] | None:
        lazy = self.inner.lazy_forward
        if lazy is None or self.dtype.kind != self.inner.dtype.kind:
            return None

        def weighted(block: Array, mix: Array) -> Any:
            image = lazy(times(block, self.right), mix)
            return image if self.left is None else image * self.left.reshape(image.shape[1:])

        return weighted


def times(values: Array, weights: Array | None) -> Array:
    """The entrywise product, where None stands for ones."""
    return values if weights is None else values * weights
