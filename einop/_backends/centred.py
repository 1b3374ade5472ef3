"""`diag(r) (M - a bᵀ) diag(c)`: a matrix centred and weighted, with no such copy made."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from einop._backends.base import Backend, Cost, Transposed
from einop._backends.slabs import Slab, Slabbed, in_slabs, slabbed
from einop._support.arrays import Array, double


@dataclass(eq=False)
class _Centred(Backend):
    """Each feature less its `mean`, times its `factor`."""

    inner: Backend
    mean: Array
    factor: Array | None
    features_are_rows: bool
    norm: float
    """The Frobenius norm, which is known from the pass that found the mean."""

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.inner.shape, self.inner.dtype

    def frobenius_norm(self) -> float:
        return self.norm


class CentredSlabs(_Centred, Slabbed):
    """Centred before it is multiplied, so that no mean is too large.

    A feature whose factor is zero may be NaN.
    """

    inner: Slabbed

    @property
    def cost(self) -> Cost:
        return replace(self.inner.cost, fused=True, threaded=False, entries=False)

    @property
    def T(self) -> Backend:
        if other := slabbed(self.inner.T):
            return replace(self, inner=other, features_are_rows=not self.features_are_rows)
        return Transposed(self)

    def _forward(self, block: Array) -> Array:
        return self.T.backward(block) if self._has_shorter_rows else super()._forward(block)

    def _backward(self, block: Array) -> Array:
        return self.T.forward(block) if self._has_shorter_rows else super()._backward(block)

    @property
    def _has_shorter_rows(self) -> bool:
        """Whether the transpose is on offer in taller slabs, which suit BLAS better."""
        return self.shape[0] < self.shape[1] and slabbed(self.inner.T) is not None

    def slabs(self) -> Iterator[Slab]:
        # Tall enough that adding a slab's share to a Gram matrix costs little beside finding it.
        width = self.shape[1]
        for rows, piece in self.inner.pieces(max(2**19, min(2 * width**2, 2**22))):
            own = (rows, None) if self.features_are_rows else (None, slice(None))
            slab = np.subtract(piece, self.mean[own], out=np.empty_like(piece, self.dtype))
            if self.factor is not None:
                slab *= self.factor[own]
                if not self.factor.all():
                    np.copyto(slab, 0, where=self.factor[own] == 0)
            yield rows, slab


class CentredProducts(_Centred):
    """Centred after it is multiplied, which keeps a sparse matrix sparse and a dense one fast.

    Digits cancel where the mean dwarfs the spread around it.
    """

    @property
    def _fuses(self) -> bool:
        return self.factor is None or not self.features_are_rows

    @property
    def cost(self) -> Cost:
        cost = self.inner.cost
        return replace(cost if self._fuses else cost.wrapped(), gram=cost.gram, entries=False)

    @functools.cached_property
    def T(self) -> Backend:
        return replace(self, inner=self.inner.T, features_are_rows=not self.features_are_rows)

    def _weighted(self, block: Array) -> Array:
        return block if self.factor is None else (block * self.factor).astype(block.dtype)

    def _forward(self, block: Array) -> Array:
        if self.features_are_rows:
            image = self.inner.forward(block)
            image -= block.sum(axis=1, keepdims=True) * self.mean
            return self._weighted(image)
        block = self._weighted(block)
        image = self.inner.forward(block)
        image -= (block @ self.mean)[:, None]
        return image

    def _backward(self, block: Array) -> Array:
        return self.T.forward(block)

    def normal(self, block: Array) -> Array:
        if not self._fuses:
            return super().normal(block)
        # With M - a bᵀ and g = Mᴴ a: MᴴM x - g (bᵀx) - b̄ (gᴴx - |a|² bᵀx).
        a, b, g = self._rank_one
        block = self._weighted(block)
        along = block @ b
        back = self.inner.normal(block)
        back -= np.outer(along, g) + np.outer(block @ g.conj() - np.vdot(a, a) * along, b.conj())
        return self._weighted(back)

    @functools.cached_property
    def _rank_one(self) -> tuple[Array, Array, Array]:
        ones = np.ones(self.shape[1 if self.features_are_rows else 0])
        a, b = (self.mean, ones) if self.features_are_rows else (ones, self.mean)
        return a, b, self.inner.adjoint(a.astype(self.dtype)[None])[0].astype(double(self.dtype))

    def gram(self) -> Array:
        if not self._fuses or self.dtype != double(self.dtype):
            return self._in_slabs().gram()
        a, b, g = self._rank_one
        gram = self.inner.gram()
        gram -= np.stack([g, b.conj()], 1) @ np.stack([b, g.conj() - np.vdot(a, a) * b])
        return gram if self.factor is None else self._weighted(gram) * self.factor[:, None]

    def to_matrix(self) -> Array:
        return self._in_slabs().to_matrix() if slabbed(self.inner) else super().to_matrix()

    def _in_slabs(self) -> CentredSlabs:
        slabs = slabbed(self.inner)
        assert slabs is not None
        return CentredSlabs(slabs, self.mean, self.factor, self.features_are_rows, self.norm)


def centred_in_slabs(samples: Backend, mean: Array, factor: Array | None, norm: float) -> Backend:
    """`samples`, which has a feature in each column and offers slabs, centred slab by slab."""
    offer = in_slabs(samples)
    assert offer is not None
    slabs, transposed = offer
    backend = CentredSlabs(slabs, mean, factor, transposed, norm)
    return backend.T if transposed else backend
