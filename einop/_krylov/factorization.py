"""A Krylov decomposition (Stewart, 2001), as far as its one-sided and two-sided forms agree.

With M = AᴴA, an orthonormal basis P and the next block F, both forms satisfy

    M P = P T + F Eᴴ,

so the eigenpairs of T are Ritz pairs, whose residuals are read from E with no further product.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from einop._krylov import basis
from einop._krylov.protocol import NormalOperator, Which
from einop._krylov.reorthogonalization import PartialReorthogonalization
from einop._support.arrays import Array, double, random_block

_HARMLESS_SHARE = 5e-3  # of a residual, for one error of the many that add up
_MOST_OVERLAP = 5e-13


class Ritz(NamedTuple):
    """The triplets that the bases hold, most extreme first; the vectors as combinations."""

    values: Array
    residuals: Array
    left: Array
    right: Array
    coupling: Array
    """`yᴴ M F` for each right vector y, over the square of the factorization's `norm`."""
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
        self, operator: NormalOperator, dtype: DTypeLike, rng: np.random.Generator
    ) -> None:
        self.operator, self.rng = operator, rng
        self.dtype: np.dtype = np.dtype(dtype)
        self.right = np.empty((0, operator.shape[1]), dtype)
        self.projected = np.zeros((0, 0), double(self.dtype))
        self.locked_values = np.zeros(0)
        self.size = self.width = 0
        self.coupled_from = 0  # the first vector whose coupling to F is not zero
        self.norm = 0.0  # a lower bound on ‖A‖₂
        self.sides = [PartialReorthogonalization(rng)]  # the right basis, and then any left one

    @abstractmethod
    def expand(self) -> bool:
        """Multiply F, take it into the basis, and find the next; False if that is out of range."""

    @abstractmethod
    def power_step(self, vector: Array) -> Array:
        """`M x / ‖A x‖` for one unit row x, when the norm is not yet known."""

    @abstractmethod
    def squared(self, block: Array, unit: float) -> Array:
        """`M / unit²` times each row, by the products that this form uses."""

    @abstractmethod
    def _decompose(self, square: Array, coupling: Array) -> tuple[Array, ...]:
        """The first five fields of `Ritz` for a projected matrix, in any order of the values."""

    def tolerate(self, residual: float, value: float) -> None:
        """Let orthogonality lapse only so far as to leave this residual at this value unharmed."""
        for side in self.sides:
            side.allow(
                min(_HARMLESS_SHARE * residual / (self.norm or 1), _MOST_OVERLAP), self.dtype
            )

    @property
    def locked(self) -> int:
        return len(self.locked_values)

    @property
    def active(self) -> int:
        return self.size - len(self.locked_values)

    def reserve(self, capacity: int, width: int) -> None:
        """Make room for `capacity` vectors and a residual block of `width`."""
        self.right = basis.enlarged(self.right, self.size + self.width, capacity + width)
        rows, cols = self.projected.shape
        shape = max(rows, capacity), max(cols, capacity + width)
        if shape != (rows, cols):
            larger = np.zeros(shape, self.projected.dtype)
            larger[:rows, :cols] = self.projected
            self.projected = larger

    def seed(self, block: Array) -> Array:
        """Begin a new Krylov sequence from `block`, keeping only the locked vectors.

        Returns the coordinates of `block` on the first vectors of the sequence.
        """
        self.size = self.coupled_from = self.locked
        self.width = 0
        self.projected[self.size :] = self.projected[:, self.size :] = 0
        self.reserve(self.size + len(block), len(block))
        known = self.right[: self.size]
        _, weights, vectors = basis.extend(known, block.astype(self.dtype, order="C"), self.rng)
        self.width = len(vectors)
        self.right[self.size : self.size + self.width] = vectors
        return weights

    def random_block(self, count: int) -> Array:
        return random_block(self.rng, count, self.operator.shape[1], self.dtype)

    def _advance(self, image: Array, recent: int) -> Array:
        """Take F into P and make the next from `image`; return the overlap of `image` with P."""
        old, new = self.size, self.size + self.width
        local = self.sides[0].local_rows(len(self.locked_values), recent)
        overlap, weights, vectors = basis.extend(self.right[:new], image, self.rng, local)
        self.size, self.width, self.coupled_from = new, len(vectors), old
        self.right[new : new + self.width] = vectors
        self.projected[old:new, new : new + self.width] = weights.conj()
        return overlap

    def ritz(self, which: Which) -> Ritz:
        """The best triplets within the bases, the locked ones among them."""
        locked, size = self.locked, self.size
        rows = self.projected[locked:size]
        values, residuals, left, right, coupling = self._decompose(
            rows[:, locked:size], rows[:, size : size + self.width]
        )
        if locked:
            values = np.concatenate([self.locked_values, values])
            residuals = np.concatenate([np.zeros(locked), residuals])
            coupling = np.concatenate([np.zeros((locked, self.width)), coupling])
            left, right = (_behind_identity(locked, side) for side in (left, right))
        order = np.argsort(-values if which == "largest" else values, kind="stable")
        return Ritz(values, residuals, left, right, coupling, np.arange(size) < locked).take(order)

    def shrink(self, left: Array, right: Array) -> None:
        """Keep these combinations of the active vectors.

        `right` combines P and F together, and its last `width` rows are the new F.
        """
        first, kept = self.locked, len(left)
        self._rotate(first, left, right)
        rows = self.projected[first : self.size, first : self.size + self.width]
        shrunk = left.conj() @ rows @ right.T
        self.projected[first : self.size] = self.projected[: self.size, first:] = 0
        self.projected[first : first + kept, first : first + len(right)] = shrunk
        self.size, self.coupled_from = first + kept, first

    def lock(self, converged: Ritz) -> None:
        """Keep these triplets alone, as final. `seed` must follow."""
        self._rotate(0, converged.left, converged.right)
        self.locked_values = converged.values
        self.size, self.width = self.locked, 0

    def _rotate(self, first: int, left: Array, right: Array) -> None:
        basis.rotate(self.right[first:], right)
        for side in self.sides:
            side.forget()

    def right_vectors(self, ritz: Ritz) -> Array:
        return basis.combined(self.right[: self.size], ritz.right)

    def release(self) -> None:
        """Give the memory of the bases back."""
        self.right = self.right[:0].copy()
        for side in self.sides:
            side.forget()

    def arrays(self) -> dict[str, Array]:
        """With `numbers`, all that `restore` needs."""
        end = self.size + self.width
        return {
            "right": self.right[:end],
            "projected": self.projected[: self.size, :end],
            "locked_values": self.locked_values,
        }

    def numbers(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("size", "width", "coupled_from", "norm")}

    def restore(self, arrays: dict[str, Array], numbers: dict[str, Any]) -> None:
        for name in self.arrays():
            setattr(self, name, arrays[name])
        for name in self.numbers():
            setattr(self, name, numbers[name])


def _behind_identity(count: int, matrix: Array) -> Array:
    joined = np.eye(count + len(matrix), dtype=matrix.dtype)
    joined[count:, count:] = matrix
    return joined
