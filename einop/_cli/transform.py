"""`einop transform`."""

import itertools
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from einop._applications.loading import load
from einop._applications.pca.model import PCA
from einop._cli import inputs, options, outputs, scores
from einop._cli.messages import note
from einop._cli.reports import Report
from einop._labels import roles, units
from einop._labels.modes import Modes
from einop._readers import files, tiff
from einop._readers.agreement import differs, first_label
from einop._readers.common import listed
from einop._readers.video import Video
from einop._solvers.components import component_mode
from einop._support.arrays import Tensor, is_dataarray, is_instance

SUMMARY = "Give the scores of new samples under a saved PCA."
EXAMPLE = "model.nc sst.nc --sel time=2009:2010 -o scores.csv"


def add_options(command: ArgumentParser) -> None:
    command.add_argument("model", type=Path, metavar="MODEL", help="a file from 'einop pca -o'")
    options.add_input(command)
    options.add_output(command, f"write the scores, as {scores.FORMATS}", required=True)


def run(args: Namespace) -> Report:
    scores.check_name(args.output)
    outputs.check(args, args.input, [args.model])
    model = load(args.model)
    if not isinstance(model, PCA):
        raise ValueError(
            f"{args.model} is a saved {type(model).__name__}; give a model from 'einop pca -o'"
        )
    data = _data(_but(args, fitted_columns=list(getattr(model, "feature_names_in_", ()))), model)
    counts = {model._weight_name} - set(getattr(model, "feature_names_in_", ()))
    if model._weight_name and "column" in getattr(data, "indexes", ()):  # it is no feature
        data = data.drop_sel(column=list(counts), errors="ignore")
    note(args, "solving")
    found = _labelled_scores(model, data)
    source = f"{inputs.source(args, data)}, under the model {args.model.name}"
    scores.write(args, args.output, found, model, source)
    facts = {"sample_shape": list(found.shape[:-1]), "k": model.n_components_}
    worded = {"sample_shape": facts["sample_shape"] or 1}
    return Report({**facts, "output": str(args.output)}, worded=worded)


def _labelled_scores(model: PCA, data: Any) -> Tensor:
    """With the input's labels, whatever the model was fitted on or is set to return."""
    matrix, samples = model._scores(data)
    component = model._component
    if samples.dims is not None and component.dims is None:
        component = component_mode(component.size, samples)
    modes = Modes.joined([samples, component])
    return modes.label(matrix.reshape(modes.shape))


def _data(args: Namespace, model: PCA) -> Any:
    if is_instance(model.mean_, "xarray", "Dataset"):
        return _dataset(args, model.mean_.data_vars)
    if is_dataarray(model.mean_):
        return _selected(args, _opened(args, model.mean_), model.mean_)
    return _unnamed(args, model)


def _dataset(args: Namespace, means: Any) -> Any:
    """Each variable from the files that have it. A `--sel` acts on those that have its dim."""
    if inputs.are_tables(args, str(next(iter(means)))):
        table = inputs.opened(args)
        table = inputs.selected(args, inputs.numbered(args, table, table.dims[:1]), table.dims)
        return table.to_dataset(dim=table.dims[1])
    fields: dict[Hashable, Any] = {}
    for name, mean in means.items():
        paths = files.holding(args.input, str(name))
        fields[name] = _opened(_but(args, input=paths, variable=name), mean) if paths else None
    if lacking := [name for name, field in fields.items() if not is_dataarray(field)]:
        raise ValueError(
            f"the model has the variables {listed(list(means))}, and {inputs.name(args)} has no "
            f"{listed(lacking)} with named dims; give NetCDF or Zarr files that hold them all"
        )
    keys = {name: {*field.dims, *field.coords} for name, field in fields.items()}
    known = set().union(*keys.values())
    for name, field in fields.items():
        own = [(key, wanted) for key, wanted in args.sel if key in keys[name] or key not in known]
        fields[name] = _selected(_but(args, sel=own), field, means[name])
    return _merged(fields)


