"""The largest or smallest singular triplets of a tensor under the Einstein product."""

from einop import algebra
from einop._constructors import from_blocks, from_einsum, kron, kronsum
from einop._decomposition.bidiagonalize import Bidiagonalization, bidiagonalize
from einop._decomposition.compare import Comparison, compare
from einop._decomposition.ledger import Step
from einop._decomposition.result import SVDResult
from einop._decomposition.svd import ConvergenceWarning, svd
from einop._decomposition.svds import NoConvergence, svds
from einop._operator import EinsteinOperator, check_adjoint

__version__ = "0.1.0"

__all__ = [
    "Bidiagonalization",
    "Comparison",
    "ConvergenceWarning",
    "EinsteinOperator",
    "NoConvergence",
    "SVDResult",
    "Step",
    "algebra",
    "bidiagonalize",
    "check_adjoint",
    "compare",
    "from_blocks",
    "from_einsum",
    "kron",
    "kronsum",
    "svd",
    "svds",
]
