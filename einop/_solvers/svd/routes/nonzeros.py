"""The route for a sparse matrix whose rows or columns are nearly all empty.

Its nonzero triplets are those of the submatrix that holds the entries, with zeros filled in.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from einop._run.counting import CountingOperator
from einop._run.triplets import Triplets
from einop._solvers.svd.request import NEEDS_ITERATION, Request
from einop._support.arrays import Array


@dataclass
class WithoutEmptyLines:
    NAME = "the submatrix of the entries"
    solve: Callable[[CountingOperator, Request], Triplets]

    def objection(self, operator: CountingOperator, request: Request) -> str | None:
        if not operator.traits.without_empty_lines:
            return "the operator is not mostly empty"
        side = min(operator.backend.without_empty_lines()[0].shape)
        if request.k > side or (request.which == "smallest" and side < min(operator.shape)):
            return "some of the wanted values are the zeros that the empty lines bring"
        return None if request.allows_shortcuts else NEEDS_ITERATION

    def run(self, operator: CountingOperator, request: Request) -> Triplets:
        backend = operator.backend
        inner, rows, cols = backend.without_empty_lines()
        found = self.solve(CountingOperator(inner, operator.monitor), replace(request, start=None))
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
