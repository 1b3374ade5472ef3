"""A Dask array, multiplied chunk by chunk wherever its chunks live.

Each product builds a new graph on the array's own, so graphs do not grow with the iterations.
The modes are never flattened, since that would move data between chunks.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np

from einop._backends.base import Backend, Cost
from einop._backends.dense import Dense
from einop._backends.streamed import STREAMED_WIDTH
from einop._support import memory
from einop._support.arrays import Array, double, frobenius, unmasked, working_dtype

# A fused product holds one row of chunks until its first half is summed.
_MOST_HELD_BYTES = 512 * memory.MIB
# Indices for `blockwise`, apart from those of the modes, which count from zero.
_BATCH, _GRAM_SIDES = -1, (-2, -3)


class Distributed(Backend):
    """A Dask array whose first `row_ndim` modes are the rows."""

    def __init__(self, array: Any, row_ndim: int) -> None:
        self.array, self.row_ndim = array, row_ndim
        self.shape = math.prod(array.shape[:row_ndim]), math.prod(array.shape[row_ndim:])
        self.dtype = working_dtype(array.dtype)
        self.modes = tuple(range(array.ndim))
        self.rows, self.cols = self.modes[:row_ndim], self.modes[row_ndim:]

    @property
    def cost(self) -> Cost:
        height = math.prod(self.array.chunksize[: self.row_ndim])
        held = height * self.shape[1] * self.array.itemsize
        fused = held <= _MOST_HELD_BYTES or math.prod(self.array.numblocks[self.row_ndim :]) == 1
        return Cost(self.array.size, STREAMED_WIDTH, fused=fused, streamed=True, gram=fused)

    @property
    def T(self) -> Backend:
        return Distributed(self.array.transpose(self.cols + self.rows), len(self.cols))

    def _spread(self, block: Array, side: tuple[int, ...]) -> Any:
        """`block` as a Dask array of shape `(b, *modes)`, chunked as that side is."""
        tensor = block.reshape(len(block), *(self.array.shape[mode] for mode in side))
        chunks = (-1, *(self.array.chunks[mode] for mode in side))
        return da.from_array(tensor, chunks=chunks, name=False)

    def _product(self, vectors: Any, backward: bool) -> Any:
        """One partial product for each chunk, summed in a tree."""
        takes = self.rows if backward else self.cols
        partials = da.blockwise(
            _chunk_product,
            (_BATCH, *self.modes),
            self.array,
            self.modes,
            vectors,
            (_BATCH, *takes),
            row_ndim=self.row_ndim,
            backward=backward,
            adjust_chunks=dict.fromkeys(takes, 1),
            meta=np.empty((0,) * (self.array.ndim + 1), vectors.dtype),
        )
        return partials.sum(axis=tuple(mode + 1 for mode in takes))

    def _image(self, block: Array) -> Any:
        return self._product(self._spread(block, self.cols), backward=False)

    def _adjoint_of(self, image: Any) -> Any:
        return self._product(image.conj(), backward=True).conj()

    def _forward(self, block: Array) -> Array:
        return _blocks(self._image(block))[0]

    def _backward(self, block: Array) -> Array:
        return _blocks(self._product(self._spread(block, self.rows), backward=True))[0]

    def round_trip(self, block: Array) -> tuple[Array, Array]:
        if not self.cost.fused:
            return super().round_trip(block)
        image = self._image(block)
        forward, back = _blocks(image, self._adjoint_of(image))
        return forward, back

    def normal(self, block: Array) -> Array:
        image = self._image(block)
        return _blocks(self._adjoint_of(image if self.cost.fused else image.persist()))[0]

    def gram(self) -> Array:
        strips = self.array.rechunk(dict.fromkeys(self.cols, -1))
        partials = da.blockwise(
            _chunk_gram,
            (*self.rows, *_GRAM_SIDES),
            strips,
            self.modes,
            row_ndim=self.row_ndim,
            new_axes=dict.fromkeys(_GRAM_SIDES, self.shape[1]),
            adjust_chunks=dict.fromkeys(self.rows, 1),
            concatenate=True,
            meta=np.empty((0,) * (self.row_ndim + 2), double(self.dtype)),
        )
        return _blocks(partials.sum(axis=self.rows))[0]

    @property
    def lazy_forward(self) -> Callable[[Array, Array], Any]:
        def mixed(block: Array, mix: Array) -> Any:
            image = self._image(block)
            return image.map_blocks(_mix, mix=mix, meta=np.empty((0,) * image.ndim, image.dtype))

        return mixed

    def to_matrix(self) -> Array:
        return unmasked(self.array.compute()).astype(self.dtype).reshape(self.shape)

    def frobenius_norm(self) -> float:
        ones = (1,) * self.array.ndim
        norms = self.array.map_blocks(_chunk_norm, chunks=ones, meta=np.empty((0,) * len(ones)))
        return frobenius(norms.compute().reshape(1, -1))


def _blocks(*arrays: Any) -> list[Array]:
    with warnings.catch_warnings():
        # The vectors ride in the graph on purpose: scattered data dies with its worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        computed = dask.compute(*arrays)
    return [np.array(array).reshape(len(array), -1) for array in computed]


def _as_dense(chunk: Any, row_ndim: int) -> Dense:
    entries = unmasked(chunk)
    rows, cols = math.prod(entries.shape[:row_ndim]), math.prod(entries.shape[row_ndim:])
    return Dense(entries.reshape(rows, cols))


def _chunk_product(chunk: Any, vectors: Array, row_ndim: int, backward: bool) -> Array:
    rows, cols = chunk.shape[:row_ndim], chunk.shape[row_ndim:]
    shape = (1,) * len(rows) + cols if backward else rows + (1,) * len(cols)
    if not chunk.size:
        return np.zeros((len(vectors), *shape), vectors.dtype)
    matrix, block = _as_dense(chunk, row_ndim), vectors.reshape(len(vectors), -1)
    with np.errstate(all="ignore"):  # the solver checks the sum
        image = matrix.backward(block) if backward else matrix.forward(block)
    return image.reshape(len(block), *shape)


def _chunk_gram(chunk: Any, row_ndim: int) -> Array:
    with np.errstate(all="ignore"):
        return _as_dense(chunk, row_ndim).gram()[(None,) * row_ndim]


def _chunk_norm(chunk: Any) -> Array:
    norm = _as_dense(chunk, 1).frobenius_norm() if chunk.size else 0.0
    return np.full((1,) * chunk.ndim, norm)


def _mix(image: Array, mix: Array) -> Array:
    return np.tensordot(mix, image, 1)
