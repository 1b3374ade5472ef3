"""A sparse matrix in memory."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend, Cost, Fused, Traits
from einop._backends.compiled import accel
from einop._backends.hypersparse import Hypersparse
from einop._backends.slabs import csr_runs
from einop._support import memory, threads
from einop._support.arrays import (
    Array,
    double,
    frobenius,
    working_dtype,
)
from einop._support.caching import cached_property

_THREADED_FROM_ENTRIES = 500_000  # a product then takes far longer than a thread does to wake
_WORK_AN_ENTRY = 5  # in dense entries: it has an index to read, and a cache to miss
_COPIED_ENTRIES_A_ROW = 250  # copying so many costs what a basis one entry shorter saves in a run
_CONVERTED_ENTRIES = 2**18
_LONGEST_SINGLE_SUM = 2**14  # unequal terms then lose about half of the default tolerance
_SAMPLED_INDICES = 2**14
_SORTED_FROM_ENTRIES, _SHORT_ROW, _SORTED_ROWS = 20_000, 32, 2048
# A side this much longer than the list of entries, and of at least this length, is mostly empty.
_EMPTY_FROM_RATIO, _EMPTY_FROM_LENGTH = 4, 2**16


class Sparse(Fused):
    """A CSR or CSC matrix of a working dtype."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.transpose = matrix.T  # the same buffers; SciPy is slow to wrap them anew
        self.shape = int(matrix.shape[0]), int(matrix.shape[1])
        self.dtype = matrix.dtype
        self._bands: dict[int, list[tuple[slice, Sparse]]] = {}  # for each number of threads

    @classmethod
    def from_scipy(cls, matrix: Any) -> "Sparse":
        """Any 2-D SciPy format, sharing its buffers where they can be used as they are."""
        if matrix.format in ("csr", "csc") and matrix.dtype == working_dtype(matrix.dtype):
            return cls(matrix if accel.has_packed_arrays(matrix) else matrix.copy())
        listed = matrix.tocoo()
        return cls.from_entries(listed.data, listed.coords, listed.shape, 1)

    @classmethod
    def from_entries(
        cls, values: Array, indices: Any, shape: tuple[int, ...], row_ndim: int
    ) -> "Sparse":
        """A tensor listed entry by entry, whose first `row_ndim` modes are the rows."""
        where, (rows, cols) = _unfolded(indices, shape, row_ndim)
        memory.require(8 * max(rows, cols), "the index of this sparse matrix", "drop empty rows")
        along_long_side = scipy.sparse.csr_matrix if rows >= cols else scipy.sparse.csc_matrix
        # Converted before duplicates are summed, so that small integers cannot wrap.
        entries = values.astype(working_dtype(values.dtype))
        matrix = along_long_side((entries, where), shape=(rows, cols))
        matrix.sum_duplicates()  # SciPy 1.13.0 leaves them
        if values.dtype == bool:  # a repeated true entry is still one
            np.minimum(matrix.data, 1, out=matrix.data)
        return cls(matrix)

    @property
    def cost(self) -> Cost:
        work, fuses = _WORK_AN_ENTRY * self.matrix.nnz + sum(self.shape), self._fuses
        width = 24 // self.dtype.itemsize if fuses and accel.sparse_kernel(self.matrix) else 1
        return Cost(work, width)

    @property
    def hermitian_cost(self) -> Cost:
        """A block gains little over the kernel for one vector, unless both products share it."""
        return Cost(self.cost.work)

    @property
    def traits(self) -> Traits:
        return Traits(fused=self._fuses, threaded=self._fuses, entries=True)

    @cached_property
    def _fuses(self) -> bool:
        """The fused product goes by rows, and a tall CSC matrix may repay a copy that has them."""
        matrix = self.matrix
        if matrix.nnz < _THREADED_FROM_ENTRIES or matrix.format == "csr":
            return bool(matrix.nnz >= _THREADED_FROM_ENTRIES)
        room = memory.budget(memory.limit() / 4) // 2
        is_small = matrix.data.nbytes + matrix.indices.nbytes <= room
        return bool(
            is_small and matrix.nnz < _COPIED_ENTRIES_A_ROW * (self.shape[0] - self.shape[1])
        )

    @cached_property
    def _by_rows(self) -> Any:
        return self.matrix.tocsr()

    def prepared_normal(self, dtype: np.dtype) -> Callable[[Array], Array]:
        prepared = self._with_rows_sorted()
        matrix, transpose = prepared.matrix, prepared.transpose
        is_large = self._fuses or len(matrix.data) >= accel.SPARSE_FROM_ENTRIES
        if is_large or not matrix.dtype == dtype == np.float64:
            return prepared.normal

        def normal(block: Array) -> Array:
            return (
                (transpose @ (matrix @ block[0]))[None]
                if len(block) == 1
                else prepared.normal(block)
            )

        return normal

    def _with_rows_sorted(self) -> "Sparse":
        """A copy with rows of like length together, if that pays.

        A processor cannot foresee where short rows of mixed lengths end, and stalls at each.
        """
        matrix = self.matrix
        has_short_rows = _SORTED_FROM_ENTRIES <= matrix.nnz <= _SHORT_ROW * self.shape[0]
        is_small = matrix.data.nbytes + matrix.indices.nbytes <= memory.budget() // 4
        if not (has_short_rows and is_small and matrix.format == "csr"):
            return self
        lengths = np.diff(matrix.indptr)
        if np.count_nonzero(np.diff(lengths)) < len(lengths) // 2:
            return self
        # Only neighbours change places, since they are likely to share columns.
        keys = np.arange(len(lengths)) // _SORTED_ROWS * 256 + np.minimum(lengths, 255)
        return Sparse(matrix[keys.argsort(kind="stable")])

    @cached_property
    def T(self) -> Backend:
        return Sparse(self.transpose)

    def _forward(self, block: Array) -> Array:
        return self._times(self.matrix, self.transpose, block)

    def _backward(self, block: Array) -> Array:
        return self._times(self.transpose, self.matrix, block)

    def _times(self, matrix: Any, transpose: Any, block: Array) -> Array:
        """`matrix`, which is A or its transpose, times each row."""
        if len(self.matrix.data) >= accel.SPARSE_FROM_ENTRIES and accel.sparse_kernel(matrix):
            block = np.ascontiguousarray(block)
            if matrix.format == "csc":
                return _compiled(transpose, None, block, True).astype(block.dtype, copy=False)
            image = np.empty((len(block), matrix.shape[0]), block.dtype)
            _compiled(matrix, block, image, False)
            return image
        if block.dtype != self.dtype or self._has_long_single_sums:
            return _times_in_double(matrix, block).astype(block.dtype, order="C", copy=False)
        if len(block) == 1:
            return (matrix @ block[0])[None]
        return np.ascontiguousarray((matrix @ block.T).T)

    @cached_property
    def _has_long_single_sums(self) -> bool:
        if self.dtype == double(self.dtype) or max(self.shape) <= _LONGEST_SINGLE_SUM:
            return False
        step = 1 + self.matrix.nnz // _SAMPLED_INDICES
        across = step * np.unique(self.matrix.indices[::step], return_counts=True)[1].max(initial=0)
        return max(across, np.diff(self.matrix.indptr).max()) > _LONGEST_SINGLE_SUM

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        if not self._fuses:
            forward = self._forward(block)
            if image is not None:
                image[:] = forward
            return self._backward(forward.conj()).conj()
        if accel.sparse_kernel(self.matrix):
            back = _compiled(self._by_rows, np.ascontiguousarray(block), image, True)
            return back.astype(block.dtype, copy=False)

        def share(own: slice) -> Array:
            rows, band = self._bands[count][own.start]
            forward = band._forward(block)
            if image is not None:
                image[:, rows] = forward
            return band._backward(forward.conj())

        with threads.serial_blas() as count:
            if count not in self._bands:
                self._bands[count] = _bands(self._by_rows, count)
            total, *others = threads.in_parts(share, len(self._bands[count]))
        return sum(others, total).conj()

    def entries(self) -> Any:
        return self.matrix

    def to_matrix(self) -> Array:
        return self.matrix.toarray()

    def frobenius_norm(self) -> float:
        summed = self.matrix.copy()
        summed.sum_duplicates()
        return frobenius(summed.data[None])


