"""The pages of PNG, JPEG, GIF and like files: through Pillow, but for 16-bit colour."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from einop._readers.pixels import Orientation, Page, on_white
from einop._support.arrays import Array
from einop._support.extras import need

# Written into the pictures of the commands, so that a folder of images can leave them out.
PLOT_MARK = "A plot drawn by einop"
FRAME_MARK = "A frame decoded by einop"

_GREY_MODES = "1", "L", "LA", "I", "F"
_ANIMATED_FORMATS = "GIF", "PNG", "WEBP"  # the further frames of a JPEG are previews
_EXIF_ORIENTATION = 0x0112
_DEEP_PNG = "RGB;16B", "RGBA;16B", "LA;16B"


@contextmanager
def pages(path: Path) -> Iterator[list[Page]]:
    with need("PIL.Image").open(path) as image:
        layout = image.tile[0][3] if image.format in ("PNG", "PPM") else None  # until it is loaded
        count = getattr(image, "n_frames", 1) if image.format in _ANIMATED_FORMATS else 1
        orientation = Orientation.of_tag(image.getexif().get(_EXIF_ORIENTATION))
        size, kind = orientation.size(image.height, image.width), image.mode.partition(";")[0]
        # Pillow would cut several channels of 16 bits to 8.
        if layout in _DEEP_PNG or (kind == "RGB" and isinstance(layout, tuple) and layout[1] > 255):
            if count > 1:
                raise ValueError("it is an animation of 16-bit colour; save it as a TIFF stack")
            deep = functools.partial(_deep_pixels, path, image.format)
            yield [
                Page(size, layout != "LA;16B", np.dtype("u2"), lambda: orientation.upright(deep()))
            ]
            return
        dtype = np.dtype({"F": np.float32, "I": np.uint16}.get(kind, np.uint8))
        # A later frame of a GIF may bring a palette of its own.
        is_colour = kind not in _GREY_MODES or any(
            _at(image, index).mode not in _GREY_MODES for index in range(1, count)
        )

        def frame(index: int) -> Array:
            return orientation.upright(opaque_pixels(_at(image, index), is_colour))

        yield [Page(size, is_colour, dtype, functools.partial(frame, n)) for n in range(count)]


def _comment(path: Path) -> Any:
    """Where einop leaves its marks. What is wrong with a file is said when it is read."""
    with suppress(OSError, SyntaxError, ValueError), need("PIL.Image").open(path) as image:
        return image.info.get("Comment") or image.info.get("comment")


def is_own_plot(path: Path) -> bool:
    marks = PLOT_MARK, PLOT_MARK.encode()
    return path.suffix.lower() in (".png", ".jpg") and _comment(path) in marks


def is_decoded(path: Path) -> bool:
    return path.suffix.lower() == ".png" and _comment(path) == FRAME_MARK


def _at(image: Any, index: int) -> Any:
    if image.tell() != index:
        image.seek(index)
    return image


def opaque_pixels(image: Any, in_colour: bool) -> Array:
    """The pixels of a Pillow image, with transparent ones laid on white."""
    if image.mode == "F":
        return np.asarray(image)
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if image.has_transparency_data:
        pillow = need("PIL.Image")
        white = pillow.new("RGBA", image.size, "white")
        image = pillow.alpha_composite(white, image.convert("RGBA"))
    return np.asarray(image.convert("RGB" if in_colour else "L"))


def _deep_pixels(path: Path, form: str) -> Array:
    if form == "PNG":
        pixels = need("imagecodecs").png_decode(path.read_bytes())
        return pixels if pixels.shape[-1] == 3 else on_white(pixels)
    with path.open("rb") as file, need("av").open(file, format="ppm_pipe") as container:
        return np.asarray(next(container.decode()).to_ndarray(format="rgb48le"))
