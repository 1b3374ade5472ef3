"""`einop decompress`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from einop._applications.compression.compressed import Compressed
from einop._applications.loading import load
from einop._applications.tucker.tensor import Tucker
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
    if not isinstance(small, Compressed | Tucker):
        raise ValueError(f"{args.input} is a saved {type(small).__name__}, not a compressed tensor")
    with outputs.writing(args, args.output):
        write(args.output, _frames(small, args.input.name), args.frame)
    facts = tucker.described(small) if isinstance(small, Tucker) else compress.described(small)
    return Report({**facts, "output": str(args.output)})


def _frames(small: Compressed | Tucker, source: str) -> decoded.Frames:
    count = small.shape[small._frame_axis]
    if isinstance(small, Tucker):
        return decoded.Frames(small._decoded, small._frame, count, small._frame_rate, source)
    return decoded.Frames(small.reconstruct, small.frame, count, small.frame_rate, source)
