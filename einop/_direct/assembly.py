"""The entries of a lazy expression, multiplied out, and kept sparse where its parts are."""

from contextlib import suppress
from typing import Any

import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.entries import Guard, guard_dense
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import Composite, in_precision, innermost_first, matrix_of
from einop._backends.dense import Dense
from einop._backends.streams.rowwise import dense_bytes
from einop._direct.recovery.rounds import recovered
from einop._direct.solver import declining
from einop._support import memory
from einop._support.arrays import double
from einop._support.declined import Declined


def has_entries(backend: Backend) -> bool:
    """Whether `backend` is made only of matrices in memory."""
    parts = [backend]
    if isinstance(backend, Composite) and not backend.traits.resident:
        parts = [part for composite in innermost_first(backend) for part in composite.parts]
        parts = [part for part in parts if not isinstance(part, Composite)]
    return all(part.traits.entries or part.traits.resident for part in parts)


def assembled(backend: Backend, guard: Guard) -> Any:
    """A as an ndarray or a sparse matrix, read only. What is multiplied out is in double."""
    backend = in_precision(backend, double(backend.dtype))
    if backend.traits.entries:
        return backend.entries()
    if isinstance(backend, Composite) and has_entries(backend):
        return backend.joined((assembled(part, guard) for part in backend.parts), guard)
    guard_dense(backend.shape, guard)
    return matrix_of(backend, double(backend.dtype))


def sparse_matrix(backend: Backend) -> Any:
    """A as a new CSR array of its dtype, from its products if its entries cannot be read."""
    memory.require_vectors(8, max(backend.shape), backend.dtype.itemsize)
    matrix = None
    if has_entries(backend):
        with suppress(Declined):  # its parts may be dense, and the whole sparse
            matrix = assembled(backend, declining())
    elif isinstance(backend, Kronecker | KroneckerSum):  # a product calls each factor many times
        with suppress(Declined):
            matrix = backend.joined(map(recovered, backend.parts), declining())
    try:
        matrix = recovered(backend) if matrix is None else matrix
    except Declined as reason:
        raise ValueError(
            f"this operator is not sparse, as far as products show: {reason}. to_dense() forms "
            "any operator that fits in memory"
        ) from None
    matrix = scipy.sparse.csr_array(matrix, dtype=backend.dtype, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def formed_if_small(backend: Backend) -> Backend:
    """The matrix of an operator in memory that offers only products, if it fits the budget."""
    traits = backend.traits
    is_out_of_reach = traits.hidden or (traits.streamed and not traits.resident)
    if traits.entries or is_out_of_reach or dense_bytes(backend) > memory.budget():
        return backend
    return Dense(backend.to_matrix())
