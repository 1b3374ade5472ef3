"""What images and videos have in common."""

from typing import Any

import numpy as np

from einop._support.arrays import Array, whole_number
from einop._support.extras import need

Size = tuple[int, int]


def checked_size(size: Any) -> Size | None:
    if size is None:
        return None
    if np.shape(size) != (2,):
        raise TypeError(f"size must be (height, width), not {size!r}")
    return whole_number(size[0], "the height"), whole_number(size[1], "the width")


def resized(pixels: Array, size: Size) -> Array:
    """Grey or RGB pixels at another size, by Pillow's bicubic filter."""
    if pixels.shape[:2] == size:
        return pixels
    pillow = need("PIL.Image")

    def bicubic(plane: Array) -> Array:
        return np.array(pillow.fromarray(plane).resize(size[::-1], pillow.Resampling.BICUBIC))

    if pixels.dtype == np.uint8:
        return bicubic(pixels)
    grey = bicubic(pixels.astype(np.float32))  # Pillow has deeper pixels only in grey
    if pixels.dtype.kind == "f":
        return grey
    return np.clip(np.rint(grey), 0, np.iinfo(pixels.dtype).max).astype(pixels.dtype)
