"""What `detrend` and `anomalies` take from each feature: a line in time, and monthly means."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from einop._applications.pca import clocks
from einop._applications.pca.clocks import PARTS, POSITIONS, Clock
from einop._applications.pca.regression import Guess
from einop._labels.differences import listed
from einop._labels.modes import Modes
from einop._support.arrays import Array
from einop._support.wording import advice, argument, setting

_SAME_SCORES = 1e-3  # of the largest


class Placed(NamedTuple):
    """The trend of some samples."""

    trend: Guess
    assumed: Clock | None
    """The times that samples without any are taken to have, which their scores must bear out."""


@dataclass(frozen=True)
class Trend:
    """`clock` is that of the fit's samples."""

    part: str | None
    clock: Clock
    origin: float
    span: float
    groups: list[Any]
    patterns: Array
    """For each feature: its mean in each group less its own, NaN where it has none; any slope."""
    witnesses: Array | None = None
    """The scores of the samples at `witness_positions`, by which the fit's data is known again."""

    @classmethod
    def for_fit(cls, samples: Modes, weights: Array, detrend: bool, part: Any) -> "Trend":
        """Still without patterns. Samples of no weight do not count."""
        if part is not None and not (isinstance(part, str) and part in PARTS):
            choices = tuple(PARTS)
            raise ValueError(
                f"anomalies must be a part of the date, one of {choices}, not {part!r}"
            )
        if detrend and len(samples.shape) > 1:
            raise ValueError(
                f"{argument('detrend')} takes out a line along one sample dim, and the samples are "
                f"{samples}; keep only time among the sample dims"
            )
        clock = clocks.of(samples, detrend, part)
        if part is not None and clock.parts is None:
            raise ValueError(
                f"{setting('anomalies', part)} needs the date of each sample, and the samples "
                f"{samples} have none; label them with dates"
            )
        origin, span, used = 0.0, 1.0, weights > 0
        if clock.times is not None:
            origin = float(np.average(clock.times, weights=weights))
            if not (span := float(np.ptp(clock.times[used]))):
                raise ValueError(
                    f"all samples have one label, so {argument('detrend')} has no time"
                )
        groups = [] if clock.parts is None else np.unique(clock.parts[used]).tolist()
        return cls(part, clock, origin, span, groups, np.zeros((0, 0)))

    @property
    def witness_positions(self) -> Array:
        """The first samples, and then ever fewer."""
        return np.unique(np.geomspace(1, self.clock.size, 32).round().astype(np.intp)) - 1

    def terms(self, clock: Clock) -> tuple[Array, Array]:
        """For each sample: the number of its group, and its time about the fit's mean time."""
        groups, line = np.zeros(clock.size, np.intp), np.zeros((clock.size, 0))
        if clock.parts is not None:
            groups = np.searchsorted(self.groups, clock.parts)
        if clock.times is not None:
            line = (clock.times[:, None] - self.origin) / self.span
        return groups, line

    def at(self, clock: Clock) -> Guess:
        return Guess(*self.terms(clock), self.patterns)

    def of(self, samples: Modes) -> Placed:
        """Samples without times are taken to start where the fit did."""
        fitted = self.clock
        clock = clocks.of(samples, fitted.times is not None, self.part, fitted)
        is_assumed, kinds = clock.only_counts, {fitted.kind}
        if fitted.kind == POSITIONS:
            kinds.add("numbers")
        if is_assumed and (POSITIONS in (clock.kind, fitted.kind) or clock.kind not in kinds):
            times = fitted.times if fitted.parts is None else None
            if times is not None and clocks.is_numbering(times):
                clock = fitted._replace(times=np.arange(samples.size) + times[0])
            elif samples.size <= fitted.size:
                clock = fitted.first(samples.size)
            else:
                raise self._without_times()
        elif clock.kind not in kinds:
            raise ValueError(
                f"the fit took out a trend or a cycle along {fitted.kind}, and these samples have "
                f"{clock.kind}; label them as the fit's were"
            )
        if clock.parts is not None and len(unseen := np.setdiff1d(clock.parts, self.groups)):
            raise ValueError(
                f"the fit had no sample of the {self.part} {listed(unseen.tolist())}, and so has "
                "no mean for it; leave those samples out, or fit on a longer period"
            )
        return Placed(self.at(clock), clock if is_assumed else None)

    def confirm(self, assumed: Clock, scores: Array) -> None:
        """Refuse unless these are the fit's own scores. Whole components may have been zeroed."""
        fitted, positions = self.clock, self.witness_positions
        if self.witnesses is None:  # format 3 has none, but a fit's scores add up to zero
            size = np.nanmax(np.abs(scores), initial=0)
            is_centred = (np.abs(np.nansum(scores, 0)) <= _SAME_SCORES * size).all()
            if not (is_centred and assumed.times is not None and assumed.size == fitted.size):
                raise self._without_times()
            return
        times = assumed.times
        if times is not None and fitted.times is not None and clocks.is_numbering(times):
            positions = (fitted.times[positions] - times[0]).round().astype(np.intp)
        is_there = (positions >= 0) & (positions < len(scores)) & ~np.isnan(self.witnesses[:, 0])
        given, known = np.asarray(scores[positions[is_there]]), self.witnesses[is_there]
        slack = _SAME_SCORES * np.nanmax(np.abs(self.witnesses), initial=0)
        agrees, is_zero = (np.abs(given - known) <= slack).all(axis=0), ~given.any(axis=0)
        is_bare_trend = is_zero.all() and len(scores) == fitted.size
        if not (len(given) and (agrees | is_zero).all() and (agrees.any() or is_bare_trend)):
            raise self._without_times()

    def _without_times(self) -> ValueError:
        return ValueError(
            "these samples have no times, and do not begin as the fit's did, so the trend or the "
            f"cycle has no place for them; label them with their {self._labels}"
            + advice(". Scores keep a table's labels after set_output(transform='pandas')")
        )

    @property
    def _labels(self) -> str:
        if self.clock.kind in (POSITIONS, "numbers"):
            return "positions or times, counted as the fit's were, under the name 'time'"
        return self.clock.kind
