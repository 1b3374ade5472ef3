"""What the routes through AᴴA share.

Rounding moves an eigenvalue of AᴴA by about `eps ‖A‖²`, and so a singular value s by
`eps ‖A‖² / s`. Far enough below the norm, that hides which values are the extreme ones.
"""

import math

import numpy as np

from einop._krylov.cutoffs import Cutoff, Threshold
from einop._krylov.tolerance import Tolerance
from einop._run.counting import CountingOperator
from einop._run.routes import Replan
from einop._run.triplets import Triplets
from einop._solvers.svd.completion import completed
from einop._solvers.svd.request import Request
from einop._solvers.svd.spot_check import Prediction
from einop._support import memory
from einop._support.arrays import Array, double, epsilon
from einop._support.declined import Declined


def lost(reason: str) -> Replan:
    """No route through AᴴA can find the wanted values."""
    return Replan(reason, may_square=False)


def least_share(dtype: np.dtype) -> float:
    """The share of the norm below which that error passes the default tolerance."""
    return max(math.sqrt(1e3 * epsilon(dtype)), epsilon(dtype) / Tolerance(None, dtype, 1).default)


def least_wanted(values: Array, cutoff: Cutoff | None) -> float:
    """The least value that must be told from those below it."""
    return min(float(values.min()), cutoff.value if isinstance(cutoff, Threshold) else math.inf)


def require_resolved(values: Array, cutoff: Cutoff | None, norm: float, dtype: np.dtype) -> None:
    """Raise unless squaring in this dtype tells these wanted values from those below them."""
    if not (least := least_wanted(values, cutoff)) > least_share(dtype) * norm:
        # Another route may yet square single-precision data in double.
        kind = lost if dtype == double(dtype) else Declined
        raise kind(f"squaring in {dtype} loses a value of {least:.1e} beside a norm of {norm:.1e}")


def stays_lazy(operator: CountingOperator, k: int) -> bool:
    """Whether the long side is to be left where the data is."""
    if not operator.traits.streamed:
        return False
    nbytes = 2 * k * max(operator.shape) * operator.dtype.itemsize
    return nbytes > memory.budget() and operator.tall.traits.lazy_forward


def from_right(
    side: CountingOperator,
    request: Request,
    right: Array,
    norm: float,
    method: str,
    prediction: Prediction | None = None,
) -> Triplets:
    """Verified triplets from the wanted right vectors of `side`, most extreme first."""
    largest_first = right if request.which == "largest" else right[::-1]
    is_lazy = stays_lazy(side, len(right))
    found = completed(side, largest_first, norm, method, is_lazy, prediction)
    if found is None:
        raise lost("the values are too far apart to give left vectors from their squares")
    return found.sorted(request.which).with_cutoff(request.cutoff)
