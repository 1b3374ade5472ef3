"""Operators with complex values that are linear over the real numbers only.

The FFT of a real signal is one: its adjoint takes a real part. Such an operator is a real matrix
between the real and imaginary parts of its two sides, and has that matrix's singular values. Its
vectors are orthonormal in the inner product `Re <x, y>`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from einop._backends.base import Backend, Cost, Traits
from einop._support.arrays import Array, frobenius, random_block

_LEAST_PHASE_ERROR = 1e-2  # no inexact product comes near it, and taking a real part gives 0.7


@dataclass(eq=False)
class RealMap(Backend):
    """`inner` on real numbers. A complex side has the two parts of each entry in turn."""

    inner: Backend
    has_real_rows: bool
    has_real_cols: bool

    def __post_init__(self) -> None:
        sides = zip(self.inner.shape, (self.has_real_rows, self.has_real_cols), strict=True)
        rows, cols = (length if is_real else 2 * length for length, is_real in sides)
        self.shape, self.dtype = (rows, cols), np.finfo(self.inner.dtype).dtype

    @property
    def traits(self) -> Traits:
        return self.inner.traits.wrapped()

    @property
    def cost(self) -> Cost:
        return self.inner.cost

    def reads(self, vectors: int) -> float:
        return self.inner.reads(vectors)

    def _forward(self, block: Array) -> Array:
        return as_real(
            self.inner.forward(as_complex(block, self.has_real_cols)), self.has_real_rows
        )

    def _backward(self, block: Array) -> Array:
        return as_real(
            self.inner.adjoint(as_complex(block, self.has_real_rows)), self.has_real_cols
        )


def as_complex(block: Array, is_real: bool) -> Array:
    dtype = np.result_type(block.dtype, np.complex64)
    return block.astype(dtype) if is_real else np.ascontiguousarray(block).view(dtype)


def as_real(block: Array, is_real: bool) -> Array:
    return block.real.copy() if is_real else np.ascontiguousarray(block).view(block.real.dtype)


def real_map(
    backend: Backend, forward: Callable[[Array], Array], adjoint: Callable[[Array], Array]
) -> RealMap | None:
    """`backend` as a real map, unless two or four of its products show it to be complex-linear."""
    rng, real = np.random.default_rng(0), np.finfo(backend.dtype).dtype
    y, x = (random_block(rng, 1, length, real).astype(backend.dtype) for length in backend.shape)
    images = [forward(x), adjoint(y)]
    are_real = [not image.imag.any() for image in images]
    # A complex matrix is real exactly when its adjoint is.
    if are_real[0] == are_real[1]:
        turned = [forward(1j * x), adjoint(1j * y)]
        pairs = zip(images, turned, strict=True)
        if all(frobenius(b - 1j * a) <= _LEAST_PHASE_ERROR * frobenius(a) for a, b in pairs):
            return None
        are_real = [
            own and not image.imag.any() for own, image in zip(are_real, turned, strict=True)
        ]
    return RealMap(backend, *are_real)
