"""`einop transform`."""

import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from einop._applications.loading import load
from einop._applications.pca import PCA
from einop._cli import inputs, options, outputs, scores
from einop._cli.messages import solving
from einop._cli.reports import Report
from einop._readers import files, tiff
from einop._readers.video import Video
from einop._support.arrays import is_dataarray, is_instance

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
    data = _data(args, model)
    with solving(args, data):
        found = model.transform(data)
    source = f"{inputs.source(args, data)}, under the model {args.model.name}"
    scores.write(args, args.output, found, source)
    facts = {"sample_shape": list(found.shape[:-1]), "k": model.n_components_}
    return Report({**facts, "output": str(args.output)})


def _data(args: Namespace, model: PCA) -> Any:
    """A model of several variables takes each of them from the input."""
    if not is_instance(model.mean_, "xarray", "Dataset"):
        return _field(args, model, model.mean_)
    import xarray as xr

    means = model.mean_.data_vars
    return xr.Dataset(
        {name: _field(_but(args, variable=name), model, means[name]) for name in means}
    )


def _but(args: Namespace, **changes: Any) -> Namespace:
    return Namespace(**vars(args) | changes)


def _field(args: Namespace, model: PCA, mean: Any) -> Any:
    """The input, read as the model's own data was where the options leave that open."""
    if not is_dataarray(mean):
        data = inputs.opened(args, along=model._sample_axes[0])
        if isinstance(data, Video) and not args.sel:
            return data.source(None, 1)[0]
        return inputs.selected(args, data)

    if mean.dims[:2] == ("height", "width") and args.size is None and _are_pictures(args):
        args = _but(args, size=mean.shape[:2])
    data = inputs.opened(args, preferred=mean.name, features=mean.dims)
    data = data.labelled() if isinstance(data, Video) else data
    if is_dataarray(data):
        units = mean.attrs.get("units"), data.attrs.get("units")
        if None not in units and units[0] != units[1]:
            message = (
                f"the model is in units of {units[0]!r}, and {inputs.name(args)} in {units[1]!r}"
            )
            warnings.warn(message, stacklevel=2)
    # The fit's scalar coordinates show which dims it had at one label. All others stay dims.
    return inputs.selected(args, data, {*getattr(data, "dims", ())} - _scalars(mean))


def _are_pictures(args: Namespace) -> bool:
    """They are brought to one size anyway. A TIFF stack holds measurements, and is not."""
    members = files.members(args.input, args.variable)
    is_stack = not args.input[0].is_dir() and members[0].suffix.lower() in tiff.SUFFIXES
    return not is_stack and all(map(files.is_image, members))


def _scalars(field: Any) -> set[Any]:
    return {name for name, own in field.coords.items() if not own.ndim}
