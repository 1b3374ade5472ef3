"""Zarr stores: an array, or groups of them, with or without xarray's names for their dims."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from einop._intake.marks import declared
from einop._readers.common import reading
from einop._readers.datasets import Hierarchy, bare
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
        try:  # the last option keeps xarray from decoding `_FillValue`, which it often cannot
            backend = xr.backends.ZarrStore.open_group(
                store.store, "r", group=group or None, use_zarr_fill_value_as_mask=True
            )
            raw = xr.open_dataset(backend, engine="store", decode_cf=False, cache=False)
        except (KeyError, ValueError):  # arrays with no names for their dims
            return None
        for name, own in raw.variables.items():
            own.attrs.pop("_FillValue", None)
            own.attrs |= declared(store[f"{group}/{name}".lstrip("/")])
        return raw

    def arrays() -> dict[str, Any]:
        members = dict(store.members(max_depth=None))
        return {key: members[key] for key in sorted(members) if hasattr(members[key], "dtype")}

    return Hierarchy(path, "Zarr", open_group, arrays).read(variable, also)
