import numpy as np
import pytest
import scipy.sparse
from helpers import laplacian
from scipy.sparse.linalg import splu

from einop._direct import fill


def random_pattern(size, per_row, seed):
    rng = np.random.default_rng(seed)
    return scipy.sparse.random(size, size, min(1, per_row / size), "csc", random_state=rng)


@pytest.mark.parametrize("seed", range(12))
def test_counts_are_those_of_elimination(seed):
    size = 1 + 5 * seed
    pattern = random_pattern(size, 0.5 + seed % 3, seed).tocoo()
    graph = (pattern + pattern.T).toarray().astype(bool) | np.eye(size, dtype=bool)
    for pivot in range(size):
        below = pivot + np.flatnonzero(graph[pivot:, pivot])
        graph[np.ix_(below, below)] = True
    counts = fill.cholesky_counts(pattern.row.astype(int), pattern.col.astype(int), size)
    np.testing.assert_array_equal(counts, np.tril(graph).sum(axis=0))


def test_the_count_without_pivoting_is_superlus():
    matrix = laplacian(9)[0].tocsc()
    factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    counted = fill.column_counts(matrix, "MMD_AT_PLUS_A", pivots=False).sum()
    assert counted == pytest.approx(factors.L.nnz, rel=0.02)


@pytest.mark.parametrize("per_row", [1, 3, 6])
def test_the_count_with_pivoting_is_a_bound(per_row):
    matrix = (random_pattern(800, per_row, 0) + 0.01 * scipy.sparse.eye(800)).tocsc()
    factors = splu(matrix)
    assert fill.column_counts(matrix, "COLAMD", True).sum() >= max(factors.L.nnz, factors.U.nnz)
