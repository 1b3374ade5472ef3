"""`(M - 1 meanᵀ) diag(factor)`, or its transpose: data centred and weighted, with no such copy.

Terms of low rank may take out a trend as well, and stand in for the entries that are missing.

Dense slabs are centred before they are multiplied, which no mean is too large for. Centring after
the product keeps a sparse matrix sparse and a dense one fast, and serves where the mean is mild.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from einop._backends import moments
from einop._backends.base import Backend, Cost, Fused, Traits, Transposed
from einop._backends.slabs import (
    Rows,
    Slab,
    Slabbed,
    in_slabs,
    piece_entries,
    row_pieces,
    slabbed,
)
from einop._backends.sparse import Sparse
from einop._backends.sparse_gram import sparse_gram
from einop._support.arrays import Array, double, frobenius, row_norms
from einop._support.caching import cached_property

MILD_RATIO = 10
"""A mean within so many spreads loses at most a digit if it is subtracted after the product."""
_PIECE_ENTRIES, _PIECE_ROWS = 2**17, 32  # a piece stays in cache, unless it would be too thin
_DENSIFIED_WIDTH = 32  # so many vectors cost about as much as making the entries dense


class Terms(NamedTuple):
    """One side of the products `series @ patternsᵀ`, with a row for each sample or each feature."""

    trend: Array
    """Of the product that is subtracted."""
    fill: Array | None = None
    """Of the product that stands for each NaN, once the mean and the trend are subtracted."""
    factor: Array | None = None
    """What each sample is multiplied by."""
    cycle: Array | None = None
    """For a sample, the number of its group; for a feature, what is subtracted in each group."""

    def part(self, own: Rows) -> "Terms":
        return Terms(self.trend[own], *(None if of is None else of[own] for of in self[1:]))


@dataclass(frozen=True, eq=False)
class Centring:
    """Each feature less its `mean`, times its `factor`. One whose factor is zero may be NaN."""

    mean: Array
    factor: Array | None
    is_mild: bool
    """Whether the data is known to have no NaN, and a mild mean."""
    norm: float = math.nan
    """The Frobenius norm of the result, if the pass that found the mean gave it."""
    features_are_rows: bool = False
    series: Terms | None = None
    patterns: Terms | None = None

    @property
    def T(self) -> "Centring":
        return replace(self, features_are_rows=not self.features_are_rows)

    def part(self, rows: Rows, cols: Rows) -> "Centring":
        """The centring of a submatrix."""
        own, samples = (rows, cols) if self.features_are_rows else (cols, rows)
        return replace(
            self,
            mean=self.mean[own],
            factor=None if self.factor is None else self.factor[own],
            norm=math.nan,
            series=self.series and self.series.part(samples),
            patterns=self.patterns and self.patterns.part(own),
        )

    def of_dense(self, matrix: Array, dtype: np.dtype) -> Array:
        """A centred copy in `dtype`."""
        if self.features_are_rows:
            return self.T.of_dense(matrix.T, dtype).T
        result: Array = np.subtract(matrix, self.mean, out=np.empty_like(matrix, dtype))
        if (series := self.series) and (patterns := self.patterns):
            term = np.empty_like(result, double(dtype))  # in the layout of the data
            if series.trend.size:
                result -= np.matmul(series.trend, patterns.trend.T, out=term)
            if series.cycle is not None and patterns.cycle is not None:
                result -= patterns.cycle.T[series.cycle]
            if series.fill is not None and patterns.fill is not None:
                np.matmul(series.fill, patterns.fill.T, out=term)
                np.copyto(result, term, "same_kind", np.isnan(matrix))
            if series.factor is not None:
                result *= series.factor[:, None]
        if self.factor is not None:
            result *= self.factor
            if not self.factor.all():
                np.copyto(result, 0, where=self.factor == 0)
        return result

    def of_sparse(self, matrix: Any) -> Backend:
        """A CSR or CSC matrix of a working dtype, centred and still sparse."""
        mean, factor, series = self.mean, self.factor, self.series
        if series and (series.trend.size or series.fill is not None or series.cycle is not None):
            return CentredSlabs(_InPieces(matrix), self)
        samples = matrix.T if self.features_are_rows else matrix
        if not self.is_mild:
            samples, mean = _with_mild_mean(samples, mean, factor)
        if series and series.factor is not None:
            samples = scipy.sparse.diags_array(series.factor.astype(samples.dtype)) @ samples
        inner = Sparse.from_scipy(samples.T if self.features_are_rows else samples)
        return CentredProducts(inner, replace(self, mean=mean))

    def measured_norm(self, found: moments.Moments) -> float:
        """The Frobenius norm of the result, for data with these moments."""
        lengths = np.hypot(found.spread, np.abs(found.mean - self.mean) * math.sqrt(found.count))
        if self.factor is not None:
            lengths = np.where(self.factor == 0, 0, lengths * self.factor)
        return frobenius(lengths)


def _with_mild_mean(samples: Any, mean: Array, factor: Array | None) -> tuple[Any, Array]:
    """The same deviations, with no NaN in the features left out and no mean that dwarfs its spread.

    Only a column with hardly any zeros can have such a mean, and that is centred as it is stored.
    """
    count, features = samples.shape
    is_csr = samples.format == "csr"
    lengths = _column_counts(samples) if is_csr else np.diff(samples.indptr)
    is_full = (lengths >= count * (1 - MILD_RATIO**-2)) & (mean != 0)
    is_left_out = np.zeros(features, bool) if factor is None else factor == 0
    if not (is_full | (is_left_out & (lengths > 0))).any():
        return samples, mean

    samples = samples.copy()
    samples.sum_duplicates()
    columns = samples.indices if is_csr else np.repeat(np.arange(features), np.diff(samples.indptr))
    samples.data[is_left_out[columns]] = 0
    full = np.flatnonzero(is_full & ~is_left_out)
    # Rounded first, so that an entry near its mean is subtracted exactly.
    taken = np.zeros(features, samples.dtype)
    taken[full] = mean[full]
    starts = np.arange(count + 1) * len(full)
    offsets = np.tile(taken[full], count), np.tile(full, count), starts
    samples = samples - scipy.sparse.csr_matrix(offsets, samples.shape).asformat(samples.format)
    return samples, mean - taken


def _column_counts(matrix: Any) -> Array:
    """In pieces, since `bincount` widens its indices."""
    pieces = np.array_split(matrix.indices, 1 + matrix.nnz // max(2**18, 16 * matrix.shape[1]))
    return functools.reduce(np.add, (np.bincount(own, minlength=matrix.shape[1]) for own in pieces))


class _InPieces(Slabbed):
    """A sparse matrix that is made dense a few rows at a time."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape, self.dtype = matrix.tocsr(), matrix.shape, matrix.dtype

    @property
    def cost(self) -> Cost:
        return Cost(math.prod(self.shape), _DENSIFIED_WIDTH)

    @property
    def traits(self) -> Traits:
        return Traits(fused=True, gram=True)

    @cached_property
    def T(self) -> Backend:
        return _InPieces(self.matrix.T)

    def slabs(self) -> Iterator[Slab]:
        yield slice(0, self.shape[0]), self.matrix


