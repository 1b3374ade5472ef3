"""Which factorisation inverts a backend: by its structure where it has one, else by its entries."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Transposed
from einop._backends.composites.composite import Product, ScaledPermuted, Sum, is_identity, widened
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import Composite, matrix_of
from einop._backends.composites.weighted import Weighted
from einop._backends.diagonal import Diagonal
from einop._direct.assembly import assembled, has_entries
from einop._direct.balancing import in_units
from einop._direct.dense_solvers import dense_inversion, perturbed_inversion
from einop._direct.solver import SHIFT, Guard, Inversion, Singular, norm_estimate
from einop._direct.sparse_solvers import sparse_inversions
from einop._direct.sylvester import kronsum_inversion
from einop._support.arrays import double

_ALWAYS_DENSE_SIDE = 500
_SCHUR_ARRAYS = 8


def inversions(backend: Backend, guard: Guard, regularize: bool) -> Iterator[Inversion]:
    """Factorisations of a square or tall backend, the cheapest first, each made when asked for.

    With `regularize` a singular matrix is moved by a rounding error, as a factorisation would
    move it anyway, so that its null vectors lead the inverse. Without it, a zero pivot gives none.
    """
    with suppress(Singular):
        if structured := _by_structure(backend, guard, regularize):
            yield structured
        del structured
        factorize = functools.partial(matrix_inversions, guard=guard, regularize=regularize)
        yield from in_units(assembled(backend, guard), factorize)


def matrix_inversions(
    matrix: Any, guard: Guard, regularize: bool, allowed: float = SHIFT
) -> Iterator[Inversion]:
    """The same for an ndarray or a sparse matrix, whose solves may have this backward error."""
    with suppress(Singular):
        if scipy.sparse.issparse(matrix):
            yield from sparse_inversions(matrix, regularize, guard, allowed)
        else:
            rows, cols = matrix.shape
            guard(rows * cols * double(matrix.dtype).itemsize, rows * cols**2 / 3)
            yield dense_inversion(matrix, regularize)
            if regularize:
                yield perturbed_inversion(matrix)


def is_factorizable(backend: Backend) -> bool:
    """Whether `inversions` has all that it needs in memory, as entries or as inverses."""
    if has_entries(backend) or backend.traits.inverted:
        return True
    if isinstance(backend, ScaledPermuted | Transposed | Kronecker):
        parts = backend.parts if isinstance(backend, Composite) else [backend.original]
    else:
        parts = square_factors(backend) or []
    return bool(parts) and all(p.shape[0] == p.shape[1] and is_factorizable(p) for p in set(parts))


def square_factors(backend: Backend) -> list[Backend] | None:
    """Those whose product is `backend`, if it is a product and they are all square."""
    if isinstance(backend, Weighted):
        sides = backend.left, backend.right
        left, right = ([] if weights is None else [Diagonal(weights)] for weights in sides)
        factors = [*left, backend.inner, *right]
    elif isinstance(backend, Product):
        factors = backend.factors
    else:
        return None
    return factors if all(factor.shape[0] == factor.shape[1] for factor in factors) else None


def are_balanced(factors: Sequence[Backend]) -> bool:
    """Whether each square factor is so short beside the whole that dense algebra on it is cheap."""
    sides = [factor.shape[0] for factor in factors]
    return max(sides) <= _ALWAYS_DENSE_SIDE or max(sides) ** 2 <= 16 * math.prod(sides)


def shifted_kronsum(backend: Backend) -> tuple[list[Backend], complex] | None:
    """The factors and the shift, if `backend` is a Kronecker sum plus a multiple of the identity.

    None as well if a factor is so long that its dense Schur form would cost more than sparse LU.
    """
    if isinstance(backend, KroneckerSum):
        return (list(backend.factors), 0) if are_balanced(backend.factors) else None
    if isinstance(backend, ScaledPermuted):
        inner = shifted_kronsum(backend.inner)
        if inner is None or backend.row_order is not None or backend.col_order is not None:
            return None
        shift = backend.scale * inner[1]
        factors: list[Backend] = [replace(backend, inner=factor) for factor in inner[0]]
        return factors, shift.conjugate() if backend.conjugate else shift
    if isinstance(backend, Sum):
        found = [shifted_kronsum(term) for term in backend.terms]
        sums = [pair for pair in found if pair]
        if len(sums) == 1:
            others = (term for term, pair in zip(backend.terms, found, strict=True) if not pair)
            multiples = [_multiple_of_identity(term) for term in others]
            if None not in multiples:
                return sums[0][0], sums[0][1] + sum(filter(None, multiples))
    return None


def _multiple_of_identity(backend: Backend) -> complex | None:
    if is_identity(backend):
        return 1
    if backend.traits.entries:
        matrix = backend.entries()
        diagonal = matrix.diagonal()
        count = np.count_nonzero(matrix.data if scipy.sparse.issparse(matrix) else matrix)
        is_multiple = count == np.count_nonzero(diagonal) and (diagonal == diagonal[0]).all()
        return diagonal[0].astype(backend.dtype).item() if is_multiple else None
    if isinstance(backend, ScaledPermuted) and backend.row_order is backend.col_order:
        inner = _multiple_of_identity(backend.inner)
        multiple = inner and inner * backend.scale
        return multiple and (multiple.conjugate() if backend.conjugate else multiple)
    if isinstance(backend, Kronecker) and all(f.shape[0] == f.shape[1] for f in backend.factors):
        multiples = [_multiple_of_identity(factor) for factor in backend.factors]
        return None if None in multiples else math.prod(m or 0 for m in multiples)
    return None


def _by_structure(backend: Backend, guard: Guard, regularize: bool) -> Inversion | None:
    if isinstance(backend, ScaledPermuted):
        inner = _by_structure(backend.inner, guard, regularize)
        return inner and _seen_through(backend, inner)
    if kronsum := shifted_kronsum(backend):
        factors, shift = kronsum
        squares = sum(factor.shape[0] ** 2 for factor in factors)
        guard(16 * (_SCHUR_ARRAYS * squares + 4 * backend.shape[0]), 0)
        return kronsum_inversion(
            [matrix_of(f, double(f.dtype)) for f in factors], shift, regularize
        )
    if backend.traits.inverted and regularize:
        dtype = double(backend.dtype)
        scale = norm_estimate(widened(backend, dtype))
        return Inversion(ScaledPermuted(widened(backend.inverted(), dtype), scale), scale)
    if isinstance(backend, Transposed) and not has_entries(backend):
        inner = _by_structure(backend.original, guard, regularize)
        return inner and replace(inner, solver=inner.solver.T)
    if isinstance(backend, Kronecker) and all(f.shape[0] == f.shape[1] for f in backend.factors):
        return _by_factors(backend.factors, Kronecker, guard, regularize)
    if not has_entries(backend) and (square := square_factors(backend)):
        product = functools.partial(Product, shape=backend.shape, dtype=double(backend.dtype))
        inversion = _by_factors(square[::-1], product, guard, regularize)
        return inversion and replace(inversion, is_definite=False)
    return None


def _seen_through(view: ScaledPermuted, inner: Inversion) -> Inversion:
    scale = view.scale * inner.scale
    if not view.scale:
        raise Singular
    solver = ScaledPermuted(inner.solver, 1, view.conjugate, view.col_order, view.row_order)
    is_definite = inner.is_definite and np.array_equal(view.row_order, view.col_order)  # type: ignore[arg-type]
    scale = scale.conjugate() if view.conjugate else scale
    return Inversion(solver, scale, is_definite, spread=inner.spread)


def _by_factors(
    factors: Sequence[Backend],
    join: Callable[[list[Backend]], Backend],
    guard: Guard,
    regularize: bool,
) -> Inversion | None:
    """A factor that appears again, as in a power, is factorised once."""
    found = {}
    for factor in dict.fromkeys(factors):
        if (part := next(inversions(factor, guard, regularize), None)) is None:
            raise Singular
        if part.augmented:  # its damping would hide the null vectors of the whole
            return None
        found[factor] = part
    parts = [found[factor] for factor in factors]
    return Inversion(
        join([part.solver for part in parts]),
        math.prod(part.scale for part in parts),
        all(part.is_definite for part in parts),
        spread=math.prod(part.spread for part in parts),
    )
