"""A folder of images as one labelled array."""

import os
import re
import statistics
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from einop._readers.pixels import Size, checked_size, resized
from einop._support import memory
from einop._support.arrays import Array
from einop._support.extras import need

_SUFFIXES = ".bmp .gif .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp".split()  # noqa: SIM905
_GREY_MODES = "1", "L", "LA", "I", "F"
_EXIF_ORIENTATION, _FIRST_QUARTER_TURN = 0x0112, 5


def read_images(folder: str | os.PathLike[str], size: tuple[int, int] | None = None) -> Any:
    """Every image in a folder and its subfolders, upright and at one size.

    Other files and hidden ones are skipped, and transparent pixels are laid on white. The images
    are grey if all of them are, and 16-bit if any is.

    Parameters
    ----------
    folder : path
        With a subfolder for each label, or with the label first in each name, as in
        ``s01_02.jpg``.
    size : (height, width), optional
        By default the median size. Resizing is bicubic.

    Returns
    -------
    DataArray
        With dims ``(image, height, width[, channel])``, and coordinates ``label`` and ``file``.
    """
    import xarray as xr

    root = Path(folder)
    paths, labels = _labelled_paths(root)
    sizes, modes = zip(*map(_header, paths), strict=True)
    heights, widths = zip(*sizes, strict=True)
    shape: tuple[int, ...] = checked_size(size) or (
        statistics.median_low(heights),
        statistics.median_low(widths),
    )
    kinds = {mode.partition(";")[0] for mode in modes}
    shape += () if kinds <= set(_GREY_MODES) else (3,)
    dtype = np.dtype(np.float32 if "F" in kinds else np.uint16 if "I" in kinds else np.uint8)
    coords = {
        "label": ("image", labels),
        "file": ("image", [path.relative_to(root).as_posix() for path in paths]),
    }
    dims = ("image", "height", "width", "channel")[: 1 + len(shape)]
    return xr.DataArray(stack_images(paths, shape, dtype), coords, dims)


def stack_images(paths: Sequence[Path], shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """The images in these files, each brought to this shape and depth."""
    nbytes = len(paths) * int(np.prod(shape)) * dtype.itemsize
    memory.require(nbytes, f"a stack of {len(paths)} images", "give a smaller size")
    stack = np.empty((len(paths), *shape), dtype)
    for path, slot in zip(paths, stack, strict=True):
        with _opened(path) as image:
            pixels = resized(_pixels(image, len(shape) == 3), (shape[0], shape[1]))
        if dtype.kind == pixels.dtype.kind == "u" and dtype != pixels.dtype:
            pixels = np.rint(pixels * (np.iinfo(dtype).max / np.iinfo(pixels.dtype).max))
        slot[:] = pixels[..., None] if pixels.ndim < slot.ndim else pixels
    return stack


def _labelled_paths(root: Path) -> tuple[list[Path], list[str]]:
    if not root.is_dir():
        raise NotADirectoryError(f"{root} is not a folder; give a folder of images")
    paths = sorted(_image_files(root, set()), key=_natural_order)
    if not paths:
        raise ValueError(f"{root} has no images: none of its files ends in {', '.join(_SUFFIXES)}")
    nested = [path for path in paths if path.parent != root]
    if len({path.parent for path in nested}) < 2 or 2 * len(nested) < len(paths):
        return paths, [re.sub(r"(?<=.)[-_. ]+\d+$", "", path.stem) for path in paths]
    if len(nested) < len(paths):
        count = len(paths) - len(nested)
        warnings.warn(f"skipped {count} images in {root} that are in no subfolder", stacklevel=3)
    return nested, [path.parent.relative_to(root).as_posix() for path in nested]


def _image_files(folder: Path, visited: set[Path]) -> Iterator[Path]:
    visited.add(folder.resolve())
    for path in folder.iterdir():
        if path.name.startswith((".", "__MACOSX")):
            continue
        if not path.is_dir():
            yield from [path] if path.suffix.lower() in _SUFFIXES else []
        elif path.resolve() not in visited:  # a link may lead back up
            yield from _image_files(path, visited)


def _natural_order(path: Path) -> tuple[list[Any], str]:
    """So that 2.png comes before 10.png."""
    parts = re.split(r"([0-9]+)", path.as_posix())
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], path.as_posix()


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    pillow = need("PIL.Image")
    try:
        with pillow.open(path) as image:
            yield image
    except (OSError, SyntaxError, ValueError, pillow.DecompressionBombError) as error:
        raise ValueError(f"cannot read the image {path} ({error}); replace or remove it") from error


def _header(path: Path) -> tuple[Size, str]:
    with _opened(path) as image:
        width, height = image.size
        is_turned = image.getexif().get(_EXIF_ORIENTATION, 1) >= _FIRST_QUARTER_TURN
        return (width, height) if is_turned else (height, width), image.mode


def _pixels(image: Any, in_colour: bool) -> Array:
    upright = need("PIL.ImageOps").exif_transpose(image)
    if upright.mode == "F":
        return np.asarray(upright)
    if upright.mode.startswith("I"):
        pixels = np.asarray(upright)
        if pixels.min() < 0 or pixels.max() > np.iinfo(np.uint16).max:
            raise ValueError("its pixels need more than 16 unsigned bits")
        return pixels.astype(np.uint16)
    if upright.has_transparency_data:
        pillow = need("PIL.Image")
        white = pillow.new("RGBA", upright.size, "white")
        upright = pillow.alpha_composite(white, upright.convert("RGBA"))
    return np.asarray(upright.convert("RGB" if in_colour else "L"))