class CentredSlabs(Slabbed):
    """Centred before it is multiplied."""

    def __init__(self, inner: Slabbed, centring: Centring) -> None:
        self.inner, self.centring = inner, centring
        self.shape, self.dtype = inner.shape, inner.dtype

    @property
    def cost(self) -> Cost:
        return self.inner.cost

    @property
    def traits(self) -> Traits:
        return self.inner.traits.wrapped(fused=True, gram=self.inner.traits.gram)

    @property
    def T(self) -> Backend:
        other = slabbed(self.inner.T)
        return CentredSlabs(other, self.centring.T) if other else Transposed(self)

    def reads(self, vectors: int) -> Any:
        return self.inner.reads(vectors)

    def _forward(self, block: Array) -> Array:
        return self.T.backward(block) if self._has_shorter_rows else super()._forward(block)

    def _backward(self, block: Array) -> Array:
        return self.T.forward(block) if self._has_shorter_rows else super()._backward(block)

    @property
    def _has_shorter_rows(self) -> bool:
        """Whether the transpose is on offer in taller slabs, which suit BLAS better."""
        is_wide = self.shape[0] < self.shape[1]
        return is_wide and not self.traits.streamed and slabbed(self.inner.T) is not None

    def slabs(self) -> Iterator[Slab]:
        width = self.shape[1]
        return self._centred(min(piece_entries(width), max(_PIECE_ENTRIES, _PIECE_ROWS * width)))

    def _centred(self, entries: int) -> Iterator[Slab]:
        for rows, piece in self.inner.pieces(entries):
            yield rows, self.centring.part(rows, slice(None)).of_dense(piece, self.dtype)

    def gram(self) -> Array:
        """From taller pieces than a product takes, since each adds up a whole Gram matrix."""
        return self._gram_of(self._centred(piece_entries(self.shape[1])))

    def frobenius_norm(self) -> float:
        known = self.centring.norm
        return super().frobenius_norm() if math.isnan(known) else known


