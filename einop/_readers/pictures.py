"""The pages of PNG, JPEG, GIF and like files: through Pillow, but for 16-bit colour."""

import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager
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
_PNG_DEPTH_AT, _PNG_COLOUR_TYPE_AT = 24, 25
_PPM_HEADER = re.compile(rb"P([36])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")


@contextmanager
def pages(path: Path) -> Iterator[list[Page]]:
    with need("PIL.Image").open(path) as image:
        count = getattr(image, "n_frames", 1) if image.format in _ANIMATED_FORMATS else 1
        orientation = Orientation.of_tag(image.getexif().get(_EXIF_ORIENTATION))
        size, kind = orientation.size(image.height, image.width), image.mode.partition(";")[0]
        if read_deep := _deep_reader(path, image.format):
            if count > 1:
                raise ValueError("it is an animation of 16-bit colour; save it as a TIFF stack")
            is_colour, deep = not _is_grey_png(path), np.dtype(np.uint16)
            yield [Page(size, is_colour, deep, lambda: orientation.upright(read_deep(path)))]
            return
        dtype = np.dtype({"F": np.float32, "I": np.uint16}.get(kind, np.uint8))
        # A later frame of a GIF may bring a palette of its own.
        is_colour = kind not in _GREY_MODES or any(
            _at(image, index).mode not in _GREY_MODES for index in range(1, count)
        )

        def frame(index: int) -> Array:
            return orientation.upright(opaque_pixels(_at(image, index), is_colour))

        yield [Page(size, is_colour, dtype, functools.partial(frame, n)) for n in range(count)]


def is_own_plot(path: Path) -> bool:
    """The mark lies in the header of a PNG or a JPEG."""
    return PLOT_MARK.encode() in _header(path)


def is_decoded(path: Path) -> bool:
    return FRAME_MARK.encode() in _header(path)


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


def _header(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _is_grey_png(path: Path) -> bool:
    header = _header(path)
    return header.startswith(b"\x89PNG") and not header[_PNG_COLOUR_TYPE_AT] & 2


def _deep_reader(path: Path, form: str) -> Any:
    """What reads this file, if it has several channels of 16 bits, which Pillow would cut to 8."""
    header = _header(path)
    if form == "PNG" and header[_PNG_DEPTH_AT] == 16 and header[_PNG_COLOUR_TYPE_AT]:
        return _deep_png
    if form == "PPM" and (found := _PPM_HEADER.match(header)) and int(found[4]) > 255:
        return functools.partial(_deep_ppm, header=found)
    return None


def _deep_png(path: Path) -> Array:
    pixels = need("imagecodecs").png_decode(path.read_bytes())
    return pixels if pixels.shape[-1] == 3 else on_white(pixels)


def _deep_ppm(path: Path, header: re.Match[bytes]) -> Array:
    """Scaled so that its white is 65535, as Pillow scales a grey one."""
    kind, width, height, white = map(int, header.groups())
    body = path.read_bytes()[header.end() :]
    count = 3 * width * height
    levels = np.frombuffer(body, ">u2", count) if kind == 6 else np.array(body.split(), int)
    return np.rint(levels * (65535 / white)).astype(np.uint16).reshape(height, width, 3)
