"""Operators that are diagonal, and those that are so but for one other term or a few thin ones."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.composite import (
    Product,
    ScaledPermuted,
    Sum,
    conjugated,
    reordered,
    scaled,
)
from einop._backends.composites.kronecker import Kronecker
from einop._backends.composites.nesting import Composite
from einop._backends.composites.stack import Stack
from einop._backends.composites.weighted import Weighted, times
from einop._backends.diagonal import Diagonal
from einop._support.arrays import Array, double


def diagonal_of(backend: Backend) -> Array | None:
    """The diagonal in double precision, with no axis if it is constant; None if there is more."""
    if backend.shape[0] != backend.shape[1]:
        return None
    if isinstance(backend, Composite):
        found = _combined(backend) if backend.is_shallow and backend.uses < 1000 else None
    elif isinstance(backend, Diagonal):
        found = backend.weights
    else:
        found = diagonal_alone(backend.entries()) if backend.traits.entries else None
    if found is None:
        return None
    found = np.asarray(found, double(np.result_type(found)))
    return found[0, ...] if found.ndim and (found == found[0]).all() else found


def diagonal_alone(matrix: Any) -> Array | None:
    """That of an ndarray or a sparse matrix that has no other entries."""
    is_sparse = scipy.sparse.issparse(matrix)
    if matrix.nnz > matrix.shape[0] if is_sparse else matrix[0, 1:].any():
        return None
    diagonal = matrix.diagonal()
    count = np.count_nonzero(matrix.data if is_sparse else matrix)
    return diagonal if count == np.count_nonzero(diagonal) else None


def _combined(composite: Composite) -> Any:
    if not isinstance(composite, Sum | Product | Kronecker | Weighted | ScaledPermuted):
        return None
    parts = []
    for part in composite.parts:
        if (diagonal := diagonal_of(part)) is None:
            return None
        parts.append(diagonal)
    if isinstance(composite, Sum):
        return sum(
            scale * part for (scale, _), part in zip(composite.combination, parts, strict=True)
        )
    if isinstance(composite, Weighted):
        return times(times(parts[0], composite.left), composite.right)
    if isinstance(composite, ScaledPermuted):
        order = composite.row_order
        found = composite.scale * (
            parts[0] if order is None or not parts[0].ndim else parts[0][order]
        )
        return (
            (np.conj(found) if composite.conjugate else found) if composite.keeps_symmetry else None
        )
    if isinstance(composite, Kronecker) and any(part.ndim for part in parts):
        whole = map(np.broadcast_to, parts, (factor.shape[:1] for factor in composite.parts))
        return functools.reduce(np.multiply.outer, whole).ravel()
    return math.prod(parts, start=np.ones(()))


class Split(NamedTuple):
    """A sum, as its `diagonal` terms together and the `others`."""

    diagonal: Array
    others: list[Backend]


def terms_of(backend: Backend) -> list[Backend]:
    """Any backend that is no sum is a sum of one term. A scale or an order goes into each term."""
    if isinstance(backend, ScaledPermuted) and isinstance(backend.inner, Sum):
        orders = backend.row_order, backend.col_order
        terms = [reordered(scaled(term, backend.scale), *orders) for term in backend.inner.terms]
        return list(map(conjugated, terms)) if backend.conjugate else terms
    return backend.terms if isinstance(backend, Sum) else [backend]


def split_off_diagonal(backend: Backend) -> Split:
    diagonal, others = np.zeros(()), []
    for term in terms_of(backend):
        if (found := diagonal_of(term)) is None:
            others.append(term)
        else:
            diagonal = np.asarray(diagonal + found)
    return Split(diagonal, others)


def has_independent_columns(backend: Backend) -> bool:
    """False says only that its structure does not show it."""
    if isinstance(backend, ScaledPermuted):
        return bool(backend.scale) and has_independent_columns(backend.inner)
    if isinstance(backend, Stack):
        return backend.is_shallow and any(map(has_independent_columns, backend.parts))
    if isinstance(backend, Product | Kronecker) and backend.is_shallow:
        return all(map(has_independent_columns, set(backend.factors)))
    if backend.shape[0] != backend.shape[1]:
        return False
    weights = diagonal_of(backend)
    return backend.traits.inverted or (weights is not None and bool(np.all(weights)))
