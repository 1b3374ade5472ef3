"""NetCDF-3, NetCDF-4 and other HDF5 files, plain or compressed with gzip or bzip2."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from einop._intake.marks import declared
from einop._intake.stored import chunks_on_disk
from einop._readers.common import UNPACKERS, Unreadable, reading
from einop._readers.datasets import Hierarchy
from einop._readers.lazy import Box, LazyArray, whole_dtype_of
from einop._storage.netcdf import need_backend
from einop._support.arrays import is_dataarray
from einop._support.extras import need

# Global attributes of what einop wrote: the stored format, and the commands' other results.
_OWN_ATTRIBUTES = "einop_kind", "einop_output"
DECODED_MARK = "einop_decoded"


def read(path: Path, variable: str | None, also: Sequence[str] = ()) -> Any:
    if not (unpack := UNPACKERS.get(path.suffix.lower())):
        return _read(path, path, variable, also)
    # Slicing needs to seek, which a compressed stream does only by starting over.
    handle, name = tempfile.mkstemp(prefix="einop-", suffix=".nc")
    plain = Path(name)
    try:
        with os.fdopen(handle, "wb") as target, unpack(path, "rb") as source:
            _unpack(path, source, target)
        return _removing(plain, _read(path, plain, variable, also))
    except BaseException:
        plain.unlink()
        raise


def is_own_output(path: Path) -> bool:
    """Whether einop wrote this file as a result."""
    return _has_any_attribute(path, _OWN_ATTRIBUTES)


def is_decoded(path: Path) -> bool:
    return _has_any_attribute(path, [DECODED_MARK])


def _has_any_attribute(path: Path, names: Sequence[str]) -> bool:
    with suppress(OSError, ImportError), need("h5py").File(path, "r") as file:
        return any(name in file.attrs for name in names)
    return False


def _unpack(path: Path, source: Any, target: Any) -> None:
    with reading(path, "compressed NetCDF"):
        try:
            shutil.copyfileobj(source, target)
        except OSError as error:
            if error.errno is None:  # of the stream, not of the disk
                raise
            raise Unreadable(
                f"cannot unpack {path} into {tempfile.gettempdir()} ({error.strerror}); "
                "gunzip it yourself, or set TMPDIR to a folder with room"
            ) from error


def _removing(plain: Path, source: Any) -> Any:
    """`source`, with the file behind it removed once nothing can read it any more."""
    array = LazyArray(
        source.shape,
        source.dtype,
        lambda box: source[box],
        chunks_on_disk(source),
        whole_dtype_of(source),
    )
    weakref.finalize(array, plain.unlink, missing_ok=True)
    if not is_dataarray(source):
        return array
    coords = source.coords.to_dataset().load().coords
    return array.labelled(source.dims, coords, source.name, source.attrs)


def _read(path: Path, plain: Path, variable: str | None, also: Sequence[str]) -> Any:
    with plain.open("rb") as file:
        signature = file.read(4)
    if signature == b"CDF\x05":
        raise Unreadable(f"{path} is CDF-5, which is not supported; convert it: nccopy -k nc4")
    hierarchy = _classic(path, plain) if signature.startswith(b"CDF") else _hdf5(path, plain)
    return hierarchy.read(variable, also)


def _classic(path: Path, plain: Path) -> Hierarchy:
    def open_group(group: str) -> Any:
        if group:
            return None
        return xr.open_dataset(plain, engine="scipy", decode_cf=False, cache=False)

    return Hierarchy(path, "NetCDF", open_group, lambda: dict(open_group("").variables), True)


def _hdf5(path: Path, plain: Path) -> Hierarchy:
    need_backend()
    h5py = need("h5py")
    with reading(path, "NetCDF or HDF5"), h5py.File(plain, "r") as file:
        is_netcdf = "_NCProperties" in file.attrs or any(
            "_Netcdf4Dimid" in getattr(file.get(name), "attrs", ()) for name in file
        )

    def open_group(group: str) -> Any:
        with h5py.File(plain, "r") as file:
            if not isinstance(node := file.get(group or "/"), h5py.Group):
                return None
            marks = {} if is_netcdf else {name: declared(node.get(name)) for name in node}
        # Given a name, xarray would take some for URLs.
        options = {"phony_dims": "sort", "decode_vlen_strings": True}
        opener = xr.backends.CachingFileManager(
            need("h5netcdf").File, str(plain.absolute()), mode="r", kwargs=options
        )
        try:
            store = xr.backends.H5NetCDFStore(opener, group or None, "r")
            raw = xr.open_dataset(store, engine="store", decode_cf=False, cache=False)
        except (ValueError, TypeError, KeyError, AttributeError, OSError):
            if is_netcdf:
                raise
            return None  # HDF5 allows much that NetCDF has no model for
        for name, own in raw.variables.items():
            own.attrs |= marks.get(name, {})
        return raw

    def arrays() -> dict[str, Any]:
        found: dict[str, Any] = {}
        h5py.File(plain, "r").visititems(found.__setitem__)
        return {name: own for name, own in found.items() if isinstance(own, h5py.Dataset)}

    def shortcut(name: str, variable: Any) -> Any:
        """A long series reopens its files for each slab, which h5py alone does far faster."""

        def fetch(box: Box) -> Any:
            with h5py.File(plain, "r") as file:
                return file[name][box]

        with h5py.File(plain, "r") as file:
            own = file.get(name)
            # NetCDF pads a variable that is shorter than its dim, and may store it under an alias.
            if getattr(own, "shape", None) != variable.shape or own.dtype != variable.dtype:
                return variable
            return LazyArray(own.shape, own.dtype, fetch, own.chunks)

    form = "NetCDF" if is_netcdf else "HDF5"
    return Hierarchy(path, form, open_group, arrays, is_netcdf, shortcut)
