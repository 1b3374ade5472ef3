"""The fewest triplets that meet a relative Frobenius error."""

import math
from dataclasses import replace

import numpy as np

from einop._backends.base import unit_blocks
from einop._krylov.iteration import StopReason
from einop._routes.choice import solve
from einop._routes.direct import exact_pays
from einop._routes.monitor import CountingOperator, finite
from einop._routes.request import Request, Start
from einop._routes.triplets import Triplets
from einop._support.arrays import Array, epsilon, frobenius

FIRST_COUNT = 10


def solve_to_error(operator: CountingOperator, request: Request, error: float) -> Triplets:
    """Grow k from `request.k` until the error is met, then drop what is not needed."""
    space = min(operator.shape)
    with np.errstate(all="ignore"):
        total = operator.backend.frobenius_norm()
    finite(np.array(total))
    operator.monitor.passes += 1
    operator.monitor.products += space if operator.cost.work is None else 0
    error = max(error, request.tolerance.working_precision)
    while True:
        triplets = solve(operator, request)
        shares = (triplets.values / (total or 1)) ** 2
        left_out = np.append(np.cumsum(shares[::-1])[-2::-1], 0)
        tail = max(0.0, 1 - float(shares.sum())) if request.k < space and total else 0.0
        # The subtraction cancels digits, which matters only if the choice of k hangs on them.
        doubt = 20 * epsilon(operator.dtype)
        is_close = np.abs(left_out + tail - error**2).min() <= doubt
        if request.k < space and total and is_close and error**2 <= 100 * doubt:
            tail = (_norm_outside(operator, triplets) / total) ** 2
        left_out += tail
        if tail <= error**2:
            return triplets.take(slice(int(np.argmax(left_out <= error**2)) + 1))
        if triplets.stop_reason is not StopReason.CONVERGED:
            return triplets

        # No value still to come is larger than the last, which bounds how many are missing.
        missing = min((tail - error**2) / max(shares[-1], epsilon(float) ** 2), space)
        k = min(space, request.k + max(request.k, math.ceil(1.5 * missing)))
        # A start would tie "auto" to the iteration, so only the iteration's own gets one.
        start = request.start
        if triplets.method == "ritz" and not exact_pays(operator, k):
            start = Start.from_triplets(triplets.left, triplets.values, triplets.right, "largest")
        request = replace(request, k=k, start=start)


def _norm_outside(operator: CountingOperator, triplets: Triplets) -> float:
    """The Frobenius norm of what `triplets` leave out, measured directly."""
    tall = operator.tall
    right: Array = triplets.flipped_if(tall.flipped).right
    outside = (block - (block @ right.conj().T) @ right for block in unit_blocks(tall.backend))
    return math.hypot(*(frobenius(tall.forward(block)) for block in outside))
