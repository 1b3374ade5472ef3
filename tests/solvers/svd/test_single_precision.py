"""Sums of very many float32 terms, which lose digits fastest where the terms are equal."""

import numpy as np
import pytest
import scipy.sparse
from helpers import Stream, assert_triplets, gaussian, peak_bytes

import einop

ROWS = 300_000
RNG = np.random.default_rng
DATA = {
    "ones": lambda: np.ones((ROWS, 5)),
    "tenths": lambda: np.full((ROWS, 3), 0.1) + np.eye(ROWS, 3),
    "counts": lambda: RNG(0).poisson([1, 2, 3, 5], (ROWS, 4)),
    "one-hot": lambda: np.eye(12)[(12 * RNG(0).random(ROWS) ** 4).astype(int)],
}


@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize(
    "wrap", [np.asarray, np.transpose, scipy.sparse.csr_array, scipy.sparse.csc_array]
)
@pytest.mark.parametrize("kind", DATA)
def test_tall_data(kind, wrap, method):
    matrix = DATA[kind]().astype(np.float32)
    result = einop.svd(wrap(matrix), 2, method=method)
    assert_triplets(matrix.T if wrap is np.transpose else matrix, result)


@pytest.mark.parametrize("accel", ["0", "1"])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("kind", ["counts", "one-hot"])
def test_svds_and_pca(kind, wrap, accel, monkeypatch):
    monkeypatch.setenv("EINOP_ACCEL", accel)
    exact = DATA[kind]().astype(float)
    source = wrap(exact.astype(np.float32))
    values, centred = (
        np.linalg.svd(own, compute_uv=False) for own in (exact, exact - exact.mean(0))
    )
    np.testing.assert_allclose(einop.svds(source, 2)[1], values[1::-1], atol=1e-5 * values[0])
    found = einop.PCA(2).fit(source).singular_values_
    np.testing.assert_allclose(found, centred[:2], atol=1e-5 * centred[0])


def test_our_own_sums_are_accurate_beside_a_callable():
    matrix = np.ones((ROWS, 1), np.float32) * np.float32([0.3, 0.1])
    wide = matrix.astype(float)
    A = einop.EinsteinOperator(
        wide.dot, adjoint=wide.T.dot, row_shape=ROWS, col_shape=2, dtype="f4"
    )
    for method in ("auto", "ritz"):
        assert_triplets(matrix, einop.svd(A, 1, method=method))


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_no_double_copy_is_made(wrap, monkeypatch):
    monkeypatch.setenv("EINOP_ACCEL", "0")
    source = wrap(np.ones((100_000, 80), np.float32))
    assert peak_bytes(lambda: einop.svd(source, 1)) < 4 * 100_000 * 80


def in_slabs(matrix):
    return einop.from_blocks(
        lambda: np.array_split(matrix, 3),
        row_shape=len(matrix),
        col_shape=matrix.shape[1],
        dtype=matrix.dtype,
    )


@pytest.mark.parametrize(
    ("wrap", "options"),
    [
        (np.asarray, {}),
        (np.transpose, {"tol": 0}),
        (np.asarray, {"method": "ritz"}),
        (scipy.sparse.csr_array, {}),
        (in_slabs, {}),
        (in_slabs, {"method": "ritz"}),
    ],
)
@pytest.mark.parametrize("ratio", [3e3, 1e5])
@pytest.mark.parametrize("kind", ["offset", "column"])
def test_values_far_below_the_norm_keep_the_digits_that_the_data_has(kind, ratio, wrap, options):
    matrix = RNG(1).standard_normal((400, 300))
    matrix = matrix + ratio if kind == "offset" else matrix * np.r_[10 * ratio, np.ones(299)]
    matrix = matrix.astype(np.float32)
    result = einop.svd(wrap(matrix), 4, **options)
    assert result.converged and result.U.dtype == result.V.dtype == np.float32
    exact = np.linalg.svd(matrix.astype(float), compute_uv=False)
    np.testing.assert_allclose(result.s, exact[:4], 1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("shape", [(3000, 54), (54, 3000), (700, 600)])
@pytest.mark.parametrize("source", [np.asarray, scipy.sparse.csr_array, "stream"])
def test_residuals_are_those_of_the_rounded_triplets(source, shape, dtype):
    data = 290 + gaussian(shape, dtype)
    result = einop.svd(Stream(data).operator() if source == "stream" else source(data), 3)
    A, U, s, V = (own * np.float64(1) for own in (data, result.U, result.s, result.V))
    true = np.maximum(*(np.linalg.norm(r, axis=0) for r in (A @ V - U * s, A.conj().T @ U - V * s)))
    assert (result.residuals >= 0.999 * true).all()
    assert source == "stream" or (result.residuals <= 1.001 * true).all()
