"""The options that several commands share, and how their values are written."""

import argparse
import re
from pathlib import Path
from typing import Any

_INPUT = (
    "NetCDF, HDF5, Zarr, .npy, .npz, .mat, .mtx, .h5ad, a CSV or TSV table, a TIFF stack, a video "
    "or a folder of images; several files, or a folder of them, are one series"
)
_SPLIT = "names or axis numbers joined by commas, or a bare number that counts {} modes"
DECIMAL_MARKS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def add_input(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("input", type=Path, nargs="+", metavar="INPUT", help=_INPUT)
    add(
        "--variable",
        "--var",
        metavar="NAME",
        help="which one, if the file holds several; as group/name within a group",
    )
    add(
        "--sel",
        type=_selection,
        action="append",
        default=[],
        metavar="DIM=LABELS",
        help="keep one label, or FIRST:LAST with both ends, as in time=1990:2000-06; repeatable",
    )
    add("--size", type=size, metavar="HxW", help="resize frames or images, as in 72x96")
    add = command.add_argument_group("tables, where the file leaves it open").add_argument
    add("--encoding", metavar="NAME", help="of a file that is not UTF-8, as in cp1252")
    add("--decimal", choices=DECIMAL_MARKS, metavar="{point,comma}", help="the decimal mark")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--header-rows", dest="header", type=int, metavar="N", help="or how many rows do")
    add(
        "--labels",
        type=items,
        metavar="COLUMNS",
        help="the columns that label the rows, joined by commas; '' for none",
    )
    add("--na-values", type=items, metavar="CODES", help="what else is missing, as in -999,n.d.")
    add("--date-format", metavar="FORMAT", help="of the labels, as in %%d/%%m/%%Y")


def add_rank(command: argparse.ArgumentParser) -> Any:
    """Returns the group of options of which one must be given."""
    group = command.add_mutually_exclusive_group(required=True)
    group.add_argument("-k", type=int, help="the number of triplets")
    group.add_argument("--error", type=float, help="or the relative Frobenius error to meet")
    return group


def add_split(command: argparse.ArgumentParser) -> None:
    command.add_argument("--rows", type=modes, metavar="MODES", help=_SPLIT.format("leading"))
    command.add_argument("--cols", type=modes, metavar="MODES", help=_SPLIT.format("trailing"))


def add_output(command: argparse.ArgumentParser, what: str, required: bool = False) -> None:
    command.add_argument("-o", "--output", type=Path, required=required, metavar="FILE", help=what)


def add_plot(command: argparse.ArgumentParser, drawn: str) -> None:
    text = f"draw {drawn}, as .png, .pdf or .svg"
    command.add_argument("--plot", type=Path, metavar="PICTURE", help=text)


def items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def modes(text: str) -> Any:
    given = [int(item) if re.fullmatch(r"-?[0-9]+", item) else item for item in items(text)]
    return given[0] if len(given) == 1 and "," not in text else given


def size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([0-9]+)[x,]([0-9]+)", text.lower())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a height and a width, as in 72x96")
    return int(match[1]), int(match[2])


def _selection(text: str) -> tuple[str, str]:
    name, _, wanted = (part.strip() for part in text.partition("="))
    if not (name and wanted):
        raise argparse.ArgumentTypeError(f"{text!r} is neither DIM=VALUE nor DIM=FIRST:LAST")
    return name, wanted
