"""Arrays from NumPy, Matrix Market, NetCDF and Zarr files. Large ones stay on disk."""

import bz2
import gzip
import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from einop._readers import conventions
from einop._readers.market import strict_text
from einop._storage.netcdf import need_backend
from einop._support import memory
from einop._support.extras import need


@contextmanager
def _reading(path: Path, form: str) -> Iterator[None]:
    """Whatever a library raises about a bad file becomes one plain error."""
    path.stat()
    try:
        yield
    except (ImportError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"cannot read {path} as {form}: it is damaged, cut off or of another format ({error})"
        ) from error


def _chosen(path: Path, names: Sequence[Any], variable: str | None, likely: Sequence[Any]) -> Any:
    if variable is None and len(likely) == 1:
        return likely[0]
    if variable in names:
        return variable
    if not names:
        raise ValueError(
            f"{path} holds no variables here; for a group's, give --variable group/name"
        )
    problem = "has several variables" if variable is None else f"has no variable {variable!r}"
    listed = ", ".join(map(str, likely or names))
    if variable is None and not likely:
        problem = "has no numeric variable with two or more dims"
    raise ValueError(f"{path} {problem}; choose with --variable from: {listed}")


def read_npy(path: Path, variable: str | None) -> Any:
    with _reading(path, "a NumPy array"):
        with path.open("rb") as file:
            np.lib.format.read_magic(file)
        return np.load(path, mmap_mode="r" if path.stat().st_size > memory.budget() else None)


def read_npz(path: Path, variable: str | None) -> Any:
    with _reading(path, "a NumPy archive"), zipfile.ZipFile(path) as archive:
        sizes = {item.filename.removesuffix(".npy"): item.file_size for item in archive.infolist()}
        if {"format", "shape", "data"} <= set(sizes) and variable is None:
            return scipy.sparse.load_npz(path)
    name = _chosen(path, list(sizes), variable, list(sizes))
    memory.require(sizes[name], f"the array in {path}", "save it as .npy, which is read in slabs")
    with _reading(path, "a NumPy archive"), np.load(path) as arrays:
        return arrays[name]


def read_matrix_market(path: Path, variable: str | None) -> Any:
    import scipy.io

    unpack = {".gz": gzip.decompress, ".bz2": bz2.decompress}.get(path.suffix.lower(), bytes)
    with _reading(path, "a Matrix Market file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about which sparse class it returns
        return scipy.io.mmread(io.BytesIO(strict_text(unpack(path.read_bytes()))))


def read_netcdf(path: Path, variable: str | None) -> Any:
    import xarray as xr

    with _reading(path, "NetCDF"):
        with path.open("rb") as file:
            signature = file.read(4)
        options: dict[str, Any] = {"engine": "scipy"}
        if signature == b"CDF\x05":
            raise ValueError("CDF-5 is not supported; convert it with: nccopy -k nc4")
        if not signature.startswith(b"CDF"):
            need_backend()
            group, _, name = (variable or "").rpartition("/")
            options = {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
            variable = name or None
        raw = xr.open_dataset(path, decode_cf=False, **options)
    return _field(path, raw, variable)


def read_zarr(path: Path, variable: str | None) -> Any:
    import xarray as xr

    zarr = need("zarr")
    with _reading(path, "Zarr"):
        store = zarr.open(path, mode="r")
        if isinstance(store, zarr.Array):
            return store
        try:
            raw = xr.open_zarr(path, chunks=None, consolidated=False, decode_cf=False)
        except (KeyError, ValueError):  # arrays with no names for their dims
            raw, names = None, sorted(store.array_keys())
    if raw is None:
        return store[_chosen(path, names, variable, names)]
    return _field(path, raw, variable)


def _field(path: Path, raw: Any, variable: str | None) -> Any:
    """One variable of an undecoded dataset: unpacked, with NaN for fill values."""
    with _reading(path, "a dataset"):
        dataset = conventions.decoded(raw)
    bounds = {own.attrs.get("bounds") for own in raw.variables.values()}
    likely = [
        name
        for name, own in dataset.data_vars.items()
        if own.ndim >= 2 and own.dtype.kind in "biufc" and name not in bounds
    ]
    field = dataset[_chosen(path, list(dataset.data_vars), variable, likely)]
    if field.nbytes <= memory.budget():
        with _reading(path, "a dataset"), raw:
            field.load()
    return conventions.within_valid_range(field)
