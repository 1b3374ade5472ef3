"""Which reader a path needs, and which files a folder stands for."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from einop._readers import (
    cells,
    images,
    market,
    matlab,
    netcdf,
    npy,
    pictures,
    series,
    stacks,
    tables,
    tiff,
    zarr,
)
from einop._readers import video as videos
from einop._readers.agreement import Member
from einop._readers.common import Absent, format_suffix, listed, natural_order, without_decoded
from einop._readers.lazy import loaded_if_small
from einop._readers.pixels import Size
from einop._support.arrays import is_dataarray

NETCDF_SUFFIXES = ".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5", ".he5"
_SERIES_OF_SUFFIX = {
    **dict.fromkeys(NETCDF_SUFFIXES, "NetCDF files"),
    ".zarr": "Zarr stores",
    ".npy": "NumPy arrays",
    ".mat": "MATLAB files",
    ".csv": "tables",
    ".tsv": "tables",
}
_SPREADSHEETS = ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".numbers"
SUFFIXES = frozenset(
    {
        *_SERIES_OF_SUFFIX,
        ".npz",
        ".mtx",
        ".h5ad",
        *tables.SUFFIXES,
        *images.SUFFIXES,
        *videos.SUFFIXES,
    }
)


@dataclass(frozen=True)
class Options:
    """`also` names variables to bring along as coordinates.

    A series runs `along` that dim, and `across` those in which its files differ too; never along
    one of the `features`.
    """

    variable: str | None = None
    size: Size | None = None
    also: Sequence[str] = ()
    dialect: tables.Dialect = field(default_factory=tables.Dialect)
    along: Hashable | None = None
    across: Sequence[Hashable] = ()
    features: Sequence[Hashable] = ()


def read(path: Path, variable: str | None, size: Size | None) -> Any:
    """What `opened` gives for one path, in memory if it is within the budget."""
    return loaded_if_small(opened([path], Options(variable, size)))


def opened(paths: Sequence[Path], options: Options) -> Any:
    """A tensor that may still be on disk, a sparse matrix, the parts of an operator, or a `Video`.

    Several files, or a folder of them, are one series.
    """
    if absent := [path for path in paths if not path.exists()]:
        raise FileNotFoundError(f"{absent[0]} does not exist")
    found = members(paths, options.variable)
    counts = Counter(path.absolute() for path in found)
    if repeated := [path for path in found if counts[path.absolute()] > 1]:
        raise ValueError(f"{repeated[0]} overlaps itself: it is given twice")
    if all(map(is_image, found)):
        folder = paths[0] if len(paths) == 1 and paths[0].is_dir() else None
        return _pictures(found, folder, options)
    if len(found) == 1:
        return _single(found[0], options)
    if options.size is None and all(format_suffix(path) in tables.SUFFIXES for path in found):
        return _series(list(map(Member, found, tables.read_alike(found, options.dialect))), options)
    return _series([_member(path, options) for path in found], options)


def _series(parts: Sequence[Member], options: Options) -> Any:
    free = [dim for dim in getattr(parts[0].data, "dims", ()) if dim not in options.features]
    along = free[0] if options.features and len(free) == 1 else options.along
    try:
        return series.joined(parts, along, options.across)
    except series.Overlap as error:
        if not options.features or error.tag in (None, *options.features, *options.across):
            raise
        # Whatever is no feature holds samples.
        return _series(parts, replace(options, across=[*options.across, error.tag]))


def _pictures(paths: Sequence[Path], folder: Path | None, options: Options) -> Any:
    """TIFF stacks with their own axes, or else a set of images. Rasters say where they lie."""
    (place, first), *others = {tiff.place(path): path for path in paths}.items()
    if others and options.size is None:
        raise ValueError(
            f"{first} and {others[0][1]} are not on one grid: they are {place or 'nowhere'} and "
            f"{others[0][0] or 'nowhere'}; warp them to one, or give --size for mere pictures"
        )
    if len(paths) == 1 and folder is None:
        found = _picture(paths[0], options)
    elif parts := stacks.members(paths, options.variable, options.size, folder is not None):
        found = _series(parts, options) if len(parts) > 1 else parts[0].data
    else:
        found = images.read_files(paths, options.size, folder)
    return found.assign_coords(place=place) if place and not others else found


def is_image(path: Path) -> bool:
    return path.suffix.lower() in images.SUFFIXES


def is_video(path: Path) -> bool:
    return not path.is_dir() and format_suffix(path) in videos.SUFFIXES


def whole_store(path: Path) -> Path:
    """The outermost Zarr group that holds this array or group."""
    store = path.resolve()
    while store.parent != store and zarr.holds(store.parent):
        store = store.parent
    return store


def series_kind(path: Path) -> str | None:
    """Files of one kind in a folder are one series."""
    return "images" if is_image(path) else _SERIES_OF_SUFFIX.get(format_suffix(path))


def members(paths: Sequence[Path], variable: str | None) -> list[Path]:
    """The files and stores that these paths stand for."""
    if len(paths) > 1 and 0 < len(own := list(filter(_is_own_output, paths))) < len(paths):
        warnings.warn(f"left out {listed(own)}, which einop wrote as results", stacklevel=2)
        paths = [path for path in paths if path not in own]
    return [member for path in paths for member in _in_folder(path, variable)]


def holding(paths: Sequence[Path], variable: str) -> list[Path]:
    """The members that have this variable, since archives often keep each in files of its own."""
    found = []
    for path in members(paths, variable):
        with contextlib.suppress(Absent):
            _member(path, Options(variable))
            found.append(path)
    return found


def _is_own_output(path: Path) -> bool:
    if path.is_dir():
        return False
    if is_image(path):
        return pictures.is_own_plot(path) or pictures.is_decoded(path)
    return path.suffix.lower() in NETCDF_SUFFIXES and netcdf.is_own_output(path)


def _in_folder(path: Path, variable: str | None) -> list[Path]:
    """The files of the commonest kind that is data; or `path` itself, if it is no folder."""
    if not path.is_dir() or zarr.holds(path) or cells.holds(path):
        return [path]
    kinds: dict[str, list[Path]] = {"images": images.image_files(path)}
    for own in sorted(path.iterdir(), key=natural_order):
        kind = None if own.name.startswith(".") or is_image(own) else series_kind(own)
        if kind and not _is_own_output(own):
            kinds.setdefault(kind, []).append(own)
    is_beside_data = len(kinds) > 1 and (variable or all(map(pictures.is_decoded, kinds["images"])))
    if not kinds["images"] or is_beside_data:
        del kinds["images"]
    if len(kinds) > 1:
        kinds.pop("tables", None)  # they describe the others
    if not kinds:
        has_sheets = any(format_suffix(own) in _SPREADSHEETS for own in path.iterdir())
        raise ValueError(
            f"{path} has no images, and no NetCDF, Zarr, .npy, .mat, .csv or .tsv files"
            + "; save its spreadsheets as CSV" * has_sheets
        )
    kind, *others = sorted(kinds, key=lambda kind: -len(kinds[kind]))
    if others:
        if len(kinds[kind]) == 1 or len(kinds[others[0]]) > 1:  # a single file is no series
            raise ValueError(
                f"{path} has {kind} and {' and '.join(others)}; name the files to read"
            )
        message = f"read the {kind} in {path}, and left out its {' and '.join(others)}"
        warnings.warn(f"{message}; name the files to choose others", stacklevel=2)
    if kind == "NetCDF files":
        return without_decoded(kinds[kind], lambda own: own.is_file() and netcdf.is_decoded(own))
    return kinds[kind]


def _member(path: Path, options: Options) -> Member:
    is_npy = path.suffix.lower() == ".npy" and options.size is None
    data: Any = npy.open_array(path) if is_npy else _single(path, options)
    if isinstance(data, videos.Video) or not hasattr(data, "dtype"):
        raise ValueError(f"{path} cannot be part of a series of files; give it alone")
    if is_dataarray(data):
        data.close()  # it opens again when it is read
    return Member(path, data)


def _single(path: Path, options: Options) -> Any:
    suffix, variable = ".zarr" if path.is_dir() else format_suffix(path), options.variable
    if is_video(path):
        return videos.Video(path, options.size)
    if is_image(path):
        return _picture(path, options)
    if options.size is not None:
        raise ValueError("--size is for videos and images")
    if suffix in tables.SUFFIXES:
        return tables.read(path, options.dialect)
    if cells.holds(path):
        return cells.read(path, variable, options.also, options.dialect.encoding)
    if suffix in NETCDF_SUFFIXES:
        return netcdf.read(path, variable, options.also)
    match suffix:
        case ".zarr":
            return zarr.read(path, variable, options.also)
        case ".npy":
            return npy.read_array(path)
        case ".npz":
            return npy.read_archive(path, variable)
        case ".mtx":
            return market.read(path, options.dialect.encoding)
        case ".mat":
            return matlab.read(path, variable)
    if suffix in _SPREADSHEETS:
        raise ValueError(f"{path} is a spreadsheet; save it as CSV, and give that file")
    raise ValueError(
        f"{path} has an unknown format; give NetCDF (.nc), HDF5, Zarr, .npy, .npz, .mat, .mtx, "
        ".h5ad, a table (.csv, .tsv), a TIFF stack, a video, an image, or a folder"
    )


def _picture(path: Path, options: Options) -> Any:
    """A TIFF stack with its own axes, or the pictures in any image file."""
    if options.size and (parts := stacks.members([path], options.variable, options.size)):
        return parts[0].data
    is_stack = path.suffix.lower() in tiff.SUFFIXES and options.size is None
    if is_stack and (stack := tiff.read_stack(path, options.variable)) is not None:
        return stack
    pages = images.read_files([path], options.size)
    return pages if len(pages) > 1 else pages.isel(image=0, drop=True)
