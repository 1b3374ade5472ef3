"""Which first truncation a tensor gets, by how its entries can be reached."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from einop._applications.tucker.hosvd import network, slicing, sparse, stored, unfolding
from einop._applications.tucker.hosvd.goal import LEAST_SQUARED, Goal, Reduced, difference
from einop._backends.base import Backend, unit_blocks
from einop._backends.composites.composite import Sum
from einop._backends.composites.network import Network
from einop._backends.slabs import slabbed
from einop._intake import dense
from einop._intake import sparse as sparse_family
from einop._operators.networks import split_as_network
from einop._operators.operator import EinsteinOperator
from einop._operators.refolding import Split
from einop._support.arrays import double, frobenius, unmasked, working_dtype


def of_entries(entries: Any, goal: Goal) -> Reduced:
    """For an ndarray, a sparse or a Dask array, or a store that is read by slicing."""
    if sparse_family.holds(entries):
        if getattr(entries, "fill_value", 0) != 0:
            raise ValueError(
                f"the sparse tensor has fill_value {entries.fill_value}, and only 0 is supported; "
                "replace it, or make the tensor dense"
            )
        listed = entries.asformat("coo")
        values = listed.data.astype(working_dtype(listed.dtype))
        return sparse.reduce(values, list(listed.coords), goal)
    if dense.holds(entries):
        return Reduced(unmasked(entries), [None] * entries.ndim)
    return stored.reduce(stored.from_sliced(slicing.of_store(entries), goal), goal)


def of_operator(operator: EinsteinOperator, goal: Goal) -> Reduced:
    backend, shape = operator._parts.backend, goal.shape
    if backend.traits.streamed and (reduced := _of_streamed(operator, goal)):
        return reduced
    is_leaf = backend.traits.entries and not hasattr(backend, "parts")
    if not is_leaf and (networks := _networks(backend, shape)):
        return network.reduce(networks, goal)
    if not backend.traits.entries:
        return _through_products(operator, goal)
    matrix = backend.entries()
    if not scipy.sparse.issparse(matrix):
        return of_entries(np.asarray(matrix).reshape(shape), goal)
    listed = matrix.tocoo()
    indices: list[Any] = []
    for flat, sizes in zip(listed.coords, (operator.row_shape, operator.col_shape), strict=True):
        indices += np.unravel_index(flat, sizes) if sizes else []
    return sparse.reduce(listed.data, indices, goal)


def _of_streamed(operator: EinsteinOperator, goal: Goal) -> Reduced | None:
    backend, shape = operator._parts.backend, goal.shape
    if sliced := slicing.of_backend(backend, operator.row_shape, operator.col_shape):
        return stored.reduce(stored.from_sliced(sliced, goal), goal)
    for cut in range(len(shape)):
        try:
            slabs = slabbed(operator.split(rows=[cut])._parts.backend)
        except ValueError:
            continue
        if slabs:
            return stored.reduce(stored.from_slabs(slabs, cut, shape), goal)
    return None


def _networks(backend: Backend, shape: tuple[int, ...]) -> list[Network] | None:
    """Networks that add up to `backend`, and have one outer index for each mode."""
    if not isinstance(backend, Network):
        split = Split(shape, (0,), tuple(range(1, len(shape))))
        if (found := split_as_network(backend, split)) is None:
            return None
        backend = found
    terms = backend.terms if isinstance(backend, Sum) else [backend]
    networks = [
        term
        for term in terms
        if isinstance(term, Network) and tuple(map(term.sizes.get, term.rows + term.cols)) == shape
    ]
    return networks if len(networks) == len(terms) else None


def _through_products(operator: EinsteinOperator, goal: Goal) -> Reduced:
    """`svd` truncates the mode that shrinks most, which leaves a few vectors' worth of entries."""
    shape, generous = goal.shape, goal.generous()
    modes = goal.modes or range(len(shape))
    mode = min(modes, key=lambda mode: (generous.rank(mode) / shape[mode], -shape[mode]))
    try:
        unfolded = operator.split(rows=[mode])
    except ValueError as error:
        raise ValueError(f"tucker cannot reach the entries of this operator: {error}") from None
    dtype = double(operator.dtype)
    basis = unfolding.by_svd(unfolded, generous.rank(mode), goal.first_share())
    basis = np.linalg.qr(basis.astype(dtype)).Q
    backend = unfolded._parts.backend
    rows = backend.backward(np.ascontiguousarray(basis.conj().T))
    norm = backend.frobenius_norm()
    loss = difference(norm, frobenius(rows))
    if loss < (LEAST_SQUARED if dtype == operator.dtype else 1e-2) * norm:
        rests = (block - block @ basis @ basis.conj().T for block in unit_blocks(backend.T))
        loss = math.hypot(*(frobenius(backend.backward(rest)) for rest in rests))
    array = np.moveaxis(rows.reshape(-1, *unfolded.col_shape), 0, mode)
    return Reduced(array, [basis if m == mode else None for m in range(len(shape))], norm, loss)
