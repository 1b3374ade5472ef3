"""Where along an axis of the page each label belongs."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from einop._labels import roles
from einop._plots.canvas import literal
from einop._support.arrays import Array, is_instance
from einop._support.extras import need

_MOST_TICKS = 6
_MOST_SLANTED = 20  # more names than this run into each other, unless they stand upright
_LONGEST_NAME = 30
_FEWEST_YEARS = 3  # for an axis in years; a shorter span is labelled with dates


@dataclass(frozen=True)
class Scale:
    """Distinct positions, in any order. `names` stand for them where they are not to be read."""

    positions: Array
    caption: str
    names: Array | None = None
    is_whole: bool = False

    def mark(self, axis: Any, most: int = _MOST_TICKS) -> None:
        """Give a Matplotlib axis its caption and its ticks."""
        axis.set_label_text(self.caption)
        if self.names is not None:
            shown = slice(None, None, -(-len(self.names) // most))
            names = [literal(name, _LONGEST_NAME) for name in self.names[shown]]
            is_crowded = axis.axis_name == "x" and sum(map(len, names)) > 40
            slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
            if is_crowded and len(names) > _MOST_SLANTED:
                slant = {"rotation": 90}
            axis.set_ticks(self.positions[shown], names, fontsize="small", **slant)
        elif self.positions.dtype.kind == "M":
            dates = need("matplotlib.dates")
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))
        elif self.is_whole:
            axis.get_major_locator().set_params(integer=True)
            axis.get_major_formatter().set_useOffset(False)


def caption(labelled: Any, note: str = "") -> str:
    """A name, with its units."""
    name = "" if labelled.name is None or str(labelled.name).startswith("dim_") else labelled.name
    units = labelled.attrs.get("units")
    return literal(f"{name}{note}", 50) + (f" [{literal(units, 30)}]" if units else "")


def of(coord: Any) -> Scale:
    """Numbers and dates lie where they belong; other labels, and repeated ones, evenly in turn."""
    import pandas as pd

    if (numbers := roles.spelt_numbers(coord)) is not None:
        return Scale(numbers, caption(coord), is_whole=bool((numbers % 1 == 0).all()))
    values = _as_numpy(roles.values(coord))
    scale = None
    if not pd.isna(values).any():
        if values.dtype.kind in "iuf":
            is_longitude = roles.is_geographic(coord, "longitude")
            positions = unwrapped(coord) if is_longitude else values.astype(float)
            if np.isfinite(positions).all():
                scale = Scale(positions, caption(coord), is_whole=values.dtype.kind != "f")
        elif values.dtype.kind == "m":
            scale = _durations(values, coord)
        elif values.dtype.kind == "M":
            scale = _dates(values, caption(coord))
        elif all(is_instance(own, "cftime", "datetime") for own in values):
            scale = _model_dates(values, coord)
    if scale and len(np.unique(scale.positions)) == len(values):
        return scale
    names = values.astype(str) if values.dtype.kind == "M" else values
    return Scale(np.arange(len(values)), caption(coord), names)


def unwrapped(longitude: Any) -> Array:
    """Longitudes with no jump at the date line or at Greenwich."""
    turn = 2 * np.pi if str(longitude.attrs.get("units")).startswith("rad") else 360
    values = np.asarray(longitude, float)
    for axis in reversed(range(values.ndim)):
        values = np.unwrap(values, period=turn, axis=axis)
    is_past_a_turn = values.min() > turn / 2 and values.max() >= turn
    return values - turn if is_past_a_turn else values


def _as_numpy(values: Any) -> Array:
    """Periods by their starts, zoned dates by their own clocks, and intervals by their middles."""
    import pandas as pd

    values = np.asarray(values)
    if values.dtype.kind == "O":
        if all(isinstance(own, pd.Interval) for own in values):
            return _as_numpy([own.mid for own in values])
        if all(isinstance(own, datetime.date | pd.Period) and own is not pd.NaT for own in values):
            starts = (pd.Timestamp(getattr(own, "start_time", own)) for own in values)
            return np.array([own.tz_localize(None).to_datetime64() for own in starts])
    return values


def _durations(values: Array, coord: Any) -> Scale:
    seconds = values.astype("m8[us]") / np.timedelta64(1, "s")
    lengths = {"days": 86400, "hours": 3600, "minutes": 60}
    unit = next((own for own in lengths if np.abs(seconds).max() >= 2 * lengths[own]), "seconds")
    return Scale(seconds / lengths.get(unit, 1), caption(coord.assign_attrs(units=unit)))


def _dates(values: Array, text: str) -> Scale:
    years = 1970 + values.astype("M8[s]").astype(np.int64) / (365.2425 * 86400)
    margin = np.ptp(years)
    if years.min() - margin > 1 and years.max() + margin < 9999:  # all that Matplotlib can draw
        return Scale(values, text)
    return Scale(years, text, is_whole=True)


def _model_dates(values: Array, coord: Any) -> Scale:
    """Matplotlib knows no calendar but ours, so these are placed by their years and fractions."""

    def in_years(date: Any) -> float:
        start = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        end = (start + datetime.timedelta(367)).replace(month=1, day=1)
        return float(date.year + (date - start) / (end - start))

    years = np.array([in_years(date) for date in values])
    text = caption(coord, f", {values[0].calendar} calendar")
    if np.ptp(years) >= _FEWEST_YEARS:
        return Scale(years, text, is_whole=True)
    is_daily = len({(date.year, date.dayofyr) for date in values}) == len(values)
    form = "%Y-%m-%d" if is_daily else "%Y-%m-%d %H:%M"
    return Scale(years - years[0], text, np.array([date.strftime(form) for date in values]))