def sparse_backend(values: Array, indices: Any, shape: tuple[int, ...], row_ndim: int) -> Backend:
    """As `Sparse.from_entries`, but spending no memory on a side that is mostly empty."""
    where, sides = _unfolded(indices, shape, row_ndim)
    if not is_mostly_empty(sides, len(values)):
        return Sparse.from_entries(values, where, sides, 1)
    if not len(values):  # a matrix needs at least one row and one column
        values, where = np.zeros(1, values.dtype), (np.zeros(1, int),) * 2
    (rows, in_rows), (cols, in_cols) = (np.unique(own, return_inverse=True) for own in where)
    inner = Sparse.from_entries(values, (in_rows, in_cols), (len(rows), len(cols)), 1)
    return Hypersparse(inner, rows, cols, sides)


def is_mostly_empty(shape: tuple[int, int], entries: int) -> bool:
    return max(shape) > max(_EMPTY_FROM_RATIO * entries, _EMPTY_FROM_LENGTH)


def _unfolded(indices: Any, shape: tuple[int, ...], row_ndim: int) -> tuple[Any, tuple[int, int]]:
    """The row and the column of each entry, and the shape of the matrix."""
    sides = slice(row_ndim), slice(row_ndim, None)
    rows, cols = (math.prod(map(int, shape[side])) for side in sides)
    if len(shape) == 2:
        return tuple(indices), (rows, cols)
    if max(rows, cols) > np.iinfo(np.intp).max:
        raise ValueError(
            f"a side of {max(rows, cols):.1e} is too long to index; split it otherwise"
        )
    where = tuple(np.ravel_multi_index(tuple(indices[side]), shape[side]) for side in sides)
    return where, (rows, cols)


