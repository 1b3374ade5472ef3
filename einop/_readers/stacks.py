"""TIFF stacks as the members of a series: with their own axes, and at any size asked for."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from einop._intake.stored import chunks_on_disk
from einop._readers import tiff
from einop._readers.agreement import Member
from einop._readers.common import Undecided, listed
from einop._readers.lazy import Box, LazyArray
from einop._readers.pixels import Size, checked_size, resized
from einop._support.arrays import Array

_PLANE = "height", "width"


def members(
    paths: Sequence[Path], variable: str | None, size: Size | None, is_folder: bool = False
) -> list[Member]:
    """The stacks in these files; or none, if their pages are to be read as a set of images.

    So are the plain stacks of a folder, whose pages then keep their labels and files. The pages
    of a hyperstack never are: its depths and channels would become samples.
    """
    found = [Member(path, _stack(path, variable)) for path in paths]
    odd = [path for path, stack in found if stack is None]
    hyper = [own for own in found if own.data is not None and _is_hyperstack(own.data)]
    if odd and all(_is_picture(stack) for _, stack in hyper):
        return []
    if odd:
        raise ValueError(
            f"{hyper[0].path} is a stack with the dims ({listed(hyper[0].data.dims)}), and cannot "
            f"be joined with {listed(odd)}; name the files to read"
        )
    if not hyper and (is_folder or not _are_alike([stack for _, stack in found])):
        return []
    if size := checked_size(size):
        found = [Member(path, _resized(path, stack, size)) for path, stack in found]
    for path, stack in found:
        if any(stack.sizes.get(dim) != found[0].data.sizes.get(dim) for dim in _PLANE):
            raise ValueError(f"{found[0].path} and {path} differ in size; give --size")
    if len(found) > 1 and set(_page_dims(found[0].data)) <= {"channel"}:  # a picture to a file
        return [Member(path, stack.assign_coords(image=path.as_posix())) for path, stack in found]
    return found


def _stack(path: Path, variable: str | None) -> Any:
    """None, unless the file is a TIFF of several like pages, or a raster of several bands."""
    if not tiff.has_own_stack(path):
        return None
    try:
        return tiff.read_stack(path, variable)
    except Undecided:
        if tiff.has_hyperstack(path):
            raise
        return None  # pictures of differing sizes


def _page_dims(stack: Any) -> list[Hashable]:
    """Those that run from page to page. A page is a chunk."""
    sizes = zip(stack.dims, stack.shape, chunks_on_disk(stack) or (), strict=True)
    return [dim for dim, size, chunk in sizes if chunk < size]


def _is_picture(stack: Any) -> bool:
    return not _page_dims(stack) and stack.sizes.get("channel", 1) in (1, 3)


def _is_hyperstack(stack: Any) -> bool:
    dims = _page_dims(stack)
    return len(dims) != 1 or "channel" in dims


def _are_alike(stacks: Sequence[Any]) -> bool:
    return all(own.dims == stacks[0].dims and own.dtype.kind != "b" for own in stacks)


def _resized(path: Path, stack: Any, size: Size) -> Any:
    """Each plane at this size, as it is read."""
    if not set(_PLANE) <= set(stack.dims) or stack.dtype.kind not in "iuf":
        raise ValueError(f"cannot resize {path}: its pages are not pictures of real numbers")
    plane = [stack.dims.index(dim) for dim in _PLANE]

    def with_plane(each: Sequence[Any], own: Sequence[Any]) -> tuple[Any, ...]:
        changes = dict(zip(plane, own, strict=True))
        return tuple(changes.get(axis, item) for axis, item in enumerate(each))

    def fetch(box: Box) -> Array:
        stored = np.asarray(stack.variable[with_plane(box, [slice(None)] * 2)])
        planes = np.moveaxis(stored, plane, (-2, -1))
        scaled = np.empty((*planes.shape[:-2], *size), stack.dtype)
        for index in np.ndindex(planes.shape[:-2]):
            scaled[index] = resized(planes[index], size)
        return np.moveaxis(scaled[..., box[plane[0]], box[plane[1]]], (-2, -1), plane)

    shape, chunks = with_plane(stack.shape, size), with_plane(chunks_on_disk(stack) or (), size)
    return LazyArray(shape, stack.dtype, fetch, chunks).labelled(stack.dims)
