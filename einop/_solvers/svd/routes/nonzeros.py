"""The route for a sparse matrix whose rows or columns are nearly all empty.

Its nonzero triplets are those of the submatrix that holds the entries, with zeros filled in.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from einop._run.monitor import CountingOperator
from einop._run.request import Request
from einop._run.triplets import Triplets
from einop._support.arrays import Array


@dataclass(frozen=True)
class WithoutEmptyLines:
    solve: Callable[[CountingOperator, Request], Triplets]

    def applies(self, operator: CountingOperator, request: Request) -> bool:
        backend = operator.backend
        if not (operator.traits.without_empty_lines and request.leaves_the_choice):
            return False
        side = min(backend.without_empty_lines()[0].shape)
        # Otherwise some of the wanted values are the zeros that the empty lines bring.
        return request.k <= side and (request.which == "largest" or side == min(backend.shape))

    def cost(self, operator: CountingOperator, request: Request) -> float:
        return 0.0

    def run(self, operator: CountingOperator, request: Request) -> Triplets:
        backend = operator.backend
        inner, rows, cols = backend.without_empty_lines()
        found = self.solve(CountingOperator(inner, operator.monitor), request)
        if not len(found.residuals):
            return found
        request.require_room(operator, len(found.values))
        left = _scattered(found.left, rows, backend.shape[0])
        right = _scattered(found.right, cols, backend.shape[1])
        # If every inner value is wanted, the zeros that the empty lines bring may be too.
        cutoff = found.cutoff if len(found.values) < min(inner.shape) else None
        return replace(found, left=left, right=right, cutoff=cutoff)


def _scattered(vectors: Array, positions: Array, length: int) -> Array:
    whole = np.zeros((len(vectors), length), vectors.dtype)
    whole[:, positions] = vectors
    return whole
