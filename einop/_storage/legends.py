"""The attributes by which a saved file explains itself to other readers. `load` needs none."""

import numbers
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from einop._storage.codecs import as_text, is_plain_text
from einop._storage.plain import attributes
from einop._support.arrays import is_dataarray

_DESCRIPTIONS = "units", "long_name", "standard_name"
_OF_COORDINATES = *_DESCRIPTIONS, "calendar", "axis", "positive"
_SUMMARY_FACTS = "method", "converged", "which", "relative_error"
# These name other variables.
_REFERENCES = (
    *("bounds", "climatology", "grid_mapping"),
    *("cell_measures", "ancillary_variables", "formula_terms"),
)

_SPECTRA = {"result": "s", "eigenpairs": "values"}  # the array that carries the data's units
# A title, how the variables combine, and for each its long name and the power of the data's
# units that it has; None where its units are not known.
_KINDS: dict[str, tuple[str, str, dict[str, tuple[str, int | None]]]] = {
    "result": (
        "Singular triplets",
        "A V = U s for each component",
        {
            "U": ("left singular tensors", 0),
            "s": ("singular values", 1),
            "V": ("right singular tensors", 0),
            "residuals": ("residual norm of each triplet", 1),
        },
    ),
    "eigenpairs": (
        "Eigenpairs",
        "A times the vector is the value times the vector, or times mass and the vector",
        {
            "values": ("eigenvalues", 1),
            "vectors": ("eigentensors", None),
            "residuals": ("residual norm of each eigenpair", 1),
        },
    ),
    "compressed": (
        "Low-rank compression",
        "the data is nearly the sum of U s conj(V) over the components",
        {
            "U": ("left singular tensors", 0),
            "s": ("singular values", 1),
            "V": ("right singular tensors", 0),
            "errors": ("relative error of the components up to each one", 0),
        },
    ),
    "pca": (
        "Principal components",
        "the components are those of (data - mean) * factor",
        {
            "components": ("principal components (EOFs), of unit length", 0),
            "mean": ("mean that is taken from each sample", 1),
            "scale": ("standard deviation that divides each feature, or 1 if unscaled", 1),
            "factor": ("weights / scale, flattened, and 0 in the cells left out", None),
            "singular_values": ("singular values of (data - mean) * factor", 1),
            "explained_variance": ("variance of the scores of each component", 2),
            "explained_variance_ratio": ("share of the variance that each component explains", 0),
            "explained_variance_error": ("sampling error of each variance, by North's rule", 2),
            "lengths": ("norm of each feature of (data - mean) * factor, flattened", None),
            "trend_patterns": ("mean in each group less the mean, then any slope; flattened", None),
            "trend_times": ("time of each sample of the fit; of dates, seconds since 1970", None),
            "trend_witnesses": ("scores of a few samples, by which the fit's are known", None),
            "trend_parts": ("part of the date that groups each sample of the fit", None),
            "weights": ("weights that multiply the features", None),
        },
    ),
    "tucker": (
        "Tucker decomposition",
        "the data is nearly the core, multiplied along each mode by its factor",
        {
            "core": ("core tensor", 1),
            "factor": ("orthonormal factor", 0),
            "steps": ("whether each slice has any value", None),
            "cells": ("whether each cell has values, unlike land", None),
        },
    ),
    "recognizer": (
        "Face recognizer",
        "an image gets the label of the training face whose features are closest",
        {
            "components": ("eigenfaces, of unit length", 0),
            "mean": ("mean training face", 1),
            "features": ("projections of the training faces on the eigenfaces", 1),
            "labels": ("labels of the training faces", None),
        },
    ),
    "checkpoint": (
        "Checkpoint of a Golub-Kahan iteration",
        "to go on, give this file to einop.svd as checkpoint=",
        {
            "left": ("left Lanczos vectors", 0),
            "right": ("right Lanczos vectors", 0),
            "projected": ("the operator, projected on the Lanczos vectors", None),
            "locked_values": ("singular values that have converged", None),
            "start": ("record of the random start", None),
            "fingerprint": ("sums that identify the operator", None),
        },
    ),
}


