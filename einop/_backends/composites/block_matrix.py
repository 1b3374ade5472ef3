"""A matrix of blocks, in which those that are left out are zero."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.base import Backend
from einop._backends.composites.entries import Footprint, Guard, tiled_footprint, writable_copy
from einop._backends.composites.nesting import Composite, matrix_of
from einop._support.arrays import Array


class BlockMatrix(Composite):
    """`blocks` has a backend for some pairs of a block row and a block column."""

    def __init__(
        self,
        blocks: Mapping[tuple[int, int], Backend],
        heights: Sequence[int],
        widths: Sequence[int],
    ) -> None:
        self.blocks, self.heights, self.widths = dict(blocks), heights, widths
        self.shape = sum(heights), sum(widths)
        self.dtype = np.result_type(*{block.dtype for block in blocks.values()})
        rows, cols = _stretches(heights), _stretches(widths)
        self.places = [(rows[row], cols[col]) for row, col in blocks]
        self._measure()

    @property
    def parts(self) -> Sequence[Backend]:
        return list(self.blocks.values())

    def _transposed(self) -> Backend:
        blocks = {(col, row): block.T for (row, col), block in self.blocks.items()}
        return BlockMatrix(blocks, self.widths, self.heights)

    def _forward(self, block: Array) -> Array:
        image = np.zeros((len(block), self.shape[0]), block.dtype)
        for part, (rows, cols) in zip(self.parts, self.places, strict=True):
            image[:, rows] += part.forward(block[:, cols])
        return image

    def _backward(self, block: Array) -> Array:
        image = np.zeros((len(block), self.shape[1]), block.dtype)
        for part, (rows, cols) in zip(self.parts, self.places, strict=True):
            image[:, cols] += part.backward(block[:, rows])
        return image

    def _footprint(self, parts: list[Footprint]) -> Footprint:
        return tiled_footprint(parts, self.shape)

    def entries(self) -> Any:
        return (
            super().entries() if self.footprint and self.footprint.is_sparse else self.to_matrix()
        )

    def joined(self, matrices: Iterator[Any], guard: Guard) -> Any:
        listed = [scipy.sparse.coo_matrix(writable_copy(matrix, self.dtype)) for matrix in matrices]
        pairs = list(zip(listed, self.places, strict=True))
        rows = np.concatenate([part.row.astype(np.intp) + at.start for part, (at, _) in pairs])
        cols = np.concatenate([part.col.astype(np.intp) + at.start for part, (_, at) in pairs])
        values = np.concatenate([part.data for part in listed])
        return scipy.sparse.csr_matrix((values, (rows, cols)), self.shape)

    def to_matrix(self) -> Array:
        matrix = np.zeros(self.shape, self.dtype)
        for part, place in zip(self.parts, self.places, strict=True):
            matrix[place] = matrix_of(part, self.dtype)
        return matrix

    def frobenius_norm(self) -> float:
        return math.hypot(*[part.frobenius_norm() for part in self.parts])


def _stretches(sizes: Sequence[int]) -> list[slice]:
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
