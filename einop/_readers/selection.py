"""`--sel DIM=VALUE` and `--sel DIM=FIRST:LAST`: by label, with both ends included."""

import re
import warnings
from collections.abc import Callable, Collection, Hashable
from typing import Any

import numpy as np

from einop._backends.submatrix import submatrix
from einop._intake.parts import Parts
from einop._labels import periods, roles, stamps
from einop._labels.modes import Modes
from einop._readers.common import by_numbers_within, listed
from einop._support.arrays import Array

_SINGLE_PRECISION = float(np.finfo(np.float32).eps)


def selected(field: Any, name: str, wanted: str, kept_dims: Collection[Hashable] = ()) -> Any:
    """The part of a DataArray with these labels, still lazy if it was.

    A value that matches one label removes its dim, unless that is among `kept_dims`. A dim with
    no labels is numbered from 0.
    """
    labels = _labels(field, name)
    try:
        matches, is_range = _matches(labels, wanted.strip())
        if not len(where := _round_the_globe(labels, wanted, np.flatnonzero(matches))):
            raise ValueError(f"nothing matches; {_extent(labels)}{_nearest(labels, wanted)}")
    except ValueError as error:
        raise ValueError(f"--sel {name}={wanted}: {error}") from None
    if not field[name].ndim:
        return field
    (dim,) = labels.dims
    if len(where) == 1 and not is_range and dim not in kept_dims:
        return field.isel({dim: where[0]})
    is_run = (np.diff(where) == 1).all()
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
    if roles.has_dates(labels):
        return periods.matches(periods.fields_of(labels), wanted)
    if labels.dtype.kind not in "iuf":
        return _texts(labels, wanted)
    if periods.are_dates(wanted) and (by_date := _counted_dates(labels, wanted)) is not None:
        return by_date
    return _numbers(labels, wanted), ":" in wanted


def _counted_dates(counts: Any, wanted: str) -> tuple[Array, bool] | None:
    """For a time whose labels are numbers, the matches if it is dates that are wanted."""
    beside = _dates_beside(counts)
    fields = stamps.months_of(counts) if beside is None else periods.fields_of(beside)
    if fields is None:
        if _time_units(counts) and re.search(r"(^|:)\d{4}(:|$)|\d-", wanted):
            raise ValueError(
                f"the labels cannot be read as dates, so give numbers with a decimal point, as in "
                f"1990.0; {_extent(counts)}"
            )
        return None
    if "-" in wanted:
        return periods.matches(fields, wanted)

    ends = [end for end in wanted.split(":") if end]

    def reach(values: Array) -> bool:
        return any((values <= int(end)).any() and (values >= int(end)).any() for end in ends)

    if not (reach(fields[0]) or any(len(end) == 4 for end in ends)):
        return None
    by_date, is_range = periods.matches(fields, wanted)
    if reach(counts.values) and (by_date != _numbers(counts, wanted)).any():
        raise ValueError(
            f"that may mean years or labels, and {_extent(counts)}; write {ends[0]}-01:"
            f"{ends[-1]}-12 for dates, or {ends[0]}.0 for a label"
        )
    return by_date, is_range


def _dates_beside(labels: Any) -> Any:
    is_counter = labels.name in labels.dims and labels.dtype.kind in "iuf"
    return roles.dates_along(labels.coords, labels.name) if is_counter else None


def _time_units(labels: Any) -> str:
    units = str(labels.attrs.get("units", ""))
    return units if " since " in units else ""


def _numbers(labels: Any, wanted: str) -> Array:
    first, colon, last = (part.strip() for part in wanted.partition(":"))
    try:
        ends = [_number(first or "-inf"), _number((last or "inf") if colon else first)]
    except ValueError:
        raise ValueError(f"give a number, or two as FIRST:LAST; {_extent(labels)}") from None
    values, (low, high) = labels.values, sorted(ends)
    if values.dtype.kind != "f":
        return (low <= values) & (values <= high)
    values, slack = values.astype(float), _slack(labels)
    return (low - slack <= values) & (values <= high + slack)


def _slack(labels: Any) -> float:
    """Labels are rounded, often to single precision; but the slack never reaches a neighbour."""
    values = np.unique(labels.values[np.isfinite(labels.values)]).astype(float)
    step = np.diff(values).min(initial=np.inf)
    rounding = _SINGLE_PRECISION * np.abs(values).max(initial=0)
    # A part of a grid keeps the rounding of the whole, in which its labels were computed.
    if roles.is_latitude(labels.name, labels) or roles.is_longitude(labels.name, labels):
        rounding = max(rounding, _SINGLE_PRECISION * 360)
    if labels.dtype.itemsize <= 4 and len(values) > 1:
        rounding = max(rounding, step / 10_000)
    return float(min(rounding, step / 10))


