"""What the commands say on standard error: one line each, in the terms of the command line."""

import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from einop._readers import tables
from einop._readers.common import format_suffix
from einop._support.arrays import is_dataarray

_FLAGS = "rows|cols|sample_dims|error|method|which|threshold|ranks|tol"

# The library speaks of its own arguments, and gives advice that only Python can follow.
_REWORDINGS = {
    r"\b(rows|cols)=\[(-?\d+)\]": r"--\1=\2,",
    r"\b(k|n_components)=": "-k ",
    r"\bn_components\b": "-k",
    rf"(?<![\w-])({_FLAGS})=": r"--\1=",
    r"\bsample_dims\b": "sample-dims",
    r"\bsample_weight\b": "--sample-weight",
    r"\b(missing)=\"(\w+)\"": r"--\1 \2",
    r"^(anomalies|detrend)\b": r"--\1",
    r"^(error|tol|threshold|ranks|rows|cols|sample-dims)\b": r"--\1",
    r"einop\.PCA": "'einop pca'",
    r" or name them with dims=": "",
    r", a callable returned them,": ",",
    r"\. Reshape your data.*": "",
    r"raise max_restarts or basis_size, or pass this result as start= to go on": (
        "raise --tol, or give --checkpoint and run it again to go on"
    ),
    r"raise basis_size, or use": "use",
    r"raise tol\b.*": "raise --tol",
    r", or give the data as a Dask array.*": "",
    r", or a solve of your own as inverse=": "",
    r"\b([Aa])n operator\b": r"\1 matrix",
    r"(?<!=)\boperator\b": "matrix",
}


def say(message: str) -> None:
    one_line = re.sub(r"\s*\n\s*", " ", message.strip())
    print(f"einop: {printable(one_line)}", file=sys.stderr, flush=True)


def note(args: Namespace, stage: str) -> None:
    if args.progress:
        say(printable(stage))


def printable(text: str) -> str:
    """Names from users' files, with nothing left in them that a terminal would obey."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


@contextmanager
def solving(args: Namespace, data: Any = None) -> Iterator[None]:
    """Around a call of the library, whose errors and warnings are reworded."""
    note(args, "solving")
    names = [str(args.checkpoint)] if args.checkpoint else []
    rewordings = {r"fill the gaps \(fillna.*": _advice_on_gaps(args, data), **_REWORDINGS}
    if latitude := vars(args).get("coslat"):
        rewordings[r"^weights is not finite(.*); replace NaN.*"] = (
            f"--coslat {latitude} is missing".replace("\\", r"\\")
            + r"\1, where the data is not; give another latitude, or keep to a part with --sel"
        )
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except (ValueError, TypeError) as error:
        raise ValueError(_reworded(str(error), names, rewordings)) from error
    for warning in caught:
        is_ours = isinstance(warning.message, UserWarning)
        text = _reworded(str(warning.message), names, rewordings)
        warnings.warn(warning.category(text) if is_ours else warning.message, stacklevel=1)


def _advice_on_gaps(args: Namespace, data: Any) -> str:
    if is_dataarray(data) and format_suffix(args.input[0]) in tables.SUFFIXES:
        return "fill in the empty cells, or delete their rows or columns"
    return "fill the gaps" + ", or keep to a complete part with --sel" * is_dataarray(data)


def _reworded(message: str, names: list[str], rewordings: dict[str, str]) -> str:
    """A file's name and quoted labels are the user's own words, and stay as they are."""
    own_words = "|".join([*(re.escape(name) for name in names), r"(?<!\w)'[^']*'(?!\w)"])
    parts = re.split(f"({own_words})", message)
    for pattern, replacement in rewordings.items():
        parts[::2] = [re.sub(pattern, replacement, part) for part in parts[::2]]
    return "".join(parts)
