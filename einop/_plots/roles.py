"""What a dim stands for, by the CF conventions (chapter 4) or by its usual names."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

_GEOGRAPHIC = {
    "latitude": (r"degrees?_?(north|n)", r"(.*_|[rx])?lat(itude)?s?(_.*)?"),
    "longitude": (r"degrees?_?(east|e)", r"(.*_|[rx])?lon(g|gitude)?s?(_.*)?"),
}
_PRESSURE_UNITS = "pa", "hpa", "mb", "mbar", "millibar", "millibars", "dbar"
_DOWNWARD_NAMES = r"depth.*|plev|pressure.*"
_LEVEL_NAMES = r"z|lev(el)?s?|altitude|" + _DOWNWARD_NAMES
_CHANNEL_NAMES = r"c|channels?|colou?rs?|rgb"
_NUMERAL = r"[-+]?(0|[1-9]\d*)([.,]\d+)?(e[-+]?\d+)?"  # 007 is a code


def _matches(pattern: str, text: object) -> bool:
    return bool(re.fullmatch(pattern, str(text), re.IGNORECASE))


def is_geographic(coord: Any, which: str) -> bool:
    """Whether `coord` is a "latitude" or a "longitude", true or rotated."""
    units, names = _GEOGRAPHIC[which]
    return coord.dtype.kind in "iuf" and (
        _matches(units, coord.attrs.get("units"))
        or _matches(names, coord.attrs.get("standard_name", coord.name))
    )


def geographic(tensor: Any, which: str, ndim: int) -> Any:
    """The first latitude or longitude of `tensor` that has so many dims, or None."""
    found = (own for own in tensor.coords.values() if own.ndim == ndim)
    return next((own for own in found if is_geographic(own, which)), None)


def labels(tensor: Any, dim: Hashable) -> Any:
    """The coordinate of `dim`, or another along it if that tells more; or else its numbering."""
    along = [own for own in tensor.coords.values() if own.dims == (dim,)]
    along.sort(key=lambda own: own.name != dim)
    distinct = (own for own in along if own.variable.to_index().is_unique)
    return next(distinct, along[0]) if along else tensor.drop_vars([dim], errors="ignore")[dim]


def values(coord: Any) -> Any:
    """The labels along a dim as an ndarray; of objects, where their dtype is pandas' own."""
    is_numpys = isinstance(coord.dtype, np.dtype)
    return coord.values if is_numpys else coord.variable.to_index().to_numpy()


def spelt_numbers(coord: Any) -> Any:
    """The numbers that text labels spell, as a spectrum's headings do; None unless all do."""
    texts = values(coord)
    if not all(isinstance(own, str) and _matches(_NUMERAL, own.strip()) for own in texts):
        return None
    fractions = [own.strip().partition(",")[2] for own in texts if "," in own]
    if fractions and all(len(own) == 3 for own in fractions):  # they may be thousands
        return None
    numbers = np.array([float(own.replace(",", ".")) for own in texts])
    return numbers if len(np.unique(numbers[np.isfinite(numbers)])) == len(texts) else None


def direction(coord: Any) -> str:
    """CF's `axis`, which is X, Y or Z; or nothing, for any other coordinate."""
    if (axis := str(coord.attrs.get("axis")).upper()) in ("X", "Y", "Z"):
        return axis
    if is_geographic(coord, "longitude") or _matches("x|width", coord.name):
        return "X"
    if is_geographic(coord, "latitude") or _matches("y", coord.name) or is_pixel_rows(coord):
        return "Y"
    is_level = "positive" in coord.attrs or _matches(f"height|{_LEVEL_NAMES}", coord.name)
    return "Z" if is_level or points_down(coord) else ""


def points_down(coord: Any) -> bool:
    """Whether greater values belong lower on the page, as with depth and pressure."""
    if "positive" in coord.attrs:
        return _matches("down", coord.attrs["positive"])
    is_pressure = str(coord.attrs.get("units")).lower() in _PRESSURE_UNITS
    return is_pressure or _matches(_DOWNWARD_NAMES, coord.name) or is_pixel_rows(coord)


def is_pixel_rows(coord: Any) -> bool:
    """Whether `coord` counts the rows of a picture."""
    is_bare = coord.name == "height" and not coord.attrs.keys() & {"units", "positive"}
    return is_bare and coord.dtype.kind in "iu" and bool((np.diff(coord) == 1).all())


def colour_dim(tensor: Any) -> Hashable | None:
    """The dim of red, green and blue. Where dims have no names, that is a last one of three."""
    for dim in tensor.dims:
        if tensor.sizes[dim] == 3 and tensor.ndim >= 3:
            names = " ".join(map(str, values(labels(tensor, dim))))
            is_unnamed = tensor.ndim == 3 and dim == tensor.dims[-1] == "dim_2"
            if (
                is_unnamed
                or _matches(_CHANNEL_NAMES, dim)
                or _matches("r g b|red green blue", names)
            ):
                return dim
    return None
