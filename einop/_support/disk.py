"""Temporary files, for data that is past the memory budget."""

import math
import os
import shutil
import tempfile
from collections.abc import Sequence

import numpy as np

from einop._support.arrays import Array


def has_room(nbytes: float) -> bool:
    """Whether a temporary file of this size would leave half of the free space."""
    try:
        return 2 * nbytes <= shutil.disk_usage(tempfile.gettempdir()).free
    except OSError:  # there is no folder for one
        return False


def temporary_array(shape: Sequence[int], dtype: np.dtype) -> Array:
    """A memory map of a file that has no name, and goes away with the array."""
    with tempfile.TemporaryFile(prefix="einop-") as file:
        if hasattr(os, "posix_fallocate"):  # a full disk under a memory map kills the process
            os.posix_fallocate(file.fileno(), 0, math.prod(shape) * dtype.itemsize)
        return np.memmap(file, dtype, "r+", shape=tuple(shape))
