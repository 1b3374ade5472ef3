"""The entries of sums and products: whether they are cheap to form, and how to form them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from einop._support import memory
from einop._support.arrays import Array

FEW_ENTRIES = 2**20
_BYTES_AN_ENTRY = 16
_BYTES_TO_FORM_AN_ENTRY = 40  # with its indices, and the copies that SciPy makes on the way
_VECTORS_IN_A_BASIS = 32


Guard = Callable[[float, float], None]
"""Gets the bytes and the multiply-adds of work to come, and raises to prevent it."""


def unguarded(nbytes: float, work: float) -> None:
    """For work whose size is known to be bearable."""


def guard_dense(shape: tuple[int, int], guard: Guard) -> None:
    """For a dense matrix, and its factorisation."""
    guard(16 * shape[0] * shape[1], max(shape) * min(shape) ** 2 / 3)


def multiplied(first: Any, second: Any, guard: Guard) -> Any:
    if scipy.sparse.issparse(first) and scipy.sparse.issparse(second):
        terms = product_entries([first, second])
        guard(_BYTES_TO_FORM_AN_ENTRY * terms, terms)
    else:
        guard_dense((first.shape[0], second.shape[1]), guard)
    return first @ second


def sparse_kron(first: Any, second: Any, guard: Guard) -> Any:
    first, second = map(scipy.sparse.csr_matrix, (first, second))
    guard(_BYTES_TO_FORM_AN_ENTRY * first.nnz * second.nnz, 0)
    return scipy.sparse.kron(first, second, "csr")


class Footprint(NamedTuple):
    """A bound on the entries that a matrix stores."""

    entries: float
    is_sparse: bool


def if_cheap(entries: float, shape: tuple[int, int], room: float | None = None) -> Footprint | None:
    """A sparse footprint that is within `room`, or else no larger than a solver's basis."""
    room = memory.budget() / _BYTES_AN_ENTRY if room is None else room
    basis = min(_VECTORS_IN_A_BASIS * sum(shape), memory.limit() / (4 * _BYTES_AN_ENTRY))
    return Footprint(entries, True) if entries <= max(room, basis) else None


def tiled_footprint(parts: Sequence[Footprint], shape: tuple[int, int]) -> Footprint:
    """That of a matrix whose parts lie beside each other, as in a stack."""
    listed, size = sum(part.entries for part in parts), math.prod(shape)
    is_sparse = all(part.is_sparse for part in parts) or 2 * listed < size
    return Footprint(listed if is_sparse else size, is_sparse)


def product_entries(factors: Sequence[Any]) -> float:
    """A bound on the entries of a product of sparse matrices, formed from the left."""
    first, second, *others = map(scipy.sparse.csr_matrix, factors)
    in_columns = np.bincount(first.indices, minlength=first.shape[1]).astype(float)
    paths = float(in_columns @ np.diff(second.indptr))
    paths *= math.prod(max(1.0, float(np.diff(other.indptr).max())) for other in others)
    return min(paths, first.shape[0] * max(factor.shape[1] for factor in factors[1:]))


def writable_copy(matrix: Any, dtype: np.dtype) -> Any:
    """A new ndarray or CSR matrix. SciPy's arithmetic may tidy its operands in place."""
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.csr_matrix(matrix, copy=True).astype(dtype, copy=False)
    return matrix.astype(dtype)


def as_ndarray(matrix: Any) -> Array:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def weighted_entries(matrix: Any, left: Array | None, right: Array | None, dtype: np.dtype) -> Any:
    """`diag(left) @ matrix @ diag(right)` as a new matrix, where None is the identity."""
    result = writable_copy(matrix, dtype)
    is_sparse = scipy.sparse.issparse(result)
    values = result.data if is_sparse else result
    if left is not None:
        values *= left.repeat(np.diff(result.indptr)) if is_sparse else left[:, None]
    if right is not None:
        values *= right[result.indices] if is_sparse else right
    return result
