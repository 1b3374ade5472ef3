"""TIFF files through tifffile: a stack as one tensor, or page by page as pictures."""

import functools
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from einop._labels.modes import unused_name
from einop._readers import geotiff, pictures
from einop._readers.common import chosen, reading
from einop._readers.lazy import Box, LazyArray
from einop._readers.pixels import Orientation, Page, on_white
from einop._support.arrays import Array
from einop._support.extras import need

SUFFIXES = ".tif", ".tiff"

_SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_DIMS = {"T": "time", "Z": "depth", "C": "channel", "Y": "height", "X": "width", "S": "channel"}
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _YCBCR = 0, 1, 2, 3, 6
_JPEG_COMPRESSIONS = 6, 7
_PREMULTIPLIED_ALPHA, _ALPHA = 1, 2


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """tifffile only logs that a chain of pages breaks off, and goes on with those before."""
    tifffile, logger, complaints = need("tifffile"), logging.getLogger("tifffile"), _Complaints()
    logger.addHandler(complaints)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeHandler(complaints)
    if broken := [text for text in complaints.messages if "TiffTag" not in text]:
        raise ValueError(broken[0])


def _orientation(page: Any) -> Orientation:
    return Orientation.of_tag(page.tags.valueof("Orientation"))


def read_stack(path: Path, variable: str | None) -> Any:
    """The stored numbers, upright and with named axes; None if they are not the pixels' levels.

    Of several series of differing shapes, `variable` numbers one.
    """
    with reading(path, "TIFF"), _opened(path) as file:
        stacks, mask = _whole_series(file), _mask(path, file)
        if variable is not None or len({(own.shape, own.dtype) for own in stacks}) != 1:
            names = [str(number) for number in range(len(stacks))]
            stacks = [stacks[int(chosen(path, names, variable, names))]]
        first, page = stacks[0], stacks[0].keyframe
        if not _holds_levels(page, file.is_imagej):
            return None
        shape, axes = (len(stacks), *first.shape), "I" + first.axes
        shape, axes = (shape, axes) if len(stacks) > 1 else (shape[1:], axes[1:])
        planes = _Planes(path, file, stacks)
        orientation, bands = _orientation(page), geotiff.Bands(path, page)

    # The axes of a page come last, and each read takes whole pages.
    lead = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) == page.size)
    numbers = np.arange(math.prod(shape[:lead])).reshape(shape[:lead])

    def fetch(box: Box) -> Array:
        wanted = numbers[box[:lead]]
        parts = [own.reshape(shape[lead:])[box[lead:]].copy() for own in planes(wanted.ravel())]
        return np.stack(parts)

    dims: list[Any] = []
    for code in axes:
        dims.append(unused_name(_DIMS.get(code, "image"), set(dims)))
    if "height" not in dims or "width" not in dims:  # tifffile's own metadata may leave axes open
        dims = [f"axis_{axis}" for axis in range(len(shape))]
    chunks = (1,) * lead + shape[lead:]
    array = LazyArray(shape, np.dtype(first.dtype), fetch, chunks)
    if bands:
        array = _decoded(array, bands, axes.index("S") if "S" in axes else None)
    if _has_alpha(page) and "S" in axes:
        warnings.warn("left out the alpha band; where it is 0, pixels are missing", stacklevel=2)
        array = _without_alpha(array, axes.index("S"))
    if mask is not None:
        plane = mask.reshape(
            [n if axis in "YX" else 1 for n, axis in zip(shape, axes, strict=True)]
        )
        array = _where(np.broadcast_to(plane, array.shape).__getitem__, array, array.shape)
    stack = array.labelled(dims)
    return _upright(stack, orientation) if "height" in dims else stack


def _whole_series(file: Any) -> list[Any]:
    """Without overviews and masks."""
    whole = [own for own in file.series if not (own.keyframe.is_reduced or own.keyframe.is_mask)]
    return whole or list(file.series)


def _decoded(stored: LazyArray, bands: geotiff.Bands, axis: int | None) -> LazyArray:
    def fetch(box: Box) -> Array:
        if axis is None:
            return bands(stored[box], None)
        values = bands(stored[(*box[:axis], slice(None), *box[axis + 1 :])], axis)
        return values[(slice(None),) * axis + (box[axis],)]

    return LazyArray(stored.shape, bands.dtype, fetch, stored.chunks)


def _mask(path: Path, file: Any) -> Array | None:
    """GDAL's band of valid pixels: a page of the file, or else a file beside it."""
    pages = [own.keyframe for own in file.series if own.keyframe.is_mask]
    if pages and len(file.series) > len(pages):
        return np.asarray(pages[0].asarray())
    beside = path.with_name(f"{path.name}.msk")
    return need("tifffile").imread(beside) if beside.exists() else None


def _without_alpha(array: LazyArray, axis: int) -> LazyArray:
    shape = (*array.shape[:axis], array.shape[axis] - 1, *array.shape[axis + 1 :])
    return _where(lambda box: array[(*box[:axis], slice(-1, None), *box[axis + 1 :])], array, shape)


def _where(opacity: Callable[[Box], Array], array: LazyArray, shape: tuple[int, ...]) -> LazyArray:
    """The part of `array` that has this shape, with NaN where its opacity is zero."""
    nan = np.result_type(array.dtype, np.float32).type("nan")
    whole = array.dtype if array.dtype.kind in "iu" else array.whole_dtype
    return LazyArray(
        shape, nan.dtype, lambda box: np.where(opacity(box), array[box], nan), array.chunks, whole
    )


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def place(path: Path) -> str:
    if not is_tiff(path):
        return ""
    with reading(path, "TIFF"), _opened(path) as file:
        return geotiff.place(path, file.pages.first)


