"""`--sel DIM=VALUE` and `--sel DIM=FIRST:LAST`: by label, with both ends included."""

import re
import warnings
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from einop._backends.submatrix import submatrix
from einop._intake.parts import Parts
from einop._labels.modes import Modes
from einop._readers import axes
from einop._readers.common import listed
from einop._support.arrays import Array

_DATE = r"\d{1,4}(?:-\d\d?(?:-\d\d?(?:[T ]\d\d?(?::\d\d(?::\d\d)?)?)?)?)?"
_DATES = re.compile(rf"(?P<only>{_DATE})|(?P<first>{_DATE})?:(?P<last>{_DATE})?")
_DATE_FIELDS = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "hour": (0, 23),
    "minute": (0, 59),
    "second": (0, 59),
}


def selected(field: Any, name: str, wanted: str, kept_dims: Collection[Hashable] = ()) -> Any:
    """The part of a DataArray with these labels, still lazy if it was.

    A value that matches one label removes its dim, unless that is among `kept_dims`. A dim with
    no labels is numbered from 0.
    """
    labels = _labels(field, name)
    try:
        matches, is_range = _matches(labels, wanted.strip())
        if not matches.any():
            raise ValueError(f"nothing matches; {_extent(labels)}{_nearest(labels, wanted)}")
    except ValueError as error:
        raise ValueError(f"--sel {name}={wanted}: {error}") from None
    if not field[name].ndim:
        return field
    (dim,), where = labels.dims, np.flatnonzero(matches)
    if len(where) == 1 and not is_range and dim not in kept_dims:
        return field.isel({dim: where[0]})
    is_run = where[-1] - where[0] + 1 == len(where)
    return field.isel({dim: slice(where[0], where[-1] + 1) if is_run else where})


def selected_parts(parts: Parts, name: str, wanted: str) -> Parts:
    """The same of a matrix with one named mode on each side, such as cells by genes."""
    modes = Modes.joined([parts.rows, parts.cols])
    frame = modes.label(np.broadcast_to(False, modes.shape))
    positions = {f"position {dim}": (dim, np.arange(size)) for dim, size in frame.sizes.items()}
    _labels(frame, name)
    kept = selected(frame.assign_coords(positions), name, wanted, frame.dims)
    masks = [np.isin(everything, kept[key]) for key, (_, everything) in positions.items()]
    kept = kept.drop_vars(list(positions))
    return Parts(submatrix(parts.backend, *masks), Modes.of(kept, [0]), Modes.of(kept, [1]))


def _labels(field: Any, name: str) -> Any:
    if name in field.dims or (name in field.coords and field[name].ndim <= 1):
        return field[name] if field[name].ndim else field[name].expand_dims(f"{name}_")
    choices = [*field.dims, *(key for key, own in field.coords.items() if own.ndim == 1)]
    raise ValueError(
        f"--sel takes a dim or a coordinate along one, and {name!r} is neither; "
        f"choose from: {listed(list(dict.fromkeys(choices)))}"
    )


def _matches(labels: Any, wanted: str) -> tuple[Array, bool]:
    """Which labels are wanted, and whether as a range."""
    if axes.has_dates(labels):
        return _dates(labels, wanted)
    if labels.dtype.kind in "iuf":
        return _numbers(labels, wanted), ":" in wanted
    return _texts(labels, wanted)


def _dates(labels: Any, wanted: str) -> tuple[Array, bool]:
    """A partial date stands for its whole year, month or day, in any calendar."""
    if not (found := _DATES.fullmatch(wanted)):
        raise ValueError("write dates as in 1990, 2000-06 or 2000-06-15T12:00")
    parts = [getattr(labels.dt, field).values for field in _DATE_FIELDS]
    stamps = _stamp(parts)
    periods = [_period(found["only"] or found[end]) for end in ("first", "last")]
    if None not in (found["first"], found["last"]) and periods[0][0] > periods[1][1]:
        periods.reverse()
    return (periods[0][0] <= stamps) & (stamps <= periods[1][1]), not found["only"]


