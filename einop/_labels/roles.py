"""What a dim or a coordinate stands for, by the CF conventions (chapter 4) or its usual names."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from einop._support.arrays import Array, is_dataarray

_TIME_NAMES = re.compile(r"t|x?times?\d*|\w+_time|time_\w+|date(s|time)?|timestamp|year|month|day")
_LATITUDE = r"degrees?_?n(orth)?", r"(\w+_|[xr])?lat(itude)?s?(_\w+)?", "latitude"
_LONGITUDE = r"degrees?_?e(ast)?", r"(\w+_|[xr])?lon(g|gitude)?s?(_\w+)?", "longitude"
_PLAIN_POSITIONS = re.compile(r"(nav_|[xr])?(lat|latitude|lon|long|longitude)s?")
_MAP_NAMES = re.compile(r"n?[xy]|(south_north|west_east)(_stag)?|northing|easting")
_LEVEL_NAMES = re.compile(r"z|p?lev(el)?s?|(\w+_)?(level|height|altitude|pressure)|depth\w*")
_DOWNWARD_NAMES = re.compile(r"depth.*|plev|pressure.*")
_CHANNEL_NAMES = re.compile(r"c|channels?|colou?rs?|rgb")
_NUMERAL = re.compile(r"[-+]?(0|[1-9]\d*)([.,]\d+)?(e[-+]?\d+)?", re.IGNORECASE)  # 007 is a code
_PRESSURE_UNITS = "pa", "hpa", "mb", "mbar", "millibar", "millibars", "dbar"


def has_dates(variable: Any) -> bool:
    """Whether it holds dates, of NumPy or of a model's calendar."""
    if variable.dtype.kind == "O" and variable.size:
        return hasattr(np.asarray(variable).flat[0], "calendar")
    return bool(variable.dtype.kind == "M")


def is_time(variable: Any) -> bool:
    """By its dtype or its CF attributes."""
    axis, name, units = (_text(variable, key) for key in ("axis", "standard_name", "units"))
    is_marked = "time" in (name, _text(variable, "_CoordinateAxisType"))
    return axis == "t" or is_marked or " since " in units or has_dates(variable)


def is_time_name(name: Hashable) -> bool:
    return bool(_TIME_NAMES.fullmatch(str(name).lower()))


def without_unit(name: Hashable) -> str:
    """``time`` for ``time (s)`` or ``time [s]``."""
    return re.sub(r"\s*[(\[].*", "", str(name))


def time_dims(field: Any) -> list[Hashable]:
    """The dims with the strongest claim to be time. Those of length one come last."""
    if not is_dataarray(field):
        return []
    timed = [name for name, own in field.coords.items() if own.ndim == 1 and is_time(own)]
    claims = [
        [dim for dim in field.dims if dim == "time"],
        [dim for dim in field.dims if dim in timed],
        [dim for dim in field.dims if is_time_name(dim)],
        [dim for dim in field.dims if any(field[name].dims == (dim,) for name in timed)],
    ]
    long = [[dim for dim in claim if field.sizes[dim] > 1] for claim in claims]
    return next(filter(None, long + claims), [])


def time_labels(field: Any) -> Any:
    """The coordinate that says when each step is, dates before mere numbers; or None."""
    if not (dims := time_dims(field)):
        return None
    along = [own for own in field.coords.values() if own.dims == (dims[0],)]
    numbers = [own for own in along if own.name == dims[0] and own.dtype.kind in "iuf"]
    found = [dates_along(field.coords, dims[0]), *filter(has_dates, along), *numbers]
    return next((own for own in found if own is not None), None)


def dates_along(coords: Mapping[Hashable, Any], dim: Hashable) -> Any:
    """The dates of a dim: its own labels, or those beside a time that only counts its steps."""
    own = coords[dim] if dim in coords else None  # noqa: SIM401 (xarray would number a bare dim)
    if own is not None and (has_dates(own) or not (is_time_name(dim) or is_time(own))):
        return own if has_dates(own) else None
    dated = [other for other in coords.values() if other.dims == (dim,) and has_dates(other)]
    return max(dated, key=lambda other: _text(other, "standard_name") == "time", default=None)


def is_latitude(name: Hashable, variable: Any) -> bool:
    return _is_angle(name, variable, *_LATITUDE)


def is_longitude(name: Hashable, variable: Any) -> bool:
    return _is_angle(name, variable, *_LONGITUDE)


