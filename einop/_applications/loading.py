"""Opening any file that einop saved."""

import os
from collections.abc import Callable
from typing import Any

from einop._applications.compression.compressed import Compressed
from einop._applications.pca.model import PCA
from einop._applications.recognition.model import FaceRecognizer
from einop._applications.tucker.tensor import Tucker
from einop._run import checkpoint
from einop._solvers.eigh.result import EighResult
from einop._solvers.svd.result import SVDResult
from einop._storage import netcdf

_READERS: dict[str, Callable[[netcdf.Contents], Any]] = {
    "result": SVDResult._from_contents,
    "eigenpairs": EighResult._from_contents,
    "pca": PCA._from_contents,
    "compressed": Compressed._from_contents,
    "tucker": Tucker._from_contents,
    "recognizer": FaceRecognizer._from_contents,
    checkpoint.KIND: checkpoint.Checkpoint.from_contents,
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved result, model or checkpoint. No stored code is ever run.

    Parameters
    ----------
    path : path
        A file from a ``save`` method, or from ``svd(..., checkpoint=path)``.

    Returns
    -------
    SVDResult, EighResult, PCA, Compressed, Tucker or FaceRecognizer
        What was saved. For a checkpoint, a summary with ``shape``, ``dtype``, ``which`` and
        ``vectors``; to resume it, give its path to `svd`.

    Raises
    ------
    ValueError
        If the file is damaged, was not written by einop, or has a newer format version.
    """
    contents = netcdf.read(path)
    if contents.kind not in _READERS:
        raise ValueError(f"{path} holds a {contents.kind!r}, which needs a newer einop; upgrade it")
    try:
        return _READERS[contents.kind](contents)
    except (KeyError, TypeError) as error:  # format 1 has no checksum over its manifest
        raise ValueError(
            f"{path} is truncated or damaged, and cannot be read; restore it or compute it again"
        ) from error
