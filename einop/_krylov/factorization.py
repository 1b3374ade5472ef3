"""A Krylov decomposition (Stewart, 2001), as far as Lanczos and Golub-Kahan agree.

Let M be the Hermitian operator of Lanczos, or AᴴA for Golub-Kahan. With an orthonormal basis P and
the next block F, both satisfy

    M P = P T + F Eᴴ,

so the eigenpairs of T are Ritz pairs, whose residuals are read from E with no further product.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from einop._krylov.basis import Basis
from einop._krylov.inner_product import EUCLIDEAN, InnerProduct
from einop._krylov.protocol import Which
from einop._support.arrays import Array, double
from einop._support.threads import with_all_of_blas

_HARMLESS_SHARE = 5e-3  # of a residual, for one error of the many that add up
_MOST_OVERLAP = 5e-13
_THREADED_FROM_SIZE = 400  # of a projected matrix


class Ritz(NamedTuple):
    """The best approximations within the bases, with their vectors as combinations of those."""

    values: Array
    """Eigenvalues for Lanczos, and singular values for Golub-Kahan."""
    residuals: Array
    left: Array
    right: Array
    coupling: Array
    """`yᴴ M F / ‖M‖` for each right vector y."""
    is_locked: Array

    def take(self, chosen: Any) -> "Ritz":
        return Ritz(*[field[chosen] for field in self])


class Factorization(ABC):
    """An orthonormal basis P, its residual block F, and the operator projected on them.

    `right` holds the `size` vectors of P, then the `width` vectors of F, which have not been
    multiplied yet. `projected[:size]` holds a square matrix, then its coupling to F. The first
    `locked` vectors have converged: they keep the others orthogonal and take no further part.
    """

    def __init__(
        self,
        dimension: int,
        dtype: np.dtype,
        rng: np.random.Generator,
        inner: InnerProduct = EUCLIDEAN,
    ) -> None:
        self.dimension, self.dtype, self.rng, self.inner = dimension, dtype, rng, inner
        self.right = Basis(dimension, dtype, rng, inner)
        self.bases = {"right": self.right}
        self.projected = np.zeros((0, 0), double(dtype))
        self.locked_values = np.zeros(0)
        self.size = self.width = 0
        self.coupled_from = 0  # the first vector whose coupling to F is not zero
        self.norm = 0.0  # a lower bound on the size of the largest value

    @abstractmethod
    def expand(self) -> None:
        """Take one step: multiply F, take it into P, and find the next F."""

    @abstractmethod
    def hermitian_product(self, block: Array) -> Array:
        """`M / ‖M‖` times each row, where `norm` gives ‖M‖; if that is zero, some multiple of M."""

    @staticmethod
    @abstractmethod
    def eigenvalues(values: Any, norm: float) -> Any:
        """The eigenvalues of `M / ‖M‖` that go with these Ritz values."""

    @abstractmethod
    def _decompose(self, square: Array, coupling: Array) -> tuple[Array, ...]:
        """The first five fields of `Ritz` for a projected matrix, in any order of the values."""

    @property
    def locked(self) -> int:
        return len(self.locked_values)

    @property
    def active(self) -> int:
        return self.size - len(self.locked_values)

    @property
    def active_projection(self) -> Array:
        """The square matrix of the active vectors, then its coupling to F."""
        return self.projected[self.locked : self.size, self.locked : self.size + self.width]

    @property
    def vector_bytes(self) -> int:
        """What the bases take for each vector of P."""
        return sum(basis.length for basis in self.bases.values()) * self.dtype.itemsize

    def reserve(self, capacity: int, width: int) -> None:
        """Make room for `capacity` vectors and a residual block of `width`."""
        for basis in self.bases.values():
            basis.reserve(capacity + width if basis is self.right else capacity)
        rows, cols = self.projected.shape
        shape = max(rows, capacity), max(cols, capacity + width)
        if shape != (rows, cols):
            larger = np.zeros(shape, self.projected.dtype)
            larger[:rows, :cols] = self.projected
            self.projected = larger

    def tolerate(self, residual: float) -> None:
        """Let orthogonality lapse only so far as to leave this residual unharmed."""
        overlap = min(_HARMLESS_SHARE * residual / (self.norm or 1), _MOST_OVERLAP)
        for basis in self.bases.values():
            basis.drift.allow(overlap, self.dtype)

    def random_block(self, count: int) -> Array:
        return self.inner.random_block(self.rng, count, self.dimension, self.dtype)

    def seed(self, block: Array) -> Array:
        """Begin a new Krylov sequence from `block`, keeping only the locked vectors.

        Returns the coordinates of `block` on the first vectors of the sequence.
        """
        self.size = self.coupled_from = self.locked
        for basis in self.bases.values():
            basis.truncate(self.size)
        self.projected[self.size :] = self.projected[:, self.size :] = 0
        self.reserve(self.size + len(block), len(block))
        _, weights = self.right.extend(block.astype(self.dtype, order="C"))
        self.width = weights.shape[1]
        return weights

    def _advance(self, image: Array, locked: int, recent: int) -> Array:
        """Take F into P and make the next from `image`; return the overlap of `image` with P."""
        old, new = self.size, self.size + self.width
        overlap, weights = self.right.extend(image, locked, recent)
        self.size, self.width, self.coupled_from = new, weights.shape[1], old
        self.projected[old:new, new : new + self.width] = weights.conj()
        return overlap

    def ritz(self, which: Which) -> Ritz:
        """The Ritz values and vectors, the locked ones among them, the most wanted first."""
        locked, rows = self.locked, self.active_projection
        decompose = functools.partial(self._decompose, rows[:, : len(rows)], rows[:, len(rows) :])
        fields = with_all_of_blas(decompose) if len(rows) >= _THREADED_FROM_SIZE else decompose()
        values, residuals, left, right, coupling = fields
        if locked:
            values = np.concatenate([self.locked_values, values])
            residuals = np.concatenate([np.zeros(locked), residuals])
            coupling = np.concatenate([np.zeros((locked, self.width)), coupling])
            left, right = (_behind_identity(locked, side) for side in (left, right))
        ritz = Ritz(values, residuals, left, right, coupling, np.arange(self.size) < locked)
        rank = values if which == "smallest" else -values if which == "largest" else -abs(values)
        return ritz.take(rank.argsort(kind="stable"))

    def shrink(self, left: Array, right: Array) -> None:
        """Keep these combinations of the active vectors.

        `right` combines P and F together, and its last `width` rows are the new F.
        """
        first, kept = self.locked, len(left)
        self._rotate(first, left, right)
        shrunk = left.conj() @ self.active_projection @ right.T
        self.projected[first : self.size] = self.projected[: self.size, first:] = 0
        self.projected[first : first + kept, first : first + len(right)] = shrunk
        self.size, self.coupled_from = first + kept, first

    def lock(self, converged: Ritz) -> None:
        """Keep these vectors alone, as final. `seed` must follow."""
        self._rotate(0, converged.left, converged.right)
        self.locked_values = converged.values
        self.size, self.width = self.locked, 0

    def exclude(self, vectors: Array) -> None:
        """Seek the smallest values outside these orthonormal rows alone. `seed` must follow."""
        for basis in self.bases.values():
            blank = np.zeros((len(vectors), basis.length), self.dtype)
            basis.reset(vectors if basis is self.right else blank)
        self.locked_values = np.full(len(vectors), np.inf)

    def _rotate(self, first: int, left: Array, right: Array) -> None:
        for basis in self.bases.values():
            basis.rotate(first, right if basis is self.right else left)

    def release(self) -> None:
        """Give the memory of the bases back."""
        for basis in self.bases.values():
            basis.reset()

    def state(self, convert: Callable[[Any], Any]) -> tuple[dict[str, Array], dict[str, Any]]:
        """The arrays and numbers that `restore` needs, with `convert` applied to each value."""
        arrays = {name: basis.vectors for name, basis in self.bases.items()}
        arrays["projected"] = self.projected[: self.size, : self.size + self.width]
        arrays["locked_values"] = convert(self.locked_values)
        numbers = {name: getattr(self, name) for name in ("size", "width", "coupled_from")}
        return arrays, {**numbers, "norm": float(convert(self.norm))}

    def restore(
        self, arrays: dict[str, Array], numbers: dict[str, Any], convert: Callable[[Any], Any]
    ) -> None:
        for name, basis in self.bases.items():
            basis.reset(arrays[name])
        self.projected, self.locked_values = arrays["projected"], convert(arrays["locked_values"])
        self.size, self.width = numbers["size"], numbers["width"]
        self.coupled_from, self.norm = numbers["coupled_from"], convert(numbers["norm"])


def _behind_identity(count: int, matrix: Array) -> Array:
    joined = np.eye(count + len(matrix), dtype=matrix.dtype)
    joined[count:, count:] = matrix
    return joined