def _number(text: str) -> float:
    return int(text) if text.lstrip("-").isdigit() else float(text)


def _round_the_globe(labels: Any, wanted: str, between: Array) -> Array:
    """Longitudes run eastward from FIRST to LAST, across the seam and in either convention.

    A falling range keeps those `between` its ends on a grid that ends on the way.
    """
    is_angle = roles.is_position(labels.name, labels) and "rad" not in labels.attrs.get("units", "")
    has_ends = re.search(r"\d *: *-?\d", wanted)
    if not (is_angle and roles.is_longitude(labels.name, labels) and has_ends):
        return between
    (first, last), slack = map(float, wanted.split(":")), _slack(labels)
    east = (labels.values.astype(float) - first + slack) % 360
    width = 360 if abs(last - first) >= 360 else (last - first) % 360
    where = np.argsort(east, kind="stable")[: np.count_nonzero(east <= width + 2 * slack)]
    if first <= last:
        return between if len(where) == len(between) else where
    steps = np.diff(east[where])
    has_hole = len(where) < 2 or steps.max() > 2.5 * np.median(np.diff(np.unique(east)))
    if not (len(between) and (has_hole or (np.diff(labels.values) < 0).all())):
        return where
    advice = f"to go eastward, write {first:g}:{last + 360:g}"
    if not has_hole:
        raise ValueError(f"the longitudes fall, so that may mean {last:g}:{first:g}; {advice}")
    taken = f"--sel {labels.name}={wanted} takes the labels between {last:g} and {first:g}"
    warnings.warn(f"{taken}; {advice}", stacklevel=2)
    return between


def _texts(labels: Any, wanted: str) -> tuple[Array, bool]:
    """Text that is all numbers, as a table's header may be, is selected by value."""
    texts = np.array([str(label) for label in labels.values])
    if wanted in texts:
        return texts == wanted, False
    if (values := roles.spelt_numbers(labels)) is not None:
        value_of = dict(zip(texts, map(str, values), strict=True))
        in_numbers = ":".join(value_of.get(end.strip(), end) for end in wanted.split(":"))
        return _numbers(labels.copy(data=values), in_numbers), ":" in wanted
    for colon in re.finditer(":", wanted):
        first, last = wanted[: colon.start()], wanted[colon.end() :]
        if all(end in texts for end in (first, last) if end):
            return _text_range(labels.name, texts, first, last), True
    return np.zeros(len(texts), bool), False


def _text_range(name: Hashable, texts: Array, first: str, last: str) -> Array:
    """From one label to the other in the order of the data, with a word if that matters."""
    ends = first or texts[0], last or texts[-1]
    where, positions = np.flatnonzero(np.isin(texts, ends)), np.arange(len(texts))
    matches = (where[0] <= positions) & (positions <= where[-1])

    def is_also_sorted_range(key: Callable[[str], Any]) -> bool:
        keys, (low, high) = list(map(key, texts)), sorted(map(key, ends))
        if not (first and last):
            return sorted(keys) in (keys, keys[::-1])
        return [low <= own <= high for own in keys] == matches.tolist()

    orders: Any = str, lambda text: by_numbers_within(text.casefold())  # s2 before S10
    if (first or last) and not any(map(is_also_sorted_range, orders)):
        warnings.warn(
            f"--sel {name}={first}:{last}: the labels are text and not in order, so this takes the "
            f"{matches.sum():,} of {len(texts):,} that stand between its ends: "
            f"{listed(texts[matches].tolist())}",
            stacklevel=2,
        )
    return matches


def _nearest(labels: Any, wanted: str) -> str:
    """For a number that falls between two labels, the nearer one as it can be typed."""
    if labels.dtype.kind not in "iuf" or re.search(r":|\d-", wanted):
        return ""
    values, number = labels.values[np.isfinite(labels.values)], float(wanted)
    if not (len(values) and values.min() < number < values.max()):
        return ""
    return f", and the nearest is {values[np.abs(values - number).argmin()]!s}"


def _extent(labels: Any) -> str:
    values, units = labels.values, _time_units(labels)
    if roles.has_dates(labels):
        first, last = roles.as_text(values[[0, -1]])
        return f"the dates run from {first} to {last}"
    if labels.dtype.kind in "iuf" and (len(values) > 12 or units):
        extent = f"the labels run from {values[0]:g} to {values[-1]:g} {units}".rstrip()
    else:
        extent = f"the labels are {listed(roles.as_text(values))}"
    beside = _dates_beside(labels)
    return extent if beside is None else f"{extent}, and {_extent(beside)}"
