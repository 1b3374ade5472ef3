"""What images and videos have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from einop._support.arrays import Array, whole_number
from einop._support.extras import need

Size = tuple[int, int]


class Orientation(NamedTuple):
    """What makes a stored picture upright: a transposition, and then two flips."""

    is_transposed: bool = False
    flips_rows: bool = False
    flips_cols: bool = False

    @classmethod
    def of_tag(cls, tag: Any) -> "Orientation":
        """From the orientation tag of TIFF and EXIF, which runs from 1 to 8."""
        return cls(tag in (5, 6, 7, 8), tag in (3, 4, 7, 8), tag in (2, 3, 6, 7))

    def size(self, height: int, width: int) -> Size:
        return (width, height) if self.is_transposed else (height, width)

    def upright(self, pixels: Array) -> Array:
        pixels = pixels.swapaxes(0, 1) if self.is_transposed else pixels
        return pixels[:: -1 if self.flips_rows else 1, :: -1 if self.flips_cols else 1]


class Page(NamedTuple):
    """One picture of a file. `pixels` reads it, upright and opaque, while that file is open."""

    size: Size
    is_colour: bool
    dtype: np.dtype
    pixels: Callable[[], Array]


def checked_size(size: Any) -> Size | None:
    if size is None:
        return None
    if np.shape(size) != (2,):
        raise TypeError(f"size must be (height, width), not {size!r}")
    return whole_number(size[0], "the height"), whole_number(size[1], "the width")


def on_white(pixels: Array, is_premultiplied: bool = False) -> Array:
    """Grey or RGB pixels from those with opacity as their last channel."""
    white = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
    colour, opacity = pixels[..., :-1], pixels[..., -1:] / white
    mixed = (colour if is_premultiplied else colour * opacity) + white * (1 - opacity)
    return _in_dtype(mixed[..., 0] if colour.shape[-1] == 1 else mixed, pixels.dtype)


def grey(pixels: Array) -> Array:
    """The luma of RGB pixels, by ITU-R 601."""
    if pixels.dtype == np.uint8:
        return np.asarray(need("PIL.Image").fromarray(pixels).convert("L"))
    return _in_dtype(pixels @ [0.299, 0.587, 0.114], pixels.dtype)


def resized(pixels: Array, size: Size) -> Array:
    """Grey or RGB pixels at another size, by Pillow's bicubic filter."""
    if pixels.shape[:2] == size:
        return pixels
    pillow = need("PIL.Image")

    def bicubic(plane: Array) -> Array:
        return np.array(pillow.fromarray(plane).resize(size[::-1], pillow.Resampling.BICUBIC))

    if pixels.dtype == np.uint8:
        return bicubic(pixels)
    if pixels.ndim == 3:  # Pillow has deeper pixels only in grey
        return np.dstack([resized(plane, size) for plane in pixels.transpose(2, 0, 1)])
    return _in_dtype(bicubic(pixels.astype(np.float32)), pixels.dtype)


def _in_dtype(levels: Array, dtype: np.dtype) -> Array:
    if dtype.kind != "f":
        levels = np.clip(np.rint(levels.astype(float)), np.iinfo(dtype).min, np.iinfo(dtype).max)
    return levels.astype(dtype)
