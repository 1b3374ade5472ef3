"""Which columns of numbers label the rows of a table, and are not data."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from einop._labels.roles import is_time_name, without_unit
from einop._support.arrays import Array

_UNITS_OF_STUDY = (
    "sample|specimen|subject|patient|participant|respondent|individual|animal|station|site|plot|"
    "run|trial|test|experiment|batch|lot|rep|replicate|block|well|vial|case|record|item|row|"
    "obs|observation|scan|serial|probe"
)
_NUMBER = "no|nr|num|number|nummer|#|n°|nº|№"
_IDENTIFIER = (
    rf"(.+ )?(id|name)|id [a-z]+|(id|{_UNITS_OF_STUDY}) ?(id|name|code|label|index|{_NUMBER})|"
    r"sample|specimen|index|label|row|#|nr|station|subject|year|date|"
    r"row ?names?|(object|[fou]|uu|gu)id|unnamed \d+|level \d"
)
_COUNTER = (
    rf"{_UNITS_OF_STUDY}|{_NUMBER}|(.+ )?(code|datum|date)|class|group|cluster|target|stn|"
    "start|end|yr|yy|jahr|ano|quarter|month|monat|mes|week|day|doy|hour|minute"
)
COORDINATE = r"lat(itude)?|lon(g|gitude)?|elev(ation)?|altitude|depth|wave(length|number)s?|m z"
# The headings of the parts of a date, and their greatest values.
_DATE_PARTS = {
    "year|yr|yy|yyyy|jahr": 9999,
    "month|mon?|mm|monat": 12,
    "day|dy|dd|tag": 31,
    "hour|hr|hh": 23,
}
_DATE_PARTS |= {"minute|min|mm": 59, "second|sec|ss": 59}


def _is(pattern: str, heading: str) -> bool:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    words = " ".join(re.findall(r"[^\s_.:/-]+", parted.lower()))
    return heading != "NO" and bool(re.fullmatch(pattern, words))  # in capitals, NO is a gas


def _is_identifier(heading: str) -> bool:
    return heading in ("No", "No.", "no.", "...1") or _is(_IDENTIFIER, heading)


def _is_time(heading: str) -> bool:
    return (
        is_time_name(without_unit(heading)) and without_unit(heading) != "T"
    )  # as often a temperature


def heads_labels(cell: str) -> bool:
    """Such as ``SampleID`` or ``time``, which no sample is called."""
    return _is_identifier(cell) or (len(cell) > 1 and _is_time(cell))


def is_coordinate(cell: str) -> bool:
    """Such as ``lat``, which labels a row that describes the columns."""
    return _is(COORDINATE, without_unit(cell))


@functools.cache
def may_label(heading: str | None) -> bool:
    return heading == "" or bool(
        heading and (heads_labels(heading) or _is_time(heading) or _is(_COUNTER, heading))
    )


def date_parts(names: Sequence[str], values: Array) -> int:
    """How many first columns make a date: the year, the month, and so on down to the second."""
    count = 0
    for (heading, most), name, own in zip(_DATE_PARTS.items(), names, values.T, strict=False):
        if not (re.fullmatch(heading, name.lower()) and np.isin(own, range(most + 1)).all()):
            break
        # Millimetres and a minimum are no parts if the rows are told apart without them.
        may_be_measured = name in ("mm", "min") and np.ptp(own)
        if may_be_measured and len(np.unique(values[:, :count], axis=0)) == len(own):
            break
        count += 1
    return count * (count > 1 and values[:, 0].min() > 99)


def holds_labels(heading: str | None, values: Array, is_first: bool, leads: bool) -> bool | None:
    """None if that is in doubt. A column `leads` if all those before it are labels."""
    if not (leads or values[0] % 1 == 0 or may_label(heading)):
        return False
    steps, count, distinct = np.diff(values), len(values), len(np.unique(values))
    is_whole, run_one_way = (values % 1 == 0).all(), (steps >= 0).all() or (steps <= 0).all()
    repeats = 1 < distinct <= count / 2 and not is_first  # the same few for each subject
    if heading == "" and leads and (is_whole or (is_first and distinct == count)):
        return True
    if heading and heads_labels(heading) and np.isnan(values).all():  # such as 2000 Jan
        return True
    if heading and _is_identifier(heading):
        is_key = leads or distinct == count or _is(r".*id|year", heading)
        if _is_time(heading) and np.isnan(values).any():  # with a row such as 1991-2020
            return None
        is_id = not (values % 1 > 0).any() or (is_first and run_one_way)
        return True if is_key and is_id else None
    if heading and _is(_COUNTER, heading) and is_whole:
        return True if leads and (run_one_way or repeats or np.ptp(values) + 1 == count) else None
    if (
        heading
        and _is_time(heading)
        and (run_one_way or (repeats and _is("time", without_unit(heading))))
    ):
        return leads or None
    if count < 8:
        return None if is_first and count > 3 and (steps == 1).all() else False
    # Under any heading: an axis, years or dates, ids of one length, or the numbers of the rows.
    is_axis = run_one_way and distinct == count and np.ptp(steps) <= abs(np.median(steps)) / 2
    are_dates = any(((values >= 1850 * n) & (values < 2100 * n)).all() for n in (1, 100, 10_000))
    lengths = {len(f"{end:.0f}") for end in (values.min(), values.max())}
    are_ids = distinct == count and values.min() >= 1000 and len(lengths) == 1
    is_count = distinct == count and (np.ptp(values) < 1.5 * count or (is_first and run_one_way))
    is_odd = is_whole and (is_count or (are_dates and run_one_way) or (is_first and are_ids))
    return None if is_odd or (leads and is_axis) else False
