"""Products of arrays in memory as tensor networks, which can be split in any way."""

import functools
import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from einop._backends.base import Backend
from einop._backends.composites.composite import Product, ScaledPermuted, Sum
from einop._backends.composites.entries import as_ndarray
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import Composite, Transpose, entries_of, footprint
from einop._backends.composites.network import Network
from einop._backends.composites.weighted import Weighted
from einop._backends.diagonal import Diagonal
from einop._backends.streams.rowwise import dense_bytes
from einop._operators.refolding import Split, common_factors, moved_modes
from einop._support import memory
from einop._support.arrays import Array, double

_MOST_TERMS = 64
_MOST_FACTORS = 100


class _NoNetwork(Exception):
    """A part hides its entries, or two parts factor the modes between them in different ways."""


class _Index:
    def __init__(self, size: int) -> None:
        self.size = size


Indices = tuple[_Index, ...]


class _Diagram(NamedTuple):
    """A network under construction. An index on both sides stands for the identity."""

    operands: list[tuple[Array, Indices]]
    rows: Indices
    cols: Indices

    @property
    def T(self) -> "_Diagram":
        return _Diagram(self.operands, self.cols, self.rows)

    def substituted(self, pieces: dict[_Index, Indices]) -> "_Diagram":
        def new(indices: Indices) -> Indices:
            return tuple(piece for index in indices for piece in pieces.get(index, (index,)))

        operands = [(array.reshape(_sizes(new(term))), new(term)) for array, term in self.operands]
        return _Diagram(operands, new(self.rows), new(self.cols))

    def fresh(self) -> "_Diagram":
        indices = {*self.rows, *self.cols, *(index for _, term in self.operands for index in term)}
        return self.substituted({index: (_Index(index.size),) for index in indices})

    def then(self, other: "_Diagram") -> "_Diagram":
        """The matrix product."""
        other = other.fresh()
        if not (common := common_factors(_sizes(self.cols), _sizes(other.rows))):
            raise _NoNetwork
        shared, pieces = tuple(map(_Index, common[0])), {}
        for indices, groups in zip((self.cols, other.rows), common[1], strict=True):
            for index, axes in zip(indices, groups, strict=True):
                pieces[index] = tuple(shared[axis] for axis in axes)
        return _Diagram(self.operands + other.operands, self.rows, other.cols).substituted(pieces)

    def beside(self, other: "_Diagram") -> "_Diagram":
        """The Kronecker product."""
        operands, rows, cols = other.fresh()
        return _Diagram(self.operands + operands, self.rows + rows, self.cols + cols)


def split_as_network(backend: Backend, split: Split) -> Backend | None:
    try:
        terms = [_network(diagram, split, backend.dtype) for diagram in _diagrams(backend)]
    except _NoNetwork:
        return None
    return terms[0] if len(terms) == 1 else Sum(*terms)


def _diagrams(backend: Backend) -> list[_Diagram]:
    """Networks whose sum is `backend`."""
    if isinstance(backend, Network):
        indices = {symbol: _Index(size) for symbol, size in backend.sizes.items()}
        *terms, rows, cols = (
            tuple(indices[symbol] for symbol in term)
            for term in (*backend.terms, backend.rows, backend.cols)
        )
        return [_Diagram(list(zip(backend.operands, terms, strict=True)), rows, cols)]
    if isinstance(backend, Diagonal):
        return [_diagonal(backend.shape[0], backend.weights)]
    if isinstance(backend, Composite) and (diagrams := _of_composite(backend)):
        return diagrams
    size = footprint(backend)
    if size is None or (size.is_sparse and dense_bytes(backend) > memory.budget() / 4):
        raise _NoNetwork
    rows, cols = (_Index(backend.shape[0]),), (_Index(backend.shape[1]),)
    return [
        _Diagram(
            [(as_ndarray(entries_of(backend, double(backend.dtype))), rows + cols)], rows, cols
        )
    ]


