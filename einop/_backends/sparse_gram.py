"""`MᴴM` for a sparse matrix with few columns, as a dense matrix in double precision."""

from typing import Any

import numpy as np

from einop._backends.slabs import piece_entries, row_pieces
from einop._support.arrays import Array, double

# SciPy's sparse product takes as long for one term as BLAS does for so many.
_DENSE_TERMS_A_SPARSE_ONE = 200


def sparse_gram(matrix: Any) -> Array:
    """By a sparse product, or by BLAS on a few rows at a time where they are full enough."""
    matrix, (height, width) = matrix.tocsr(), matrix.shape
    lengths, dtype = np.diff(matrix.indptr).astype(float), double(matrix.dtype)
    if _DENSE_TERMS_A_SPARSE_ONE * (lengths @ lengths) < height * width**2:
        matrix = matrix.astype(dtype, copy=False)
        product: Array = (matrix.conj(copy=False).T.tocsr() @ matrix).toarray()
        return product
    total = np.zeros((width, width), dtype)
    for rows in row_pieces(matrix.shape, piece_entries(width)):
        piece = matrix[rows].astype(dtype, copy=False).toarray()
        total += piece.conj().T @ piece
    return total
