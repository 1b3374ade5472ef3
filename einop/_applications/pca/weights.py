"""The weights of a PCA, for features and for samples, matched by label; and their stored form."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from einop._applications.pca.samples import require_variables
from einop._applications.pca.variables import WHOLE, Variables
from einop._intake.tensors import as_record
from einop._labels.matching import as_index, broadcast
from einop._labels.modes import Modes
from einop._support.arrays import Array, floating
from einop._support.wording import argument


def flat_weights(weights: Any, features: Variables) -> Array:
    """By name and label where `weights` has them, and otherwise as NumPy broadcasts."""
    if weights is None:
        return np.ones(features.size)
    if not features.are_named:
        return _on_modes(_as_series(weights), features.modes[WHOLE])
    each = _by_variable(weights, features)
    flat = []
    for name, modes in features.modes.items():
        try:
            flat.append(_on_modes(each[name], modes))
        except ValueError as error:
            raise ValueError(
                f"for variable {name!r}, {error}. Give each variable its own weights, "
                f"as in weights={{{name!r}: ..., ...}}"
            ) from None
    return np.concatenate(flat)


def _as_series(weights: Any) -> Any:
    """A dict from labels to weights as a Series; anything else as it is."""
    if not isinstance(weights, dict):
        return weights
    import pandas as pd

    return pd.Series(weights)


def _by_variable(weights: Any, features: Variables) -> Mapping[Hashable, Any]:
    """A Dataset, a dict or a Series may name the variables. Other weights are for them all."""
    if not isinstance(weights, Mapping):
        labels = as_record(weights).labels
        if len(labels) != 1 or not any(name in labels[0] for name in features.modes):
            return dict.fromkeys(features.modes, weights)
    each = dict(weights.items())
    require_variables(list(each), features, "weights")
    return each


def sample_weights(weights: Any, samples: Modes) -> Array:
    """How often each sample counts."""
    if weights is None:
        return np.ones(samples.size)
    record, name = as_record(_as_series(weights)), argument("sample_weight")
    is_flat = record.shape == (samples.size,) and not (record.dims or record.labels)
    flat = _on_modes(record, Modes(record.shape) if is_flat else samples, name)
    if (bad := ~((flat >= 0) & np.isfinite(flat))).any():
        raise ValueError(
            f"{name} is {flat[bad][0]:g} at {samples.position(int(bad.argmax()))}; it counts how "
            "often a sample occurs, and so must be finite and not negative"
        )
    if not flat.any():
        raise ValueError(f"{name} is zero for every sample; give some a positive weight")
    return flat


def effective_count(weights: Array) -> float:
    """How many samples these stand for: their sum if they are whole, and else Kish's count."""
    if (weights == np.rint(weights)).all():
        return float(weights.sum())
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / (shares @ shares))


def _on_modes(weights: Any, modes: Modes, what: str = "weights") -> Array:
    record = as_record(weights)
    values = floating(record.filled(what))
    if values.dtype.kind == "c":
        raise TypeError(f"{what} must be real")
    return broadcast(values, record.modes(), modes, what).astype(np.float64)


def stored_weights(weights: Any) -> tuple[Any, dict[str, Any]]:
    """An array for a file, and the facts from which `restored_weights` gives the rest.

    Weights made from a latitude inherit its name and units, which are not theirs in a file.
    """
    record = as_record(_as_series(weights))
    array = record.modes().label(record.filled("weights"))
    if record.dims is None:
        labels = [own if own is None else (list(own.names), own.tolist()) for own in record.labels]
        return array, {"labels": labels}
    array.attrs = {"units": "1"} if str(record.attrs.get("units")) == "1" else {}
    return array, {"name": record.name, "attrs": dict(record.attrs)}


def restored_weights(array: Any, facts: Mapping[str, Any]) -> Any:
    if "attrs" in facts:
        array = array.copy(deep=False)
        array.name, array.attrs = facts["name"], facts["attrs"]
    if not facts.get("labels") or array.ndim > 2:
        return array
    import pandas as pd

    axes = [own and as_index(own[1]).set_names(own[0]) for own in facts["labels"]]
    return (pd.Series if array.ndim == 1 else pd.DataFrame)(array, *axes)
