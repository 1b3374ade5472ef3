"""The diagonal and the trace of a square expression, where its entries or structure give them."""

import functools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Transposed
from einop._backends.composites.block_matrix import BlockMatrix
from einop._backends.composites.composite import ScaledPermuted, Sum, is_identity
from einop._backends.composites.kronecker import Kronecker, KroneckerSum
from einop._backends.composites.nesting import entries_of, matrix_of
from einop._backends.composites.ranks import thin_halves
from einop._backends.composites.weighted import Weighted, times
from einop._backends.dense import Dense
from einop._direct.invertible import Invertible
from einop._direct.low_rank import as_low_rank
from einop._direct.spectra import Diagonalized, ExactSpectrum, spectrum_in_units
from einop._support import memory
from einop._support.arrays import Array, double
from einop._support.declined import Declined

_DEEPEST = 50
_MOST_FORMED = 4096**2  # entries


def known_diagonal(backend: Backend) -> Array | None:
    """In double precision; None if only products can give it."""
    with suppress(Declined):
        return _diagonal(backend, is_summed=False, depth=0)
    return None


def known_trace(backend: Backend) -> complex | None:
    """Its sum, for which a Kronecker product or sum needs no vector of its own length."""
    with suppress(Declined):
        return _diagonal(backend, is_summed=True, depth=0).item()
    return None


def _diagonal(backend: Backend, is_summed: bool, depth: int) -> Array:
    """If it `is_summed`, each diagonal on the way is replaced by one entry, its sum."""

    @functools.cache
    def of_part(part: Backend, is_summed: bool = is_summed) -> Array:
        if depth == _DEEPEST or part.shape[0] != part.shape[1]:
            raise Declined("a part is not square, or lies too deep")
        return _diagonal(part, is_summed, depth + 1)

    def of_factor(factor: Backend) -> Array:
        """One that only products show is short beside the whole, and so takes few."""
        side = factor.shape[0]
        if (
            factor.traits.hidden
            and side == factor.shape[1]
            and side**2 <= min(backend.shape[0], _MOST_FORMED)
        ):
            return of_part(Dense(matrix_of(factor, double(factor.dtype))))
        return of_part(factor)

    def ones(part: Backend) -> Array:
        return np.array([float(part.shape[0])]) if is_summed else np.ones(part.shape[0])

    if is_identity(backend):
        return ones(backend)
    with suppress(Declined):
        if backend.traits.kronecker_factors:
            return _kron([of_factor(factor) for factor in backend.kronecker_factors()])
        if isinstance(backend, KroneckerSum):
            parts = list(enumerate(backend.factors))
            terms = (
                _kron([of_factor(part) if mode == own else ones(part) for mode, part in parts])
                for own, _ in parts
            )
            return functools.reduce(np.add, terms)
        if isinstance(backend, Sum):
            return functools.reduce(np.add, map(of_part, backend.terms))
        if isinstance(backend, BlockMatrix) and list(backend.heights) == list(backend.widths):
            pieces = [
                of_part(block)
                if (block := backend.blocks.get((at, at)))
                else np.zeros(1 if is_summed else size)
                for at, size in enumerate(backend.heights)
            ]
            return np.sum(pieces, axis=0) if is_summed else np.concatenate(pieces)
        if isinstance(backend, Transposed):
            return of_part(backend.original)
        if isinstance(backend, ScaledPermuted) and backend.keeps_symmetry:
            found, order = backend.scale * of_part(backend.inner), backend.row_order
            found = found if is_summed or order is None else found[order]
            return found.conj() if backend.conjugate else found
    if is_summed and isinstance(backend, Diagonalized):
        return backend.spectrum.values.sum(keepdims=True)
    whole = _entry_by_entry(backend, functools.partial(of_part, is_summed=False))
    return whole.sum(keepdims=True) if is_summed else whole


def _kron(vectors: list[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors).ravel()


def _entry_by_entry(backend: Backend, of_part: Callable[[Backend], Array]) -> Array:
    dtype = double(backend.dtype)
    if isinstance(backend, Diagonalized):
        return _of_spectrum(backend.spectrum)
    if isinstance(backend, Invertible) and backend.is_inverse:
        rows, spectrum, cols = spectrum_in_units(backend.given, is_normal=True)
        return _of_spectrum(spectrum._replace(values=1 / spectrum.values)) / rows / cols
    if found := as_low_rank(backend):
        return found.whole_diagonal()
    if isinstance(backend, Weighted):
        return times(times(of_part(backend.inner), backend.left), backend.right)
    if (halves := thin_halves(backend)) and all(half.traits.entries for half in halves):
        left, right = (entries_of(half, dtype) for half in halves)
        if scipy.sparse.issparse(left) or scipy.sparse.issparse(right):
            left, right = (right, left) if scipy.sparse.issparse(right) else (left, right)
            return np.asarray(left.astype(dtype).multiply(right).sum(axis=1)).ravel()
        return np.einsum("ij,ij->i", left, right, dtype=dtype)
    if backend.traits.entries:
        return entries_of(backend, dtype).diagonal().astype(dtype)
    raise Declined("its entries are hidden")


def _of_spectrum(spectrum: ExactSpectrum) -> Array:
    """`Σ λ |u|²` over the eigenvectors u, of which only those with an uncommon λ may be needed."""
    with suppress(Declined):
        return _squared(spectrum.left).forward(spectrum.values[None])[0]
    common = spectrum.values[-1]
    chosen = np.flatnonzero(spectrum.values != common)
    if 4 * len(chosen) * len(spectrum.values) * spectrum.left.dtype.itemsize > memory.limit():
        raise Declined("its eigenvectors would not fit")
    return common + (spectrum.values[chosen] - common) @ abs(spectrum.vectors(chosen)) ** 2


def _squared(basis: Backend) -> Backend:
    """The matrix of the squared sizes of its entries."""
    if isinstance(basis, Kronecker):
        return Kronecker([_squared(factor) for factor in basis.factors])
    if isinstance(basis, ScaledPermuted):
        return replace(basis, inner=_squared(basis.inner), scale=abs(basis.scale) ** 2)
    if isinstance(basis, Dense):
        return Dense(abs(basis.matrix) ** 2)
    if is_identity(basis):
        return basis
    raise Declined("its entries have no structure")
