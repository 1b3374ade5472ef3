"""NumPy's .npy and .npz files, and the sparse matrices that SciPy keeps in .npz."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from einop._readers.common import chosen, reading, require_sparse
from einop._readers.lazy import Box, LazyArray
from einop._support import memory


def read_array(path: Path) -> Any:
    """Mapped from disk if it is past the budget."""
    mapped = _mapped(path)
    return mapped if mapped.nbytes > memory.budget() else np.array(mapped)


def open_array(path: Path) -> LazyArray:
    """Mapped anew for each read, so that a long series of files holds none open."""

    def fetch(box: Box) -> Any:
        return np.array(_mapped(path)[box])

    mapped = _mapped(path)
    return LazyArray(mapped.shape, mapped.dtype, fetch)


def _mapped(path: Path) -> Any:
    with reading(path, "a NumPy array"):
        with path.open("rb") as file:
            np.lib.format.read_magic(file)
        return np.load(path, mmap_mode="r")


def read_archive(path: Path, variable: str | None) -> Any:
    with reading(path, "a NumPy archive"), zipfile.ZipFile(path) as archive:
        sizes = {item.filename.removesuffix(".npy"): item.file_size for item in archive.infolist()}
    task, advice = f"the array in {path}", "save it as .npy, which is read in slabs"
    if {"format", "shape", "data"} <= set(sizes) and variable is None:
        memory.require(sum(sizes.values()), task, "save it as .h5ad, which is read in slabs")
        with reading(path, "a sparse matrix"):
            matrix = scipy.sparse.load_npz(path)
        require_sparse(path, matrix.shape)
        return matrix
    name = chosen(path, list(sizes), variable, list(sizes))
    memory.require(sizes[name], task, advice)
    with reading(path, "a NumPy archive"), np.load(path) as arrays:
        return arrays[name]
