"""What every backend provides, and what it may offer besides.

A *block* is a 2-D array whose rows are the vectors: BLAS is fastest that way round, and
each vector of a basis stays contiguous. No method writes into the block that it is given,
and each returns an array that the caller may overwrite.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._support import memory
from einop._support.arrays import Array, frobenius

_PROBE_BYTES = 16 * memory.MIB
_MOST_NORM_PROBES = ContextVar("most_norm_probes", default=20_000)
_NO_ADJOINT = (
    "this operator has no adjoint: give adjoint= with a callable, or rmatvec with a "
    "LinearOperator; or hermitian=True if it is its own"
)


class NoAdjoint(ValueError):
    """A product needs the adjoint of a user's function, and none was given."""

    def __init__(self, message: str = _NO_ADJOINT) -> None:
        super().__init__(message)


class TooManyProbes(ValueError):
    """Only products can give the Frobenius norm, and it would take too many."""


@contextmanager
def norm_probes_limited(most: int) -> Iterator[None]:
    """Within this, no part of an expression may take more products for its Frobenius norm."""
    token = _MOST_NORM_PROBES.set(most)
    try:
        yield
    finally:
        _MOST_NORM_PROBES.reset(token)


@dataclass(frozen=True)
class Cost:
    """The price of products, from which a solver chooses among the routes that apply."""

    work: float = 0.0
    """Multiply-adds for one vector, a sparse one counting as several; none for a user's code."""
    width: int = 1
    """The vectors that one read, or one round of a user's calls, carries at little extra cost."""


@dataclass(frozen=True)
class Traits:
    """What a backend is and what it can do: all that a solver may ask about it."""

    hidden: bool = False
    """Its products run a user's code, so they may be dear, inexact or wrong."""
    streamed: bool = False
    """The tensor is read piece by piece, so that reads outweigh all else."""
    resident: bool = False
    """It is streamed only to spare a copy: it is a memory map, or an array with awkward strides."""
    concurrent: bool = False
    """A user's workers share its products, and BLAS's idle threads would compete with them."""
    inexact: float = 0.0
    """The relative accuracy of the inner solves in its products, if it has any."""
    hermitian: bool = False
    """The user has declared that it is its own adjoint. `_direct.symmetry` knows what follows."""
    sums_in_double: bool = False
    """Its products with a single-precision block are right to their last digit."""
    fused: bool = False
    """`normal` reads the tensor once rather than twice."""
    threaded: bool = False
    """`normal` runs einop's own threads, with which BLAS's would compete."""

    # Each of these offers the method of its name.
    gram: bool = False
    entries: bool = False
    kronecker_factors: bool = False
    product_factors: bool = False
    without_empty_lines: bool = False
    lazy_forward: bool = False
    inverted: bool = False

    def wrapped(self, **added: bool) -> "Traits":
        """Those of a wrapper that passes on only the two plain products, with what it adds."""
        kept = self.hidden, self.streamed, self.resident, self.concurrent, self.inexact
        return Traits(*kept, **added)

    def passed_on(self) -> "Traits":
        """Those of a wrapper that passes on `normal` and `gram` as well."""
        return self.wrapped(fused=self.fused, threaded=self.threaded, gram=self.gram)


