"""A file that never tells HDF5 of a failed write.

After one, HDF5 cannot close the file, and crashes the process when it tries again at exit.
"""

import io
import os
from typing import Any

from einop._support.memory import MIB

# Syncing cannot be interrupted, so no more than this is left for any one sync.
_MOST_UNSYNCED_BYTES = 128 * MIB


class Sink:
    """Writes to `file` until that fails, and from then on to memory, where HDF5 can read it back.

    Call `check` after each call to HDF5, so that little is ever held.
    """

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self._position = self._size = self._unsynced = 0
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        """Raise the first failure, if there was one."""
        if self._error:
            raise self._error

    def write(self, buffer: Any) -> int:
        content = memoryview(buffer).cast("B")
        self._attempt(self._write_through, content)
        if self._error:
            self._unwritten.append((self._position, bytes(content)))
        self._position += len(content)
        self._size = max(self._size, self._position)
        return len(content)

    def readinto(self, buffer: Any) -> int:
        out = memoryview(buffer).cast("B")
        out[:] = bytes(len(out))
        try:
            self._file.seek(self._position)
            self._file.readinto(out)
        except OSError as error:
            self._error = self._error or error
        for position, content in self._unwritten:
            offset = position - self._position
            first, last = max(offset, 0), min(offset + len(content), len(out))
            if first < last:
                out[first:last] = content[first - offset : last - offset]
        self._position += len(out)
        return len(out)

    def read(self, size: int) -> bytes:
        self.readinto(buffer := bytearray(size))
        return bytes(buffer)

    def truncate(self, size: int) -> None:
        self._attempt(self._file.truncate, size)
        self._size = size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def flush(self) -> None:
        """Nothing is buffered here."""

    def _attempt(self, action: Any, argument: Any) -> None:
        if not self._error:
            try:
                action(argument)
            except OSError as error:
                # Its traceback would keep a view of a buffer that HDF5 is about to free.
                self._error = error.with_traceback(None)

    def _write_through(self, content: memoryview) -> None:
        self._unsynced += len(content)
        self._file.seek(self._position)
        while content:
            content = content[self._file.write(content) :]
        if self._unsynced >= _MOST_UNSYNCED_BYTES:
            self._unsynced = 0
            os.fsync(self._file.fileno())
