"""The operator as a solver sees it: every product counted, and checked."""

import cmath
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from einop._backends.base import Backend, NoAdjoint
from einop._backends.composites.nesting import longest_vector, matrix_of
from einop._backends.linearity import HAS_CONSTANT, has_constant
from einop._direct.symmetry import is_hermitian
from einop._krylov.protocol import Product
from einop._krylov.transform import OutOfRange
from einop._run.monitor import Monitor
from einop._support import memory
from einop._support.arrays import (
    Array,
    double,
    epsilon,
    has_finite_norm,
    random_block,
    row_norms,
    unit_rows,
)
from einop._support.caching import cached_property
from einop._support.threads import is_lent, with_all_of_blas
from einop._support.wording import advice


class NotFinite(ValueError):
    """A product gave NaN or infinity."""


class CountingOperator:
    """A backend whose products are counted and checked. `flipped` marks the user's transpose."""

    def __init__(self, backend: Backend, monitor: Monitor, flipped: bool = False) -> None:
        self.backend, self.monitor, self.flipped = backend, monitor, flipped
        self.shape, self.dtype = backend.shape, backend.dtype
        self.cost, self.traits = backend.cost, backend.traits
        self.is_doubtful = self.traits.hidden
        """Whether a solve must first test what it takes for granted of the products."""
        if is_hermitian(backend):
            self.traits = replace(self.traits, hermitian=True)
        self._reads = functools.cache(backend.reads)

    @cached_property
    def T(self) -> "CountingOperator":
        return CountingOperator(self.backend.T, self.monitor, not self.flipped)

    @property
    def tall(self) -> "CountingOperator":
        """The orientation whose columns are the shorter side."""
        return self if self.shape[0] >= self.shape[1] else self.T

    @property
    def precise(self) -> Self:
        """The same in double precision, unless the products are a user's, who chose theirs."""
        return self if self.traits.hidden else self.in_dtype(double(self.dtype))

    @cached_property
    def rounding(self) -> float:
        """That of a `precise` product, or the error of its inner solves, relative to the norm."""
        return max(epsilon(self.precise.dtype), self.traits.inexact)

    def in_dtype(self, dtype: np.dtype) -> Self:
        """The same, for blocks of another dtype."""
        if dtype == self.dtype:
            return self
        twin = type(self)(self.backend, self.monitor, self.flipped)
        twin.dtype = dtype
        return twin

    def forward(self, block: Array) -> Array:
        return finite(self.unchecked(block))

    def unchecked(self, block: Array) -> Array:
        self._count(block, 1)
        return with_all_of_blas(self.backend.forward, block)

    def adjoint(self, block: Array) -> Array:
        self._count(block, 1)
        return finite(with_all_of_blas(self.backend.adjoint, block))

    @cached_property
    def has_adjoint(self) -> bool:
        """A user's function shows it only by a product."""
        try:
            if self.traits.hidden:
                self.backend.adjoint(ones := np.ones((1, self.shape[0]), self.backend.dtype))
                self._count(ones, 1)
        except NoAdjoint:
            return False
        return True

    def in_double(self, block: Array) -> Array:
        """A times each row of a double-precision block, which a user's function gets in its own."""
        return in_user_precision(self.forward, self.backend, block)

    def in_unit(self, block: Array) -> Array:
        """The same for A over its `rough_norm`, on which a recurrence may take squares."""
        image = self.in_double(block)
        image *= 1 / (self.rough_norm or 1)
        return image

    # These three square the values, and so may overflow where the operator does not.

    def normal(self, block: Array) -> Array:
        self._count(block, 2)
        return self._check_repeatable(with_all_of_blas(self._prepared, block), block)

    def scaled_normal(self, block: Array) -> Array:
        """That of A over its `rough_norm`, whose squares stay in range."""
        image = finite(self.normal(block * (1 / self.rough_norm)))
        image *= 1 / self.rough_norm
        return image

    @cached_property
    def _prepared(self) -> Product:
        return self.backend.prepared_normal(self.dtype)

    def squares(self, normal: Product | None = None) -> Product:
        """`normal` for the steps of an iteration. It raises `OutOfRange` if the squares are.

        Another `normal` may stand in for the backend's.
        """
        self.require_room()
        normal, monitor, reads = normal or self._prepared, self.monitor, self._reads
        passes = 1 if self.traits.fused else 2
        normal = functools.partial(with_all_of_blas, normal) if is_lent() else normal

        def product(block: Array) -> Array:
            monitor.products += 2 * len(block)
            monitor.passes += passes * reads(len(block))
            back = normal(block)
            if not (cmath.isfinite(np.vdot(back, back)) or _is_finite(back)):
                self._check_repeatable(back, block)
                raise OutOfRange("the squares of the values overflow")
            return back

        return product

    def round_trip(self, block: Array) -> tuple[Array, Array]:
        self._count(block, 2)
        image, back = with_all_of_blas(self.backend.round_trip, block)
        return image, self._check_repeatable(back, block)

    @cached_property
    def gram(self) -> Array:
        self.monitor.passes += self.backend.reads(1)
        gram = self.backend.gram()
        self._check_repeatable(gram.diagonal(), np.ones((1, len(gram)), gram.dtype))
        return gram

    def _check_repeatable(self, squares: Array, block: Array) -> Array:
        """Raise if `squares` is not finite, and yet AᴴA times `block` is so when tried again."""
        may_vary = self.traits.hidden or self.traits.streamed
        if may_vary and not _is_finite(squares):
            self._count(block, 2)
            if _is_finite(self.backend.normal(block)):
                raise ValueError(
                    "the operator gave NaN or infinity once, and finite numbers when asked again; "
                    "its function or its data must give the same numbers every time"
                )
        return squares

    @cached_property
    def trial(self) -> tuple[Array, Array]:
        """Rows of noise of unit variance and A times each, which the solve never sees."""
        rows, images = self.signature
        return math.sqrt(self.shape[1]) * rows, math.sqrt(self.shape[1]) * images

    @cached_property
    def signature(self) -> tuple[Array, Array]:
        """Unit rows of fixed noise and A times each: one for a checkpoint, two for the dot test."""
        self.require_room()
        rows = fixed_noise(self.shape[1]).astype(self.dtype)[None]
        if self.traits.hidden or self.traits.hermitian:
            other = random_block(np.random.default_rng(1), 1, self.shape[1], self.dtype)
            rows = np.concatenate([rows, other])
        rows = unit_rows(rows)
        if not self.traits.hidden:
            return rows, self.forward(rows)
        # One goes in with entries near one, since on tiny ones any smooth function is linear.
        scales = np.array([[1], [2 ** (int(self.shape[1]).bit_length() // 2)]], rows.real.dtype)
        return rows, self.forward(rows * scales) / scales

    @cached_property
    def rough_norm(self) -> float:
        """A lower bound on ‖A‖₂ from the signature, by which to keep squares in range."""
        return float(row_norms(self.signature[1]).max())

    def formed(self) -> Array:
        """The matrix as a new ndarray of this dtype, with its cost on the monitor."""
        self.require_room()
        is_probed = not (self.traits.entries or self.traits.streamed)
        self.monitor.products += min(self.shape) if is_probed else 0
        self.monitor.passes += self.backend.reads(min(self.shape))
        return finite(matrix_of(self.backend, self.dtype).astype(self.dtype, copy=False))

    @property
    def has_gram(self) -> bool:
        return "gram" in vars(self)

    def require_no_constant(self) -> None:
        """For a solver that applies a user's function to vectors of another size than b."""

        def product(block: Array) -> Array:
            self._count(block, 1)
            return self.backend.forward(block)

        if self.traits.hidden and has_constant(product, self.shape[1], self.dtype):
            raise ValueError(f"the operator is {HAS_CONSTANT}")

    def require_room(self) -> None:
        """Refuse an operator whose vectors would not fit in memory."""
        memory.require_vectors(1, self._longest, self.dtype.itemsize)

    @cached_property
    def _longest(self) -> int:
        """The long side of a stream may never be held."""
        return min(self.shape) if self.traits.streamed else longest_vector(self.backend)

    def _count(self, block: Array, products: int) -> None:
        self.require_room()
        self.monitor.products += products * len(block)
        self.monitor.passes += self._reads(len(block)) * (1 if self.traits.fused else products)


class HermitianOperator(CountingOperator):
    """One that is taken for its own adjoint, so that only forward products are asked of it."""

    def __init__(self, backend: Backend, monitor: Monitor, flipped: bool = False) -> None:
        super().__init__(backend, monitor, flipped)
        self.is_doubtful |= not self.traits.hermitian
        self.traits = replace(self.traits, hermitian=True, fused=False)
        self.cost = backend.hermitian_cost

    def adjoint(self, block: Array) -> Array:
        return self.forward(block)

    def formed(self) -> Array:
        """In double precision, and rid of the asymmetry that rounding left."""
        half = CountingOperator.formed(self.precise).astype(double(self.dtype), copy=False) / 2
        return half + half.conj().T

    def by_symmetry(self, block: Array) -> Array:
        """A product that may read only half of the entries, and so can verify nothing."""
        self._count(block, 1)
        return finite(with_all_of_blas(self.backend.hermitian, block))


def in_user_precision(product: Callable[[Array], Array], backend: Backend, block: Array) -> Array:
    """A product with a double-precision block, in single precision if a user's function is."""
    if not backend.traits.hidden or backend.dtype == double(backend.dtype):
        return product(block)
    narrow = np.complex64 if block.dtype.kind == "c" else np.float32
    return product(unit_rows(block).astype(narrow)) * row_norms(block)[:, None]


def common_dtype(backends: list[Backend], *others: np.dtype) -> np.dtype:
    """The widest, unless a user's function computes in single precision."""
    dtype = np.result_type(*(backend.dtype for backend in backends), *others)
    if any(part.traits.hidden and part.dtype != double(part.dtype) for part in backends):
        return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
    return dtype


def _is_finite(values: Array) -> bool:
    return has_finite_norm(values) or bool(np.isfinite(values).all())


def finite(values: Array) -> Array:
    if not _is_finite(values):
        found = "NaN" if np.isnan(values).any() else "infinity"
        raise NotFinite(
            f"the operator gave {found}, which is not finite: its data has NaN or infinite "
            f"entries{advice(', a callable returned them')}, or a product overflows "
            f"{values.dtype}. Fill or drop such entries; PCA leaves out cells that are always "
            "missing"
        )
    return values


def fixed_noise(length: int) -> Array:
    """Never near zero, which would hide an entry. NumPy promises not to change this generator."""
    return _short_noise(length).copy() if length <= _SHORT else _noise(length)


def _noise(length: int) -> Array:
    noise = np.random.RandomState(length % 2**32).uniform(-1, 1, length)
    return noise + np.copysign(0.5, noise)


_SHORT = 1000  # up to here, seeding the generator takes longer than the solve's products
_short_noise = functools.lru_cache(16)(_noise)
