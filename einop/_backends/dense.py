"""A matrix in memory."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from einop._backends.base import Backend, Cost, Traits
from einop._backends.compiled import accel
from einop._backends.slabs import SLAB_ENTRIES, Slab, Slabbed, row_pieces
from einop._support import memory, threads
from einop._support.arrays import SINGLE_PRECISION_TERMS, Array, double, times, working_dtype
from einop._support.caching import cached_property

# Below this a matrix stays in cache between products, and fusing them saves nothing.
FUSED_FROM_ENTRIES = 4_000_000
_BYTES_A_READ = 48  # of each block's column: arithmetic on so many keeps pace with memory
_NARROW_BLOCK = 4
_BLAS_SLOWNESS = 1.5  # on a narrow block, against the compiled kernel
_WIDEST_THREADED_BLOCK = 16  # BLAS spreads a wider one well by itself
_PANEL_BYTES = 1_200_000  # fits a core's second-level cache beside the vectors


class Dense(Slabbed):
    """A 2-D view of the user's array, whose dtype may be narrower than the working one."""

    def __init__(self, matrix: Array) -> None:
        self.dtype = working_dtype(matrix.dtype)
        if matrix.size <= SLAB_ENTRIES // 8:
            matrix = matrix.astype(self.dtype, copy=False)
        self.matrix = matrix
        self.shape = matrix.shape[0], matrix.shape[1]

    @property
    def cost(self) -> Cost:
        fused, work, width = self._fuses, float(self.matrix.size), 1
        # BLAS copies a matrix before it multiplies a block, which only a read from memory hides.
        if self.matrix.size >= FUSED_FROM_ENTRIES:
            width = _BYTES_A_READ // self.dtype.itemsize
            work *= 1 if fused and accel.dense_kernel(self.matrix) else _BLAS_SLOWNESS
        return Cost(work, width)

    @cached_property
    def traits(self) -> Traits:
        fuses = self._fuses
        return Traits(fused=fuses, threaded=fuses, gram=True, entries=True)

    @property
    def T(self) -> Backend:
        return Dense(self.matrix.T)

    @property
    def entry_dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def _fuses(self) -> bool:
        rows_are_contiguous = self.matrix.strides[1] == self.matrix.itemsize
        return rows_are_contiguous and self.matrix.size >= FUSED_FROM_ENTRIES

    def _is_blas_ready(self, dtype: np.dtype) -> bool:
        return self.matrix.dtype == dtype

    def slabs(self) -> Iterator[Slab]:
        if self.dtype.kind == "f":
            yield slice(0, self.shape[0]), self.matrix
        else:  # in pieces, since conjugating copies
            yield from ((rows, self.matrix[rows]) for rows in row_pieces(self.shape))

    def _forward(self, block: Array) -> Array:
        if self._is_blas_ready(block.dtype):
            return _summed(block, self.matrix.T)
        wide = self.shape[0] < self.shape[1]
        return self.T.backward(block) if wide else super()._forward(block)

    def _backward(self, block: Array) -> Array:
        if self._is_blas_ready(block.dtype):
            return _summed(block, self.matrix)
        wide = self.shape[0] < self.shape[1]
        return self.T.forward(block) if wide else super()._backward(block)

    def _normal_product(self, block: Array, image: Array | None) -> Array:
        if not self._fuses and (self._is_blas_ready(block.dtype) or self.shape[0] < self.shape[1]):
            forward = self._forward(block)
            if image is not None:
                image[:] = forward
            return self._backward(forward.conj()).conj()
        if not self._fuses:  # each piece is converted once for both products
            return super()._normal_product(block, image)
        kernel = accel.dense_kernel(self.matrix)
        if kernel is None and len(block) > _WIDEST_THREADED_BLOCK and not threads.blas_is_serial():
            return _panel_round_trip(self.matrix, block, image).astype(block.dtype, copy=False)

        def part(rows: slice) -> Array:
            own = None if image is None else image[:, rows]
            return (kernel or _panel_round_trip)(self.matrix[rows], block, own)

        first, *others = threads.in_parts(part, self.shape[0], kernel and accel.thread_limit())
        return sum(others, first).astype(block.dtype, order="C", copy=False)

    def prepared_normal(self, dtype: np.dtype) -> Callable[[Array], Array]:
        matrix, transpose = self.matrix, self.matrix.T
        if self._fuses or not (matrix.flags.forc and matrix.dtype == dtype == np.float64):
            return self.normal
        return lambda block: (
            block.dot(transpose).dot(matrix) if len(block) == 1 else self.normal(block)
        )

    def hermitian(self, block: Array) -> Array:
        size, kernel = len(self.matrix), accel.symmetric_kernel(self.matrix)
        if kernel and self._is_blas_ready(block.dtype):

            def share(entries: slice) -> Array:  # an equal part of the triangle for each thread
                rows = slice(math.isqrt(entries.start), math.isqrt(entries.stop))
                return kernel(self.matrix, rows, block)

            first, *others = threads.in_parts(share, size**2, accel.thread_limit())
            return sum(others, first)
        if not threads.is_worth_threads(self.matrix.size):
            return self.forward(block)
        return np.hstack(
            threads.in_parts(lambda rows: Dense(self.matrix[rows]).forward(block), size)
        )

    @property
    def hermitian_cost(self) -> Cost:
        if not accel.symmetric_kernel(self.matrix):
            return self.cost
        return Cost(self.matrix.size / 2, _BYTES_A_READ // 2 // self.dtype.itemsize)

    def gram(self) -> Array:
        if self.matrix.dtype == np.complex128 and self.matrix.flags.c_contiguous:
            # On the real view, where NumPy sees the symmetry and spares half of the work.
            parts = Dense(self.matrix.view(np.float64)).gram()
            return parts[::2, ::2] + parts[1::2, 1::2] + 1j * (parts[::2, 1::2] - parts[1::2, ::2])
        if self.matrix.dtype != np.float64:
            return super().gram()

        def share(rows: slice) -> Array:
            return self.matrix[rows].T @ self.matrix[rows]

        if not self._gram_splits_by_rows:
            return share(slice(None))
        first, *others = threads.in_parts(share, self.shape[0])
        return sum(others, first)

    @property
    def _gram_splits_by_rows(self) -> bool:
        """BLAS divides the small result among its threads; on a tall matrix, rows divide better."""
        if self.matrix.size < FUSED_FROM_ENTRIES:
            return False
        (rows, cols), parts = self.shape, threads.allowed()
        shares_fit = (parts + 2) * cols**2 * self.matrix.itemsize <= memory.budget()
        return shares_fit and rows >= 4 * parts * cols

    def entries(self) -> Array:
        return self.matrix

    def to_matrix(self) -> Array:
        return self.matrix.astype(self.dtype)


def _summed(block: Array, matrix: Array) -> Array:
    """`block @ matrix`, with long sums in single precision taken piece by piece."""
    step = 4 * SINGLE_PRECISION_TERMS
    if len(matrix) <= 2 * step or block.dtype.char not in "fF":
        return times(block, matrix)
    total = np.zeros((len(block), matrix.shape[1]), double(block.dtype))
    for first in range(0, len(matrix), step):
        total += block[:, first : first + step] @ matrix[first : first + step]
    return total.astype(block.dtype)


def _panel_round_trip(matrix: Array, block: Array, image: Array | None) -> Array:
    """Both products, a few rows at a time, so that the second finds the rows in cache."""
    # A wide block is bound by arithmetic instead, and BLAS does better on taller panels.
    height = _PANEL_BYTES // block[0].nbytes
    height = max(height, 32 if len(block) <= _NARROW_BLOCK else 16 * len(block))
    if block.dtype != double(block.dtype):
        height = min(height, 4 * SINGLE_PRECISION_TERMS)
    total, share = np.zeros(block.shape, double(block.dtype)), np.empty(block.shape, block.dtype)
    for first in range(0, len(matrix), height):
        panel = matrix[first : first + height].astype(block.dtype, copy=False)
        part = np.dot(block, panel.T)
        if image is not None:
            image[:, first : first + height] = part
        total += np.dot(part.conj(), panel, out=share)
    return total.conj()


def matrix_view(tensor: Array, row_ndim: int) -> Array | None:
    """`tensor` with its leading and trailing modes merged, if BLAS can read that in place."""
    rows = _merged_axis(tensor.shape[:row_ndim], tensor.strides[:row_ndim])
    cols = _merged_axis(tensor.shape[row_ndim:], tensor.strides[row_ndim:])
    if rows is None or cols is None or not (tensor.flags.aligned and tensor.dtype.isnative):
        return None
    matrix = tensor.reshape(rows, cols)
    for inner, outer in ((0, 1), (1, 0)):
        packed = matrix.strides[inner] == matrix.itemsize
        if packed and matrix.strides[outer] >= matrix.shape[inner] * matrix.itemsize:
            return matrix
    return matrix if matrix.flags.forc else None


def _merged_axis(shape: tuple[int, ...], strides: tuple[int, ...]) -> int | None:
    """The length of the one evenly strided axis that these axes make, if they make one."""
    length, expected = 1, None
    for size, stride in zip(reversed(shape), reversed(strides), strict=True):
        if size > 1:
            if expected not in (None, stride):
                return None
            length, expected = length * size, stride * size
    return length
