"""The files that commands write, other than the stored format."""

from argparse import Namespace
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from einop._applications.compressed import Compressed
from einop._storage import netcdf
from einop._storage.atomic import check_writable, replacing
from einop._support.arrays import Array, is_dataarray
from einop._support.extras import need

_FIGURE_SUFFIXES = ".png", ".pdf", ".svg", ".jpg"
_CODECS = {".mp4": "libx264", ".mov": "libx264", ".mkv": "ffv1", ".avi": "ffv1"}
_USUAL_FRAME_RATE = Fraction(25)


def check_outputs(args: Namespace) -> None:
    """Refuse before the work starts what would be refused, or be a loss, after it."""
    taken = [args.input, *getattr(args, "identify", []), getattr(args, "checkpoint", None)]
    for path in filter(None, (args.output, args.plot)):
        check_writable(path)
        if path.resolve() in [other.resolve() for other in taken if other]:
            raise ValueError(f"{path} is already an input or an output here; choose another name")
        if path.exists() and not args.force:
            raise FileExistsError(f"{path} exists; give --force to overwrite it")
        taken.append(path)
    if args.output and args.run.__name__ != "decompress":
        netcdf.need_backend()
    if args.plot:
        if args.plot.suffix.lower() not in _FIGURE_SUFFIXES:
            raise ValueError(f"--plot must end in one of {', '.join(_FIGURE_SUFFIXES)}")
        need("matplotlib").use("agg")


def write_figure(path: Path, figure: Any) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=120)
    need("matplotlib.pyplot").close(figure)


def for_decoded(path: Path) -> Callable[[Path, Compressed, int | None], None]:
    writers = {".npy": _npy, ".nc": _netcdf, ".png": _picture, **dict.fromkeys(_CODECS, _video)}
    if path.suffix.lower() not in writers:
        raise ValueError(f"cannot write {path}; its name must end in one of {', '.join(writers)}")
    return writers[path.suffix.lower()]


def _decoded(small: Compressed, frame: int | None) -> Any:
    return small.reconstruct() if frame is None else small.frame(frame)


def _npy(path: Path, small: Compressed, frame: int | None) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.save(file, np.asarray(_decoded(small, frame)))


def _netcdf(path: Path, small: Compressed, frame: int | None) -> None:
    import xarray as xr

    netcdf.need_backend()
    tensor = _decoded(small, frame)
    array = tensor if is_dataarray(tensor) else xr.DataArray(tensor)
    with replacing(path) as temporary:
        array.rename(array.name or "tensor").drop_encoding().to_netcdf(temporary, engine="h5netcdf")


def _pixels(small: Compressed, frame: int) -> Array:
    pixels = np.asarray(small.frame(frame))
    pixels = pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
    if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (3,)):
        raise ValueError(
            f"frames of shape {pixels.shape} and dtype {pixels.dtype} are not 8-bit grey or RGB "
            "pictures; write .npy or .nc"
        )
    return np.ascontiguousarray(pixels)


def _picture(path: Path, small: Compressed, frame: int | None) -> None:
    if frame is None:
        raise ValueError("a picture holds one frame; choose it with --frame")
    with replacing(path) as temporary:
        need("PIL.Image").fromarray(_pixels(small, frame)).save(temporary)


def _video(path: Path, small: Compressed, frame: int | None) -> None:
    av, codec = need("av"), _CODECS[path.suffix.lower()]
    indices = range(small.shape[small._time_axis]) if frame is None else [frame]
    height, width, *colour = _pixels(small, indices[0]).shape
    rate = (small.frame_rate or _USUAL_FRAME_RATE).limit_denominator(65535)
    with replacing(path) as temporary, av.open(str(temporary), "w") as container:
        stream = container.add_stream(codec, rate, options={} if codec == "ffv1" else {"crf": "12"})
        encoder = stream.codec_context
        encoder.height, encoder.width = height, width
        # The usual halved colour planes need even sides.
        subsampled = "yuv444p" if height % 2 or width % 2 else "yuv420p"
        encoder.pix_fmt = "bgr0" if codec == "ffv1" else subsampled
        for index in indices:
            picture = av.VideoFrame.from_ndarray(
                _pixels(small, index), "rgb24" if colour else "gray"
            )
            container.mux(stream.encode(picture))
        container.mux(stream.encode())
