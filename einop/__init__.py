"""The largest or smallest singular triplets of a tensor under the Einstein product."""

from einop import algebra
from einop._applications.compressed import Compressed
from einop._applications.compression import compress
from einop._applications.loading import load
from einop._applications.pca import PCA
from einop._applications.recognition import FaceRecognizer
from einop._constructors import from_blocks, from_einsum, kron, kronsum
from einop._decomposition.bidiagonalize import Bidiagonalization, bidiagonalize
from einop._decomposition.compare import Comparison, compare
from einop._decomposition.ledger import Step
from einop._decomposition.result import SVDResult
from einop._decomposition.svd import ConvergenceWarning, svd
from einop._decomposition.svds import NoConvergence, svds
from einop._operator import EinsteinOperator, check_adjoint
from einop._readers.images import read_images
from einop._readers.video import read_video

__version__ = "0.1.0"

__all__ = [
    "PCA",
    "Bidiagonalization",
    "Comparison",
    "Compressed",
    "ConvergenceWarning",
    "EinsteinOperator",
    "FaceRecognizer",
    "NoConvergence",
    "SVDResult",
    "Step",
    "algebra",
    "bidiagonalize",
    "check_adjoint",
    "compare",
    "compress",
    "from_blocks",
    "from_einsum",
    "kron",
    "kronsum",
    "load",
    "read_images",
    "read_video",
    "svd",
    "svds",
]