def _merged(fields: dict[Hashable, Any]) -> Any:
    """One Dataset, aligned by label. A coordinate such as each variable's height is dropped."""
    for (name, field), (other_name, other) in itertools.combinations(fields.items(), 2):
        for dim in set(field.dims) & set(other.dims):
            labels = [own.get_index(dim) for own in (field, other)]
            if len(odd := labels[0].symmetric_difference(labels[1], sort=False)):
                raise ValueError(
                    f"only one of {name} and {other_name} has {dim}={first_label(odd)}; "
                    "give each variable's files for the same samples, or keep to those with --sel"
                )
    named = [field.rename(name) for name, field in fields.items()]
    return xr.merge(named, compat="minimal", join="left")


def _but(args: Namespace, **changes: Any) -> Namespace:
    return Namespace(**vars(args) | changes)


def _unnamed(args: Namespace, model: PCA) -> Any:
    """The input for a model of a plain array, a table or a video, whose dims have no names."""
    shape = model.mean_.shape
    if args.size is None and files.is_video(args.input[0]) and shape[2:] == (3,):
        args = _but(args, size=shape[:2])
    data = inputs.opened(args, along=model._sample_axes[0])
    if isinstance(data, Video):
        if not args.sel:
            return data.source(None, 1)[0]
        data = data.labelled()
    dims = getattr(data, "dims", ())
    samples = [dim for axis, dim in enumerate(dims) if axis in model._sample_axes]
    return inputs.selected(args, inputs.numbered(args, data, samples), is_one_enough=True)


def _opened(args: Namespace, mean: Any) -> Any:
    """The input, read as the model's own data was where the options leave that open."""
    if mean.dims[:2] == ("height", "width") and args.size is None and _are_pictures(args):
        args = _but(args, size=mean.shape[:2])
    data = inputs.opened(args, preferred=mean.name, features=mean.dims)
    return data.labelled() if isinstance(data, Video) else data


def _selected(args: Namespace, data: Any, mean: Any) -> Any:
    # The fit's scalar coordinates show which dims it had at one label. All others stay dims.
    kept = {*getattr(data, "dims", ())} - _scalars(mean)
    data = inputs.numbered(args, data, kept - set(mean.dims))
    data = inputs.selected(args, data, kept, is_one_enough=True)
    if is_dataarray(data):
        _compare(mean, data, inputs.name(args))
    return data


def _compare(mean: Any, data: Any, file: str) -> None:
    """Another level or place is refused. Another variable or member may well be meant."""
    if None not in (mean.name, data.name) and mean.name != data.name:
        warnings.warn(
            f"the model is of {mean.name!r}, and {file} gives {data.name!r}", stacklevel=2
        )
    if "units" in mean.coords and "units" in data.coords:  # of a table's columns
        for own, other in zip(*xr.align(mean["units"], data["units"]), strict=True):
            units.require_same(own.item(), other.item(), f"from the model to {file}, a column")
    for name in sorted(_scalars(mean) & set(data.coords), key=str):
        fitted, given = (roles.as_text(own[name].values.ravel()) for own in (mean, data))
        if differs(mean, data, name) and data[name].ndim <= 1 and not roles.is_time(data[name]):
            message = (
                f"the model was fitted at {name}={fitted[0]}, and {file} is at {listed(given)}"
            )
            if roles.is_level(name, data[name]):
                raise ValueError(f"{message}; give --sel {name}={fitted[0]}")
            if name == "place" and "height" in mean.dims:
                raise ValueError(f"{message}; warp it to the model's grid")
            warnings.warn(message, stacklevel=2)


def _are_pictures(args: Namespace) -> bool:
    """They are brought to one size anyway. A stack or a raster holds measurements, and is not."""
    members = files.members(args.input, args.variable)
    is_stack = not args.input[0].is_dir() and tiff.is_tiff(members[0])
    return not (is_stack or tiff.place(members[0])) and all(map(files.is_image, members))


def _scalars(field: Any) -> set[Any]:
    return {name for name, own in field.coords.items() if not own.ndim}
