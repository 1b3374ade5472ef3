"""Optional packages, imported on first use."""

import importlib
from typing import Any

_EXTRA_OF_PACKAGE = {
    "av": "media",
    "PIL": "media",
    "tifffile": "media",
    "imagecodecs": "media",
    "cftime": "io",
    "h5netcdf": "io",
    "h5py": "io",
    "zarr": "io",
    "dask": "dask",
    "matplotlib": "plot",
    "pyamg": "multigrid",
}


def need(module: str) -> Any:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        extra = _EXTRA_OF_PACKAGE[package]
        raise ImportError(
            f"this needs {package}, from einop's '{extra}' extra; "
            f'in the einop source folder, run: pip install ".[{extra}]"'
        ) from error
