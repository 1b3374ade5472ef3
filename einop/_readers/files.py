"""Which reader a path needs."""

from pathlib import Path
from typing import Any

from einop._readers import arrays
from einop._readers.images import read_images
from einop._readers.video import Video

_ARRAY_READERS = {
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mtx": arrays.read_matrix_market,
    ".zarr": arrays.read_zarr,
    **dict.fromkeys((".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5"), arrays.read_netcdf),
}
_VIDEO_SUFFIXES = ".avi .gif .m4v .mkv .mov .mp4 .mpeg .mpg .mts .ogv .ts .webm .wmv".split()  # noqa: SIM905
_ZARR_MARKERS = "zarr.json", ".zgroup", ".zarray"


def read(path: Path, variable: str | None, size: tuple[int, int] | None) -> Any:
    """A tensor, a sparse matrix or a `Video`."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    suffix = Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix
    if path.is_dir():
        is_zarr = suffix == ".zarr" or any((path / name).exists() for name in _ZARR_MARKERS)
        if not is_zarr:
            return read_images(path, size)
        suffix = ".zarr"
    if suffix in _VIDEO_SUFFIXES:
        return Video(path, size)
    if suffix not in _ARRAY_READERS:
        raise ValueError(
            f"{path} has an unknown format; give .npy, .npz, .mtx, NetCDF (.nc), Zarr, "
            "a video file or a folder of images"
        )
    if size is not None:
        raise ValueError("--size is for videos and images")
    return _ARRAY_READERS[suffix](path, variable)