def _bands(matrix: Any, count: int) -> list[tuple[slice, Sparse]]:
    """A CSR matrix as so many views of its rows, with about as many entries in each."""
    bands = []
    for rows, arrays in csr_runs(matrix, np.linspace(0, matrix.nnz, count + 1)[1:-1]):
        shape = rows.stop - rows.start, matrix.shape[1]
        band = Sparse(scipy.sparse.csr_array(shape, dtype=matrix.dtype))
        for view in band.matrix, band.transpose:  # set directly, since SciPy would copy a slice
            view.data, view.indices, view.indptr = arrays
        bands.append((rows, band))
    return bands


def _compiled(matrix: Any, block: Array | None, image: Array | None, backward: bool) -> Array:
    """The kernel on a CSR matrix, with about as many entries for each thread."""
    kernel = accel.sparse_kernel(matrix)
    assert kernel is not None
    starts, count = matrix.indptr, int(matrix.indptr[-1]) + 1

    def part(entries: slice) -> Array:
        first, last = starts[:-1].searchsorted(
            np.array([entries.start, entries.stop], starts.dtype)
        )
        return kernel(matrix, slice(int(first), int(last)), block, image, backward)

    total, *others = threads.in_parts(part, count, accel.thread_limit())
    for other in others:
        total += other
    return total


def _times_in_double(matrix: Any, block: Array) -> Array:
    """`matrix` times each row. SciPy would convert all of its entries at once."""
    columns = np.ascontiguousarray(block.T, double(block.dtype))
    if matrix.format == "csr":
        return np.concatenate([piece @ columns for _, piece in _converted(matrix)]).T
    shares = (piece.T @ columns[lines] for lines, piece in _converted(matrix.T))
    return functools.reduce(lambda total, share: np.add(total, share, out=total), shares).T


def _converted(matrix: Any) -> Iterator[tuple[slice, Any]]:
    """A CSR matrix in double precision, some rows at a time."""
    step = max(_CONVERTED_ENTRIES, 2 * matrix.shape[1])
    for rows, (values, *where) in csr_runs(matrix, np.arange(step, matrix.nnz, step)):
        arrays = values.astype(double(matrix.dtype), copy=False), *where
        yield rows, scipy.sparse.csr_array(arrays, (rows.stop - rows.start, matrix.shape[1]))
