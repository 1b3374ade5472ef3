"""A matrix outside memory, as the sum of tiles that are read one at a time.

A tile is dense or sparse, and is centred on its own. Reading outweighs arithmetic, so each is
multiplied in double precision, whatever the dtype of the data and of the vectors.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from einop._backends import moments
from einop._backends.base import Backend, Cost, Traits, Transposed
from einop._backends.centred import CentredProducts, Centring
from einop._backends.column_sums import ColumnSums
from einop._backends.dense import Dense
from einop._backends.slabs import (
    Matrix,
    Rows,
    Slabbed,
    densified,
    piece_entries,
    row_pieces,
    within,
)
from einop._backends.sparse import Sparse
from einop._backends.sparse_gram import sparse_gram
from einop._support import memory
from einop._support.arrays import Array, double, is_dask, is_dataarray, is_instance, unmasked

STREAMED_WIDTH = 64


class Tile(NamedTuple):
    """Entries in any dtype, and the rows and columns that they fill."""

    rows: Rows
    cols: Rows
    matrix: Matrix

    @property
    def T(self) -> "Tile":
        return Tile(self.cols, self.rows, self.matrix.T)

    def pieces(self, vectors: int) -> Iterator["Tile"]:
        """A few rows of a dense tile at a time, so that their image of `vectors` is small too."""
        if not isinstance(self.matrix, np.ndarray):
            yield self
            return
        height, width = self.matrix.shape[0], max(self.matrix.shape[1], vectors)
        for piece in row_pieces((height, width), piece_entries(width)):
            yield Tile(within(self.rows, piece), self.cols, self.matrix[piece])


class OutsideMemory(Backend):
    """A backend that finds its own moments, and centres its entries as it reads them."""

    array: Any = None
    """The Dask array, if it is one."""
    centring: Centring | None = None
    masked_is_nan = False
    """Whether masked entries are read as NaN. Otherwise they are refused."""

    @property
    def cost(self) -> Cost:
        return Cost(math.prod(self.shape), STREAMED_WIDTH)

    @property
    def traits(self) -> Traits:
        return Traits(streamed=True, sums_in_double=True)

    @abstractmethod
    def moments(self, of_rows: bool = False) -> moments.Moments:
        """Of each column, or each row, before any centring; from one read."""

    @abstractmethod
    def column_sums(self, sums: ColumnSums, of_rows: bool = False) -> Array:
        """Over each column, or each row, before any centring; from one read."""

    def centred(self, centring: Centring | None) -> Self:
        """The same source under this centring, with NaN for masked entries."""
        other = copy.copy(self)
        other.centring, other.masked_is_nan = centring, True
        return other

    def _passed_on(self, transpose: "OutsideMemory") -> Backend:
        """The `transpose` of the source, read as this is."""
        transpose.centring = self.centring and self.centring.T
        transpose.masked_is_nan = self.masked_is_nan
        return transpose

    def frobenius_norm(self) -> float:
        if self.centring is None:
            return self._plain_norm()
        if math.isnan(self.centring.norm):
            return self.centring.measured_norm(self.moments(self.centring.features_are_rows))
        return self.centring.norm

    @abstractmethod
    def _plain_norm(self) -> float: ...


def outside_memory(backend: Backend) -> tuple[OutsideMemory, bool] | None:
    """The source that `backend` is, or is the transpose of; and whether transposed."""
    source = backend.original if isinstance(backend, Transposed) else backend
    return (source, source is not backend) if isinstance(source, OutsideMemory) else None


def dask_array(backend: Backend) -> Any:
    """The Dask array that `backend` is, or None. Asking for its class would import Dask."""
    return backend.array if isinstance(backend, OutsideMemory) else None


class Tiled(OutsideMemory):
    """Each product in one read, given only the tiles."""

    @abstractmethod
    def tiles(self) -> Iterator[Tile]:
        """Each tile of a grid once, before any centring."""

    def _entries(self, tile: Tile, dtype: np.dtype) -> Array:
        """The centred entries of `tile` as an ndarray."""
        matrix = densified(tile.matrix)
        if self.centring is None:
            return matrix.astype(dtype, copy=False)
        return self.centring.part(tile.rows, tile.cols).of_dense(matrix, dtype)

    def _operand(self, tile: Tile) -> Backend:
        """`tile`, centred and in double precision."""
        dtype, matrix = double(self.dtype), tile.matrix
        if isinstance(matrix, np.ndarray):
            return Dense(self._entries(tile, dtype))
        arrays = matrix.data.astype(dtype, copy=False), matrix.indices, matrix.indptr
        matrix = type(matrix)(arrays, shape=matrix.shape)
        if self.centring is None:
            return Sparse.from_scipy(matrix)
        return self.centring.part(tile.rows, tile.cols).of_sparse(matrix)

    def _operands(self, vectors: int) -> Iterator[tuple[Rows, Rows, Backend]]:
        """The tiles in pieces cut along their longer side, so that no piece's product is large."""
        for tile in self.tiles():
            is_tall = tile.matrix.shape[0] >= tile.matrix.shape[1]
            for piece in (tile if is_tall else tile.T).pieces(vectors):
                own = piece if is_tall else piece.T
                yield own.rows, own.cols, self._operand(own)

    def _forward(self, block: Array) -> Array:
        total = _zeros(len(block), self.shape[0], block.dtype)
        for rows, cols, operand in self._operands(len(block)):
            total[:, rows] += operand.forward(block[:, cols])
        return total.astype(block.dtype, copy=False)

    def _backward(self, block: Array) -> Array:
        total = _zeros(len(block), self.shape[1], block.dtype)
        for rows, cols, operand in self._operands(len(block)):
            total[:, cols] += operand.backward(block[:, rows])
        return total.astype(block.dtype, copy=False)

    def to_matrix(self) -> Array:
        matrix = np.empty(self.shape, self.dtype)
        for tile in self.tiles():
            matrix[grid(tile.rows, tile.cols)] = self._entries(tile, self.dtype)
        return matrix

    def _plain_norm(self) -> float:
        return math.hypot(*(operand.frobenius_norm() for _, _, operand in self._operands(0)))

    def moments(self, of_rows: bool = False) -> moments.Moments:
        tiles = (tile.T if of_rows else tile for tile in self.centred(None).tiles())
        return moments.of_tiles(tiles, self.shape[0 if of_rows else 1])

    def column_sums(self, sums: ColumnSums, of_rows: bool = False) -> Array:
        return sums.over(tile.T if of_rows else tile for tile in self.centred(None).tiles())


