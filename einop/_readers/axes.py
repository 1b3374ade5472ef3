"""Which dim is time, and which coordinates are places and levels (CF conventions, 4)."""

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from einop._support.arrays import Array, is_dataarray

_TIME_NAMES = re.compile(r"t|x?times?\d*|\w+_time|time_\w+|date(s|time)?|timestamp|year|month|day")
_LATITUDE = r"degrees?_?n(orth)?", r"(\w+_|[xr])?lat(itude)?(_\w+)?", "latitude"
_LONGITUDE = r"degrees?_?e(ast)?", r"(\w+_|[xr])?lon(g|gitude)?(_\w+)?", "longitude"
_PLAIN_POSITIONS = re.compile(r"(nav_|[xr])?(lat|latitude|lon|long|longitude)s?")
_MAP_NAMES = re.compile(r"n?[xy]|(south_north|west_east)(_stag)?|northing|easting")
_LEVEL_NAMES = re.compile(r"z|p?lev(el)?s?|(\w+_)?(level|height|altitude|pressure)|depth\w*")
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
    along.sort(key=lambda own: (own.name != dims[0], _text(own, "standard_name") != "time"))
    numbers = [own for own in along if own.name == dims[0] and own.dtype.kind in "iuf"]
    return next(filter(has_dates, along), numbers[0] if numbers else None)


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
