"""The entries of a lazy expression, multiplied out, and kept sparse where its parts are."""

import functools
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.block_matrix import BlockMatrix
from einop._backends.composites.composite import Product, ScaledPermuted, Sum
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import in_precision, matrix_of
from einop._backends.dense import Dense
from einop._backends.streams.rowwise import dense_bytes
from einop._direct.solver import Guard
from einop._support import memory
from einop._support.arrays import double

_SPARSE_ENTRY_BYTES = 40  # with its indices, and the copies that SciPy makes on the way


def has_entries(backend: Backend) -> bool:
    """Whether `backend` is made only of matrices in memory."""
    if backend.traits.entries or backend.traits.resident:
        return True
    parts = _parts(backend)
    return parts is not None and all(map(has_entries, parts))


def _parts(backend: Backend) -> list[Backend] | None:
    if isinstance(backend, ScaledPermuted):
        return [backend.inner]
    if isinstance(backend, Sum):
        return list(backend.terms)
    if isinstance(backend, Product | Kronecker | KroneckerSum | BlockMatrix):
        return list(backend.parts)
    return None


def assembled(backend: Backend, guard: Guard) -> Any:
    """A as an ndarray or a sparse matrix, read only. What is multiplied out is in double."""
    backend = in_precision(backend, double(backend.dtype))
    if backend.traits.entries:
        return backend.entries()
    if isinstance(backend, ScaledPermuted):
        return _presented(backend, assembled(backend.inner, guard))
    parts = _parts(backend)
    if parts is None or not has_entries(backend):
        _guard_dense(backend.shape, guard)
        return matrix_of(backend, double(backend.dtype))
    if not parts:
        return scipy.sparse.identity(backend.shape[0], backend.dtype, "csr")
    matrices = (assembled(part, guard).astype(double(backend.dtype), copy=False) for part in parts)
    if isinstance(backend, BlockMatrix):
        return backend.joined(list(matrices))
    combine = next(function for kind, function in _COMBINATIONS if isinstance(backend, kind))
    return functools.reduce(lambda first, second: combine(first, second, guard), matrices)


def formed_if_small(backend: Backend) -> Backend:
    """The matrix of an operator in memory that offers only products, if it fits the budget."""
    traits = backend.traits
    is_out_of_reach = traits.hidden or (traits.streamed and not traits.resident)
    if traits.entries or is_out_of_reach or dense_bytes(backend) > memory.budget():
        return backend
    return Dense(backend.to_matrix())


def _presented(view: ScaledPermuted, matrix: Any) -> Any:
    if view.row_order is not None:
        matrix = matrix[view.row_order]
    if view.col_order is not None:
        matrix = matrix[:, view.col_order]
    matrix = matrix.astype(double(view.dtype), copy=False) * view.scale
    return matrix.conj() if view.conjugate else matrix


def _guard_dense(shape: tuple[int, int], guard: Guard) -> None:
    guard(16 * shape[0] * shape[1], max(shape) * min(shape) ** 2 / 3)


def _sum(first: Any, second: Any, guard: Guard) -> Any:
    total = first + second
    return total if scipy.sparse.issparse(total) else np.asarray(total)


def _product(first: Any, second: Any, guard: Guard) -> Any:
    if scipy.sparse.issparse(first) and scipy.sparse.issparse(second):
        terms = np.diff(first.tocsc().indptr).astype(float) @ np.diff(second.tocsr().indptr)
        guard(_SPARSE_ENTRY_BYTES * min(terms, first.shape[0] * second.shape[1]), terms)
    else:
        _guard_dense((first.shape[0], second.shape[1]), guard)
    return first @ second


def _kron(first: Any, second: Any, guard: Guard) -> Any:
    first, second = map(scipy.sparse.csr_matrix, (first, second))
    guard(_SPARSE_ENTRY_BYTES * first.nnz * second.nnz, 0)
    return scipy.sparse.kron(first, second, "csr")


def _kronsum(first: Any, second: Any, guard: Guard) -> Any:
    before, after = (scipy.sparse.identity(part.shape[0]) for part in (first, second))
    return _kron(first, after, guard) + _kron(before, second, guard)


_COMBINATIONS = (Sum, _sum), (Product, _product), (KroneckerSum, _kronsum), (Kronecker, _kron)
