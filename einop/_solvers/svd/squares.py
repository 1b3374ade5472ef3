"""What the routes through AᴴA share.

Rounding moves an eigenvalue of AᴴA by about `eps ‖A‖²`, and so a singular value s by
`eps ‖A‖² / s`. Far enough below the norm, that hides which values are the extreme ones.
"""

import math

import numpy as np

from einop._krylov.convergence import Tolerance
from einop._run.monitor import CountingOperator
from einop._run.request import Request
from einop._run.triplets import Triplets
from einop._solvers.svd.completion import completed
from einop._support import memory
from einop._support.arrays import Array, epsilon


def least_share(dtype: np.dtype) -> float:
    """The share of the norm below which that error passes the default tolerance."""
    return max(math.sqrt(1e3 * epsilon(dtype)), epsilon(dtype) / Tolerance(None, dtype, 1).default)


def lost(operator: CountingOperator) -> Triplets | None:
    """No triplets, and a note to spare the next route the same attempt."""
    operator.monitor.lost_in_squares = True
    return None


def stays_lazy(operator: CountingOperator, k: int) -> bool:
    """Whether the long side is to be left where the data is."""
    if not operator.traits.streamed:
        return False
    nbytes = 2 * k * max(operator.shape) * operator.dtype.itemsize
    return nbytes > memory.budget() and operator.tall.traits.lazy_forward


def from_right(
    side: CountingOperator, request: Request, right: Array, norm: float, method: str
) -> Triplets | None:
    """Verified triplets from the wanted right vectors of `side`, most extreme first."""
    largest_first = right if request.which == "largest" else right[::-1]
    measuring = side if side.traits.streamed else side.precise
    found = completed(measuring, largest_first, norm, method, stays_lazy(side, len(right)))
    if found is None:
        return lost(side)
    return found.rounded(side.dtype).sorted(request.which).with_cutoff(request.cutoff)