def _of_composite(backend: Composite) -> list[_Diagram] | None:
    if not backend.is_shallow or backend.uses > _MOST_FACTORS:
        return None
    if isinstance(backend, Transpose):
        return [own.T for own in _diagrams(backend.original)]
    if isinstance(backend, Sum):
        return [diagram for term in backend.terms for diagram in _diagrams(term)]
    if isinstance(backend, ScaledPermuted):
        with suppress(_NoNetwork):
            return [_presented(diagram, backend) for diagram in _diagrams(backend.inner)]
    if isinstance(backend, Weighted):
        left, right = map(_diagonal, backend.shape, (backend.left, backend.right))
        return [left.then(diagram).then(right) for diagram in _diagrams(backend.inner)]
    if isinstance(backend, Product):
        factors = [[_diagonal(backend.shape[0])], *map(_diagrams, backend.factors)]
        return [functools.reduce(_Diagram.then, choice) for choice in _expanded(factors)]
    if isinstance(backend, Kronecker):
        choices = _expanded(list(map(_diagrams, backend.factors)))
        return [functools.reduce(_Diagram.beside, choice) for choice in choices]
    if isinstance(backend, KroneckerSum):
        identities = [_diagonal(factor.shape[0]) for factor in backend.factors]
        return [
            functools.reduce(_Diagram.beside, [*identities[:at], own, *identities[at + 1 :]])
            for at, factor in enumerate(backend.factors)
            for own in _diagrams(factor)
        ]
    return None


def _expanded(sums: list[list[_Diagram]]) -> list[tuple[_Diagram, ...]]:
    if math.prod(map(len, sums)) > _MOST_TERMS:
        raise _NoNetwork
    return list(itertools.product(*sums))


def _diagonal(size: int, weights: Array | None = None) -> _Diagram:
    index = (_Index(size),)
    return _Diagram([] if weights is None else [(weights, index)], index, index)


def _reordered_rows(diagram: _Diagram, order: Array | None) -> _Diagram:
    """If the order only transposes modes, and permutes the entries along each."""
    if order is None:
        return diagram
    if not (found := moved_modes(order)):
        raise _NoNetwork
    sizes, axes, moves = found
    # One operand for each permutation, between the entries as they lie and as they are wanted.
    stored = tuple(map(_Index, sizes))
    wanted = [_Index(index.size) if axis in moves else index for axis, index in enumerate(stored)]
    if any(sizes[axis] ** 2 * 8 > memory.budget() / 4 for axis in moves):
        raise _NoNetwork
    operands: list[tuple[Array, Indices]] = [
        (np.eye(sizes[axis])[at], (wanted[axis], stored[axis])) for axis, at in moves.items()
    ]
    return _Diagram(operands, tuple(wanted[axis] for axis in axes), stored).then(diagram)


def _presented(diagram: _Diagram, wrapper: ScaledPermuted) -> _Diagram:
    diagram = _reordered_rows(_reordered_rows(diagram, wrapper.row_order).T, wrapper.col_order).T
    operands = [*diagram.operands, (np.asarray(wrapper.scale), ())]
    if wrapper.conjugate:
        operands = [(array.conj(), term) for array, term in operands]
    return diagram._replace(operands=operands)


def _network(diagram: _Diagram, split: Split, dtype: np.dtype) -> Network:
    import opt_einsum

    outer = diagram.rows + diagram.cols
    if not (refined := split.refined(_sizes(outer))):
        raise _NoNetwork
    split, groups = refined
    axes = tuple(map(_Index, split.shape))
    pieces: dict[_Index, Indices] = {}
    identities = []
    for index, group in zip(outer, groups, strict=True):
        own = tuple(axes[axis] for axis in group)
        if pieces.setdefault(index, own) is not own:  # on both sides, which einsum cannot say
            if index.size**2 * dtype.itemsize > memory.budget() / 4:
                raise _NoNetwork
            term = pieces[index] + own
            identities.append((np.eye(index.size, dtype=dtype).reshape(_sizes(term)), term))
    operands = diagram.substituted(pieces).operands + identities
    operands = operands or [(np.ones((), dtype), ())]
    indices = dict.fromkeys(index for _, term in operands for index in term)
    symbols = {index: opt_einsum.get_symbol(number) for number, index in enumerate(indices)}
    return Network(
        ["".join(symbols[index] for index in term) for _, term in operands],
        [array.astype(dtype, copy=False) for array, _ in operands],
        "".join(symbols[axes[axis]] for axis in split.rows),
        "".join(symbols[axes[axis]] for axis in split.cols),
        {symbol: index.size for index, symbol in symbols.items()},
    )


def _sizes(indices: Sequence[_Index]) -> tuple[int, ...]:
    return tuple(index.size for index in indices)
