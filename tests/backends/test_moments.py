"""Moments and centred products, against NumPy in double precision."""

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from helpers import DTYPES, Stream, gaussian, peak_bytes
from hypothesis import given, settings
from hypothesis import strategies as st

import einop
from einop._applications.common import features
from einop._backends import moments


def listed_twice(matrix):
    """CSR with each entry as two halves, out of order."""
    half = scipy.sparse.csr_array(matrix / 2)
    wide = scipy.sparse.hstack([half, half], format="csr")
    return scipy.sparse.csr_array(
        (wide.data, wide.indices % matrix.shape[1], wide.indptr), matrix.shape
    )


CONTAINERS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_matrix,
    "repeats": listed_twice,
    "stream": lambda matrix: Stream(matrix).operator(),
    "stream of features": lambda matrix: Stream(matrix, "cols").operator(),
    "dask": lambda matrix: pytest.importorskip("dask.array").from_array(
        matrix, ((0, len(matrix) // 2, len(matrix) - len(matrix) // 2), 30)
    ),
}


def backend_of(container, matrix):
    return einop.EinsteinOperator(CONTAINERS[container](matrix))._parts.backend


def awkward(count, width, dtype):
    """Half zeros; the first columns are constant, offset, offset but for one zero, and empty."""
    matrix = gaussian((count, width), dtype) * (gaussian((count, width), seed=2) > 0)
    matrix[:, 0], matrix[:, 3] = 0.1, 0
    matrix[:, 1:3] += 1000
    matrix[-1, 2] = 0
    return matrix


@pytest.mark.parametrize("container", CONTAINERS)
@settings(max_examples=20)
@given(
    st.integers(1, 300), st.integers(4, 40), st.sampled_from(DTYPES), st.sampled_from([0, 1, -1])
)
def test_moments(container, count, width, dtype, sign):
    unit = 2.0 ** (sign * (np.finfo(dtype).maxexp * 2 // 3))
    matrix = awkward(count, width, dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(moments, "_CACHED_ENTRIES", 1024)
        found = features.moments(backend_of(container, matrix * unit))
    exact = matrix.astype(complex)
    np.testing.assert_allclose(found.mean / unit, exact.mean(0), rtol=1e-13, atol=1e-13)
    np.testing.assert_allclose(found.spread / unit, exact.std(0) * count**0.5, 1e-11, 1e-13)
    assert found.count == count
    assert found.spread[0] == found.spread[3] == found.missing.sum() == 0


@pytest.mark.parametrize("container", ["rows", "columns", "csr", "csc"])
def test_a_mean_that_grows_late_and_on_another_thread(container, monkeypatch):
    monkeypatch.setattr(moments, "_CACHED_ENTRIES", 256)
    monkeypatch.setattr(moments, "_THREADED_FROM_ENTRIES", 0)
    matrix = gaussian((3000, 5))
    matrix[1000:, 0] += 1e6
    matrix[2000:, 1], matrix[:, 2] = 0.1, 0
    with threadpoolctl.threadpool_limits(2):
        found = features.moments(backend_of(container, matrix))
    np.testing.assert_allclose(found.mean, matrix.mean(0), rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(found.spread, matrix.std(0) * 3000**0.5, rtol=1e-12)


@pytest.mark.parametrize("container", CONTAINERS)
def test_missing_entries_and_samples(container):
    matrix = awkward(300, 600, float)
    matrix[:, 7] = matrix[[0, 211]] = matrix[5, 1:] = np.nan
    found = features.moments(backend_of(container, matrix))
    np.testing.assert_array_equal(found.missing, np.isnan(matrix).sum(0))
    assert found.empty_samples.tolist() == [0, 211]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("is_mild", [False, True])
@pytest.mark.parametrize("container", CONTAINERS)
def test_centred_products(container, is_mild, dtype):
    matrix = gaussian((200, 9), dtype) + 5 if is_mild else awkward(200, 9, dtype)
    mean, factor = matrix.mean(0, np.result_type(dtype, float)), np.linspace(1, 2, 9)
    exact = (matrix - mean) * factor
    if not is_mild:
        matrix[:, 5] = mean[5] = np.nan
        exact[:, 5] = 0
    norm = np.linalg.norm(exact)
    centred = features.centred(backend_of(container, matrix), mean, factor, norm)
    for backend, entries in (centred, exact), (centred.T, exact.T):
        gram = entries.conj().T @ entries
        for precision in dtype, exact.dtype:
            block = gaussian((3, entries.shape[1]), precision)
            atol = 200 * np.finfo(dtype).eps * norm
            image, back = backend.round_trip(block)
            assert image.dtype == back.dtype == backend.normal(block).dtype == precision
            for found in image, backend.forward(block):
                np.testing.assert_allclose(found, block @ entries.T, atol=atol)
            for found in back, backend.normal(block):
                np.testing.assert_allclose(found, block @ gram.T, atol=atol * norm)
        if backend.traits.gram:
            np.testing.assert_allclose(backend.gram(), gram, atol=atol * norm)
        np.testing.assert_allclose(backend.to_matrix(), entries, atol=atol)
        assert backend.frobenius_norm() == pytest.approx(norm, rel=1e-5)


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("container", ["rows", "csr", "stream", "dask"])
@pytest.mark.slow
def test_a_million_rows_in_single_precision(container, offset):
    rng = np.random.default_rng(0)
    matrix = (offset + 0.1 * (rng.random((10**6, 4)) < [0.5, 0.7, 0.9, 0.98])).astype(np.float32)
    exact = matrix - matrix.mean(0, float)
    pca = einop.PCA(2).fit(CONTAINERS[container](matrix))
    values = np.sqrt(np.linalg.eigvalsh(exact.T @ exact)[:-3:-1])
    np.testing.assert_allclose(pca.singular_values_, values, rtol=1e-5)


def test_a_sparse_matrix_is_measured_and_centred_with_no_copy():
    matrix = scipy.sparse.csr_array(np.tile(np.float32(gaussian((100, 500)) > 0), (200, 1)))
    backend = backend_of("csr", matrix)

    def centre():
        found = features.moments(backend)
        features.centred(backend, found.mean, np.ones(500))

    centre()  # so that imports do not count
    assert peak_bytes(centre) < matrix.data.nbytes
