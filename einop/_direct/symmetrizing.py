"""The diagonal similarity that makes a matrix most nearly symmetric in the sizes of its entries.

Convection, a queue's drift and mixed units each make `|a_ij / a_ji|` about `(d_i / d_j)²`. Where d
spans many decades the eigenvalues are sensitive, and those of `D⁻¹ A D` are not. The logarithms of
d are fitted by least squares, since d itself may leave the range of a float.
"""

from typing import Any

import numpy as np
import scipy.sparse

from einop._backends.sparse import Sparse
from einop._direct.inverse import inverse_of
from einop._direct.solver import Guard
from einop._support.arrays import Array, frobenius

_LEAST_RANGE = 5  # in the logarithms
_ANCHOR = 1e-13  # of a row, which ties down each connected part


def symmetrizing_logs(matrix: Any, guard: Guard) -> Array | None:
    """Those of d; None if they would change little, or would make the matrix larger."""
    logs = abs(scipy.sparse.csr_array(matrix))
    logs.eliminate_zeros()
    links = logs.astype(bool).multiply(logs.T.astype(bool)).astype(float)
    logs.data = np.log(logs.data)
    slopes, degrees = (logs - logs.T).multiply(links).sum(axis=1) / 2, links.sum(axis=1)
    if not abs(slopes).sum() > 1e-3:
        return None
    laplacian = scipy.sparse.diags_array(degrees + _ANCHOR * (1 + degrees)) - links
    found: Array = inverse_of(Sparse.from_scipy(laplacian.tocsr()), guard).forward(slopes[None])[0]
    before, after = (similar(matrix, share * found).data for share in (0, 1))
    is_better = np.ptp(found) > _LEAST_RANGE and frobenius(after) <= frobenius(before)
    return found if is_better else None


def similar(matrix: Any, logs: Array) -> Any:
    """`D⁻¹ A D`, as a sparse matrix."""
    entries = scipy.sparse.coo_array(matrix)
    data = entries.data * np.exp(logs[entries.col] - logs[entries.row])
    return scipy.sparse.csr_array((data, (entries.row, entries.col)), entries.shape)