class Backend(ABC):
    """A matrix A, known through its products."""

    shape: tuple[int, int]
    dtype: np.dtype

    @abstractmethod
    def _forward(self, block: Array) -> Array:
        """A times each row. The block is at least as precise as A, and complex only if A is."""

    @abstractmethod
    def _backward(self, block: Array) -> Array:
        """The plain transpose of A times each row, on the same terms."""

    @property
    def cost(self) -> Cost:
        return Cost()

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def kind(self) -> str:
        """A word for an operator's repr and for messages. It decides nothing."""
        return re.sub(r"(?<=.)(?=[A-Z])", " ", type(self).__name__).lower()

    def forward(self, block: Array) -> Array:
        """A times each row of a floating block."""
        return self._promoted(self._forward, block)

    def backward(self, block: Array) -> Array:
        """Aᵀ times each row."""
        return self._promoted(self._backward, block)

    def adjoint(self, block: Array) -> Array:
        """Aᴴ times each row."""
        return self.backward(block.conj()).conj()

    def _promoted(self, product: Callable[[Array], Array], block: Array) -> Array:
        if block.dtype != self.dtype:
            block = block.astype(np.result_type(block.dtype, self.dtype), copy=False)
        if block.dtype.kind == self.dtype.kind:
            return product(block)
        # Two real products, so that a real tensor is never converted to complex.
        real, imaginary = np.split(product(np.concatenate([block.real, block.imag])), 2)
        return real + 1j * imaginary

    def round_trip(self, block: Array) -> tuple[Array, Array]:
        """A times each row, and Aᴴ times that."""
        image = self.forward(block)
        return image, self.adjoint(image)

    def normal(self, block: Array) -> Array:
        """AᴴA times each row."""
        return self.round_trip(block)[1]

    def hermitian(self, block: Array) -> Array:
        """`forward` for an A that is known to be Hermitian, and so may be read in part."""
        return self.forward(block)

    @property
    def hermitian_cost(self) -> Cost:
        return self.cost

    def prepared_normal(self, dtype: np.dtype) -> Callable[[Array], Array]:
        """`normal` for the many blocks of one solve, with every choice made once."""
        return self.normal

    @property
    def T(self) -> "Backend":
        return Transposed(self)

    def reads(self, vectors: int) -> float:
        """How often one product with so many vectors reads the tensor."""
        return 1

    # Shortcuts, each of which a backend has only where its `traits` say so.

    def gram(self) -> Array:
        """AᴴA in double precision, from one read."""
        raise NotImplementedError

    def entries(self) -> Any:
        """A as an ndarray or a CSR or CSC matrix; read only."""
        raise NotImplementedError

    def kronecker_factors(self) -> "list[Backend]":
        """The matrices whose Kronecker product is A."""
        raise NotImplementedError

    def product_factors(self) -> "list[Backend]":
        """The matrices whose product is A."""
        raise NotImplementedError

    def without_empty_lines(self) -> "tuple[Backend, Array, Array]":
        """The submatrix that holds all the entries, and the rows and columns where it lies."""
        raise NotImplementedError

    def inverted(self) -> "Backend":
        """The inverse of A, which is at hand with no factorisation."""
        raise NotImplementedError

    def lazy_forward(self, block: Array, mix: Array) -> Any:
        """`mix @ forward(block)` as a lazy array of shape `(len(mix), *modes)`."""
        raise NotImplementedError

    # Defaults that work through products, for backends that know no better.

    def to_matrix(self) -> Array:
        """A as a new ndarray."""
        return by_products(self, self.dtype)

    def frobenius_norm(self) -> float:
        """‖A‖_F."""
        if min(self.shape) > (most := _MOST_NORM_PROBES.get()):
            raise TooManyProbes(
                f"error= needs the Frobenius norm, which for this operator takes "
                f"{min(self.shape):,} products, past the limit of {most:,}; give k"
            )
        tall = self if self.shape[0] >= self.shape[1] else self.T
        return math.hypot(*(frobenius(tall.forward(block)) for block in unit_blocks(tall)))


class Fused(Backend):
    """A backend with one routine for both products."""

    @abstractmethod
    def _normal_product(self, block: Array, image: Array | None) -> Array:
        """AᴴA times each row, with A times each left in `image` if that is given."""

    def round_trip(self, block: Array) -> tuple[Array, Array]:
        image = np.empty((len(block), self.shape[0]), block.dtype)
        return image, self._normal_product(block, image)

    def normal(self, block: Array) -> Array:
        return self._normal_product(block, None)


class Transposed(Backend):
    """The transpose of a backend that has no cheaper one."""

    def __init__(self, original: Backend) -> None:
        self.original = original
        self.shape = original.shape[1], original.shape[0]
        self.dtype = original.dtype

    def _forward(self, block: Array) -> Array:
        return self.original.backward(block)

    def _backward(self, block: Array) -> Array:
        return self.original.forward(block)

    @property
    def cost(self) -> Cost:
        return self.original.cost

    @property
    def traits(self) -> Traits:
        traits = self.original.traits
        return traits.wrapped(sums_in_double=traits.sums_in_double)

    @property
    def kind(self) -> str:
        return self.original.kind

    @property
    def T(self) -> Backend:
        return self.original

    def reads(self, vectors: int) -> float:
        return self.original.reads(vectors)

    def to_matrix(self) -> Array:
        return self.original.to_matrix().T

    def frobenius_norm(self) -> float:
        return self.original.frobenius_norm()


def unit_blocks(backend: Backend) -> Iterator[Array]:
    """The identity on the columns of `backend`, a few rows at a time."""
    columns = backend.shape[1]
    memory.require_vectors(1, max(backend.shape), backend.dtype.itemsize)
    width = max(1, _PROBE_BYTES // (max(backend.shape) * backend.dtype.itemsize))
    for first in range(0, columns, width):
        yield np.eye(min(width, columns - first), columns, first, backend.dtype)


def by_products(backend: Backend, dtype: np.dtype) -> Array:
    """The matrix from products in `dtype`: with the shorter side, if there is an adjoint for it."""
    if backend.shape[0] < backend.shape[1]:
        with suppress(NoAdjoint):
            return _images(backend.T, dtype)
    try:
        return _images(backend, dtype).T
    except NoAdjoint:  # it may be the transpose of a function
        return _images(backend.T, dtype)


def _images(backend: Backend, dtype: np.dtype) -> Array:
    """Row i is A times the i-th unit vector."""
    matrix, filled = np.empty(backend.shape[::-1], dtype), 0
    for block in unit_blocks(backend):
        matrix[filled : filled + len(block)] = backend.forward(block.astype(dtype, copy=False))
        filled += len(block)
    return matrix
