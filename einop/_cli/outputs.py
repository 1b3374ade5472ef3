"""Where a command may write, and the results and plots that it writes there."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from einop._cli.messages import note
from einop._readers import files
from einop._readers.pictures import PLOT_MARK
from einop._storage import netcdf
from einop._storage.atomic import check_writable, replacing
from einop._support.extras import need

OPTIONS = "checkpoint", "output", "scores", "correlations", "plot"
_FIGURE_SUFFIXES = ".png", ".pdf", ".svg", ".jpg"
_PLOT_MARKS: dict[str, dict[str, Any]] = {
    ".png": {"metadata": {"Comment": PLOT_MARK}},
    ".jpg": {"pil_kwargs": {"comment": PLOT_MARK}},
}
_OTHER_SUFFIXES = ".xlsx .xls .ods .json .parquet .pkl .pdf .svg .html .gz .zip".split()  # noqa: SIM905
_INSTEAD = {
    "svd": "einop.load opens it in Python",
    "pca": "for a table of the scores, give --scores",
    "compress": "'einop decompress' turns it into a video or an array",
    "tucker": "'einop decompress' turns it into a video or an array",
    "faces": "'einop faces' opens it again",
}


def check(args: Namespace, data: Sequence[Path], others: Sequence[Path] = ()) -> None:
    """Refuse before the work starts what would be refused, or be a loss, after it.

    `data` may stand for the files of a folder. `others` are further files that the command reads.
    """
    paths = [path for name in OPTIONS if (path := getattr(args, name))]
    existing = [path for path in data if paths and path.exists()]
    members = files.members(existing, vars(args).get("variable"))
    taken: list[Path] = []
    for path in paths:
        check_writable(path)
        _refuse_inputs(path, [*members, *others])
        _warn_of_joining(path, data, members)
        if any(_is_same(path, other) for other in taken):
            raise ValueError(f"{path} is already an output here; choose another name")
        if path.exists() and not args.force and path is not args.checkpoint:
            raise FileExistsError(f"{path} exists; give --force to overwrite it")
        taken.append(path)
    if args.output and args.command in _INSTEAD:
        netcdf.need_backend()
        _warn_of_suffix(args.output, _INSTEAD[args.command])
    if args.plot:
        if args.plot.suffix.lower() not in _FIGURE_SUFFIXES:
            raise ValueError(f"--plot must end in one of {', '.join(_FIGURE_SUFFIXES)}")
        need("matplotlib").use("agg")


def _is_same(first: Path, second: Path) -> bool:
    both_exist = first.exists() and second.exists()
    return first.samefile(second) if both_exist else first.resolve() == second.resolve()


def _refuse_inputs(path: Path, members: Sequence[Path]) -> None:
    # Writing follows a link, and the place of the link itself matters to a store as well.
    folders = {*path.resolve().parents, path.parent.resolve(), *path.parent.resolve().parents}
    for member in members:
        if _is_same(path, member):
            raise ValueError(f"{path} is an input here; choose another name")
        if member.is_dir() and (store := files.whole_store(member)) in folders:
            raise ValueError(f"{path} lies inside the input {store.name}; write it elsewhere")


def _warn_of_joining(path: Path, data: Sequence[Path], members: Sequence[Path]) -> None:
    """Plots and NetCDF files carry a mark that keeps them out of a series. Others cannot."""
    kinds = {files.series_kind(member) for member in members} - {"images", "NetCDF files"}
    is_beside = any(own.resolve() == path.parent.resolve() for own in data)
    if is_beside and files.series_kind(path) in kinds - {None}:
        message = f"{path} will be taken for data the next time that its folder is read; move it"
        warnings.warn(message, stacklevel=2)


def _warn_of_suffix(path: Path, instead: str) -> None:
    suffix = path.suffix.lower()
    is_known = suffix in files.SUFFIXES or suffix in _OTHER_SUFFIXES
    if is_known and suffix not in files.NETCDF_SUFFIXES:
        message = f"{path} is written as NetCDF, whatever its name says; {instead}"
        warnings.warn(message, stacklevel=2)


@contextmanager
def writing(args: Namespace, path: Path) -> Iterator[None]:
    """A failure names the output, and not the temporary file that stood for it."""
    note(args, f"writing {path}")
    try:
        yield
    except OSError as error:
        if str(path) in str(error):
            raise
        raise OSError(f"cannot write {path} ({error.strerror or error})") from error


def written(args: Namespace, result: Any, source: str, draw: Callable[[], Any]) -> dict[str, str]:
    """Save the result and draw the plot, where asked. Returns their entries in the report."""
    if args.output:
        with writing(args, args.output):
            netcdf.write(args.output, replace(result._contents(), source=source))
    if args.plot:
        figure = draw()
        try:
            with writing(args, args.plot), replacing(args.plot) as temporary:
                suffix = args.plot.suffix.lower()
                figure.savefig(temporary, format=suffix[1:], dpi=120, **_PLOT_MARKS.get(suffix, {}))
        finally:
            need("matplotlib.pyplot").close(figure)
    return {name: str(path) for name in ("output", "plot") if (path := getattr(args, name))}
