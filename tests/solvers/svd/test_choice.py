"""The routes that the shape and the structure of an operator lead to."""

import numpy as np
import pytest
import scipy.sparse
from helpers import (
    DTYPES,
    Stream,
    assert_triplets,
    gaussian,
    peak_bytes,
    planted,
    second_difference,
)

import einop
from einop import EinsteinOperator


def test_the_gram_matrix_is_formed_only_once_the_rate_says_so():
    falling = einop.svd(planted((1500, 1200), 0.7 ** np.arange(60)), 3)
    matrix = gaussian((3000, 700))
    flat = einop.svd(matrix, 2)
    assert (falling.method, flat.method) == ("ritz", "gram")
    assert_triplets(matrix, flat)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", ["plain", "weighted", "with a core"])
def test_a_product_of_two_long_fields_takes_few_reads(form, dtype, budget):
    budget(0.5)
    x, y = (
        Stream(gaussian((n, 40), dtype, n) * 0.9 ** np.arange(40, dtype="f4")) for n in (900, 800)
    )
    X, Y = x.operator(), y.operator()
    A, matrix = X @ Y.H / 39, x.matrix @ y.matrix.conj().T / 39
    if form == "weighted":
        weights = np.linspace(1, 2, 900, dtype="f4")
        A, matrix = einop.diag(weights) @ A, weights[:, None] * matrix
    if form == "with a core":
        core = gaussian((40, 40), dtype)
        A, matrix = X @ EinsteinOperator(core) @ Y.H, x.matrix @ core @ y.matrix.conj().T
    result = einop.svd(A, 12)
    assert_triplets(matrix, result)
    assert x.reads == y.reads == result.passes == 4


def very_sparse(shape):
    at = np.arange(200)
    return pytest.importorskip("sparse").COO([at, 7 * at, 9 * at], 0.9**at, shape)


def test_values_of_a_very_sparse_tensor_need_no_room_for_its_empty_columns():
    A, found = EinsteinOperator(very_sparse((200, 10**6, 10**6)), rows=1), []
    assert peak_bytes(lambda: found.append(einop.svds(A, 3, return_singular_vectors=False))) < 1e7
    np.testing.assert_allclose(found[0], [0.81, 0.9, 1])
    with pytest.raises(ValueError, match="a result of 3 triplets is too large"):
        einop.svd(A, 3)


@pytest.mark.parametrize("rows", [200, 203])
@pytest.mark.parametrize("which", ["LM", "SM"])
def test_a_matrix_of_mostly_empty_columns(which, rows):
    at = np.arange(200)
    matrix = scipy.sparse.csr_array((1 + at, (at, 300 * at)), (rows, 70_000))
    values = np.r_[np.zeros(rows - 200), 1 + at]
    expected = values[-4:] if which == "LM" else values[:4]
    u, s, vh = einop.svds(matrix, 4, which=which)
    np.testing.assert_allclose(matrix @ vh.T, u * s, atol=1e-9)
    for found in (s, einop.svds(matrix, 4, which=which, return_singular_vectors=False)):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_result_that_cannot_fit_is_refused_before_any_read():
    stream = einop.from_blocks(lambda: 1 / 0, row_shape=10**11, col_shape=100, dtype="f4")
    for A in (stream, einop.kron(*[np.eye(100)] * 6)):
        with pytest.raises(ValueError, match="a result of 20 triplets is too large"):
            einop.svd(A, 20)


def test_a_repeated_boolean_entry_is_still_one():
    edges = scipy.sparse.coo_array((np.ones(3, bool), ([0, 0, 1], [0, 0, 1])))
    np.testing.assert_allclose(einop.svd(edges, 2).s, [1, 1])


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("phase", [1, np.exp(0.3j)])
def test_signs_on_a_symmetric_grid_depend_on_nothing_else(phase, which):
    line = second_difference(240) * phase
    first = einop.svd(line.toarray(), 5, which=which, method="exact").V
    for source, k, seed in (line, 5, 1), (line, 3, 2), (line.toarray(), 4, 3), (line.tocsc(), 2, 4):
        V = einop.svd(source, k, which=which, rng=seed).V
        np.testing.assert_allclose(V, first[:, :k], atol=1e-5)
