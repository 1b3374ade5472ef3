"""Zarr stores: an array, or groups of them, with or without xarray's names for their dims."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from einop._readers.common import reading
from einop._readers.datasets import Hierarchy, bare
from einop._readers.lazy import LazyArray
from einop._support.extras import need

_MARKERS = "zarr.json", ".zgroup", ".zarray"


def holds(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or any((path / name).exists() for name in _MARKERS)


def opened(path: Path) -> Any:
    zarr = need("zarr")
    with reading(path, "Zarr"):  # a name may be taken for a URL
        return zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")


def read(path: Path, variable: str | None, also: Sequence[str] = ()) -> Any:
    zarr, store = need("zarr"), opened(path)
    if isinstance(store, zarr.Array):
        return bare(store, path, "Zarr", path.name)

    def open_group(group: str) -> Any:
        if group and not isinstance(store.get(group), zarr.Group):
            return None
        try:
            return xr.open_zarr(
                store.store, group=group or None, chunks=None, consolidated=False, decode_cf=False
            )
        except (KeyError, ValueError):  # arrays with no names for their dims
            return None
        except (TypeError, AttributeError, AssertionError):  # a _FillValue that is not in base 64
            found = dict((store[group] if group else store).arrays())
            return xr.Dataset({name: labelled(own) for name, own in found.items()})

    def labelled(array: Any) -> Any:
        dims = array.metadata.dimension_names or ()
        return LazyArray.of(array, path, "Zarr").labelled(dims, attrs=dict(array.attrs)).variable

    def arrays() -> dict[str, Any]:
        members = dict(store.members(max_depth=None))
        return {key: members[key] for key in sorted(members) if hasattr(members[key], "dtype")}

    return Hierarchy(path, "Zarr", open_group, arrays).read(variable, also)