def descriptions(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """The CF attributes that say what a variable is."""
    return {key: attrs[key] for key in _DESCRIPTIONS if is_plain_text(attrs.get(key))}


def of_coordinate(name: Hashable, attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """What still holds of a coordinate's attributes: not its packing, nor its absent bounds."""
    if "grid_mapping_name" in attrs:
        return attributes({key: own for key, own in attrs.items() if str(key)[:1] != "_"})
    kept = {key: attrs[key] for key in _OF_COORDINATES if is_plain_text(attrs.get(key))}
    return {"long_name": kept.get("standard_name", as_text(name)), **kept}


@dataclass(frozen=True)
class Legend:
    """Describes the fields of one `Contents`."""

    kind: str
    arrays: dict[str, Any]
    facts: dict[str, Any]
    source: str | None

    def of_file(self) -> dict[str, Any]:
        """The global attributes."""
        title, comment, _ = _KINDS.get(self.kind, (self.kind, "", {}))
        subject = ", ".join(filter(None, map(self._subject, self._variables().values())))
        attrs = {
            "Conventions": "CF-1.9",
            "title": f"{title} of {subject}" if subject else title,
            "source": self.source or ": ".join(filter(None, (subject, self._extent()))),
            "history": "written by einop; einop.load restores it",
            "comment": comment,
        }
        facts = {name: self.facts.get(name) for name in _SUMMARY_FACTS}
        summary = {name: own for name, own in facts.items() if isinstance(own, str | numbers.Real)}
        return {**{key: text for key, text in attrs.items() if text}, **summary}

    def of_array(self, name: str) -> dict[str, Any]:
        """Its long name and units. Its own attributes may be inherited, and no longer true."""
        known = _KINDS.get(self.kind, ("", "", {}))[2]
        roles = [role for role in known if re.match(rf"{role}(?![a-z])", name)]
        array = self.arrays[name]
        if not roles:
            return of_coordinate(getattr(array, "name", None) or name, _attrs(array))
        role = max(roles, key=len)
        long_name, power = known[role]
        suffix = name.removeprefix(role)
        data = self._variables().get(suffix, {})
        if self.kind == "tucker" and suffix:
            long_name += f" of {array.dims[0] if is_dataarray(array) else 'mode ' + suffix[1:]}"
        elif self.kind in _SPECTRA and suffix:
            long_name += f": {suffix[1:]}"
        elif suffix and data:
            long_name += f": {self._subject(data)}"
        if self.kind == "pca":
            options = self.facts.get("parameters", {})
            if not options.get("center", True) and "trend" not in self.facts:
                long_name = long_name.replace("variance", "mean square")
            power = self._power_in_pca(role, power)
        units = _raised(data.get("units"), power)
        return {"long_name": as_text(long_name), **({"units": units} if units else {})}

    def _power_in_pca(self, role: str, power: int | None) -> int | None:
        is_scaled = self.facts.get("parameters", {}).get("scale")
        if role == "scale":
            return 1 if is_scaled else 0
        # Weights inherit the units of what they were computed from, so only "1" is believed.
        is_pure = all(
            _attrs(own).get("units") == "1"
            for name, own in self.arrays.items()
            if name.startswith("weights")
        )
        if role == "weights":
            return 0 if is_pure else None
        if role in ("singular_values", "explained_variance", "explained_variance_error"):
            return None if not is_pure else 0 if is_scaled else power
        return power

    def _variables(self) -> dict[str, dict[str, Any]]:
        """The name and descriptions of the data, or of each of a Dataset's variables by suffix."""
        means = {
            name.removeprefix("mean"): {
                "name": getattr(own, "name", None),
                **descriptions(_attrs(own)),
            }
            for name, own in self.arrays.items()
            if name.startswith("mean")
        }
        whole = {"name": self.facts.get("name"), **descriptions(self.facts.get("attrs") or {})}
        if self.kind in _SPECTRA:
            about = _attrs(self.arrays[_SPECTRA[self.kind]])
            whole = {"name": about.get("source"), **descriptions({"units": about.get("units")})}
        return means or {"": whole}

    def _extent(self) -> str:
        """The shape of the data, as far as the contents show it."""
        arrays, facts = self.arrays, self.facts
        if "U" in arrays and "V" in arrays:
            rows, cols = (_listed(_modes(arrays[side])[:-1]) for side in "UV")
            return f"a tensor with rows {rows} and columns {cols}"
        if "core" in arrays:
            modes = [
                _modes(arrays[f"factor_{axis}"])[0] if f"factor_{axis}" in arrays else own
                for axis, own in enumerate(_modes(arrays["core"]))
            ]
            return f"a tensor of shape {_listed(modes)}"
        if "operator" in facts:
            return f"an operator of shape {_listed(map(str, facts['operator']['shape']))}"
        shapes = [_listed(_modes(arrays[name])) for name in arrays if name.startswith("mean")]
        count = facts.get("sample_count") or len(arrays.get("labels", ())) or ""
        return f"{count} samples of shape {' and '.join(shapes)}".strip() if shapes else ""

    @staticmethod
    def _subject(data: dict[str, Any]) -> str:
        name = data.get("long_name") or data.get("standard_name") or data["name"]
        return "" if name is None else as_text(name)


def _attrs(array: Any) -> Mapping[Any, Any]:
    return getattr(array, "attrs", {})


def _modes(array: Any) -> list[str]:
    if is_dataarray(array):
        return [f"{dim}: {size}" for dim, size in zip(array.dims, array.shape, strict=True)]
    return [str(size) for size in array.shape]


def _listed(modes: Iterable[str]) -> str:
    return f"({', '.join(modes)})"


def _raised(units: str | None, power: int | None) -> str | None:
    """`units` to a power, as UDUNITS spells it."""
    if power == 0:
        return "1"
    if power is None or not units or " since " in units:
        return None
    if power == 1 or units == "1":
        return units
    return f"{units}^{power}" if units.isalpha() else f"({units})^{power}"


def with_sound_references(dataset: Any) -> Any:
    """A copy without the attributes that name variables which it lacks."""
    dataset, held = dataset.copy(), set(dataset.variables)
    for own in dataset.variables.values():
        own.attrs = {key: text for key, text in own.attrs.items() if _named(key, text) <= held}
    return dataset


def _named(key: str, text: Any) -> set[str]:
    """The variables that an attribute names. In ``area: cell_area``, the first word is a role."""
    words = str(text).split() if key in _REFERENCES else []
    return {own.rstrip(":") for own in words if key == "grid_mapping" or not own.endswith(":")}
