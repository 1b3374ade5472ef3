"""The largest or smallest singular triplets of a tensor under the Einstein product."""

import importlib
from typing import TYPE_CHECKING, Any

from einop import algebra as algebra

__version__ = "0.1.0"

# Each module loads when one of its names is first used, so a program pays only for its own.
_HOMES = {
    "EinsteinOperator": "_operator",
    "check_adjoint": "_operator",
    "from_blocks": "_constructors",
    "from_einsum": "_constructors",
    "kron": "_constructors",
    "kronsum": "_constructors",
    "svd": "_decomposition.svd",
    "ConvergenceWarning": "_decomposition.svd",
    "SVDResult": "_decomposition.result",
    "Step": "_decomposition.ledger",
    "bidiagonalize": "_decomposition.bidiagonalize",
    "Bidiagonalization": "_decomposition.bidiagonalize",
    "svds": "_decomposition.svds",
    "NoConvergence": "_decomposition.svds",
    "compare": "_decomposition.compare",
    "Comparison": "_decomposition.compare",
    "PCA": "_applications.pca",
    "compress": "_applications.compression",
    "Compressed": "_applications.compressed",
    "FaceRecognizer": "_applications.recognition",
    "load": "_applications.loading",
    "read_images": "_readers.images",
    "read_video": "_readers.video",
}

if TYPE_CHECKING:
    from einop._applications.compressed import Compressed as Compressed
    from einop._applications.compression import compress as compress
    from einop._applications.loading import load as load
    from einop._applications.pca import PCA as PCA
    from einop._applications.recognition import FaceRecognizer as FaceRecognizer
    from einop._constructors import from_blocks as from_blocks
    from einop._constructors import from_einsum as from_einsum
    from einop._constructors import kron as kron
    from einop._constructors import kronsum as kronsum
    from einop._decomposition.bidiagonalize import Bidiagonalization as Bidiagonalization
    from einop._decomposition.bidiagonalize import bidiagonalize as bidiagonalize
    from einop._decomposition.compare import Comparison as Comparison
    from einop._decomposition.compare import compare as compare
    from einop._decomposition.ledger import Step as Step
    from einop._decomposition.result import SVDResult as SVDResult
    from einop._decomposition.svd import ConvergenceWarning as ConvergenceWarning
    from einop._decomposition.svd import svd as svd
    from einop._decomposition.svds import NoConvergence as NoConvergence
    from einop._decomposition.svds import svds as svds
    from einop._operator import EinsteinOperator as EinsteinOperator
    from einop._operator import check_adjoint as check_adjoint
    from einop._readers.images import read_images as read_images
    from einop._readers.video import read_video as read_video
else:
    __all__ = ["algebra", *_HOMES]

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'einop' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"einop.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
