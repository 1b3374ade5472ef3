"""When each sample of a PCA is, as its labels say: dates, numbers, or mere positions."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from einop._labels import roles, stamps
from einop._labels.differences import listed
from einop._labels.modes import Modes
from einop._support.arrays import Array
from einop._support.wording import advice, argument, setting

# Each part of a date, and the period within which it does not change.
PARTS = {
    **dict.fromkeys(("month", "season", "quarter"), "month"),
    **dict.fromkeys(("dayofyear", "day", "dayofweek", "weekday"), "day"),
    "hour": "hour",
    "year": "month",
}
POSITIONS = "positions"
_PART_NAMES = re.compile(r"(?i)yr|yy|yyyy|jahr|mon?|mm|monat|quarter|week|dd|doy|hour|hr|hh|minute")
_SETTLE_BOUNDS = (
    "give a Dataset that has the bounds, or put the stamps inside their periods, or drop the "
    "attribute 'bounds' if they are at the start"
)


class Clock(NamedTuple):
    """When each sample is, as far as the model needs to know."""

    kind: str
    """What the times count: that they are dates of some calendar, numbers, or mere positions."""
    times: Array | None
    """For dates, seconds since 1970; in UTC, if they have a zone."""
    parts: Array | None
    """For each sample, the month or the other part of its date."""
    zones: list[str] | None = None
    """Those of the dates. A file of format 3 does not say."""
    stamped: str | None = None
    """Where the dates lie in their months, days or hours: "inside", at the "start", or at "either"
    end, if they name bounds that are not there."""
    only_counts: bool = False
    """Whether the labels may just number the samples of one batch, which another does too."""

    @property
    def size(self) -> int:
        return next(len(own) for own in (self.times, self.parts) if own is not None)

    def first(self, count: int) -> "Clock":
        times, parts = (None if own is None else own[:count] for own in (self.times, self.parts))
        return self._replace(times=times, parts=parts)


def of(samples: Modes, detrend: bool, part: str | None, fitted: Clock | None = None) -> Clock:
    """The clock of the samples of a fit; or of new ones, read as those of the `fitted` were."""
    if (found := _labels(samples)) is None:
        times = np.arange(samples.size, dtype=float) if detrend else None
        return Clock(POSITIONS, times, None, only_counts=True)
    labels, zones = found
    if labels.isnull().any():
        raise ValueError(f"{labels.name or 'the index'} lacks the time of some samples; drop those")
    if labels.dtype.kind not in "iufm" and not roles.has_dates(labels):
        labels, zones = _from_text(labels)
    if labels.dtype.kind in "iuf" and (fitted is None or fitted.kind.startswith("dates")):
        labels = stamps.from_digits(labels)
    if roles.has_dates(labels):
        return _of_dates(labels, zones, detrend, part, fitted)

    values, units = labels.values, labels.attrs.get("units")
    kind = ("durations" if values.dtype.kind == "m" else "numbers") + f" in {units}" * bool(units)
    times = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(float)
    months = stamps.months_of(labels) if part == "month" else None
    is_named = roles.is_time_name(labels.name) or roles.is_level(labels.name, labels)
    counts = kind == "numbers" and not is_named and is_numbering(times)
    parts = months[1].astype(int) if months else None
    return Clock(kind, times if detrend else None, parts, only_counts=counts)


def is_numbering(times: Array) -> bool:
    return times[0] in (0, 1) and bool((np.diff(times) == 1).all())


def _of_dates(
    dates: Any, zones: Any, detrend: bool, part: str | None, fitted: Clock | None
) -> Clock:
    """`dates` are as their own clocks show them. `zones` is as in `stamps.in_utc`."""
    calendar = getattr(dates.values[0], "calendar", "standard")
    kind = f"dates of the {'standard' if calendar in stamps.GREGORIAN else calendar} calendar"
    names, instants = stamps.in_utc(dates.values, zones)
    if fitted is not None and fitted.zones is None:
        instants = dates.values
    elif fitted is not None and fitted.zones is not None and fitted.kind == kind:
        if bool(names) != bool(fitted.zones):
            raise _other_zone(fitted.zones, names)
        if part and not set(names) <= set(fitted.zones):
            dates = _in_zone(dates, instants, fitted.zones, names)
    times = stamps.seconds(instants) if detrend else None
    if part is None:
        return Clock(kind, times, None, names)

    stamped = "inside"
    if stamps.start_periods(dates, PARTS[part]):
        stamped = "either" if "bounds" in dates.attrs else "start"
    parts = getattr(dates.dt, part).values
    # Stamps a whole period late only rename the groups, unless a group has several periods.
    is_coarser = part in ("season", "quarter", "year") and len(set(dates.dt.month.values)) > 1
    theirs = fitted and fitted.stamped
    if stamped == "start" and theirs == "either" and "is_of_table" in dates.attrs:
        stamped = theirs  # a table of scores has no place for the attribute
    if (stamped == "either" and is_coarser) or (
        theirs and (stamped == "either") != (theirs == "either")
    ):
        whose = "these samples" if stamped == "either" else "the fit's samples"
        raise ValueError(
            f"{whose} are stamped where one {PARTS[part]} ends and the next starts, and only their "
            f"bounds say which {part} each is of; {_SETTLE_BOUNDS}"
        )
    return Clock(kind, times, parts, names, stamped)


def _in_zone(dates: Any, instants: Array, fitted: list[str], given: list[str]) -> Any:
    """As the fit's clock shows them. Midnights may stand for their days, and cannot be moved."""
    import pandas as pd

    try:
        (zone,) = fitted
        moved = pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None)
    except (ValueError, KeyError):
        raise _other_zone(fitted, given) from None
    if stamps.start_periods(dates, "day") and (moved != dates.values).any():
        raise _other_zone(fitted, given)
    return dates.copy(data=moved.to_numpy())


