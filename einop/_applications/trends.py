"""What `detrend` and `anomalies` take from each feature: a line in time, and a mean for each month.

Both are a product of low rank, `series @ patternsᵀ`, with a row of `series` for each sample.
"""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from einop._labels import periods, roles
from einop._labels.differences import listed
from einop._labels.modes import Modes
from einop._support.arrays import Array

PARTS = "month", "season", "quarter", "dayofyear", "day", "dayofweek", "weekday", "hour", "year"
_POSITIONS, _GREGORIAN = "positions", ("standard", "gregorian", "proleptic_gregorian")


class Clock(NamedTuple):
    """When each sample is, as far as the model needs to know."""

    kind: str
    """What the times count: that they are dates of some calendar, numbers, or mere positions."""
    times: Array | None
    parts: Array | None
    """For each sample, the month or the other part of its date."""

    @property
    def size(self) -> int:
        return next(len(own) for own in (self.times, self.parts) if own is not None)

    @property
    def is_numbering(self) -> bool:
        """Whether the times say no more than the positions of the samples do."""
        return self.parts is None and bool(np.all(self.times == np.arange(self.size)))


@dataclass(frozen=True)
class Trend:
    """`clock` is that of the fit's samples. `patterns` has a row for each feature."""

    part: str | None
    clock: Clock
    origin: float
    span: float
    groups: list[Any]
    patterns: Array

    @classmethod
    def for_fit(cls, samples: Modes, weights: Array, detrend: bool, part: Any) -> "Trend":
        """Still without patterns. Samples of no weight do not count."""
        if part is not None and part not in PARTS:
            raise ValueError(f"anomalies must be a part of the date, one of {PARTS}, not {part!r}")
        if detrend and len(samples.shape) > 1:
            raise ValueError(
                f"detrend takes out a line along one sample dim, and the samples are {samples}; "
                "keep only time among the sample dims"
            )
        clock = _clock(samples, detrend, part)
        if part is not None and clock.parts is None:
            raise ValueError(
                f"anomalies={part!r} needs the date of each sample, and the samples {samples} have "
                "none; label them with dates"
            )
        if clock.kind == _POSITIONS and samples.flat_index() is not None:
            warnings.warn(
                "the labels of the samples are neither dates nor numbers, so detrend takes the "
                "samples to be evenly spaced and in order; give them dates if they are not",
                stacklevel=5,
            )
        origin, span, used = 0.0, 1.0, weights > 0
        if clock.times is not None:
            origin = float(np.average(clock.times, weights=weights))
            span = float(np.ptp(clock.times[used])) or 1.0
        groups = [] if clock.parts is None else np.unique(clock.parts[used]).tolist()
        return cls(part, clock, origin, span, groups, np.zeros((0, 0)))

    def terms(self, clock: Clock) -> tuple[Array, Array]:
        """For each sample: which group it is in, and its time about the fit's mean time."""
        groups, line = np.ones((clock.size, 1)), np.zeros((clock.size, 0))
        if clock.parts is not None:
            groups = groups * (clock.parts[:, None] == self.groups)
        if clock.times is not None:
            line = (clock.times[:, None] - self.origin) / self.span
        return groups, line

    def series(self, samples: Modes) -> Array:
        """What multiplies the patterns, for these samples."""
        clock = self._matched(samples)
        groups, line = self.terms(clock)
        if clock.parts is not None and len(unseen := np.unique(clock.parts[~groups.any(axis=1)])):
            raise ValueError(
                f"the fit had no sample of the {self.part} {listed(unseen.tolist())}, and so has "
                "no mean for it; leave those samples out, or fit on a longer period"
            )
        return np.hstack([groups, line])

    def _matched(self, samples: Modes) -> Clock:
        """The clock of new samples. Those without labels are taken to start where the fit did."""
        fitted = self.clock
        clock = _clock(samples, fitted.times is not None, self.part)
        count, are_numbered = fitted.size, fitted.is_numbering
        kinds = {fitted.kind, "numbers"} if are_numbered else {fitted.kind}
        if clock.kind in kinds - {_POSITIONS}:
            return clock
        if clock.kind != _POSITIONS or not (are_numbered or samples.size == count):
            raise ValueError(
                f"the fit took out a trend or a cycle along {fitted.kind}, and these samples have "
                f"{'no labels' if clock.kind == _POSITIONS else clock.kind}; label them as the "
                "fit's were. Scores keep a table's labels after set_output(transform='pandas')"
            )
        if not (are_numbered and samples.size == count):
            warnings.warn(
                f"these {samples.size:,} samples have no times, and are taken to be the first of "
                f"the fit's {count:,}; label them if they are not",
                stacklevel=4,
            )
        return clock if are_numbered else fitted


def _clock(samples: Modes, detrend: bool, part: str | None) -> Clock:
    if (labels := _time_labels(samples)) is None:
        return Clock(_POSITIONS, np.arange(samples.size, dtype=float) if detrend else None, None)
    if labels.isnull().any():
        raise ValueError(f"{labels.name or 'the index'} lacks the time of some samples; drop those")
    values, parts = labels.values, None
    if roles.has_dates(labels):
        calendar = getattr(values[0], "calendar", "standard")
        kind = f"dates of the {'standard' if calendar in _GREGORIAN else calendar} calendar"
        values = _since_1970(values)
        parts = None if part is None else getattr(labels.dt, part).values
    else:
        kind = "durations" if values.dtype.kind == "m" else "numbers"
        kind += f" in {labels.attrs['units']}" if "units" in labels.attrs else ""
        if part == "month" and (months := periods.months_of(labels)):
            parts = months[1].astype(int)
    times = values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(float)
    return Clock(kind, times if detrend else None, parts)


def _since_1970(dates: Array) -> Array:
    if dates.dtype.kind == "M":
        return dates - np.datetime64(0, "s")
    epoch = dates[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return np.array(dates - epoch, "m8[us]")


def _time_labels(samples: Modes) -> Any:
    """A flat DataArray with the date or the number of each sample; None if they have neither."""
    import pandas as pd
    import xarray as xr

    if samples.dims is None:
        if len(samples.labels) != 1 or (index := samples.labels[0]) is None:
            return None
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        index = index.tz_localize(None) if getattr(index, "tz", None) else index
        found: Any = xr.DataArray(index.to_numpy())
    else:
        frame = samples.label(np.broadcast_to(False, samples.shape))
        found = roles.time_labels(frame)
        if found is None and frame.ndim < 2:  # one sample with a scalar time, or a dim like depth
            scalars = [
                own
                for name, own in frame.coords.items()
                if not own.ndim and (roles.is_time(own) or roles.is_time_name(name))
            ]
            scalars.sort(key=lambda own: own.name != "time")
            found = frame.coords.get(frame.dims[0]) if frame.ndim else next(iter(scalars), None)
        if found is None:
            return None
        flat = found.variable.set_dims(dict(frame.sizes)).values.ravel()
        found = xr.DataArray(flat, name=found.name, attrs=found.attrs)
    if found.dtype.kind in "iufm" or roles.has_dates(found):
        return found
    try:  # Python's own dates, or text such as 2024-01-31
        dates = pd.to_datetime(found.values.astype(str), format="ISO8601")
    except (ValueError, TypeError):
        return None
    return found.copy(data=dates.tz_localize(None).to_numpy())
