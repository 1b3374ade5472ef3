"""What the readers share: their errors, the choice of a variable, and compressed files."""

import bz2
import gzip
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from einop._support import memory

UNPACKERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}
_MOST_LISTED = 30


class Unreadable(ValueError):
    """An error that already names the file and the cause."""


class Absent(Unreadable):
    """The file lacks the variable that was asked for."""


class Undecided(Unreadable):
    """The file has several variables, with these `names`, and none was chosen."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


@contextmanager
def reading(path: Path, form: str) -> Iterator[None]:
    """Whatever a library raises about a bad file becomes one plain error."""
    path.stat()
    try:
        yield
    except (ImportError, PermissionError, MemoryError, memory.TooLarge, Unreadable):
        raise
    except Exception as error:
        raise Unreadable(
            f"cannot read {path} as {form}: it is damaged, cut off or of another format ({error})"
        ) from error


def chosen(path: Path, names: Sequence[str], variable: str | None, likely: Sequence[str]) -> str:
    """`variable` if it is among `names`; without one, the only `likely` name."""
    if variable is None and len(likely) == 1:
        return likely[0]
    if variable is not None and variable.strip("/") in names:
        return variable.strip("/")
    if not names:
        raise Unreadable(f"{path} holds no arrays")
    advice = f"choose with --variable from: {listed(likely or names)}"
    if variable is not None:
        raise Absent(f"{path} has no variable {variable!r}; {advice}")
    if not likely:
        problem = "has no numeric array of two or more dims, such as samples by features"
        raise Undecided(f"{path} {problem}; it holds only {listed(names)}", names)
    raise Undecided(f"{path} has several variables; {advice}", likely)


def listed(names: Sequence[Any]) -> str:
    rest = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(str, names[:_MOST_LISTED])) + rest


def without_decoded(paths: list[Path], is_decoded: Callable[[Path], bool]) -> list[Path]:
    """What `einop decompress` wrote is data in a folder of its own, and a stray among others."""
    decoded = dict.fromkeys(filter(is_decoded, paths))
    if len(decoded) in (0, len(paths)):
        return paths
    warnings.warn(f"left out {listed(list(decoded))}, which einop decoded", stacklevel=2)
    return [path for path in paths if path not in decoded]


def natural_order(path: Path) -> tuple[list[Any], str]:
    """A sort key that puts 2.png before 10.png."""
    return by_numbers_within(path.as_posix()), path.as_posix()


def by_numbers_within(text: str) -> list[Any]:
    """The runs of digits as numbers, and the text between them."""
    parts = re.split(r"([0-9]+)", text)
    return [int(part) if odd % 2 else part for odd, part in enumerate(parts)]


def format_suffix(path: Path) -> str:
    """The suffix in lower case, under any of gzip or bzip2."""
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix


@contextmanager
def opened_text(path: Path, encoding: str | None, form: str = "a table") -> Iterator[TextIO]:
    unpack, name = UNPACKERS.get(path.suffix.lower(), open), encoding or "utf-8-sig"
    with reading(path, form):
        try:
            with unpack(path, "rt", encoding=name) as file:
                yield file
        except (UnicodeError, LookupError) as error:
            raise Unreadable(
                f"cannot read {path} as {name.removesuffix('-sig')} ({error}); give --encoding, "
                "such as cp1252 or utf-16"
            ) from None


def require_text(path: Path, growth: int) -> None:
    """Refuse a text file if `growth` times its unpacked size, as parsing takes, cannot fit."""
    task, advice = f"reading {path}", "convert it to a binary format such as .npy, .npz or NetCDF"
    memory.require(growth * path.stat().st_size, task, advice)
    if unpack := UNPACKERS.get(path.suffix.lower()):
        with reading(path, "compressed text"), unpack(path) as file:
            while file.read(16 * memory.MIB):
                memory.require(growth * file.tell(), task, advice)


def attribute(node: Any, name: str) -> Any:
    """That of a group or an array in HDF5 or Zarr, as text where it is bytes; or None."""
    value = node.attrs.get(name)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def require_sparse(path: Path, shape: Sequence[int], entries: int = 0) -> None:
    """Refuse a sparse matrix whose index pointers, entries and one pair of vectors cannot fit."""
    memory.require(
        16 * sum(map(int, shape)) + 24 * entries,
        f"the matrix of shape {' by '.join(f'{size:,}' for size in shape)} in {path}",
        "check the sizes that the file declares, or leave out its empty rows and columns",
    )