def _other_zone(fitted: list[str], given: list[str]) -> ValueError:
    fit, new = (f"the zone {listed(own)}" if own else "no time zone" for own in (fitted, given))
    return ValueError(
        f"the times of the fit have {fit}, and these have {new}; give them as the fit's were"
        + advice(", with tz_convert or tz_localize")
    )


def _from_text(labels: Any) -> tuple[Any, Any]:
    """Dates such as 2024-01-31, Python's too; or the numbers in labels such as ``day 3``."""
    import pandas as pd

    texts = pd.Series(labels.values).astype(str)
    if (found := stamps.from_iso(texts)) is not None:
        return labels.copy(data=found[0]), found[1]
    with suppress(ValueError):
        if texts.str.fullmatch(r"\d{4}-?Q\d").all():
            return labels.copy(data=pd.PeriodIndex(texts, freq="Q").to_timestamp().to_numpy()), None
        if texts.str.contains(r"days? \d\d:").all():
            return labels.copy(data=pd.to_timedelta(texts).to_numpy()), None
    before, numbers, after = texts.str.extract(r"^(\D*)(\d+(?:\.\d+)?)(\D*)$").T.to_numpy()
    if len({*before}) == len({*after}) == 1 and (np.diff(numbers.astype(float)) > 0).all():
        return labels.copy(data=numbers.astype(float)), None
    raise ValueError(
        f"{argument('detrend')} and {argument('anomalies')} need the time of each sample, and the "
        f"labels {listed(texts.tolist())} are neither rising numbers nor dates beyond doubt; "
        + advice(
            "make them dates, or drop them if the samples are evenly spaced",
            f"give {setting('date_format')}, or write dates as in 2024-01-31",
        )
    )


def _labels(samples: Modes) -> tuple[Any, Any] | None:
    """A flat DataArray with the label of each sample's time, and the zones of those; or None."""
    import pandas as pd
    import xarray as xr

    zones, order = None, np.arange(samples.size)
    if samples.dims is None:
        if len(samples.labels) != 1 or (index := samples.labels[0]) is None:
            return None
        name, attrs = index.name, {"is_of_table": True}
    else:
        frame = samples.label(np.broadcast_to(False, samples.shape))
        if (found := _coordinate(frame)) is None:
            return None
        name, attrs = found.name, {**found.encoding, **found.attrs}
        numbers = xr.Variable(found.dims, np.arange(found.size).reshape(found.shape))
        order = numbers.set_dims(dict(frame.sizes)).values.ravel()
        if (offsets := frame.coords.get(f"{name}{stamps.ZONE}")) is not None:
            zones = offsets.values.ravel()[order]
        index = found.variable.to_index() if found.ndim else pd.Index(found.values[None])
        index = _completed(index, found, frame)
    index = (index.to_timestamp() if hasattr(index, "to_timestamp") else index)[order]
    if getattr(index, "tz", None):
        index, zones = index.tz_localize(None), index
    return xr.DataArray(index.to_numpy(), name=name, attrs=attrs), zones


def _coordinate(frame: Any) -> Any:
    """The time; a scalar, for a single sample; or else the labels of a dim such as depth."""
    if (found := roles.time_labels(frame)) is not None or frame.ndim > 1:
        return found
    times = [own for own in frame.coords.values() if own.dims == frame.dims and _tells_time(own)]
    labels = dict(frame.coords).get(frame.dims[0]) if frame.ndim else None  # xarray would number it
    return min(times, key=lambda own: own.name != "time", default=labels)


def _tells_time(coordinate: Any) -> bool:
    name = roles.without_unit(coordinate.name)
    return (
        roles.is_time(coordinate) or roles.is_time_name(name) or bool(_PART_NAMES.fullmatch(name))
    )


def _completed(index: Any, time: Any, frame: Any) -> Any:
    """With the time of day from a coordinate beside the dates. Other parts are refused."""
    import pandas as pd

    beside = (own for own in frame.coords.values() if own.dims == time.dims and time.ndim)
    parts = [
        own
        for own in beside
        if own.name != time.name and _tells_time(own) and len({*own.values}) > 1
    ]
    for part in parts:
        if index.dtype.kind == "M" and re.fullmatch(r"\d\d?:\d\d(:[\d.]+)?", str(part.values[0])):
            clocks = [f"{own}:00" if own.count(":") == 1 else own for own in part.values]
            return index.normalize() + pd.to_timedelta(clocks)
    is_whole = roles.is_time(time) or time.name == "time"
    for part in parts:
        if not is_whole or index.nunique() < len({*zip(index, part.values, strict=True)}):
            raise ValueError(
                f"the time of the samples is spread over {time.name!r} and {part.name!r}; make "
                "them one column of dates, as in 2024-01-31T18:00"
            )
    return index
