"""A folder of images as one labelled array."""

import itertools
import math
import os
import re
import statistics
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from einop._readers import pictures, tiff
from einop._readers.common import listed, natural_order, without_decoded
from einop._readers.pixels import Page, Size, checked_size, grey, resized
from einop._support import memory
from einop._support.arrays import Array

SUFFIXES = ".bmp .gif .jpeg .jpg .pbm .pgm .png .pnm .ppm .tif .tiff .webp".split()  # noqa: SIM905


def read_images(folder: str | os.PathLike[str], size: tuple[int, int] | None = None) -> Any:
    """Every image in a folder and its subfolders, upright and at one size.

    Each page of a TIFF and each frame of an animation is an image. Other files, hidden ones and
    the plots of the `einop` command are skipped, as are its decoded frames among other images.
    Transparent pixels are laid on white. The images are grey if all of them are, and have a dtype
    that holds them all; 8-bit levels are stretched if others have 16 bits.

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
        With dims ``(image, height, width[, channel])``, and coordinates ``label`` and ``file``,
        and ``page`` if any file has several.
    """
    root = Path(folder)
    if not root.is_dir():
        raise NotADirectoryError(f"{root} is not a folder; give a folder of images")
    paths, labels = _labelled_paths(root, image_files(root))
    return _image_set(paths, labels, root, _forms(paths), size)


def read_files(paths: Sequence[Path], size: Size | None, folder: Path | None = None) -> Any:
    """As `read_images`, of these files in this order, unless one is plainly a stray."""
    labels = [_label_in_name(path) for path in paths]
    if folder is not None:
        paths, labels = _labelled_paths(folder, paths)
    _check_alike(paths, forms := _forms(paths), size)
    return _image_set(paths, labels, folder, forms, size)


class _Form(NamedTuple):
    height: int
    width: int
    is_colour: bool
    dtype: np.dtype


def _forms(paths: Sequence[Path]) -> list[list[_Form]]:
    """For each page of each file."""
    forms = []
    for path in paths:
        with _pages(path) as pages:
            forms.append([_Form(*page.size, page.is_colour, page.dtype) for page in pages])
    return forms


def _check_alike(paths: Sequence[Path], forms: list[list[_Form]], size: Size | None) -> None:
    """An overview among frames would become a sample. Crops and photos come in all sizes."""
    pages = [(path, form) for path, own in zip(paths, forms, strict=True) for form in own]
    usual, count = Counter(form[:2] for _, form in pages).most_common(1)[0]
    if size is None and len(pages) / 2 < count < len(pages):
        stray, form = next(own for own in pages if own[1][:2] != usual)
        raise ValueError(
            f"{stray} is {form.height}x{form.width}, and most of the images are "
            f"{usual[0]}x{usual[1]}; move it away if it is no sample, or give --size"
        )
    if len(kinds := {form[2:]: path for path, form in pages}) > 1:
        message = f"{listed([*kinds.values()])} differ in colour or depth, so all get the most"
        warnings.warn(message, stacklevel=3)


def _image_set(
    paths: Sequence[Path],
    labels: Sequence[str],
    root: Path | None,
    forms: list[list[_Form]],
    size: Size | None,
) -> Any:
    import xarray as xr

    names = [path if root is None else path.relative_to(root) for path in paths]
    counts = [len(own) for own in forms]
    heights, widths, in_colour, dtypes = zip(*itertools.chain(*forms), strict=True)
    shape: tuple[int, ...] = checked_size(size) or (
        statistics.median_low(heights),
        statistics.median_low(widths),
    )
    shape += (3,) if any(in_colour) else ()
    coords = {
        "label": ("image", np.repeat(labels, counts)),
        "file": ("image", np.repeat([name.as_posix() for name in names], counts)),
    }
    if max(counts) > 1:
        coords["page"] = "image", np.concatenate([np.arange(count) for count in counts])
    dims = ("image", "height", "width", "channel")[: 1 + len(shape)]
    return xr.DataArray(_stacked(paths, counts, shape, np.result_type(*set(dtypes))), coords, dims)


def stack_images(paths: Sequence[Path], shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """The one image in each of these files, brought to this shape and depth."""
    return _stacked(paths, [1] * len(paths), shape, dtype)


def _stacked(
    paths: Sequence[Path], counts: Sequence[int], shape: tuple[int, ...], dtype: np.dtype
) -> Array:
    nbytes = sum(counts) * math.prod(shape) * dtype.itemsize
    memory.require(nbytes, f"a stack of {sum(counts)} images", "give a smaller size")
    stack = np.empty((sum(counts), *shape), dtype)
    slots = iter(stack)
    for path, count in zip(paths, counts, strict=True):
        with _pages(path) as pages:
            if len(pages) != count:
                raise ValueError(f"it holds {len(pages)} images instead of {count}")
            for page in pages:
                _fill(next(slots), page.pixels())
    return stack


def _fill(slot: Array, pixels: Array) -> None:
    if pixels.ndim > slot.ndim:
        pixels = grey(pixels)
    pixels = resized(pixels, (slot.shape[0], slot.shape[1]))
    if {slot.dtype, pixels.dtype} == {np.dtype(np.uint8), np.dtype(np.uint16)}:
        pixels = np.rint(pixels * (np.iinfo(slot.dtype).max / np.iinfo(pixels.dtype).max))
    elif slot.dtype.kind != "f" and not np.can_cast(pixels.dtype, slot.dtype):
        raise ValueError(f"its pixels are {pixels.dtype}, and the other images' {slot.dtype}")
    slot[:] = pixels[..., None] if pixels.ndim < slot.ndim else pixels


@contextmanager
def _pages(path: Path) -> Iterator[list[Page]]:
    try:
        with (tiff if tiff.is_tiff(path) else pictures).pages(path) as pages:
            yield pages
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        raise ValueError(f"cannot read the image {path} ({error}); replace or remove it") from error


def image_files(root: Path) -> list[Path]:
    """Those in a folder and its subfolders, in natural order."""
    return without_decoded(sorted(_walk(root, set()), key=natural_order), pictures.is_decoded)


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    visited.add(folder.resolve())
    for path in folder.iterdir():
        if path.name.startswith((".", "__MACOSX")):
            continue
        if path.is_dir():
            if path.resolve() not in visited:  # a link may lead back up
                yield from _walk(path, visited)
        elif path.suffix.lower() in SUFFIXES and not pictures.is_own_plot(path):
            yield path


def _labelled_paths(root: Path, paths: Sequence[Path]) -> tuple[Sequence[Path], list[str]]:
    if not paths:
        raise ValueError(f"{root} has no images: none of its files ends in {', '.join(SUFFIXES)}")
    nested = [path for path in paths if path.parent != root]
    if len({path.parent for path in nested}) < 2 or 2 * len(nested) < len(paths):
        return paths, [_label_in_name(path) for path in paths]
    if len(nested) < len(paths):
        count = len(paths) - len(nested)
        warnings.warn(f"skipped {count} images in {root} that are in no subfolder", stacklevel=3)
    return nested, [path.parent.relative_to(root).as_posix() for path in nested]


def _label_in_name(path: Path) -> str:
    return re.sub(r"(?<=.)[-_. ]+\d+$", "", path.stem)
