"""`einop decompress`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from einop._applications.compressed import Compressed
from einop._applications.loading import load
from einop._applications.tucker_tensor import Tucker
from einop._cli import compress, decoded, options, outputs, tucker
from einop._cli.reports import Report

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
    if isinstance(small, Compressed):
        decoders, rate = (small.reconstruct, small.frame), small.frame_rate
        facts = compress.described(small)
    elif isinstance(small, Tucker):
        decoders, rate = (small._decoded, small._frame), small._frame_rate
        facts = tucker.described(small)
    else:
        raise ValueError(f"{args.input} is a saved {type(small).__name__}, not a compressed tensor")
    frames = decoded.Frames(*decoders, small.shape[small._time_axis], rate, args.input.name)
    with outputs.writing(args, args.output):
        write(args.output, frames, args.frame)
    return Report({**facts, "output": str(args.output)})