def _stamp(parts: Any) -> Any:
    """Year to second as the digits of one number, which sorts as the dates do."""
    return sum(np.asarray(part, float) * 100.0 ** (5 - at) for at, part in enumerate(parts))


def _period(date: str | None) -> tuple[float, float]:
    """The first and the last stamp of a partial date."""
    if date is None:
        return -np.inf, np.inf
    parts = [int(part) for part in re.split(r"[-T :]", date)]
    for part, (field, (least, most)) in zip(parts, _DATE_FIELDS.items(), strict=False):
        if not least <= part <= most:
            raise ValueError(f"{date} has no valid {field}")
    return _stamp(parts), _stamp(parts + [99] * (len(_DATE_FIELDS) - len(parts)))


def _numbers(labels: Any, wanted: str) -> Array:
    first, colon, last = (part.strip() for part in wanted.partition(":"))
    try:
        ends = [_number(first or "-inf"), _number((last or "inf") if colon else first)]
    except ValueError:
        raise ValueError(f"give a number, or two as FIRST:LAST; {_extent(labels)}") from None
    values, (low, high) = labels.values, sorted(ends)
    if colon and axes.is_longitude(labels.name, labels):
        _warn_of_wrapping(labels, wanted, ends)
    if values.dtype.kind != "f":
        return (low <= values) & (values <= high)
    # Labels are rounded, often to single precision; but the slack never reaches a neighbour.
    values, steps = values.astype(float), np.diff(np.unique(values[np.isfinite(values)]))
    rounding = np.finfo(np.float32).eps * np.abs(values[np.isfinite(values)]).max(initial=0)
    slack = min(rounding, steps.min(initial=np.inf) / 10)
    return (low - slack <= values) & (values <= high + slack)


def _number(text: str) -> float:
    return int(text) if text.lstrip("-").isdigit() else float(text)


def _warn_of_wrapping(labels: Any, wanted: str, ends: list[float]) -> None:
    values, (low, high) = labels.values.astype(float), sorted(ends)
    if not np.isfinite(ends).all() or high - low >= 360:
        return
    is_missed = ((values - low) % 360 <= high - low) & ((values < low - 1) | (values > high + 1))
    is_across = ends[0] - ends[1] > 180 and values[0] < values[-1]
    if is_missed.any() or is_across:
        warnings.warn(
            f"--sel {labels.name}={wanted} takes the labels from {low:g} to {high:g}, and does "
            f"not wrap around the globe; {_extent(labels)}",
            stacklevel=2,
        )


def _texts(labels: Any, wanted: str) -> tuple[Array, bool]:
    """A range of text runs from one label to the other in the order of the data."""
    texts = np.array([str(label) for label in labels.values])
    if wanted in texts:
        return texts == wanted, False
    for colon in re.finditer(":", wanted):
        ends = wanted[: colon.start()] or texts[0], wanted[colon.end() :] or texts[-1]
        if all(end in texts for end in ends):
            where, positions = np.flatnonzero(np.isin(texts, ends)), np.arange(len(texts))
            return (where[0] <= positions) & (positions <= where[-1]), True
    return np.zeros(len(texts), bool), False


def _nearest(labels: Any, wanted: str) -> str:
    """For a number that falls between two labels, the nearer one as it can be typed."""
    if labels.dtype.kind not in "iuf" or ":" in wanted:
        return ""
    values, number = labels.values[np.isfinite(labels.values)], float(wanted)
    if not (len(values) and values.min() < number < values.max()):
        return ""
    return f", and the nearest is {values[np.abs(values - number).argmin()]!s}"


def _extent(labels: Any) -> str:
    values = labels.values
    if labels.dtype.kind in "iuf" and len(values) > 12:
        return f"the labels run from {values[0]:g} to {values[-1]:g}"
    if axes.has_dates(labels):
        first, last = axes.as_text(values[[0, -1]])
        return f"the dates run from {first} to {last}"
    return f"the labels are {listed(axes.as_text(values))}"
