"""The scores or the correlations of a PCA as a file: a table, or NetCDF."""

import csv
import itertools
import re
from argparse import Namespace
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from einop._applications.pca.model import PCA
from einop._cli import inputs
from einop._cli.outputs import writing
from einop._labels import roles
from einop._labels.modes import unused_name
from einop._readers import files
from einop._storage import netcdf
from einop._storage.atomic import replacing
from einop._storage.legends import Legend, with_sound_references
from einop._support.arrays import Tensor, is_dataarray

FORMATS = ".csv, .tsv or .nc"

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?(e[-+]?[0-9]+)?")


def check_name(path: Path) -> None:
    if path.suffix.lower() == ".nc":
        netcdf.need_backend()
    elif path.suffix.lower() not in _SEPARATORS:
        raise ValueError(f"cannot write the scores to {path}; its name must end in {FORMATS}")


def write(args: Namespace, path: Path, scores: Tensor, model: PCA | None, source: str) -> None:
    """`scores` has the components last. Without a `model`, they are correlations with features."""
    rows = "feature" if model is None else "time" if files.is_video(args.input[0]) else "sample"
    labelled = _labelled(scores, args.input[0].name, rows)
    with writing(args, path):
        if path.suffix.lower() in _SEPARATORS:
            _write_table(path, labelled, inputs.are_tables(args))
        else:
            netcdf.write_dataset(path, _dataset(labelled, model, source))


def _units(model: PCA) -> dict[str, str]:
    """Those of the singular values, where they are known; whitened scores are pure numbers."""
    contents = model._contents()
    legend = Legend(contents.kind, contents.arrays, contents.facts, None)
    units = "1" if model.whiten else legend.of_array("singular_values").get("units")
    return {"units": units} if units else {}


def _dataset(scores: Any, model: PCA | None, source: str) -> Any:
    kind, units = ("scores", _units(model)) if model else ("correlations", {"units": "1"})
    name = unused_name(kind, {*scores.dims, *scores.coords})
    dataset = scores.assign_attrs(units, long_name=f"principal component {kind}").to_dataset(
        name=name
    )
    dataset = with_sound_references(dataset)
    if (component := scores.dims[-1]) in dataset.coords:
        dataset[component].attrs.setdefault("long_name", "number of the component, from 0")
    return dataset.assign_attrs(source=source, einop_output=kind)


def _labelled(scores: Tensor, file: str, sample: str) -> Any:
    """A single sample is labelled by its time, or else by its file."""
    import xarray as xr

    if not is_dataarray(scores):
        samples = (
            [sample] if scores.ndim == 2 else [f"{sample}_{n}" for n in range(scores.ndim - 1)]
        )
        numbers = {"component": np.arange(scores.shape[-1])}
        scores = xr.DataArray(scores, numbers, [*samples, "component"])
    if scores.ndim > 1:
        return scores
    stamps = [name for name, own in scores.coords.items() if not own.ndim and roles.is_time(own)]
    return scores.expand_dims(stamps[:1] or {unused_name("sample", set(scores.coords)): [file]})


def _write_table(path: Path, scores: Any, is_of_tables: bool) -> None:
    count = scores.shape[-1]
    by_dim = [_label_columns(scores, dim, is_of_tables) for dim in scores.dims[:-1]]
    names = [str(name) for columns in by_dim for name in columns]
    labels = itertools.product(*(zip(*columns.values(), strict=True) for columns in by_dim))
    values = np.asarray(scores).reshape(-1, count)
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file, delimiter=_SEPARATORS[path.suffix.lower()])
        writer.writerow([*map(_inert, names), *(f"pca{n}" for n in range(count))])
        for own, row in zip(labels, values, strict=True):
            numbers = ("" if value != value else str(value) for value in row)
            writer.writerow([*map(_inert, itertools.chain(*own)), *numbers])


def _label_columns(scores: Any, dim: Hashable, is_of_tables: bool) -> dict[Hashable, list[str]]:
    """All of a table's labels. Other data gets more than one column only to tell rows apart."""
    along = {
        name: roles.as_text(own.values) for name, own in scores.coords.items() if own.dims == (dim,)
    }
    if is_of_tables and dim in along:
        return {dim: along.pop(dim), **along}
    first = _labels(scores, dim)
    if len(set(first)) == len(first):
        return {dim: first}
    varying = {name: own for name, own in along.items() if len(set(own)) > 1 and own != first}
    return {dim: first} | {name: own for name, own in varying.items() if name != dim}


def _labels(scores: Any, dim: Hashable) -> list[str]:
    """The dim's own labels; or else its dates, the names that tell samples apart, or numbers."""
    if (dates := roles.dates_along(scores.coords, dim)) is not None:
        return roles.as_text(dates.values)
    others = [own.values for own in scores.coords.values() if own.dims == (dim,)]
    own = scores[dim].values
    if dim in scores.coords and not (roles.is_time_name(dim) and len(set(own)) < len(own)):
        return roles.as_text(own)
    if dim == "image" and "file" in scores.coords:
        if "page" not in scores.coords:
            return roles.as_text(scores.file.values)
        return [
            f"{file}[{page}]"
            for file, page in zip(scores.file.values, scores.page.values, strict=True)
        ]
    named = [
        labels for labels in others if labels.dtype.kind in "OU" and len(set(labels)) == len(labels)
    ]
    return roles.as_text([*named, own][0])


def _inert(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the text as a formula."""
    return f"'{label}" if _FORMULA.match(label) and not _NUMBER.fullmatch(label) else label
