"""A fitted PCA as the arrays and facts of a file. Each variable of a Dataset has its own arrays."""

from collections.abc import Hashable, Iterable, KeysView, Mapping
from typing import Any

from einop._applications.pca.clocks import Clock
from einop._applications.pca.trends import Trend
from einop._applications.pca.variables import WHOLE, gathered, parts
from einop._applications.pca.weights import restored_weights, stored_weights
from einop._labels.modes import unused_name
from einop._storage import netcdf
from einop._storage.fields import suffix as field_suffix
from einop._support.arrays import is_dataset

_PER_FEATURE = "components", "mean", "scale"
_PER_COMPONENT = "singular_values", "explained_variance", "explained_variance_ratio"
# Format 1 has only the first two.
_FACTS = (
    "sample_axes",
    "table_labels",
    "sample_names",
    "sample_count",
    "divisor",
    "units",
    "is_rotated",
    "weight_name",
)
_OF_TREND = "part", "origin", "span", "groups"
_OF_CLOCK = "kind", "zones", "stamped"


def contents(model: Any) -> netcdf.Contents:
    suffixes = _suffixes(parts(model.mean_))
    arrays = {
        name + suffixes[variable]: tensor
        for name in _PER_FEATURE
        for variable, tensor in parts(getattr(model, f"{name}_")).items()
    }
    arrays |= {name: getattr(model, f"{name}_") for name in _PER_COMPONENT}
    arrays["explained_variance_error"] = model.explained_variance_error_  # for other readers
    arrays["factor"] = model._factor
    if model._lengths is not None:
        arrays["lengths"] = model._lengths
    facts = {name: getattr(model, f"_{name}") for name in _FACTS}
    if trend := model._trend:
        own = {"patterns": trend.patterns, "times": trend.clock.times, "parts": trend.clock.parts}
        own["witnesses"] = trend.witnesses
        arrays |= {f"trend_{name}": array for name, array in own.items() if array is not None}
        facts["trend"] = {name: getattr(trend, name) for name in _OF_TREND} | {
            name: getattr(trend.clock, name) for name in _OF_CLOCK
        }
    facts["variables"] = suffixes
    facts["output"] = getattr(model, "_sklearn_output_config", {}).get("transform")
    facts["parameters"] = model.get_params()
    if isinstance(model.sample_dims, range | KeysView):
        facts["parameters"]["sample_dims"] = tuple(model.sample_dims)

    if (weights := facts["parameters"].pop("weights")) is not None:
        is_by_variable = WHOLE not in suffixes and isinstance(weights, Mapping)
        each = dict(weights.items()) if is_by_variable else {WHOLE: weights}
        facts["weights"], facts["weights_are_dataset"] = {}, is_dataset(weights)
        for variable, suffix in _suffixes(each).items():
            arrays[f"weights{suffix}"], described = stored_weights(each[variable])
            facts["weights"][variable] = suffix, described
    return netcdf.Contents("pca", arrays, facts)


def restored(kind: type, contents: netcdf.Contents) -> Any:
    arrays, facts = contents.arrays, contents.facts
    model = kind(**facts["parameters"], weights=_weights(arrays, facts))
    suffixes = facts.get("variables", {WHOLE: ""})
    for name in _PER_FEATURE:
        tensors = {variable: arrays[name + suffix] for variable, suffix in suffixes.items()}
        setattr(model, f"{name}_", gathered(tensors))
    vars(model).update({f"{name}_": arrays[name] for name in _PER_COMPONENT})
    vars(model).update({f"_{name}": facts.get(name) for name in _FACTS}, _factor=arrays["factor"])
    model._lengths, model._trend = arrays.get("lengths"), None
    if trend := facts.get("trend"):
        times, groups = arrays.get("trend_times"), arrays.get("trend_parts")
        clock = Clock(times=times, parts=groups, **{name: trend.get(name) for name in _OF_CLOCK})
        known = {name: trend[name] for name in _OF_TREND}
        known["witnesses"] = arrays.get("trend_witnesses")
        model._trend = Trend(clock=clock, patterns=arrays["trend_patterns"], **known)
    return model.set_output(transform=facts.get("output"))


def _weights(arrays: Mapping[str, Any], facts: Mapping[str, Any]) -> Any:
    if "weights" not in facts:
        return arrays.get("weights")
    each = {
        variable: restored_weights(arrays[f"weights{suffix}"], described)
        for variable, (suffix, described) in facts["weights"].items()
    }
    return gathered(each) if WHOLE in each or facts["weights_are_dataset"] else each


def _suffixes(variables: Iterable[Hashable]) -> dict[Hashable, str]:
    """What tells each variable's arrays apart, in letters that NetCDF allows."""
    suffixes: dict[Hashable, str] = {}
    for name in variables:
        plain = "" if name is WHOLE else field_suffix(name)
        suffixes[name] = unused_name(plain, set(suffixes.values()))
    return suffixes
