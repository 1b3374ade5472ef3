"""Matrix Market files. SciPy reads them, but would take 1,5 or 1.5D+02 for its first digits."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

from einop._readers.common import reading, require_sparse, whole_text

_FORM = "a Matrix Market file"
_COPIES_OF_TEXT = 5
_WHOLE = rb"[-+]?\d+"
_REAL = rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)"
_VALUES_OF_FIELD = {
    b"pattern": [],
    b"integer": [_WHOLE],
    b"unsigned-integer": [_WHOLE],
    b"complex": [_REAL, _REAL],
}
# The banner's format and field, then any comments, then the line of sizes.
_HEADER = re.compile(rb"%+MatrixMarket\s+\S+\s+(\S+)\s+(\S+).*\n(?:[ \t]*(?:%.*)?\n)*.*\n")


def read(path: Path) -> Any:
    import scipy.io

    raw = whole_text(path, _FORM, _COPIES_OF_TEXT)
    with reading(path, _FORM), warnings.catch_warnings():
        text = _strict_text(raw)
        rows, cols, entries, layout, *_ = scipy.io.mminfo(io.BytesIO(text))
        # An entry of a dense array takes a third of the room of one that has its indices.
        require_sparse(path, (rows, cols), entries if layout == "coordinate" else entries // 3)
        # SciPy allocates what the header declares. A symmetric array stores about half of it.
        if entries > 4 * text.count(b"\n"):
            raise ValueError(f"it declares {entries:,} entries, and has far fewer")
        warnings.simplefilter("ignore", DeprecationWarning)  # about which sparse class it returns
        return scipy.io.mmread(io.BytesIO(text))


def _strict_text(raw: bytes) -> bytes:
    """The file in the one spelling that SciPy reads rightly, or an error that names the line."""
    text = _plain(raw)
    if not (header := _HEADER.match(text)):
        raise ValueError("it does not begin with a %%MatrixMarket line and a line of sizes")
    layout, field = (word.lower() for word in header.groups())
    entries = text[header.end() :].lower()
    if b"d" in entries:  # Fortran's exponent
        entries = re.sub(rb"(?<=[\d.])d(?=[-+\d])", b"e", entries)

    numbers = [_WHOLE] * (2 if layout == b"coordinate" else 0)
    numbers += _VALUES_OF_FIELD.get(field, [_REAL])
    entry = rb"[ \t]*(?:" + rb"[ \t]+".join(numbers) + rb")?[ \t]*"
    if bad := re.search(rb"^(?!" + entry + rb"$).+", entries, re.MULTILINE):
        line = header[0].count(b"\n") + entries.count(b"\n", 0, bad.start()) + 1
        raise ValueError(
            f"line {line}, {bad[0][:60].decode(errors='replace')!r}, must be {len(numbers)} plain "
            f"numbers, with no commas, for the field {field.decode(errors='replace')!r}"
        )
    return header[0] + entries.replace(b"+", b"")


def _plain(text: bytes) -> bytes:
    """Without the byte-order mark and the line ends that an editor may have left."""
    if text.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = text.decode("utf-16").encode()
    lines = text.removeprefix(b"\xef\xbb\xbf").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return lines.strip() + b"\n"
