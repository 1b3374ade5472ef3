"""The commands' arguments and help."""

import argparse
import re
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from einop._cli import commands
from einop._routes.request import METHODS

_INPUT = "a .npy, .npz, .mtx or NetCDF file, a Zarr store, a video, or a folder of images"
_SPLIT = "names or axis numbers joined by commas, or a bare number that counts {} modes"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"einop: error: {message}; see '{self.prog} --help'\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="einop",
        description="Singular triplets of tensors, and tools built on them.",
        epilog="Exit status: 1 for bad input, 2 for bad usage, 3 if a solve did not converge.",
    )
    top.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    chosen = top.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for run, add_arguments, example in (
        (commands.svd, _svd, "field.nc -k 5 --cols time -o triplets.nc"),
        (commands.pca, _pca, "sst.nc -k 0.9 --coslat latitude --plot patterns.png"),
        (commands.compress, _compress, "clip.mp4 --error 0.05 -o clip.nc"),
        (commands.decompress, _decompress, "clip.nc -o decoded.mp4"),
        (commands.faces, _faces, "people/ -k 20 --size 50x50 --identify visitor.jpg"),
    ):
        summary = run.__doc__ or ""
        command = chosen.add_parser(
            run.__name__,
            help=summary,
            description=summary,
            epilog=f"Example: einop {run.__name__} {example}",
        )
        command.set_defaults(run=run, plot=None)
        add_arguments(command.add_argument, command)
        _common(command.add_argument)
    return top


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"einop {metadata.version('einop')}")
        parser.exit()


Add = Callable[..., Any]


def _common(add: Add) -> None:
    add("--force", "--overwrite", action="store_true", help="overwrite output files that exist")
    add("--json", action="store_true", help="print the report as JSON")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="report progress on stderr (default: at a terminal)",
    )


def _input(add: Add) -> None:
    add("input", type=Path, help=_INPUT)
    add(
        "--variable",
        "--var",
        metavar="NAME",
        help="which one, if the file holds several; as group/name within a group",
    )
    add("--size", type=_size, metavar="HxW", help="resize frames or images, as in 72x96")


def _rank_and_split(add: Add, command: argparse.ArgumentParser) -> None:
    either = command.add_mutually_exclusive_group(required=True).add_argument
    either("-k", type=int, help="the number of triplets")
    either("--error", type=float, help="or the relative Frobenius error that they must meet")
    add("--rows", type=_modes, metavar="MODES", help=_SPLIT.format("leading"))
    add("--cols", type=_modes, metavar="MODES", help=_SPLIT.format("trailing"))


def _outputs(add: Add, saved: str, drawn: str, required: bool = False) -> None:
    add("-o", "--output", type=Path, required=required, metavar="FILE", help=f"save {saved}")
    add("--plot", type=Path, metavar="PICTURE", help=f"draw {drawn}, as .png, .pdf or .svg")


def _svd(add: Add, command: argparse.ArgumentParser) -> None:
    _input(add)
    _rank_and_split(add, command)
    add("--which", choices=("largest", "smallest"), default="largest", help="default: largest")
    add("--method", choices=METHODS, default="auto", help="default: auto")
    add(
        "--tol", type=float, help="the residual relative to the norm (default: 1e-10; float32 1e-5)"
    )
    add("--checkpoint", type=Path, metavar="FILE", help="keep the state here, and resume from it")
    _outputs(add, "the triplets as NetCDF", "the spectrum")


def _pca(add: Add, command: argparse.ArgumentParser) -> None:
    _input(add)
    add(
        "-k",
        "--components",
        dest="k",
        type=_count_or_fraction,
        required=True,
        help="the number of components, or the fraction of the variance to explain",
    )
    add(
        "--sample-dims",
        type=_modes,
        metavar="MODES",
        help="names or axis numbers joined by commas (default: time, or else axis 0)",
    )
    add("--no-center", dest="center", action="store_false", help="leave the mean in")
    add("--scale", action="store_true", help="divide each feature by its standard deviation")
    add("--coslat", metavar="NAME", help="weight by sqrt(cos) of this latitude, in degrees")
    _outputs(add, "the model as NetCDF", "the components")


def _compress(add: Add, command: argparse.ArgumentParser) -> None:
    _input(add)
    _rank_and_split(add, command)
    _outputs(add, "the compressed tensor as NetCDF", "the error against k", required=True)


def _decompress(add: Add, command: argparse.ArgumentParser) -> None:
    add("input", type=Path, help="a file from 'einop compress'")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help=".npy, .nc, a video (.mkv and .avi are lossless), or .png with --frame",
    )
    add("--frame", type=int, metavar="N", help="decode only this frame, counted from 0")


def _faces(add: Add, command: argparse.ArgumentParser) -> None:
    add(
        "input",
        type=Path,
        help="a folder with a subfolder a person, or names like s01_02.jpg; or a saved recognizer",
    )
    add(
        "-k", "--components", dest="k", type=int, help="the singular tensors to learn from a folder"
    )
    add("--size", type=_size, metavar="HxW", help="resize the images (default: their median size)")
    add(
        "--method",
        choices=("auto", "lanczos", "ritz", "exact"),
        default="auto",
        help="default: auto",
    )
    add(
        "--test",
        type=int,
        metavar="N",
        help="hold out N images a person, and report the share identified "
        "(default: a third of them, or none with --identify or --output)",
    )
    add("--seed", type=int, default=0, help="for the choice of those images (default: 0)")
    add("--identify", type=Path, nargs="+", default=[], metavar="IMAGE", help="faces to name")
    _outputs(add, "the recognizer as NetCDF", "a face beside its closest and the mean")


def _modes(text: str) -> Any:
    items = [item.strip() for item in text.split(",") if item.strip()]
    modes = [int(item) if re.fullmatch(r"-?[0-9]+", item) else item for item in items]
    return modes[0] if len(modes) == 1 and "," not in text else modes


def _size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([0-9]+)[x,]([0-9]+)", text.lower())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a height and a width, as in 72x96")
    return int(match[1]), int(match[2])


def _count_or_fraction(text: str) -> float:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None
