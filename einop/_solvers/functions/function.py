"""The user's f: its values, where it has none, and how much rounding in its argument matters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from einop._direct.definite import ROUNDINGS
from einop._direct.spectra import ExactSpectrum
from einop._support.arrays import Array, epsilon
from einop._support.caching import cached_property

_TINY = np.array([np.finfo(float).tiny])
_DOWN_TO_ZERO = np.r_[np.geomspace(1, 1e-40, 2000), np.geomspace(1e-40, 1e-300, 500)]
_FAR_APART = np.r_[1, np.e, np.geomspace(1e-290, 1e290, 30), np.geomspace(1e-9, 1e9, 30)]
_SOME = np.array([0.3, 0.7, 1.9])
_ADVICE = "Shift or scale it, or give an f that is finite there"
_CLIP = " (if only by rounding, as a difference of covariances may be, let f take x.clip(0))"


class NotFiniteThere(ValueError):
    """f is not finite at an eigenvalue."""

    def __init__(self, message: str, value: float = 0.0) -> None:
        super().__init__(message)
        self.value = value


@dataclass(frozen=True)
class SpectralFunction:
    """A function from an array of eigenvalues to an array of as many numbers."""

    function: Callable[[Array], Any]
    name: str = "funm"
    is_smooth: bool = False
    """Whether it is known to have no narrow feature."""
    is_complex: bool = False

    @classmethod
    def given(cls, f: Any) -> "SpectralFunction":
        """The user's, which must act on each eigenvalue by itself."""
        advice = "f must be a function of an array of eigenvalues, entry by entry, as np.exp is"
        if not callable(f):
            raise TypeError(f"{advice}, not {f!r}")
        function = cls(f)
        try:
            with np.errstate(all="ignore"):
                together, apart = function.tried(_SOME), function.tried(_SOME[1:])
                is_joint = (abs(together[1:] - apart) > 1e-4 * abs(apart)).any()
        except TypeError as error:
            raise TypeError(
                f"{advice}; for a function of one number, give np.vectorize(f)"
            ) from error
        if is_joint:
            raise ValueError(
                f"{advice}, since it never gets them all. Normalise the result afterwards"
            )
        return function

    def typed_at(self, values: Array) -> "SpectralFunction":
        """With `is_complex` found out, from these values within the spectrum and others."""
        kinds = self(values).dtype.kind, self.tried(np.r_[values, -values, -1.0]).dtype.kind
        return replace(self, is_complex="c" in kinds)

    @staticmethod
    def of_kind(images: Array, dtype: np.dtype) -> Array:
        """Its values, for an operator of this dtype."""
        if dtype.kind != "c" and images.dtype.kind == "c":
            if images.imag.any():
                raise TypeError(
                    "f gives complex values for only some arguments; let it always do so"
                )
            return images.real
        return images

    def __call__(self, values: Array) -> Array:
        images = np.asarray(self.function(values.copy()))
        if images.shape != values.shape or images.dtype.kind not in "biufc":
            raise ValueError(
                f"f must map an array of eigenvalues to an array of as many numbers, and for "
                f"{len(values)} it gave shape {images.shape} and dtype {images.dtype}"
            )
        return images.astype(np.result_type(images, float))

    def at(self, value: float) -> complex:
        return self(np.array([value])).item()

    @cached_property
    def allows_zero(self) -> bool:
        return bool(np.isfinite(self.tried(np.zeros(1))[0]))

    @cached_property
    def allows_negatives(self) -> bool:
        """Whether f is defined anywhere below zero."""
        sizes = _TINY, _FAR_APART
        images = np.concatenate([self.tried(-some) for some in sizes])
        # A tiny argument may underflow within f, as in `np.sqrt(x / 1e20)`.
        is_lost = (np.concatenate(sizes) < 1e-150) & (images == self.tried(np.zeros(1)))
        return not (np.isnan(images) | is_lost).all()

    def tried(self, values: Array) -> Array:
        """NaN if f raises, as it may outside the spectrum."""
        try:
            return self(values)
        except (ArithmeticError, ValueError):
            return np.full(len(values), np.nan)

    def lifted(self, values: Array, depth: float) -> Array:
        """With zero for those down to `-depth`, if f would fail on them."""
        is_shallow = (-depth <= values) & (values < 0)
        if is_shallow.any() and not self.allows_negatives:
            return np.where(is_shallow, 0, values)
        return values

    def arguments(self, spectrum: ExactSpectrum, dtype: np.dtype) -> Array:
        """The eigenvalues as f is to get them, of a matrix that was rounded to `dtype`."""
        values = np.where(spectrum.is_zero, 0, spectrum.values.real)
        # A factor's zeros may have strayed further, unless far smaller values are real.
        depth = ROUNDINGS * epsilon(dtype) * values.max()
        if self.allows_zero and not ((values > 0) & (values < depth / 100)).any():
            return self.lifted(values, depth)
        return values

    def checked(self, values: Array) -> Array:
        """f of values that are known to lie within the spectrum."""
        images = self(values)
        if (is_bad := ~np.isfinite(images)).any():
            value = float(values[is_bad].min())
            raise NotFiniteThere(
                f"f gives {self.at(value)} at {value:.3g}, which is within the operator's "
                f"spectrum{self._cause(value)}. {_ADVICE}",
                value,
            )
        return images

    def _cause(self, value: float) -> str:
        if not value:
            return ", so the operator is singular, to rounding"
        try:
            with np.errstate(over="raise"):
                self.at(value)
        except FloatingPointError:
            return ": f overflows"
        is_sign = value < 0 and not self.allows_negatives
        cure = _CLIP if self.allows_zero else ""
        return f", so the operator is not positive definite{cure}" if is_sign else ""

    def refusal(self, is_indefinite: bool) -> NotFiniteThere:
        """The error for an eigenvalue of which only the sign is known."""
        if is_indefinite:
            cause = "f is undefined below zero, and the operator is not positive definite"
        else:
            cause = f"f gives {self.at(0.0)} at 0, and the operator is singular, to rounding"
        return NotFiniteThere(f"{cause}. {_ADVICE}")

    def total(self, values: Array) -> complex:
        total = self.checked(values.ravel()).sum()
        if not np.isfinite(total):
            raise ValueError("f is finite at each eigenvalue, but the sum overflows. Scale f down")
        return total.item()

    def change(self, values: Array, step: float | Array) -> Array:
        """How far f moves when each value moves by a step, within f's domain."""
        if not len(values):
            return values
        here, above, below = np.split(self(np.r_[values, values + step, values - step]), 3)
        return np.fmax(np.fmax(abs(above - here), abs(below - here)), 0)

    def variation_near_zero(self, reach: float) -> float:
        """How far from f(0) it may be at a value of which only this bound on the size is known."""
        if not self.allows_zero:
            return np.inf
        images = np.r_[self(reach * _DOWN_TO_ZERO), self.tried(-reach * _DOWN_TO_ZERO)]
        return float(np.fmax.reduce(abs(images - self.at(0.0)), initial=0))

    # These two have traces that follow from those of the operator in other units.

    def logarithm(self) -> tuple[complex, complex] | None:
        """The a and b with `f(x) = a log(x) + b` for all positive x, if there are such."""
        images = self.tried(_FAR_APART)
        slope, offset = (images[1] - images[0]).item(), images[0].item()
        return (slope, offset) if _agree(images, slope * np.log(_FAR_APART) + offset) else None

    def is_reciprocal(self) -> bool:
        """Whether f is a multiple of `1 / x`."""
        points = np.r_[_FAR_APART, -_FAR_APART]
        products = self.tried(points) * points
        return _agree(products, products[0])


def _agree(found: Array, expected: Array) -> bool:
    is_finite = np.isfinite(found).all()
    return bool(is_finite and found.any() and np.allclose(found, expected, rtol=1e-12, atol=0))