def has_own_stack(path: Path) -> bool:
    """Whether it is a TIFF of several pages, or a raster. An OME file may speak for its folder."""
    if not is_tiff(path):
        return False
    with reading(path, "TIFF"), _opened(path) as file:
        stacks = _whole_series(file)
        count, page = sum(own.size // own.keyframe.size for own in stacks), stacks[0].keyframe
        colours = 3 if page.photometric in (_RGB, _YCBCR) else 1
        has_bands = page.samplesperpixel > colours or _mask(path, file) is not None
        return (count > 1 or has_bands) and not any(own.is_multifile for own in stacks)


def has_hyperstack(path: Path) -> bool:
    """Whether the pages of any of its series run along several axes."""
    with reading(path, "TIFF"), _opened(path) as file:
        return any(own.ndim > own.keyframe.ndim + 1 for own in file.series)


def _upright(stack: Any, orientation: Orientation) -> Any:
    if orientation.is_transposed:
        dims, chunks = stack.dims, stack.encoding["preferred_chunks"]
        stack = stack.rename(height="width", width="height").transpose(*dims)
        swapped = {"height": chunks["width"], "width": chunks["height"]}
        stack.encoding["preferred_chunks"] = chunks | swapped
    # By positions, since some versions of xarray misplace a lazy slice that runs backwards.
    flips = {"height": orientation.flips_rows, "width": orientation.flips_cols}
    return stack.isel(
        {dim: np.arange(stack.sizes[dim])[::-1] for dim, flip in flips.items() if flip}
    )


class _Planes:
    """Reads the pages of some series by their number."""

    def __init__(self, path: Path, file: Any, stacks: list[Any]) -> None:
        page = stacks[0].keyframe
        self.path, self.count = path, math.prod(stacks[0].shape) // page.size
        self.layout = (self.count, page.size)
        self.dtype = np.dtype(stacks[0].dtype).newbyteorder(file.byteorder)
        self.offsets = [own.dataoffset for own in stacks]
        self.series = [file.series.index(own) for own in stacks]

    def __call__(self, numbers: Array) -> Iterator[Array]:
        with reading(self.path, "TIFF"), _opened(self.path) as file:
            for number in numbers:
                stack, index = divmod(int(number), self.count)
                if (offset := self.offsets[stack]) is not None:  # ImageJ may list one page alone
                    yield np.memmap(self.path, self.dtype, "r", offset, self.layout)[index]
                else:
                    yield file.asarray(key=index, series=self.series[stack])


def _holds_levels(page: Any, is_imagej: bool) -> bool:
    """ImageJ's palettes only colour the display of its measurements."""
    is_decoded_to_rgb = page.photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS
    is_plain = page.photometric in (_BLACK_IS_ZERO, _RGB) or is_decoded_to_rgb
    return is_plain or (is_imagej and page.photometric in (_WHITE_IS_ZERO, _PALETTE))


@contextmanager
def pages(path: Path) -> Iterator[list[Page]]:
    """Without thumbnails and masks."""
    with _opened(path) as file:
        own = [page.aspage() for page in file.pages]
        if not own:
            raise ValueError("it has no pages")
        if len(own) == 1 and file.series[0].is_truncated:
            raise ValueError("it is a stack with one page header, and can only be read by itself")
        whole = [page for page in own if not (page.is_reduced or page.is_mask)] or own
        yield [_page(path, page) for page in whole]


def _page(path: Path, page: Any) -> Page:
    size = _orientation(page).size(page.imagelength, page.imagewidth)
    is_grey = page.photometric in (_WHITE_IS_ZERO, _BLACK_IS_ZERO)
    dtype = np.dtype(np.uint8 if page.bitspersample == 1 else page.dtype)
    if not (is_grey or _holds_levels(page, False)):
        return Page(size, True, np.dtype(np.uint8), functools.partial(_converted, path, page))
    channels = page.samplesperpixel - _has_alpha(page)
    if dtype.kind == "c" or page.imagedepth > 1 or (is_grey and channels > 1):
        raise ValueError("it is no grey or RGB picture, and can only be read by itself")
    dtype = bands.dtype if (bands := geotiff.Bands(path, page)) else dtype
    return Page(size, not is_grey, dtype, functools.partial(_pixels, page, bands))


def _has_alpha(page: Any) -> bool:
    return any(kind in (_PREMULTIPLIED_ALPHA, _ALPHA) for kind in page.extrasamples[-1:])


def _pixels(page: Any, bands: geotiff.Bands) -> Array:
    pixels = page.asarray()
    if "S" in page.axes:
        pixels = np.moveaxis(pixels, page.axes.index("S"), -1)
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 8
    if bits < 8:
        pixels, bits = np.rint(pixels * (255 / (2**bits - 1))).astype(np.uint8), 8
    if page.photometric == _WHITE_IS_ZERO and pixels.dtype.kind == "u":
        grey = pixels if pixels.ndim == 2 else pixels[..., 0]
        np.subtract(2**bits - 1, grey, out=grey)
    if _has_alpha(page):
        pixels = on_white(pixels, page.extrasamples[-1] == _PREMULTIPLIED_ALPHA)
    if bands:
        pixels = bands(pixels, 2 if pixels.ndim == 3 else None)
    return _orientation(page).upright(pixels[..., :3] if pixels.ndim == 3 else pixels)


def _converted(path: Path, page: Any) -> Array:
    """Palettes, CMYK and the like as RGB. Pillow turns a TIFF upright as it loads."""
    with path.open("rb") as file, need("PIL.Image").open(file) as image:
        image.seek(page.index)
        image.load()
        return pictures.opaque_pixels(image, in_colour=True)
