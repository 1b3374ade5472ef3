"""Matrix Market files. SciPy reads them, but would take 1,5 or 1.5D+02 for its first digits."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

from einop._readers.common import opened_text, require_sparse, require_text

_WHOLE = r"[-+]?\d+"
_REAL = r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)"
_VALUES = {"pattern": [], "integer": [_WHOLE], "unsigned-integer": [_WHOLE], "complex": [_REAL] * 2}
# The banner's format and field, then any comments, then the line of sizes.
_HEADER = re.compile(r"%+MatrixMarket\s+\S+\s+(\S+)\s+(\S+).*\n(?:[ \t]*(?:%.*)?\n)*.*\n")


def read(path: Path, encoding: str | None = None) -> Any:
    import scipy.io

    require_text(path, growth=6)
    with opened_text(path, encoding, "a Matrix Market file") as file, warnings.catch_warnings():
        text = _strict(file.read().strip() + "\n").encode()
        rows, cols, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(text))
        # An entry of a dense array takes a third of the room of one that has its indices.
        require_sparse(path, (rows, cols), entries if layout == "coordinate" else entries // 3)
        # SciPy allocates what the header declares. A symmetric array stores about half of it.
        if entries > 4 * text.count(b"\n"):
            raise ValueError(f"it declares {entries:,} entries, and has far fewer")
        warnings.simplefilter("ignore", DeprecationWarning)  # about which sparse class it returns
        return scipy.io.mmread(io.BytesIO(text))


def _strict(text: str) -> str:
    """The file in the one spelling that SciPy reads rightly, or an error that names the line."""
    if not (header := _HEADER.match(text)):
        raise ValueError("it does not begin with a %%MatrixMarket line and a line of sizes")
    layout, field = map(str.lower, header.groups())
    entries = text[header.end() :].lower().replace("d", "e")  # Fortran's exponent
    numbers = [_WHOLE] * 2 * (layout == "coordinate") + _VALUES.get(field, [_REAL])
    entry = r"[ \t]*(?:" + r"[ \t]+".join(numbers) + r")?[ \t]*"
    if bad := re.search(rf"^(?!{entry}$).+", entries, re.MULTILINE | re.ASCII):
        line = header[0].count("\n") + entries.count("\n", 0, bad.start()) + 1
        raise ValueError(
            f"line {line}, {bad[0][:60]!r}, must be {len(numbers)} plain numbers, with no commas, "
            f"for the field {field!r}"
        )
    return header[0] + entries.replace("+", "")
