"""A decoded tensor as a file for other programs: an array, a picture or a video."""

import warnings
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from einop._intake.marks import STORAGE_ATTRIBUTES, has_default_fill
from einop._labels.modes import unused_name
from einop._readers.netcdf import DECODED_MARK
from einop._readers.pictures import FRAME_MARK
from einop._storage import netcdf
from einop._storage.atomic import replacing
from einop._storage.legends import with_sound_references
from einop._support.arrays import Array, Tensor, is_dataarray
from einop._support.extras import need

_CODECS = {".mp4": "libx264", ".mov": "libx264", ".mkv": "ffv1", ".avi": "ffv1"}
_USUAL_FRAME_RATE = Fraction(25)


class Frames(NamedTuple):
    """A tensor that can be decoded whole, or one frame at a time."""

    whole: Callable[[], Tensor]
    frame: Callable[[int], Tensor]
    length: int
    rate: Fraction | None
    source: str

    def decoded(self, index: int | None) -> Tensor:
        return self.whole() if index is None else self.frame(index)


def writer(path: Path) -> Callable[[Path, Frames, int | None], None]:
    writers = {".npy": _npy, ".nc": _netcdf, ".png": _picture, **dict.fromkeys(_CODECS, _video)}
    if path.suffix.lower() not in writers:
        raise ValueError(f"cannot write {path}; its name must end in one of {', '.join(writers)}")
    return writers[path.suffix.lower()]


def _npy(path: Path, frames: Frames, index: int | None) -> None:
    values = np.asarray(frames.decoded(index))
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.save(file, values)


def _netcdf(path: Path, frames: Frames, index: int | None) -> None:
    import xarray as xr

    netcdf.need_backend()
    tensor = frames.decoded(index)
    array = (tensor if is_dataarray(tensor) else xr.DataArray(tensor)).copy(deep=False)
    if array.dtype.kind in "iu" and has_default_fill(array.values):  # a reader would mask it
        array = array.astype(
            np.promote_types(array.dtype, np.uint32 if array.dtype.kind == "i" else np.int8)
        )
    array.attrs.pop("actual_range", None)
    name = unused_name(str(array.name or "tensor"), {*array.dims, *array.coords})
    dataset = array.to_dataset(name=name)
    dataset.attrs = {"source": f"decoded from {frames.source}", DECODED_MARK: 1}
    for own in dataset.variables.values():
        own.attrs = {
            key: value for key, value in own.attrs.items() if key not in STORAGE_ATTRIBUTES
        }
    netcdf.write_dataset(path, with_sound_references(dataset))


def _pixels(frames: Frames, index: int) -> Array:
    frame = frames.frame(index)
    has_channels = is_dataarray(frame) and "channel" in frame.dims
    pixels = np.asarray(frame.transpose(..., "channel") if has_channels else frame)
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    is_picture = pixels.ndim >= 2 and pixels.shape[2:] in ((), (3,))
    if not is_picture or pixels.dtype not in (np.uint8, np.uint16):
        raise ValueError(
            f"frames of shape {pixels.shape} and dtype {pixels.dtype} are not grey or RGB "
            "pictures of 8 or 16 bits; write .npy or .nc"
        )
    return np.ascontiguousarray(pixels)


def _picture(path: Path, frames: Frames, index: int | None) -> None:
    if index is None:
        raise ValueError("a picture holds one frame; choose it with --frame")
    pixels = _pixels(frames, index)
    with replacing(path) as temporary:
        if pixels.dtype == np.uint16 and pixels.ndim == 3:  # which Pillow cannot write
            temporary.write_bytes(need("imagecodecs").png_encode(pixels))
        else:
            (mark := need("PIL.PngImagePlugin").PngInfo()).add_text("Comment", FRAME_MARK)
            need("PIL.Image").fromarray(pixels).save(temporary, "png", pnginfo=mark)


def _video(path: Path, frames: Frames, index: int | None) -> None:
    av, codec = need("av"), _CODECS[path.suffix.lower()]
    indices = range(frames.length) if index is None else [index]
    first = _pixels(frames, indices[0])
    given, stored = _pixel_formats(first, codec)
    if first.dtype == np.uint16 and codec != "ffv1":
        warnings.warn(f"{path} keeps 8 of the 16 bits; .mkv and .avi keep all", stacklevel=2)
    rate = (frames.rate or _USUAL_FRAME_RATE).limit_denominator(65535)
    options = {} if codec == "ffv1" else {"crf": "12"}
    try:
        with replacing(path) as temporary, av.open(str(temporary), "w") as container:
            stream = container.add_stream(codec, rate, options=options)
            encoder = stream.codec_context
            encoder.height, encoder.width, encoder.pix_fmt = *first.shape[:2], stored
            for own in indices:
                picture = av.VideoFrame.from_ndarray(_pixels(frames, own), given)
                container.mux(stream.encode(picture))
            container.mux(stream.encode())
    except av.FFmpegError as error:
        raise OSError(f"cannot write {path} ({error.strerror})") from error


def _pixel_formats(pixels: Any, codec: str) -> tuple[str, str]:
    """FFmpeg's names for these pixels, and for those that the codec is to store."""
    is_deep, is_colour = pixels.dtype == np.uint16, pixels.ndim == 3
    given = [["gray", "rgb24"], ["gray16le", "rgb48le"]][is_deep][is_colour]
    if codec == "ffv1":
        return given, ["gray16le", "gbrp16le"][is_colour] if is_deep else "bgr0"
    # The usual halved colour planes need even sides.
    return given, "yuv444p" if pixels.shape[0] % 2 or pixels.shape[1] % 2 else "yuv420p"
