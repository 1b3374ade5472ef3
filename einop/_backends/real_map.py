"""Operators with complex values that are linear over the real numbers only.

The FFT of a real signal is one: its adjoint takes a real part. Such an operator is a real matrix
between the real and imaginary parts of its two sides, and has that matrix's singular values. Its
vectors are orthonormal in the inner product `Re <x, y>`.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from einop._backends.base import Backend, Cost, Traits
from einop._backends.composites.composite import Product
from einop._backends.composites.nesting import Composite, Transpose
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
    backend: Backend,
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array] | None = None,
) -> RealMap | None:
    """`backend` as a real map, unless two products each way show it to be complex-linear.

    With no `adjoint`, its two sides are taken to be one space.
    """
    rng, real = np.random.default_rng(0), np.finfo(backend.dtype).dtype
    y, x = (random_block(rng, 1, length, real).astype(backend.dtype) for length in backend.shape)
    trials = [(forward, x), (adjoint, y)] if adjoint else [(forward, x)]
    images = [product(row) for product, row in trials]
    are_real = [not image.imag.any() for image in images]
    if all(are_real) and _has_real_rows(backend, rng):
        return RealMap(backend, True, True)
    # A complex matrix is real exactly when its adjoint is.
    if are_real[0] == are_real[-1]:
        turned = [product(1j * row) for product, row in trials]
        pairs = zip(images, turned, strict=True)
        if all(frobenius(b - 1j * a) <= _LEAST_PHASE_ERROR * frobenius(a) for a, b in pairs):
            return None
        are_real = [
            was and not image.imag.any() for was, image in zip(are_real, turned, strict=True)
        ]
    return RealMap(backend, are_real[0], are_real[-1])


def _has_real_rows(backend: Backend, rng: np.random.Generator) -> bool:
    """Whether an expression ends in a complex function that gives only real values.

    Products with the whole cannot tell: in `F.H @ F + diag(w)`, the diagonal passes on an
    imaginary part that the real signals of F do not have.
    """
    waiting, seen = [backend], {backend}
    while waiting:
        part = waiting.pop()
        if isinstance(part, Composite) and not isinstance(part, Transpose):
            inner = [each for each in part.parts if each.traits.hidden and each.dtype.kind == "c"]
            inner = inner[:1] if isinstance(part, Product) else inner
            waiting += [each for each in dict.fromkeys(inner) if each not in seen]
            seen.update(inner)
        elif part is not backend:
            with suppress(TypeError):  # a real FFT refuses a complex argument
                image = part.forward(random_block(rng, 1, part.shape[1], part.dtype))
                if image.any() and not image.imag.any():
                    return True
    return False
