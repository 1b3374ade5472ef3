"""What a command prints when it is done: as JSON, or as text with a row for each component."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from einop._cli.messages import printable


@dataclass(frozen=True)
class Report:
    """`facts` are the JSON. The text shows `columns` as a table, and `worded` in place of facts."""

    facts: dict[str, Any]
    columns: Sequence[str] = ()
    worded: dict[str, Any] = field(default_factory=dict)

    def as_json(self) -> str:
        return json.dumps(self.facts)

    def as_text(self, encoding: str | None) -> str:
        facts = self.facts | self.worded
        table = {"component": range(facts.get("k", 0))} | {
            key: facts.pop(key) for key in self.columns
        }
        width = max(map(len, facts))
        lines = []
        for key, value in facts.items():
            has_rows = isinstance(value, list) and value and isinstance(value[0], dict)
            for row in value if has_rows else [] if value is None else [value]:
                lines.append(f"{_heading(key):{width}}  {printable(_shown(row))}")
        if self.columns and table["component"]:
            lines += ["", *_table(table)]
        encoding = encoding or "utf-8"
        return "\n".join(lines).encode(encoding, "backslashreplace").decode(encoding)


def numbers(values: Any) -> list[float | None]:
    """JSON has no infinity, which the square of a large value can be."""
    return [value if np.isfinite(value) else None for value in np.asarray(values, float).tolist()]


def _heading(key: str) -> str:
    return key.replace("_", " ")


def _table(table: dict[str, Any]) -> list[str]:
    columns = [[_heading(key), *map(_shown, values)] for key, values in table.items()]
    padded = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in columns]
    return ["  ".join(row) for row in zip(*padded, strict=True)]


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_shown(item)}" for key, item in value.items())
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    if isinstance(value, float):
        return f"{value:.7g}"
    return "overflow" if value is None else str(value)
