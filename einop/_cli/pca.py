"""`einop pca`."""

import argparse
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from einop._applications.pca import plots
from einop._applications.pca.clocks import PARTS
from einop._applications.pca.gaps import MISSING
from einop._applications.pca.model import PCA, UNCENTRED
from einop._applications.pca.samples import default_dim
from einop._cli import coslat, inputs, options, outputs, scores
from einop._cli.messages import note
from einop._cli.reports import Report, numbers
from einop._intake.tensors import shape_and_names
from einop._labels import roles
from einop._labels.axes import find_axes
from einop._labels.modes import transposed
from einop._plots import figures
from einop._readers import files
from einop._readers.common import listed
from einop._readers.video import VIDEO_DIMS, Video
from einop._support.arrays import is_dataarray

SUMMARY = "Find principal components, or EOFs."
EXAMPLE = "sst.nc -k 0.9 --coslat latitude --scores scores.csv --plot patterns.png"

_COLUMNS = (
    "singular_values",
    "explained_variance",
    "explained_variance_ratio",
    "explained_variance_error",
)
_PASSED_ON = "center", "scale", "missing", "rotation", "detrend", "anomalies"


def add_options(command: ArgumentParser) -> None:
    options.add_input(command)
    add = command.add_argument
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
        type=options.modes,
        metavar="MODES",
        help="names or axis numbers joined by commas (default: time, or else axis 0)",
    )
    add("--no-center", dest="center", action="store_false", help="leave the mean in")
    add("--scale", action="store_true", help="divide each feature by its standard deviation")
    add("--coslat", metavar="NAME", help="weight by sqrt(cos) of this coordinate or variable")
    add("--sample-weight", metavar="NAME", help="a variable or column that counts each sample")
    add("--missing", choices=MISSING, default="raise", help="what to do about gaps, such as clouds")
    add("--detrend", action="store_true", help="take out each feature's straight line in time")
    add("--anomalies", choices=PARTS, metavar="PART", help="take out the mean of each month, ...")
    add("--rotation", choices=["varimax"], help="rotate the components towards simple patterns")
    add("--correlations", type=Path, metavar="FILE", help="write those of scores with features")
    add("--scores", type=Path, metavar="FILE", help=f"write the scores, as {scores.FORMATS}")
    options.add_output(command, "save the model as NetCDF")
    options.add_plot(command, "each component beside its scores")


def _count_or_fraction(text: str) -> float:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def run(args: Namespace) -> Report:
    for path in filter(None, (args.scores, args.correlations)):
        scores.check_name(path)
    outputs.check(args, args.input)
    data, sample_dims, sample_axes = _samples(args)
    weights = None if args.coslat is None else coslat.weights(args.coslat, data, sample_axes)
    data, counts = _with_counts(args, data)
    given = {name: getattr(args, name) for name in _PASSED_ON}
    model = PCA(args.k, sample_dims=sample_dims, weights=weights, **given)
    model._progress = args.progress
    note(args, "solving")
    found = model.fit_transform(data, sample_weight=counts)
    related = args.correlations and model.correlations(*(data, counts) * (not args.center))
    if model._quantity != "variance":
        warnings.warn(UNCENTRED, stacklevel=1)

    def draw() -> Any:
        patterns, titles = plots.patterns(model)
        series = [found[..., index] for index in range(len(titles))]
        return figures.patterns(patterns, titles, series)

    source = inputs.source(args, data)
    facts = {
        "sample_dims": sample_dims,
        "feature_shape": list(model.mean_.shape),
        "k": model.n_components_,
        **{name: numbers(getattr(model, f"{name}_")) for name in _COLUMNS},
        **outputs.written(args, model, source, draw),
    }
    if args.scores:
        scores.write(args, args.scores, found, model, source)
        facts["scores"] = str(args.scores)
    if args.correlations:
        by_feature = transposed(related, np.roll(range(related.ndim), -1))
        scores.write(args, args.correlations, by_feature, None, source)
        facts["correlations"] = str(args.correlations)
    shape, names = shape_and_names(data)
    names = names or (VIDEO_DIMS if files.is_video(args.input[0]) else None)
    held = [f"{names[axis] if names else f'axis {axis}'} ({shape[axis]:,})" for axis in sample_axes]
    return Report(facts, _COLUMNS, worded={"sample_dims": ", ".join(held)})


def _with_counts(args: Namespace, data: Any) -> tuple[Any, Any]:
    """The data, and the samples' weights: a coordinate of it, or a column taken out of it."""
    name = args.sample_weight
    if name is None or name in getattr(data, "coords", ()):
        return data, name and data[name]
    if is_dataarray(data) and data.ndim == 2 and name in data.get_index(dim := data.dims[1]):
        return data.drop_sel({dim: name}), data.sel({dim: name}, drop=True).rename(name)
    raise ValueError(f"--sample-weight {name} is no variable along the samples, and no column")


def _samples(args: Namespace) -> tuple[Any, Any, tuple[int, ...]]:
    """The data, its `sample_dims`, and their axes."""
    given = args.sample_dims
    across = given if isinstance(given, list) else []
    along = next(filter(roles.is_time_name, across), [*inputs.as_list(given), None][0])
    also = list(filter(None, (args.coslat, args.sample_weight)))
    data = inputs.opened(args, also, along=along, across=across)
    if isinstance(data, Video):
        if given not in (None, "time"):
            raise ValueError("a video's samples are its frames; leave out --sample-dims")
        if not args.sel:
            return data.source(None, 1)[0], 3, (3,)
        data = data.labelled()

    # They are found first, so that selecting one time step cannot make another dim the samples.
    shape, names = shape_and_names(data)
    sample_dims = given
    if given is None:
        sample_dims = 0 if inputs.are_tables(args) else default_dim(data)
    sample_axes = find_axes(sample_dims, len(shape), names, "sample_dims")
    kept = [names[axis] for axis in sample_axes] if names else []
    data = inputs.selected(args, inputs.numbered(args, data, kept), kept)
    if names and (left := shape_and_names(data)[1]) != names:
        sample_dims = kept[0] if len(kept) == 1 else kept
        sample_axes = find_axes(kept, len(left or ()), left, "sample_dims")
    _refuse_one_sample(args, data, sample_axes)
    return data, sample_dims, sample_axes


def _refuse_one_sample(args: Namespace, data: Any, sample_axes: tuple[int, ...]) -> None:
    shape, names = shape_and_names(data)
    if not sample_axes or any(shape[axis] > 1 for axis in sample_axes):
        return
    modes = names or range(len(shape))
    advice = "widen --sel" if args.sel else "give more files"
    if others := [str(mode) for mode, size in zip(modes, shape, strict=True) if size > 1]:
        advice += f", or choose with --sample-dims from: {listed(others)}"
    held = listed([str(names[axis]) if names else f"axis {axis}" for axis in sample_axes])
    raise ValueError(
        f"PCA needs at least 2 samples, and {inputs.name(args)} has 1 along {held}; {advice}"
    )
