"""From a command's arguments to its data: reading, selecting, and splitting."""

import shlex
import warnings
from argparse import Namespace
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from einop._cli.messages import note
from einop._cli.options import DECIMAL_MARKS
from einop._intake.parts import Parts
from einop._labels import roles
from einop._readers import files, selection
from einop._readers.common import Undecided, format_suffix, listed
from einop._readers.lazy import loaded_if_small
from einop._readers.tables import SUFFIXES, Dialect
from einop._readers.video import Video
from einop._support.arrays import is_dataarray

_GREY = "height", "width"


def read(args: Namespace, named: Sequence[Hashable] = ()) -> Any:
    """The selected data. The dims that other options have `named` stay dims."""
    return selected(args, opened(args, across=named), named)


def split_names(args: Namespace) -> list[str]:
    return [
        name for side in (args.rows, args.cols) for name in as_list(side) if isinstance(name, str)
    ]


def as_list(side: Any) -> list[Any]:
    return side if isinstance(side, list) else [side]


def opened(args: Namespace, also: Sequence[str] = (), preferred: Any = None, **joining: Any) -> Any:
    """All of the input, still on disk where its format allows.

    `preferred` is the variable to take if there are several, and the user has named none. The
    other arguments are those of `files.Options`.
    """
    note(args, f"reading {name(args)}")
    columns = vars(args).get("fitted_columns", ())
    given = args.header, args.labels, args.na_values, args.date_format
    dialect = Dialect(args.encoding, DECIMAL_MARKS.get(args.decimal), *given, columns)
    also = [*also, *(key for key, _ in args.sel)]
    options = files.Options(args.variable, args.size, also, dialect, **joining)
    try:
        return files.opened(args.input, options)
    except Undecided as error:
        if preferred not in error.names:
            raise
        return files.opened(args.input, replace(options, variable=preferred))


def numbered(args: Namespace, data: Any, sample_dims: Collection[Hashable]) -> Any:
    """Samples with no labels get their numbers as labels, and so keep them through `--sel`."""
    if not is_dataarray(data):
        return data
    labelled = {own.dims[0] for own in data.coords.values() if own.ndim == 1}
    bare = {key for key, _ in args.sel if key in sample_dims} - labelled
    return data.assign_coords({dim: range(data.sizes[dim]) for dim in bare}) if bare else data


def selected(
    args: Namespace, data: Any, kept_dims: Collection[Hashable] = (), is_one_enough: bool = False
) -> Any:
    """What `--sel` leaves of the data, in memory if that is within the budget.

    With `is_one_enough` it may be one sample or one feature, and so have fewer than two dims.
    """
    if args.sel and isinstance(data, Video):
        data = data.labelled()
    for key, wanted in args.sel:
        if isinstance(data, Parts):
            data = selection.selected_parts(data, key, wanted)
        elif is_dataarray(data):
            data = selection.selected(data, key, wanted, kept_dims)
        else:
            raise ValueError(f"--sel needs named dims, and those of {name(args)} have no names")
    if not isinstance(data, Video | Parts):
        _check_shape(args, data, 0 if is_one_enough else 2)
    return loaded_if_small(data)


def _check_shape(args: Namespace, data: Any, least_ndim: int) -> None:
    if len(data.shape) < least_ndim or not all(data.shape):
        after = " after --sel" if args.sel else ""
        raise ValueError(
            f"{name(args)} has the shape {shape_of(data)}{after}; "
            "it needs at least two dims, and none of them empty"
        )


def are_tables(args: Namespace, variable: str | None = None) -> bool:
    with warnings.catch_warnings(action="ignore"):  # they are given as the input is read
        return format_suffix(files.members(args.input, variable or args.variable)[0]) in SUFFIXES


def name(args: Namespace) -> str:
    first, *others = args.input
    return f"{first} and {len(others)} more" if others else str(first)


def source(args: Namespace, data: Any) -> str:
    """What a result was made from, for its file to say."""
    variable = args.variable or (data.name if is_dataarray(data) else None)
    paths = listed([path.absolute().name or str(path) for path in args.input])
    kept = ", ".join(f"{key}={wanted}" for key, wanted in args.sel)
    subject = (f"{variable} in " if variable else "") + paths + (f" at {kept}" if kept else "")
    return subject + _extent(args, data)


def _extent(args: Namespace, data: Any) -> str:
    """What the name of a folder does not tell: how many files it held, and of what period."""
    found = files.members(args.input, args.variable)
    if len(found) == 1 and found == args.input:
        return ""
    extent = f"{len(found):,} file{'s' * (len(found) > 1)}"
    if (times := roles.time_labels(data)) is not None and roles.has_dates(times):
        first, last = roles.as_text(np.sort(times.values)[[0, -1]])
        extent += f", {first} to {last}"
    return f" ({extent})"


def shape_of(data: Any) -> str:
    if not is_dataarray(data):
        return str(tuple(data.shape))
    return f"({', '.join(f'{dim}: {size}' for dim, size in data.sizes.items())})"


def is_image_set(data: Any) -> bool:
    """Pictures one after another, as in a folder or a TIFF stack."""
    return is_dataarray(data) and set(data.dims[1:]) in ({*_GREY}, {*_GREY, "channel"})


def with_split(args: Namespace, data: Any) -> tuple[Any, Any, Any]:
    """The data, its rows and its columns: the user's, or those that leave no doubt."""
    if isinstance(data, Video):
        return data.source(args.rows, args.cols)
    _refuse_lone_step(args, data)
    is_given = args.rows is not None or args.cols is not None
    if is_given or isinstance(data, Parts) or len(data.shape) <= 2:
        return data, args.rows, args.cols
    if is_image_set(data):
        return data, None, data.dims[0]
    if is_dataarray(data) and data.dims[:3] == (*_GREY, "channel"):
        return data, 2, None
    long_axes = [axis for axis, size in enumerate(data.shape) if size > 1]
    if len(long_axes) == 2:
        return data, long_axes[0] + 1, None
    times = roles.time_dims(data)
    example = shlex.quote(str((times or data.dims)[0])) if is_dataarray(data) else "1"
    raise ValueError(
        f"{name(args)} has the shape {shape_of(data)} and needs a split; "
        f"give --rows or --cols, as in --cols {example}"
    )


def _refuse_lone_step(args: Namespace, data: Any) -> None:
    """`--sel` may leave one side of the split a single label, and so a single triplet."""
    sizes = data.sizes if is_dataarray(data) and (args.k or 0) > 1 else {}
    for flag, side in ("--rows", as_list(args.rows)), ("--cols", as_list(args.cols)):
        cut = [f"--sel {key}={wanted}" for key, wanted in args.sel if key in side]
        if cut and all(sizes.get(dim) == 1 for dim in side):
            raise ValueError(
                f"{' '.join(cut)} leaves one label for {flag}, too few for -k {args.k}; "
                "select a range as FIRST:LAST, or split the other dims"
            )