def _zeros(count: int, length: int, dtype: np.dtype) -> Array:
    """For a sum of products: in double precision, unless that would crowd the budget."""
    fits = count * length * double(dtype).itemsize <= memory.budget() // 2
    return np.zeros((count, length), double(dtype) if fits else dtype)


def gram_share(operand: Backend) -> Array:
    """The Gram matrix of a tile's operand."""
    is_plain_sparse = not isinstance(operand, Slabbed | CentredProducts)
    return sparse_gram(operand.entries()) if is_plain_sparse else operand.gram()


def grid(rows: Rows, cols: Rows) -> tuple[Any, Any]:
    """The index of a submatrix."""
    if isinstance(rows, slice) or isinstance(cols, slice):
        return rows, cols
    return rows[:, None], cols


def is_sparse(tensor: Any) -> bool:
    return scipy.sparse.issparse(tensor) or is_instance(tensor, "sparse", "SparseArray")


def as_chunk(given: Any) -> Any:
    """What a source gave, read if it is lazy: an ndarray, a masked array or a sparse one."""
    if is_dataarray(given) or is_instance(given, "xarray", "Variable"):
        given = given.data
    if is_dask(given):
        given = given.compute()
    return given if is_sparse(given) or np.ma.isMaskedArray(given) else np.asarray(given)


def as_matrix(
    tensor: Any, row_axes: Sequence[int], col_axes: Sequence[int], masked_is_nan: bool
) -> Matrix:
    """A chunk or a slab, unfolded: an ndarray, or a CSR matrix. It may share their memory."""
    sides = tuple(row_axes), tuple(col_axes)
    sizes = [[tensor.shape[axis] for axis in side] for side in sides]
    shape = math.prod(sizes[0]), math.prod(sizes[1])
    if not is_sparse(tensor):
        if masked_is_nan and np.ma.is_masked(tensor):
            inexact = tensor.dtype if tensor.dtype.kind in "fc" else np.float64
            tensor = tensor.astype(inexact, copy=False).filled(np.nan)
        return unmasked(tensor).transpose(sides[0] + sides[1]).reshape(shape)
    if getattr(tensor, "fill_value", 0) != 0:
        raise ValueError(
            f"a sparse chunk has fill_value {tensor.fill_value}, and only 0 is supported; "
            "replace it, or make the chunks dense"
        )
    is_compressed = scipy.sparse.issparse(tensor) and tensor.format in ("csr", "csc")
    if is_compressed and tensor.ndim == 2 and len(row_axes) == 1:
        return (tensor if sides[0] == (0,) else tensor.T).tocsr()
    listed = tensor.asformat("coo")
    where = tuple(
        np.ravel_multi_index([listed.coords[axis] for axis in side], size)
        if side
        else np.zeros(listed.nnz, np.intp)
        for side, size in zip(sides, sizes, strict=True)
    )
    # Repeated entries are summed: integers must not wrap, and booleans must stay booleans.
    values = listed.data if listed.dtype == bool else listed.data.astype(double(listed.dtype))
    return scipy.sparse.csr_matrix((values, where), shape=shape)


def stacked(matrices: Sequence[Matrix], axis: int) -> Matrix:
    """Joined along `axis`; sparse if any of them is."""
    if len(matrices) == 1:
        return matrices[0]
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return np.concatenate(matrices, axis)
    join = scipy.sparse.hstack if axis else scipy.sparse.vstack
    return join([scipy.sparse.csr_matrix(matrix) for matrix in matrices], format="csr")


def chained(groups: Sequence[Rows]) -> Rows:
    """Groups of rows, one after the other; as a slice where they are consecutive."""
    if len(groups) == 1 and isinstance(groups[0], slice):
        return groups[0]
    rows = np.concatenate([np.r_[group] for group in groups])
    return slice(int(rows[0]), int(rows[-1]) + 1) if (np.diff(rows) == 1).all() else rows
