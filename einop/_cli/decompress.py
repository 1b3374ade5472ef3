"""`einop decompress`."""

import functools
from argparse import ArgumentParser, Namespace
from pathlib import Path

from einop._applications.compressed import Compressed
from einop._applications.loading import load
from einop._applications.tucker_tensor import Tucker
from einop._cli import compress, decoded, inputs, options, outputs, tucker
from einop._cli.reports import Report
from einop._support.arrays import Tensor, is_dataarray

SUMMARY = "Decode a compressed file to a video, a picture or an array."
EXAMPLE = "clip.nc -o decoded.mp4"


def add_options(command: ArgumentParser) -> None:
    command.add_argument("input", type=Path, help="a file from 'einop compress' or 'einop tucker'")
    formats = ".npy, .nc, a video (.mkv and .avi are lossless), or .png with --frame"
    options.add_output(command, formats, required=True)
    command.add_argument("--frame", type=int, metavar="N", help="only this frame, counted from 0")


def run(args: Namespace) -> Report:
    write = decoded.writer(args.output)
    outputs.check(args, [], [args.input])
    small = load(args.input)
    if not isinstance(small, Compressed | Tucker):
        raise ValueError(f"{args.input} is a saved {type(small).__name__}, not a compressed tensor")
    with outputs.writing(args, args.output):
        write(args.output, _frames(small, args.input.name), args.frame)
    facts = tucker.described(small) if isinstance(small, Tucker) else compress.described(small)
    return Report({**facts, "output": str(args.output)})


def _frames(small: Compressed | Tucker, source: str) -> decoded.Frames:
    """They run along time, or the first dim of a stack of pictures, or else the last."""
    if isinstance(small, Tucker):
        whole, frame, rate = small._decoded, small._frame, small._frame_rate
        dims = small._modes.dims or ()
    else:
        whole, frame, rate = small.reconstruct, small.frame, small.frame_rate
        names = small.U.dims[:-1] + small.V.dims[:-1] if is_dataarray(small.U) else ()
        dims = tuple(name for _, name in sorted(zip(small._axes, names, strict=False)))
    if not (small._time_axis and inputs.are_stacked(dims)):
        return decoded.Frames(whole, frame, small.shape[small._time_axis], rate, source)
    stack, count = functools.cache(whole), small.shape[0]

    def picture(index: int) -> Tensor:
        if not -count <= index < count:
            raise IndexError(f"there is no frame {index}: they run from 0 to {count - 1}")
        return stack()[index]

    return decoded.Frames(stack, picture, count, rate, source)
