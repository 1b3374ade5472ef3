"""`einop compress`."""

from argparse import ArgumentParser, Namespace
from typing import Any

from einop._applications.compression.compressed import Compressed
from einop._applications.compression.entry import compress
from einop._cli import inputs, options, outputs
from einop._cli.messages import note
from einop._cli.reports import Report
from einop._readers.video import Video
from einop._support.arrays import is_dataarray

SUMMARY = "Store a video or a tensor at low rank."
EXAMPLE = "clip.mp4 --error 0.05 -o clip.nc"


def add_options(command: ArgumentParser) -> None:
    options.add_input(command)
    options.add_rank(command)
    options.add_split(command)
    options.add_output(command, "save the compressed tensor as NetCDF", required=True)
    options.add_plot(command, "the error against k")


def run(args: Namespace) -> Report:
    outputs.check(args, args.input)
    data = tensor = inputs.read(args, inputs.split_names(args))
    rows, cols = args.rows, args.cols
    if rows is None and cols is None:
        if inputs.is_image_set(data) and "file" in data.coords:
            tensor, cols = data.transpose(..., "image"), "image"
        elif inputs.is_image_set(data):
            cols = data.dims[0]
        elif not _is_video(data):
            tensor, rows, cols = inputs.with_split(args, data)
    note(args, "solving")
    small = compress(tensor, args.k, error=args.error, rows=rows, cols=cols)
    written = outputs.written(args, small, inputs.source(args, data), small.plot)
    return Report(described(small) | written)


def _is_video(data: Any) -> bool:
    """Whether `compress` has a split of its own for it."""
    if is_dataarray(data):
        return {"height", "width"} <= set(data.dims) or {"channel", "time"} <= set(data.dims)
    return isinstance(data, Video) or len(getattr(data, "shape", ())) == 4


def described(small: Compressed) -> dict[str, Any]:
    return {
        "shape": list(small.shape),
        "dtype": small.dtype.name,
        "frame_rate": small.frame_rate and float(small.frame_rate),
        "k": small.k,
        "relative_error": small.relative_error,
        "ratio": small.ratio,
    }