class CentredProducts(Fused):
    """`A = M - a bᵀ`, weighted, where one of `a` and `b` is the mean and the other is all ones.

    Where samples have factors, those are already in M, and take the place of the ones.

    `A x = M x` wherever `bᵀx = 0`. So the fused product of M serves for that part of a vector, and
    the part along b takes its products from one made in double precision. What cancels is then the
    ratio of mean to spread, and not its square.
    """

    def __init__(self, inner: Backend, centring: Centring) -> None:
        self.inner, self.centring = inner, centring
        self.shape, self.dtype = inner.shape, inner.dtype

    @property
    def _fuses(self) -> bool:
        return self.centring.factor is None or not self.centring.features_are_rows

    @property
    def cost(self) -> Cost:
        return self.inner.cost

    @property
    def traits(self) -> Traits:
        traits = self.inner.traits
        return traits.passed_on() if self._fuses else traits.wrapped(gram=traits.gram)

    @cached_property
    def T(self) -> Backend:
        return CentredProducts(self.inner.T, self.centring.T)

    def _weighted(self, block: Array) -> Array:
        factor = self.centring.factor
        return block if factor is None else (block * factor).astype(block.dtype, copy=False)

    @cached_property
    def _rank_one(self) -> tuple[Array, Array]:
        mean, series = self.centring.mean, self.centring.series
        by_rows, factor = self.centring.features_are_rows, series and series.factor
        ones = np.ones(self.shape[by_rows]) if factor is None else factor
        return (mean, ones) if by_rows else (ones, mean)

    def _forward(self, block: Array) -> Array:
        if self.centring.features_are_rows:
            return self._weighted(self._unweighted_forward(block))
        return self._unweighted_forward(self._weighted(block))

    def _backward(self, block: Array) -> Array:
        if self.centring.features_are_rows:
            return self._unweighted_backward(self._weighted(block))
        return self._weighted(self._unweighted_backward(block))

    def _unweighted_forward(self, block: Array) -> Array:
        a, b = self._rank_one
        return _less_outer(self.inner.forward(block), _dots(block, b), a)

    def _unweighted_backward(self, block: Array) -> Array:
        a, b = self._rank_one
        return _less_outer(self.inner.backward(block), _dots(block, a), b)

    @cached_property
    def _along_b(self) -> tuple[Array, Array, Array]:
        """The unit vector u along conj(b), with A u and AᴴA u."""
        b = self._rank_one[1].astype(double(self.dtype))[None]
        unit = b.conj() / (row_norms(b)[0] or 1)
        image = self._unweighted_forward(unit)
        return unit[0], image[0], self._unweighted_backward(image.conj())[0].conj()

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        if not self._fuses:
            forward = self.forward(block)
            if image is not None:
                image[:] = forward
            return self.adjoint(forward)
        unit, unit_image, unit_back = self._along_b
        weighted = self._weighted(block)
        along = _dots(weighted, unit.conj())
        across = _less_outer(weighted.copy(), along, unit)
        if image is None:
            back = self.inner.normal(across)
        else:
            image[:], back = self.inner.round_trip(across)
            _less_outer(image, -along, unit_image)
        # AᴴA is Hermitian, so the part of the result along u follows from AᴴA u as well.
        excess = _dots(back, unit.conj()) - _dots(across, unit_back.conj())
        return self._weighted(_less_outer(_less_outer(back, excess, unit), -along, unit_back))

    def gram(self) -> Array:
        (a, b), factor = self._rank_one, self.centring.factor
        if slabs := slabbed(self.inner):
            if not self._fuses or self.dtype != double(self.dtype):
                return CentredSlabs(slabs, self.centring).gram()
            gram, g = slabs.gram(), slabs.adjoint(a.astype(self.dtype)[None])[0]
        else:
            matrix = self.inner.entries()
            if not self._fuses:
                matrix, a, factor = scipy.sparse.diags_array(factor) @ matrix, a * factor, None
            gram, g = sparse_gram(matrix), (matrix.T @ a.conj()).conj()
        # With g = Mᴴ a: MᴴM - g bᵀ - b̄ (gᴴ - |a|² bᵀ).
        gram -= np.stack([g, b.conj()], 1) @ np.stack([b, g.conj() - np.vdot(a, a) * b])
        return gram if factor is None else gram * factor * factor[:, None]

    def to_matrix(self) -> Array:
        matrix = _less_outer(self.inner.to_matrix(), *self._rank_one)
        return (
            self._weighted(matrix.T).T
            if self.centring.features_are_rows
            else self._weighted(matrix)
        )

    def frobenius_norm(self) -> float:
        if not math.isnan(self.centring.norm):
            return self.centring.norm
        entries = self.inner.entries()
        samples = entries.T if self.centring.features_are_rows else entries
        return self.centring.measured_norm(moments.of_matrix(samples))


def _dots(block: Array, vector: Array) -> Array:
    """`block @ vector`, summed in the vector's double precision with no wider copy of the block."""
    if block.dtype == vector.dtype or block.size <= 2**18:
        return block @ vector
    return np.array([row @ vector for row in block])


def _less_outer(block: Array, left: Array, right: Array) -> Array:
    """`block -= outer(left, right)`, with no temporary as large as the block."""
    for rows in row_pieces(block.shape, 2**16):
        block[rows] -= left[rows, None] * right
    return block


def centred_in_slabs(samples: Backend, centring: Centring) -> Backend:
    """`samples`, which has a feature in each column and offers slabs, centred slab by slab."""
    offer = in_slabs(samples)
    assert offer is not None
    slabs, transposed = offer
    return CentredSlabs(slabs, centring.T).T if transposed else CentredSlabs(slabs, centring)
