"""`einop tucker`."""

import argparse
from argparse import ArgumentParser, Namespace
from typing import Any

from einop._applications.tucker.entry import tucker
from einop._applications.tucker.tensor import Tucker
from einop._cli import inputs, options, outputs
from einop._cli.messages import note
from einop._cli.reports import Report

SUMMARY = "Store a tensor as a small core and a factor for each mode."
EXAMPLE = "cube.npy --ranks 30,30,10 -o small.nc"


def add_options(command: ArgumentParser) -> None:
    options.add_input(command)
    either = command.add_mutually_exclusive_group(required=True).add_argument
    either(
        "--ranks",
        type=_ranks,
        metavar="R,...",
        help="one for all modes, one for each, or by name as in time=10,lat=8",
    )
    either("--error", type=float, help="or the relative Frobenius error to meet")
    options.add_output(command, "save the core and the factors as NetCDF", required=True)
    options.add_plot(command, "the singular values of each mode")


def _ranks(text: str) -> Any:
    pairs = [item.rpartition("=") for item in options.items(text)]
    names = [name.strip() for name, _, _ in pairs]
    are_numbers = bool(pairs) and all(rank.strip().isdecimal() for _, _, rank in pairs)
    if not are_numbers or (any(names) and len(set(names) - {""}) < len(names)):
        raise argparse.ArgumentTypeError(f"{text!r} is not like 10, or 30,30,10, or time=10,lat=8")
    ranks = [int(rank) for _, _, rank in pairs]
    if any(names):
        return dict(zip(map(options.modes, names), ranks, strict=True))
    return ranks if len(ranks) > 1 else ranks[0]


def run(args: Namespace) -> Report:
    outputs.check(args, args.input)
    data = inputs.read(args, list(args.ranks) if isinstance(args.ranks, dict) else [])
    note(args, "solving")
    small = tucker(data, args.ranks, error=args.error)
    return Report(
        described(small) | outputs.written(args, small, inputs.source(args, data), small.plot)
    )


def described(small: Tucker) -> dict[str, Any]:
    return {
        "shape": list(small.shape),
        "ranks": list(small.ranks),
        "relative_error": small.relative_error,
        "ratio": small.ratio,
    }
