"""Numbers among a table's samples that are no measurements: totals, and codes for a gap."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from einop._readers.tables import columns
from einop._support.arrays import Array

_TOTAL = r"(grand ?|sub[ -]?)?totals?|(zwischen)?sum(me)?|gesamt"
_PLAIN = (
    rf"{_TOTAL}|mean|average|avg|median|mittelwert|moyenne|variance|minimum|maximum|"
    r"standardabweichung|(st(an)?d(ard)?|st)[. _]*(dev(iation)?|err(or)?)(\.[sp])?|"
    r"lo[dq]|detection limit|__[a-z]\w+"  # the last as HTSeq's __no_feature
)
_TERSE = r"s\.?[de]|sem|std|rsd|cv|var|min|max|range|n|count|all|overall|[0257][05]%"
NAMED = re.compile(rf"(?i)(?<![a-z])({_PLAIN})(?![a-z])|^(% ?)?({_TERSE})\.?( ?\(?%\)?)?:?$")
_COORDINATE = re.compile(columns.COORDINATE, re.IGNORECASE)
_STATISTICS = ["sum", "mean", "median", "min", "max", "std", "sem", "var", "count"]
_CODE = (
    r"-?(9{2,}(\.9+)?|[67]999|3276[78]|65535|1e\+[23]\d|(9\.9|3\.4|1\.7)\d*e\+3\d+)|"
    r"-(9\.9+|999\.25|6{3,}|7{3,}|8{3,})"
)
_ZEROS, _LONGEST_RUN = dict.fromkeys(b"123456789", "0"), 2000


def summaries(words: Iterable[Any], data: Any) -> tuple[list[int], list[int]]:
    """The rows of a frame that sum up others and are named so; and those that only may be such.

    A name such as Max or SD is also that of a person or a state, and needs its numbers to agree.
    """
    named: dict[str, list[int]] = {}
    for column in words:
        labels = column.tolist()
        # With all digits alike, most labels are a few words.
        if any(map(_stands_out, {*"\n".join(labels).translate(_ZEROS).split("\n")})):
            found = column[column.isin([*filter(_stands_out, {*labels})])]
            named |= {name: list(rows) for name, rows in found.groupby(found).groups.items()}
        if column.name == 0 and 0 < labels.count("") <= len(labels) / 3:
            named[""] = list(column.index[column == ""])
    samples = data.drop(index=[row for own in named.values() for row in own]) if named else data
    if len(samples) < 2:
        return [], []
    sums, doubtful, last = list[int](), list[int](), samples.index[-1]
    statistics = []
    if named:
        own = samples.agg(_STATISTICS).T
        derived = own["max"] - own["min"], 100 * own["std"] / own["mean"], samples.std(ddof=0)
        statistics = [own.T.to_numpy(), np.array(derived)]
    for name, rows in sorted(named.items(), key=lambda item: item[1]):
        agree = [_sums_up(data.loc[row], samples, statistics, 1e-3) for row in rows[:20]]
        is_closing, is_plain = rows[0] > last, re.fullmatch(rf"(?i)({_PLAIN})\.?:?", name)
        ends_so = re.search(rf"(?i)\b({_PLAIN})$", name)
        is_like = ends_so or (is_closing and _COORDINATE.fullmatch(name))
        is_total = re.fullmatch(rf"(?i)({_TOTAL}):?|subtotal .*", name)
        agrees = np.mean(agree) > 0.5 and (is_plain or (len(samples) > 2 and data.shape[1] > 1))
        if agrees or (is_closing and (is_plain or max(sums, default=last) > last)):
            sums += rows
        elif is_total or (is_like and (is_closing or rows[-1] < samples.index[0])):
            doubtful += rows
    # A total under any other name is the largest row, and agrees to many digits.
    largest = samples.iloc[np.nansum(np.abs(samples.to_numpy()), axis=1).argmax()]
    digits = sum(len(f"{abs(own):e}"[:8].replace(".", "").strip("0")) for own in largest)
    if digits >= 10 and _sums_up(largest, samples, [], 1e-9, least=3):
        doubtful.append(largest.name)
    return sums, doubtful


def _stands_out(label: str) -> bool:
    return bool(NAMED.search(label) or _COORDINATE.fullmatch(label))


def _sums_up(row: Any, samples: Any, statistics: list[Array], slack: float, least: int = 1) -> bool:
    """Whether it holds a statistic of all samples, or the sum or the mean of those next to it."""
    given, (at, after) = row.to_numpy(), samples.index.searchsorted([row.name, row.name + 1])
    found, values = list(statistics), samples.to_numpy()
    for run in values[:at][::-1][:_LONGEST_RUN], values[after:][:_LONGEST_RUN]:
        totals = np.nancumsum(run, 0)
        found += [totals[least - 1 :], (totals / np.isfinite(run).cumsum(0).clip(1))[least:]]
    decimals = next((n for n in range(12) if not np.nansum(abs(given.round(n) - given))), 12)
    rounding = min(0.51 * 10.0**-decimals, np.nansum(abs(given)) / 100) if least == 1 else 0
    fits = np.isclose(np.vstack(found), given, slack, rounding) | np.isnan(given)
    return bool(np.nansum(abs(given)) and fits.all(axis=1).any())


def declared_codes(notes: Iterable[str]) -> list[str]:
    """The numbers in lines such as ``missing value: -999``."""
    lines = filter(re.compile(r"(?i)missing|no.?data|fill.?value").search, notes)
    found = re.findall(r"(?<![\w.])-?\d+(?:\.\d+)?(?:[eE]\+?\d+)?", " ".join(lines))
    return [own for own in found if own.startswith("-") or _is_code(float(own))]


def likely_code(values: Array) -> tuple[int, int] | None:
    """The place of a number such as -999 that lies far beyond the rest of its column."""
    for ends in np.fmin.reduce(values), np.fmax.reduce(values):
        for at in np.flatnonzero([*map(_is_code, ends.tolist())]):
            rest = np.unique(values[np.isfinite(values[:, at]), at])
            rest, code = np.setdiff1d(rest, [*filter(_is_code, (*rest[:4], *rest[-4:]))]), ends[at]
            is_far = not len(rest) or abs(rest - code).min() > (1 + (code > 0)) * np.ptp(rest)
            # A few rows do not show how far a column ranges, and 99 is an ordinary number.
            is_sure = len(rest) > 2 or not 0 < code < 1000
            if (is_far and is_sure) or code < 0 <= rest.min(initial=0):
                return int(np.argmax(values[:, at] == ends[at])), int(at)
    return None


def _is_code(number: float) -> bool:
    return bool(re.fullmatch(_CODE, f"{number:.8g}"))
