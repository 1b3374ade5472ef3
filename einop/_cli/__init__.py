"""The `einop` command."""

import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from einop._cli.arguments import parser
from einop._solve.svd import ConvergenceWarning

_BAD_INPUT, _NOT_CONVERGED, _INTERRUPTED = 1, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    args = parser().parse_args(argv)
    args.progress = sys.stderr.isatty() if args.progress is None else args.progress
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            report = args.run(args)
    except (ValueError, TypeError, OSError, ImportError, IndexError, MemoryError) as error:
        _say("error", _in_flags(str(error)) or type(error).__name__)
        return _BAD_INPUT
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return _INTERRUPTED
    for warning in caught:
        if issubclass(warning.category, UserWarning):
            _say("warning", str(warning.message))
    try:
        print(json.dumps(report) if args.json else _as_text(report), flush=True)
    except BrokenPipeError:  # the reader has had enough; Python would flush again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return _NOT_CONVERGED if any(w.category is ConvergenceWarning for w in caught) else 0


def _in_flags(message: str) -> str:
    """The library's advice, as it is typed on the command line."""
    message = re.sub(r"\b(rows|cols)=\[(-?\d+)\]", r"--\1=\2,", message)
    message = re.sub(r"(?<![\w-])(rows|cols|sample_dims|error|method|which)=", r"--\1=", message)
    flags = {"n_components": "-k", "--sample_dims": "--sample-dims", "einop.PCA": "'einop pca'"}
    return re.sub("|".join(map(re.escape, flags)), lambda found: flags[found[0]], message)


def _say(level: str, message: str) -> None:
    print(f"einop: {level}: {_printable(' '.join(message.split()))}", file=sys.stderr)


def _printable(text: str) -> str:
    """Names from users' files, with nothing left in them that a terminal would obey."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def _as_text(report: dict[str, Any]) -> str:
    width = max(map(len, report))
    lines = []
    for key, value in report.items():
        is_table = isinstance(value, list) and value and isinstance(value[0], dict)
        for row in value if is_table else [] if value is None else [value]:
            lines.append(f"{key.replace('_', ' '):{width}}  {_printable(_shown(row))}")
    return "\n".join(lines)


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {_shown(item)}" for key, item in value.items())
    if isinstance(value, list):
        return " ".join(map(_shown, value))
    if isinstance(value, float):
        return f"{value:.7g}"
    return str(value)
