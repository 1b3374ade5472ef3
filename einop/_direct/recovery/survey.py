"""What a few products show of a matrix: how full its rows are, and how noisy."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from einop._support.arrays import Array, double, epsilon
from einop._support.declined import Declined

Product = Callable[[Array], Array]

OTHER_DIGITS = -0.7390851  # a factor that changes every rounding error, and any `abs` or constant
ROUNDINGS = 8
"""A difference of more than so many times the noise is real."""

_WIDEST_STENCIL = 400  # the search for its modulus takes longer than the products that it spares
_COLUMNS, _POWER_STEPS = 4, 3
_ALWAYS_SPARSE = 32  # entries in a row
_FEW_IN_A_COLUMN = 8  # which say nothing of the rest, however few the rows
_DENSE_SHARE = 1 / 4
_FOUR_DIGITS, _MOST_NOISE = 1e-4, 1e-5


class Columns(NamedTuple):
    """What a few of them suggest."""

    row_entries: int
    modulus: int | None
    """If they lie as a stencil's do, a number by whose remainders those of a row differ."""


def sampled_columns(
    product: Product, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
) -> Columns:
    """Raises `Declined` if they are dense."""
    (height, width), chosen = shape, rng.integers(shape[1], size=_COLUMNS)
    units = (chosen[:, None] == np.arange(width)).astype(dtype)
    images, columns, dense = product(units), [], 0
    most_share = max(_DENSE_SHARE, _ALWAYS_SPARSE / width)
    for unit, image, index in zip(units, images, chosen, strict=True):
        is_entry = image != 0
        if is_entry.sum() * width > _ALWAYS_SPARSE * height:  # an FFT leaves noise in every row
            again = product(OTHER_DIGITS * unit[None])[0]
            is_entry &= repeats(image, again, _FOUR_DIGITS)
            if is_entry.sum() > max(most_share * height, _FEW_IN_A_COLUMN):
                if (dense := dense + 1) >= min(2, images.any(axis=1).sum()):
                    raise Declined(f"a column has {is_entry.sum():,} entries in {height:,} rows")
                continue
            if 2 * is_entry.sum() < np.count_nonzero(image):  # some of that repeats by chance
                noise = abs(again / OTHER_DIGITS - image)[~is_entry].max()
                is_entry &= abs(image) > ROUNDINGS * noise
        columns.append(np.flatnonzero(is_entry) - index)
    most, offsets = max(map(len, columns)), np.unique(np.concatenate(columns))
    if not 0 < len(offsets) <= min(2 * most, _WIDEST_STENCIL) or height != width:
        return Columns(-(-most * width // height), None)
    moduli = itertools.count(len(offsets))
    return Columns(
        most, next(p for p in moduli if len(set((offsets % p).tolist())) == len(offsets))
    )


def repeats(image: Array, again: Array, share: float, beside: Any = 0.0) -> Array:
    """Where the image of a vector agrees with that of `OTHER_DIGITS` times it."""
    return abs(again / OTHER_DIGITS - image) <= share * (abs(image) + beside)


class Trials:
    """Products with random vectors. They measure the noise, and a matrix must explain them."""

    def __init__(
        self, product: Product, shape: tuple[int, int], dtype: np.dtype, rng: np.random.Generator
    ) -> None:
        self.width, self.dtype, self.rng = shape[1], dtype, rng
        self.noise = np.zeros(shape[0])
        """For each row, the error in a product with entries of size one."""
        self.vectors, self.images = self.draw(product, 2)
        sizes = abs(self.images).max(axis=0)
        shares = self.noise[sizes > 0] / sizes[sizes > 0]
        self.rounding = max(epsilon(dtype), 2 * float(np.median(shares)) if len(shares) else 0)
        """The usual noise, as a share of a row's size."""
        if self.rounding > _MOST_NOISE:
            raise Declined(
                f"it is not linear, or too noisy: A (c x) and c A x differ by {self.rounding:.0e} "
                "of their size"
            )
        self.allow_for(sizes)

    def draw(self, product: Product, count: int) -> tuple[Array, Array]:
        """Vectors and their images. No entry is near zero, which would hide a column."""
        parts = self.rng.uniform(-0.5, 0.5, (count, self.width * (1 + (self.dtype.kind == "c"))))
        vectors = (parts + np.copysign(0.5, parts)).view(double(self.dtype)).astype(self.dtype)
        images, again = np.split(product(np.concatenate([vectors, OTHER_DIGITS * vectors])), 2)
        self.noise = np.maximum(self.noise, abs(again / OTHER_DIGITS - images).max(axis=0))
        return vectors, images

    def allow_for(self, sizes: Array) -> None:
        """Rows that are at least so large have that much rounding."""
        self.noise = np.maximum(self.noise, self.rounding * sizes)

    def unexplained(self, matrix: Any) -> Array:
        """The rows in which `matrix` has other products."""
        self.allow_for(abs(matrix) @ np.ones(self.width))
        misfits = abs(self.images - [matrix @ vector for vector in self.vectors]).max(axis=0)
        return np.flatnonzero(~(misfits <= ROUNDINGS * self.noise))

    def require_no_dense_term(self, product: Product, matrix: Any) -> None:
        """One may be under the noise in every row, and yet move a value by `√n` times as much.

        What `matrix` leaves of a product leans towards its vectors, as in the power method.
        """
        left, noise = self.images[0] - matrix @ self.vectors[0], self.noise + 1e-300
        for step in range(_POWER_STEPS * (matrix.shape[0] == matrix.shape[1])):
            vector = np.where(left == 0, 1, np.sign(left)).astype(self.dtype)
            left = product(vector[None])[0] - matrix @ vector
            if (excess := np.minimum(abs(left) / noise, ROUNDINGS**2).mean()) > ROUNDINGS:
                raise Declined("it has a dense term, too small to show in any one entry")
            if not excess or (step and excess <= 1):
                return
