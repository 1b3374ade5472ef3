"""Products with a sparse matrix in memory."""

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, assert_triplets, gaussian

import einop
from einop._backends.sparse import Sparse


def ragged(dtype):
    rng = np.random.default_rng(0)
    where = rng.integers(5000, size=30_000), rng.integers(300, size=30_000)
    return scipy.sparse.csr_array((gaussian(30_000, dtype), where), (5000, 300))


@pytest.mark.parametrize("dtype", DTYPES)
def test_rows_put_in_order_of_length_keep_the_triplets_and_the_input(dtype):
    matrix = ragged(dtype)
    before = matrix.copy()
    lengths = np.diff(Sparse(matrix)._with_rows_sorted().entries().indptr)
    assert np.count_nonzero(np.diff(lengths)) < 100
    assert_triplets(matrix.toarray(), einop.svd(matrix, 4))
    np.testing.assert_array_equal(matrix.indptr, before.indptr)
    np.testing.assert_array_equal(matrix.data, before.data)


def test_no_copy_outlasts_a_solve():
    matrix = ragged(float)
    A = einop.EinsteinOperator(matrix)
    einop.svd(A, 2)
    matrix.data[:100] *= 50
    assert_triplets(matrix.toarray(), einop.svd(A, 2))


def test_regular_rows_and_a_tight_budget_get_no_copy(budget):
    banded = Sparse(
        scipy.sparse.diags_array([1.0, 2.0], offsets=[0, 1], shape=(20_000,) * 2).tocsr()
    )
    assert banded._with_rows_sorted() is banded
    budget(0.5)
    backend = Sparse(ragged(float))
    assert backend._with_rows_sorted() is backend


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("strided", ["data", "indices", "indptr"])
def test_arrays_that_are_strided_views_never_reach_a_kernel(form, strided, monkeypatch):
    monkeypatch.setattr("einop._backends.compiled.accel.SPARSE_FROM_ENTRIES", 0)
    matrix = ragged(np.float64).asformat(form)
    expected, x = matrix.toarray(), gaussian((2, 300))
    setattr(matrix, strided, np.repeat(getattr(matrix, strided), 2)[::2])
    np.testing.assert_allclose(Sparse(matrix).forward(x), x @ expected.T, atol=1e-12)
    assert_triplets(expected, einop.svd(matrix, 2, method="ritz"))
