"""Names that NetCDF allows."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable

from einop._labels.modes import unused_name

_LONGEST_BYTES = 200  # NetCDF's limit is 256, and a clash makes a name longer


def plain(wanted: Hashable) -> str:
    """`wanted` in letters, digits and underscores alone."""
    return _cut(re.sub(r"\W", "_", _composed(wanted)).lstrip("_")) or "dim"


def mended(wanted: Iterable[Hashable], reserved: Collection[str] = ()) -> dict[Hashable, str]:
    """A distinct, allowed name for each. Those that are allowed already stay as they are."""
    nearest = {name: _nearest(name) for name in wanted}
    taken: set[Hashable] = {*reserved, *(name for name in nearest if nearest[name] == name)}
    for name, allowed in nearest.items():
        if allowed != name or name in reserved:
            nearest[name] = unused_name(allowed, taken)
            taken.add(nearest[name])
    return nearest


def _nearest(wanted: Hashable) -> str:
    text = "".join(char if char.isprintable() else "_" for char in _composed(wanted))
    # No slash, no ASCII punctuation first, and no space last.
    return re.sub(r"/|^(?=[ -~])\W| $", "_", _cut(text)) or "_"


def _composed(wanted: Hashable) -> str:
    return unicodedata.normalize("NFC", str(wanted))


def _cut(text: str) -> str:
    return text.encode()[:_LONGEST_BYTES].decode(errors="ignore")
