"""The size of sparse triangular factors, known before they are computed.

Row i of a Cholesky factor is the subtree of the elimination tree that the entries of row i span,
so the columns can be counted in nearly linear time (Gilbert, Ng and Peyton, 1994). Whatever rows
are interchanged, L and U each fit within the Cholesky factor of AᴴA (George and Ng, 1985).
"""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import spilu

from einop._support import memory
from einop._support.arrays import Array

_MOST_REMEMBERED = 64
_SIZES: dict[Hashable, tuple[float, float]] = {}


def envelope(matrix: Any) -> Array:
    """How far each row of a square matrix reaches from the diagonal, in a banded order.

    It is quick to find, and a fill-reducing order usually gives much smaller factors.
    """
    pattern = _pattern(matrix)
    graph = (pattern + pattern.T + scipy.sparse.identity(matrix.shape[0], bool)).tocsr()
    position = banded_positions(graph)
    return 1.0 + position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])


def banded_positions(graph: Any) -> Array:
    """Where each row of a symmetric pattern goes in the reverse Cuthill-McKee order."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    position = np.empty(graph.shape[0], np.int32)
    position[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(len(position))
    return position


def crowded(size: int) -> float:
    """The number of entries from which a row counts as dense, as it does for COLAMD."""
    return max(16, 10 * math.sqrt(size))


def dense_rows(matrix: Any) -> Array:
    """Which rows of a square CSC matrix are dense; none, if they are too many to set aside."""
    size = matrix.shape[0]
    is_dense = np.bincount(matrix.indices, minlength=size) > crowded(size)
    return is_dense & (10 * is_dense.sum() < size)


def counted_size(matrix: Any, ordering: str, pivots: bool) -> tuple[float, float]:
    """The entries of L, and the multiply-adds that find it."""
    counts = column_counts(matrix, ordering, pivots)
    return _remembered(matrix, ordering, pivots, float(counts.sum()), float(counts @ counts))


def note_too_large(matrix: Any, ordering: str, pivots: bool) -> None:
    """Memory has run out after all, so the same is not to be tried again within this limit."""
    _remembered(matrix, ordering, pivots, memory.limit() / 8, 0.0)


def known_size(matrix: Any, ordering: str, pivots: bool) -> tuple[float, float] | None:
    """As `counted_size`, if this pattern has been seen, as at another shift or another damping."""
    return _SIZES.get(_key(matrix, ordering, pivots)) if _SIZES else None


def _remembered(
    matrix: Any, ordering: str, pivots: bool, entries: float, work: float
) -> tuple[float, float]:
    if len(_SIZES) >= _MOST_REMEMBERED:
        _SIZES.clear()
    _SIZES[_key(matrix, ordering, pivots)] = entries, work
    return entries, work


def _key(matrix: Any, ordering: str, pivots: bool) -> Hashable:
    return hash(matrix.indices.tobytes()), hash(matrix.indptr.tobytes()), ordering, pivots


def column_counts(matrix: Any, ordering: str, pivots: bool) -> Array:
    """The entries in each column of L under SuperLU's `ordering`; a bound if it `pivots`."""
    size = matrix.shape[0]
    position = _positions(matrix, ordering)
    by_rows = _pattern(matrix).tocsr()
    lengths = np.diff(by_rows.indptr)
    rows, cols = np.repeat(position, lengths), position[by_rows.indices]
    if pivots:
        # A row joins all its columns in AᴴA, and joining each to the first gives the same fill.
        # A few dense rows are taken last, where they add none.
        firsts = np.minimum.reduceat(cols, by_rows.indptr[:-1][lengths > 0])
        is_sparse = np.repeat(~dense_rows(matrix), lengths)
        rows = np.where(is_sparse, np.repeat(firsts, lengths[lengths > 0]), size - 1)
    return cholesky_counts(rows, cols, size)


def _pattern(matrix: Any) -> Any:
    """True at each stored entry of a CSC matrix."""
    return type(matrix)((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def _positions(matrix: Any, ordering: str) -> Array:
    """Where each column goes. SciPy tells only after a factorisation, so this one drops all."""
    size = matrix.shape[0]
    dominant = (_pattern(matrix) + 4.0 * size * scipy.sparse.identity(size)).tocsc()
    options = {"SymmetricMode": True, "RowPerm": "NOROWPERM"}
    return spilu(dominant, 1, 1, None, ordering, 0, 1, 1, options).perm_c.astype(np.int64)


def cholesky_counts(rows: Array, cols: Array, size: int) -> Array:
    """The entries in each column of the Cholesky factor of the graph with these edges."""
    from scipy.sparse.csgraph import depth_first_order

    is_edge = rows != cols
    late, early = np.maximum(rows, cols)[is_edge], np.minimum(rows, cols)[is_edge]
    parent = _elimination_tree(late, early, size)
    nodes = np.arange(size)
    children = scipy.sparse.csr_matrix((np.ones(size), (parent, nodes)), (size + 1, size + 1))
    preorder = depth_first_order(children, size, return_predecessors=False)
    visit = np.empty(size + 1, np.int64)
    visit[preorder] = np.arange(size + 1)

    # Each row puts +1 on its entries, and -1 wherever two of their paths to the root meet and
    # above its own node. The sum over a subtree is then the number of rows that reach its root.
    keys = np.sort(np.concatenate([late, nodes]) * (size + 1) + visit[np.r_[early, nodes]])
    row, place = np.divmod(keys, size + 1)
    follows = (row[1:] == row[:-1]) & (place[1:] > place[:-1])
    is_new = np.r_[True, keys[1:] > keys[:-1]]
    parents_in_order = np.r_[parent, size][preorder]
    meetings = _range_maxima(parents_in_order, place[:-1][follows] + 1, place[1:][follows] + 1)
    gains = np.bincount(preorder[place[is_new]], minlength=size + 1)
    counts = (gains - np.bincount(np.r_[meetings, parent], minlength=size + 1)).tolist()
    for node, above in enumerate(parent.tolist()):
        counts[above] += counts[node]
    return np.array(counts[:size], float)


def _elimination_tree(late: Array, early: Array, size: int) -> Array:
    """The parent of each node, or `size` for a root (Liu's algorithm, on a spanning forest)."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    ends = late.astype(np.int32), early.astype(np.int32)
    graph = scipy.sparse.csr_matrix((np.ones(len(late)), ends), (size, size))
    graph.data[:] = np.repeat(np.arange(1, size + 1), np.diff(graph.indptr))
    forest = minimum_spanning_tree(graph, overwrite=True).tocoo()
    tops, nodes = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    order = np.argsort(tops, kind="stable")
    parent, ancestor = [size] * size, [size] * size
    for top, node in zip(tops[order].tolist(), nodes[order].tolist(), strict=True):
        while (above := ancestor[node]) < top:
            ancestor[node], node = top, above
        if above == size:
            ancestor[node] = parent[node] = top
    return np.array(parent)


def _range_maxima(values: Array, starts: Array, stops: Array) -> Array:
    """`values[start:stop].max()` for each pair, from windows that double in length."""
    levels = np.frexp(stops - starts)[1] - 1
    maxima = np.empty(len(starts), values.dtype)
    for level in range(int(levels.max(initial=0)) + 1):
        width, chosen = 2**level, np.flatnonzero(levels == level)
        maxima[chosen] = np.maximum(values[starts[chosen]], values[stops[chosen] - width])
        values = np.maximum(values[:-width], values[width:])
    return maxima
