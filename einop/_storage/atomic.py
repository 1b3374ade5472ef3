"""Files that appear whole or not at all.

A save writes `.einop-TARGET-RANDOM.part.SUFFIX` beside its target, and meanwhile holds a lock on
`.einop-TARGET-RANDOM.lock`. The system frees a killed process's locks, which is how the next save
tells what was abandoned from what is under way.
"""

import errno
import os
import shutil
import sys
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_OUT_OF_ROOM = errno.ENOSPC, errno.EFBIG, errno.EDQUOT
_LONGEST_SUFFIX = 16


def check_writable(path: Path) -> None:
    """Fail now, rather than after the work whose result was to go here."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device, a pipe or a socket; give the name of a file")
    folder = path.resolve().parent if path.is_symlink() else path.parent
    if not folder.is_dir():
        raise FileNotFoundError(f"the folder {folder} does not exist; create it first")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"the folder {folder} is not writable; choose another")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place if the block ends well."""
    check_writable(Path(path))
    target = Path(path).resolve()  # through a link, which then stays one
    try:
        _clear_abandoned(target)
        with _claim(target) as temporary:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            temporary.replace(target)
    except OSError as error:
        if error.errno in _OUT_OF_ROOM or _prefix(target) in str(error.filename):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise
    _sync_folder(target.parent)


def _prefix(target: Path) -> str:
    return f".einop-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _temporary(lock: Path, target: Path) -> Path:
    """With the target's suffix, from which some writers tell the format."""
    return lock.with_name(f"{lock.stem}.part{target.suffix[:_LONGEST_SUFFIX]}")


@contextmanager
def _claim(target: Path) -> Iterator[Path]:
    """A temporary path that no other save will clear, and that is gone afterwards."""
    while True:
        lock = target.with_name(f"{_prefix(target)}{uuid.uuid4().hex[:12]}.lock")
        temporary = _temporary(lock, target)
        try:
            with lock.open("xb") as file:
                with suppress(OSError):  # where there are no locks, nothing is cleared either
                    _lock(file, wait=True)
                if lock.exists():  # or else another save cleared it before it was locked
                    yield temporary
                    return
        finally:
            temporary.unlink(missing_ok=True)
            with suppress(OSError):
                lock.unlink()


def _lock(file: BinaryIO, wait: bool) -> None:
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _clear_abandoned(target: Path) -> None:
    for lock in target.parent.glob(f"{_prefix(target)}*.lock"):
        with suppress(OSError):  # under way, or not ours to remove
            if sys.platform == "win32":  # which refuses to remove a file that is open
                lock.unlink()
                _temporary(lock, target).unlink()
            elif lock.is_file():
                with lock.open("rb+") as file:
                    _lock(file, wait=False)
                    _temporary(lock, target).unlink(missing_ok=True)
                    lock.unlink()


def _sync_folder(folder: Path) -> None:
    """Make the rename survive a power cut, on the systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
