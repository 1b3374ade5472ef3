"""Whether an operator is Hermitian by the way that it is built, with no product.

Each backend has a *form*, made of those of its parts, such that equal forms mean equal matrices.
An operator is Hermitian if its adjoint has the same form as it has.
"""

import itertools
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from einop._backends.base import Backend, Transposed
from einop._backends.composites.block_matrix import BlockMatrix
from einop._backends.composites.composite import Product, ScaledPermuted, Sum
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import Composite
from einop._backends.composites.stack import Stack
from einop._backends.composites.weighted import Weighted
from einop._backends.dense import Dense
from einop._backends.diagonal import Diagonal
from einop._backends.sparse import Sparse
from einop._direct.invertible import Invertible
from einop._support.arrays import Array

_MOST_USES = 1000


class _View(NamedTuple):
    transposed: bool
    conjugated: bool

    def of(self, numbers: Any) -> Any:
        return np.conj(numbers) if self.conjugated else numbers


class _Monomial(NamedTuple):
    """`diag(weights) @ identity[order]`, where None is the identity."""

    weights: Array | None
    order: Array | None = None

    def times(self, other: "_Monomial") -> "_Monomial":
        weights, order = (part if part is None else self._taken(part) for part in other)
        if self.weights is not None:
            weights = self.weights if weights is None else self.weights * weights
        return _Monomial(weights, self.order if order is None else order)

    def _taken(self, array: Array) -> Array:
        return array if self.order is None else array[self.order]

    @property
    def form(self) -> Hashable:
        # Adding zero makes the two zeros, which conjugating tells apart, one.
        weights = None if self.weights is None else (self.weights + 0j).astype(complex).tobytes()
        is_moved = self.order is not None and (np.diff(self.order) < 0).any()
        return weights, np.asarray(self.order, np.intp).tobytes() if is_moved else None


def is_hermitian(backend: Backend) -> bool:
    """False says only that the algebra does not show it."""
    if backend.shape[0] != backend.shape[1]:
        return False
    if not isinstance(backend, Composite | Transposed | Diagonal | Invertible):
        return backend.traits.hermitian
    if isinstance(backend, Composite) and not (backend.is_shallow and backend.uses <= _MOST_USES):
        return False
    return _form(backend, _View(False, False)) == _form(backend, _View(True, True))


def paired_functions(backend: Backend) -> list[Backend]:
    """The user's functions that it applies both ways, as in `J.H @ J`."""
    seen, waiting = dict[tuple[Backend, bool], None](), [(backend, False)]
    while waiting:
        part, transposed = use = waiting.pop()
        if use in seen or not part.traits.hidden:
            continue
        seen[use] = None
        if isinstance(part, Transposed):
            waiting.append((part.original, not transposed))
        elif isinstance(part, Composite):
            waiting += [(inner, transposed) for inner in part.parts]
    paired = (part for part, transposed in seen if transposed and (part, False) in seen)
    return [part for part in paired if not isinstance(part, Composite | Transposed)]


def _form(backend: Backend, view: _View) -> Hashable:
    """Its scale, and its factors in turn, with neighbouring weights and orders merged."""
    scale, factors = 1 + 0j, list[Hashable]()
    links = list(_chain(backend, view))
    for link in links:
        scale *= link if isinstance(link, complex) else 1
    matrices = (link for link in links if not isinstance(link, complex))
    for is_monomial, run in itertools.groupby(matrices, lambda link: isinstance(link, _Monomial)):
        if not is_monomial:
            factors += run
            continue
        merged = _Monomial(None)
        for monomial in run:
            merged = merged.times(monomial)
        factors += [merged.form] if merged.form != (None, None) else []
    return scale, tuple(factors)


def _chain(backend: Backend, view: _View) -> Iterator[Any]:
    """The numbers, monomials and other forms whose product is this view of `backend`."""
    links: list[Any]
    if isinstance(backend, Transposed):
        return _chain(backend.original, view._replace(transposed=not view.transposed))
    if isinstance(backend, Diagonal):
        return iter([_Monomial(view.of(backend.weights))])
    if isinstance(backend, Product):
        links = [_chain(factor, view) for factor in backend.factors]
    elif isinstance(backend, Weighted):
        left, right = (
            [] if side is None else [_Monomial(view.of(side))]
            for side in (backend.left, backend.right)
        )
        links = [left, _chain(backend.inner, view), right]
    elif isinstance(backend, ScaledPermuted):
        view = view._replace(conjugated=view.conjugated != backend.conjugate)
        rows = _order(backend.row_order, is_inverted=view.transposed)
        cols = _order(backend.col_order, is_inverted=not view.transposed)
        links = [[complex(view.of(backend.scale)), rows], _chain(backend.inner, view), [cols]]
    else:
        links = [[_whole(backend, view)]]
    return itertools.chain(*(links[::-1] if view.transposed else links))


def _order(order: Array | None, is_inverted: bool) -> _Monomial:
    return _Monomial(None, np.argsort(order) if is_inverted and order is not None else order)


def _whole(backend: Backend, view: _View) -> Hashable:
    """The form of a backend that is no product."""
    if isinstance(backend, Sum):
        return "sum", _as_multiset([_form(term, view) for term in backend.terms])
    if isinstance(backend, Kronecker | KroneckerSum):
        return type(backend), tuple(
            (_form(part, view), _seen(part.shape, view)) for part in backend.parts
        )
    if isinstance(backend, BlockMatrix):
        places = (_seen((rows.start, cols.start), view) for rows, cols in backend.places)
        forms = ((_form(part, view), _seen(part.shape, view)) for part in backend.parts)
        return "blocks", backend.shape[view.transposed], frozenset(zip(places, forms, strict=True))
    if isinstance(backend, Stack):
        forms_in_turn = tuple(_form(part, view) for part in backend.parts)
        return "stack", backend.groups, view.transposed, forms_in_turn
    if isinstance(backend, Invertible):
        return backend.is_inverse, _form(backend.given, view)
    transposed, conjugated = view
    if backend.traits.hermitian:
        transposed, conjugated = False, conjugated != transposed
    return _storage(backend, transposed), conjugated and backend.dtype.kind == "c"


def _seen(pair: tuple[int, int], view: _View) -> tuple[int, ...]:
    return pair[::-1] if view.transposed else pair


def _as_multiset(forms: list[Hashable]) -> Hashable:
    return frozenset((form, forms.count(form)) for form in forms)


def _storage(backend: Backend, transposed: bool) -> Hashable:
    """Equal for a matrix and for the transpose of its transpose, which may be another backend."""
    if isinstance(backend, Dense):
        matrix = backend.matrix.T if transposed else backend.matrix
        return matrix.ctypes.data, matrix.shape, matrix.strides, matrix.dtype
    if isinstance(backend, Sparse):
        matrix = backend.transpose if transposed else backend.matrix
        buffers = (part.ctypes.data for part in (matrix.data, matrix.indices, matrix.indptr))
        return *buffers, matrix.format, matrix.shape
    return id(backend), transposed
