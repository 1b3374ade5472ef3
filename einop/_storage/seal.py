"""A checksum of a whole file, kept after the end of its HDF5 content, where readers never look.

HDF5 can hang or crash on damaged metadata, so the seal is checked before HDF5 sees the file.
A tool that edits or copies the file through HDF5 drops the seal.
"""

import os
import zlib
from typing import BinaryIO

from einop._support.memory import MIB

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_TEMPLATE = b"\neinop crc32 of all above: %08x\n"
_LENGTH = len(_TEMPLATE % 0)
_MARK = _TEMPLATE.partition(b"%")[0]
# Where each version of the HDF5 superblock keeps the address of the end of the file.
_END_ADDRESS_AT = {0: 40, 1: 44, 2: 28, 3: 28}


def append(file: BinaryIO) -> None:
    """Seal `file`."""
    file.write(_seal(file, file.seek(0, os.SEEK_END)))


def is_broken(file: BinaryIO) -> bool:
    """Whether `file` has a seal, and does not match it."""
    length = file.seek(max(file.seek(0, os.SEEK_END) - _LENGTH, 0))
    found = file.read()
    return found.startswith(_MARK) and found != _seal(file, length)


def is_torn(file: BinaryIO) -> bool:
    """Whether what follows the HDF5 content is only the remains of a seal."""
    file.seek(0)
    superblock = file.read(64)
    at = _END_ADDRESS_AT[superblock[len(HDF5_SIGNATURE)]]
    file.seek(int.from_bytes(superblock[at : at + 8], "little"))
    rest = file.read(_LENGTH)
    # Some tools pad a file with zeros.
    return any(rest) and not (len(rest) == _LENGTH and rest.startswith(_MARK))


def _seal(file: BinaryIO, length: int) -> bytes:
    file.seek(0)
    checksum = 0
    for start in range(0, length, MIB):
        checksum = zlib.crc32(file.read(min(MIB, length - start)), checksum)
    return _TEMPLATE % checksum
