"""One table's numbers and its columns of labels, or a refusal that says what is in doubt."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from einop._labels.modes import unused_name
from einop._readers.common import listed
from einop._readers.tables import columns, numerals, strays
from einop._readers.tables.body import Body
from einop._readers.tables.header import Layout
from einop._readers.tables.text import Text
from einop._support.arrays import Array


@dataclass(frozen=True)
class Dialect:
    """What the user says of a table. None leaves it to the file."""

    encoding: str | None = None
    decimal: str | None = None
    header: int | None = None
    """How many rows name the columns."""
    labels: Sequence[str] | None = None
    na_values: Sequence[str] | None = None
    date_format: str | None = None
    features: Sequence[str] = ()
    """The columns that a model was fitted on, which are data whatever they look like."""


class Sheet:
    """`values` has the `features` in its columns. `labels` are still as they are written."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        self.path, self.dialect, text = path, dialect, Text(path, dialect.encoding)
        self.layout = layout = Layout(text, dialect.header)
        if absent := [name for name in dialect.labels or () if name not in layout.names]:
            raise ValueError(f"{path} has no column {absent[0]!r}; it has {listed(layout.names)}")
        asked = [layout.names.index(name) for name in dict.fromkeys(dialect.labels or ())]
        body = Body(text, layout, dialect.decimal, asked)
        self.labels, data = self._labels(body, asked)
        self.features = [layout.names[at] for at in data if layout.headings[at] is not None]
        self.units = layout.units and layout.units.at(data)
        self.values = self._checked(body, data)
        gaps = [body.first_line + row for row in body.empty_rows if row < body.words.index[-1]]
        if not self.labels and 0 < len(gaps) < max(2, len(self.values) - 1):  # or mere spacing
            message = f"{path}: left out line {gaps[0]}, so later samples are numbered without it"
            warnings.warn(f"{message}; write NA in its cells to keep the place", stacklevel=2)

    def _labels(self, body: Body, asked: list[int]) -> tuple[dict[str, list[str]], list[int]]:
        """The columns of labels by name, and the numbers of the columns of data."""
        names, headings, values = self.layout.names, self.layout.headings, body.values
        is_open, features, found = self.dialect.labels is None, {*self.dialect.features}, {}
        parts = columns.date_parts(names, values) * (names[0] not in features)
        if parts := parts * (is_open or {*range(parts)} <= {*asked}):
            form = "{:04.0f}-{:02.0f}-{:02.0f}T{:02.0f}:{:02.0f}:{:02.0f}"[: 9 * parts - 1]
            found["date"] = [form.format(*row) for row in values[:, :parts].tolist()]
        labelling, data = [at for at in asked if at >= parts], list[int]()
        for at in (at for at in range(parts, len(names)) if at not in asked):
            holds: bool | None = at in self.layout.texts
            if holds:  # unless its numbers come late
                holds = numerals.is_text(body.words[at].iloc[:: 1 + len(values) // 300].tolist())
            if not (holds or headings[at]) and np.isnan(values[:, at]).all():
                continue  # the lines end in a separator
            if is_open and not holds and names[at] not in features:
                holds = columns.holds_labels(headings[at], values[:, at], at == 0, not data)
            if holds is None and not features:
                others = ",".join(names[own] for own in (*range(parts), *labelling))
                raise ValueError(
                    f"{self.path}: the numbers in column {names[at]!r} may be labels or data; name "
                    f"the columns of labels with --labels, or give --labels {others!r} for data"
                )
            (data if holds is False else labelling).append(at)
        if not data:
            raise ValueError(f"{self.path} has no column of numbers among: {listed(names)}")
        if others := listed([repr(names[at]) for at in labelling if at and at not in asked]):
            warnings.warn(f"{self.path}: these are labels, not data: {others}", stacklevel=2)
        for at in labelling:
            name = unused_name(names[at] if found else headings[at] or "sample", {*found})
            cells = body.words[at] if at in body.words else values[:, at].astype(str)
            found[name] = cells.tolist()
        return found, data

    def _checked(self, body: Body, data: list[int]) -> Array:
        """The data with NaN for the codes of a missing value, once all else is a finite number."""
        values, words, given = body.values, body.words, self.dialect.na_values
        codes = strays.declared_codes(body.notes) if given is None else given
        for at in sorted({*data} & {*words}):
            is_bad = np.isnan(values[:, at]) & ~words[at].isin([*numerals.MISSING, *codes])
            if is_bad.any():
                problem = "is not a number; mend it, or see --na-values, --labels, --header-rows"
                if numerals.is_numeral(words[at][row := is_bad.idxmax()]):
                    problem = "has a decimal mark that the first rows have not; see --decimal"
                raise body.refusal(row, at, problem)
        values = values[:, data[0] :] if len(data) + data[0] == values.shape[1] else values[:, data]
        for code in map(numerals.value, codes):  # as closely as single precision prints it
            values[np.isclose(values, code, 5e-8, 0)] = np.nan
        if np.isinf(values).any():
            row, at = np.argwhere(np.isinf(values))[0]
            raise body.refusal(words.index[row], data[at], "is infinite; replace it")
        if given is None and (place := strays.likely_code(values)):
            choice = f"--na-values={','.join([*codes, f'{values[place]:.8g}'])}"
            problem = f"may be a code for a missing value; give {choice}, or --na-values= if not"
            raise body.refusal(words.index[place[0]], data[place[1]], problem)
        return values
