"""A bound on the rank of a matrix from the way that it is built, with no look at its entries."""

import math
from collections import Counter

from einop._backends.base import Backend
from einop._backends.composites.block_matrix import BlockMatrix
from einop._backends.composites.composite import Product
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import Composite, innermost_first
from einop._backends.composites.network import Network


def rank_bound(backend: Backend) -> int:
    known: dict[Backend, int] = {}

    def bound(part: Backend) -> int:
        if part not in known:
            known[part] = min(
                *part.shape, _cut(part) if isinstance(part, Network) else part.shape[0]
            )
        return known[part]

    for composite in innermost_first(backend) if isinstance(backend, Composite) else []:
        known[composite] = min(
            *composite.shape, _combined(composite, [*map(bound, composite.parts)])
        )
    return bound(backend)


def _combined(composite: Composite, ranks: list[int]) -> int:
    if isinstance(composite, Product):
        return min(ranks, default=composite.shape[0])
    if isinstance(composite, Kronecker):
        return math.prod(ranks)
    if isinstance(composite, KroneckerSum):
        return composite.shape[0]
    if isinstance(composite, BlockMatrix):
        in_rows, in_cols = Counter[int](), Counter[int]()
        for (row, col), rank in zip(composite.blocks, ranks, strict=True):
            in_rows[row] += rank
            in_cols[col] += rank
        sides = (in_rows, composite.heights), (in_cols, composite.widths)
        return min(sum(min(rank, sizes[at]) for at, rank in sums.items()) for sums, sizes in sides)
    return sum(ranks)  # a sum or a stack, or one part in another form


def _cut(network: Network) -> int:
    """The size of the indices that tie the operands of one side to all the rest."""

    def beyond(near: str, far: str) -> int:
        inside = [set(term) for term in network.terms if set(term) & set(near)]
        outside = set(far).union(*(term for term in network.terms if not set(term) & set(near)))
        return math.prod(network.sizes[index] for index in set().union(*inside) & outside)

    return min(beyond(network.rows, network.cols), beyond(network.cols, network.rows))


def thin_halves(backend: Backend) -> tuple[Backend, Backend] | None:
    """L and the transpose of R, for a product `L R` split where it is narrowest."""
    factors = backend.product_factors() if backend.traits.product_factors else []
    if len(factors) < 2:
        return None
    # At each end, a square factor may stand between the data and the narrowest point.
    cut = min(range(1, len(factors)), key=lambda index: factors[index].shape[0])
    inner = factors[cut].shape[0]
    left, right = (
        half[0] if len(half) == 1 else Product(half, shape, backend.dtype)
        for half, shape in (
            (factors[:cut], (backend.shape[0], inner)),
            (factors[cut:], (inner, backend.shape[1])),
        )
    )
    return left, right.T
