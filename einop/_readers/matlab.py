"""MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py.

Arrays have the shapes that MATLAB shows. A field of a struct is named ``struct/field``.
"""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from einop._readers.common import attribute, chosen, reading, require_sparse
from einop._readers.lazy import Box, LazyArray
from einop._support import memory
from einop._support.extras import need

_FORM = "a MATLAB file"
_DTYPES = {"double": "f8", "single": "f4", "logical": "?", "sparse": "f8"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
Shapes = dict[str, tuple[int, ...]]


def read(path: Path, variable: str | None) -> Any:
    import scipy.io

    with reading(path, _FORM), path.open("rb") as file:
        is_hdf5 = scipy.io.matlab.matfile_version(file)[0] == 2
    variable = variable and variable.replace(".", "/")
    matrix = _read_hdf5(path, variable) if is_hdf5 else _read_classic(path, variable)
    if scipy.sparse.issparse(matrix):
        require_sparse(path, matrix.shape)
        with reading(path, _FORM):
            matrix = scipy.sparse.csc_array(matrix)
            matrix.check_format(full_check=True)
    return matrix


def _chosen(path: Path, shapes: Shapes, variable: str | None) -> str:
    """MATLAB gives scalars and vectors two dims as well."""
    likely = [name for name, shape in shapes.items() if sum(size > 1 for size in shape) >= 2]
    return chosen(path, list(shapes), variable, likely)


def _read_classic(path: Path, variable: str | None) -> Any:
    import scipy.io

    with reading(path, _FORM), path.open("rb") as file:
        try:
            listing = scipy.io.whosmat(file)
        except TypeError:  # SciPy cannot list an object such as a datetime, but can load it
            listing = None
    if listing is None:
        loaded = _loaded(path, None, path.stat().st_size).items()
        found = dict(field for own in loaded if own[0][:2] != "__" for field in _fields(*own))
        return found[_chosen(path, {name: own.shape for name, own in found.items()}, variable)]
    shapes = {name: shape for name, shape, kind in listing if kind in _DTYPES and name[:2] != "__"}
    fields: dict[str, Any] = {}
    if variable not in shapes:
        for name in [name for name, _, kind in listing if kind == "struct"]:
            fields.update(_fields(name, _loaded(path, name, path.stat().st_size)[name]))
    name = _chosen(path, shapes | {name: own.shape for name, own in fields.items()}, variable)
    if name in fields:
        return fields[name]
    kind = next(kind for own, _, kind in listing if own == name)
    nbytes = math.prod(shapes[name]) * np.dtype(_DTYPES[kind]).itemsize
    could_be_sparse = kind in ("sparse", "logical")
    return _loaded(path, name, path.stat().st_size if could_be_sparse else nbytes)[name]


def _loaded(path: Path, name: str | None, nbytes: int) -> Any:
    import scipy.io

    memory.require(nbytes, f"reading {path}", "save it with -v7.3, which is read in slabs")
    with reading(path, _FORM), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about objects, and about which sparse class it returns
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        try:  # MATLAB stores whole doubles as small integers
            return scipy.io.loadmat(file, variable_names=name, mat_dtype=True)
        except np.exceptions.ComplexWarning:  # SciPy's cast would drop the imaginary parts
            file.seek(0)
            return scipy.io.loadmat(file, variable_names=name)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a struct, at any depth."""
    if not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}/{field}", value[field].item())


def _read_hdf5(path: Path, variable: str | None) -> Any:
    with reading(path, _FORM), need("h5py").File(path, "r") as file:
        shapes = dict(_shapes(file))
        node = file[name := _chosen(path, shapes, variable)]
        if "MATLAB_sparse" not in node.attrs:
            return _dense(path, name, node)
        require_sparse(path, shapes[name], count := int(node["jc"][-1]))
        if not count:
            return scipy.sparse.csc_array(shapes[name])
        rows, starts = node["ir"][:count].astype(np.int64), node["jc"][:].astype(np.int64)
        values = _numbers(node["data"][:count], attribute(node, "MATLAB_class"))
        return scipy.sparse.csc_array((values, rows, starts), shapes[name])


def _shapes(group: Any, prefix: str = "") -> Iterator[tuple[str, tuple[int, ...]]]:
    for name, node in group.items():
        if "MATLAB_sparse" in node.attrs:
            yield prefix + name, (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        elif attribute(node, "MATLAB_class") == "struct" and hasattr(node, "items"):
            yield from _shapes(node, f"{prefix}{name}/")
        elif attribute(node, "MATLAB_class") in _DTYPES and not node.attrs.get("MATLAB_empty"):
            yield prefix + name, node.shape[::-1]


def _dense(path: Path, name: str, node: Any) -> LazyArray:
    """HDF5 sees MATLAB's column-major arrays with their axes reversed."""
    kind = attribute(node, "MATLAB_class")

    def fetch(box: Box) -> Any:
        with reading(path, _FORM), need("h5py").File(path, "r") as file:
            return _numbers(file[name][box[::-1]], kind).T

    dtype = _numbers(np.zeros(0, node.dtype), kind).dtype
    return LazyArray(node.shape[::-1], dtype, fetch, node.chunks and node.chunks[::-1])


def _numbers(stored: Any, kind: str) -> Any:
    if stored.dtype.names:
        return stored["real"] + 1j * stored["imag"]
    return stored.astype(bool) if kind == "logical" else stored