def is_position(name: Hashable, variable: Any) -> bool:
    """A latitude or a longitude beyond doubt, which ``long_wave`` or ``lat_flux`` is not."""
    if variable.dtype.kind not in "iuf":
        return False
    if not (units := _text(variable, "units")):
        names = str(name).lower(), _text(variable, "standard_name")
        return any(map(_PLAIN_POSITIONS.fullmatch, names))
    is_angle = bool(re.fullmatch(r"deg(rees?)?(_?(north|east|n|e))?|rad(ians?)?", units))
    return is_angle and (is_latitude(name, variable) or is_longitude(name, variable))


def is_level(name: Hashable, variable: Any) -> bool:
    """A height, a depth or a pressure."""
    is_marked = "positive" in variable.attrs or _text(variable, "axis") == "z"
    is_named = any(
        map(_LEVEL_NAMES.fullmatch, (str(name).lower(), _text(variable, "standard_name")))
    )
    return is_marked or is_named or _text(variable, "units") in _PRESSURE_UNITS


def map_dims(field: Any) -> set[Hashable]:
    """The dims that run across a map or a picture."""
    across = {dim for dim in field.dims if _MAP_NAMES.fullmatch(str(dim).lower())}
    if {"height", "width"} <= set(field.dims):
        across |= {"height", "width"}
    for name in {*field.dims, *field.coords}:
        own = field[name]
        is_place = is_latitude(name, own) or is_longitude(name, own)
        if (is_place or _text(own, "axis") in ("x", "y")) and own.ndim <= 2:
            across.update(own.dims)
    return across


def _is_angle(name: Hashable, variable: Any, units: str, names: str, standard: str) -> bool:
    is_named = re.fullmatch(names, str(name).lower()) or re.fullmatch(
        f"(grid_)?{standard}", _text(variable, "standard_name")
    )
    return bool(is_named or re.fullmatch(units, _text(variable, "units")))


def _text(variable: Any, key: str) -> str:
    return str(variable.attrs.get(key, "")).strip().lower()


def as_text(labels: Array) -> list[str]:
    """Labels as people write them. Dates are ISO 8601, and no finer than they need to be."""
    if labels.dtype.kind == "M":
        known = labels[~np.isnat(labels)]
        unit: Any = next((u for u in ("D", "s") if (known == known.astype(f"M8[{u}]")).all()), None)
        return np.datetime_as_string(labels, unit).tolist()
    if not has_dates(labels):
        return [str(label) for label in labels]
    texts = [date.isoformat() for date in labels]
    are_days = all(text.endswith("T00:00:00") for text in texts)
    return [text.partition("T")[0] for text in texts] if are_days else texts


def steady(coordinate: Any, dims: Collection[Hashable]) -> Any:
    """A coordinate without `dims`, if it is the same at both of their ends; or else None.

    Some models write their grid again at every time step.
    """
    first, last = (
        coordinate.isel(dict.fromkeys(dims, at), missing_dims="ignore") for at in (0, -1)
    )
    return first if first.equals(last) else None


def is_geographic(coord: Any, which: str) -> bool:
    """Whether `coord` holds the numbers of a "latitude" or a "longitude", true or rotated."""
    is_angle = is_latitude if which == "latitude" else is_longitude
    return coord.dtype.kind in "iuf" and is_angle(
        coord.attrs.get("standard_name", coord.name), coord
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
    if not all(isinstance(own, str) and _NUMERAL.fullmatch(own.strip()) for own in texts):
        return None
    fractions = [own.strip().partition(",")[2] for own in texts if "," in own]
    if fractions and all(len(own) == 3 for own in fractions):  # they may be thousands
        return None
    numbers = np.array([float(own.replace(",", ".")) for own in texts])
    return numbers if len(np.unique(numbers[np.isfinite(numbers)])) == len(texts) else None


def direction(coord: Any) -> str:
    """CF's `axis`, which is X, Y or Z; or nothing, for any other coordinate."""
    if (axis := _text(coord, "axis").upper()) in ("X", "Y", "Z"):
        return axis
    name = str(coord.name).lower()
    if is_geographic(coord, "longitude") or name in ("x", "width"):
        return "X"
    if is_geographic(coord, "latitude") or name == "y" or is_pixel_rows(coord):
        return "Y"
    return "Z" if is_level(name, coord) or points_down(coord) else ""


def points_down(coord: Any) -> bool:
    """Whether greater values belong lower on the page, as with depth and pressure."""
    if "positive" in coord.attrs:
        return _text(coord, "positive") == "down"
    is_named = bool(_DOWNWARD_NAMES.fullmatch(str(coord.name).lower()))
    return _text(coord, "units") in _PRESSURE_UNITS or is_named or is_pixel_rows(coord)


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
            is_rgb = names.lower() in ("r g b", "red green blue")
            if is_unnamed or is_rgb or _CHANNEL_NAMES.fullmatch(str(dim).lower()):
                return dim
    return None
