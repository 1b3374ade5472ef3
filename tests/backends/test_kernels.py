"""The fused products, compiled and not, against two plain ones; and what they leave alone."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from helpers import gaussian

import einop
from einop._backends.dense import Dense
from einop._backends.sparse import Sparse


@pytest.fixture(params=["fused", "compiled"])
def either_kernel(request):
    request.getfixturevalue(request.param)


def assert_round_trip(backend, matrix, count):
    block = gaussian((count, matrix.shape[1]), backend.dtype, seed=2)
    wide = matrix.astype(np.result_type(matrix, float))
    image = block @ wide.T
    back = image @ wide.conj()
    measured = (*backend.round_trip(block), backend.normal(block), backend.forward(block))
    measured += (backend.adjoint(image.astype(block.dtype)),)
    for got, expected in zip(measured, (image, back, back, image, back), strict=True):
        assert got.dtype == backend.dtype
        assert np.abs(got - expected).max() <= 50 * np.finfo(got.dtype).eps * np.abs(expected).max()


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.uint8, np.int16])
@pytest.mark.parametrize("shape", [(1, 9), (3, 5), (8, 1), (13, 31), (4101, 35)])
def test_dense_rows_and_blocks_of_every_remainder(shape, dtype, either_kernel):
    matrix = np.random.default_rng(0).integers(1, 256, shape).astype(dtype)
    for count in (1, 3, 4, 5, 8, 9, 19):
        assert_round_trip(Dense(matrix), matrix, count)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_complex_rows(dtype, either_kernel):
    matrix = gaussian((53, 31), dtype)
    for count in (1, 3, 9):
        assert_round_trip(Dense(matrix), matrix, count)
    np.testing.assert_allclose(Dense(matrix).gram(), matrix.conj().T @ matrix, atol=1e-4)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sparse_with_empty_rows(layout, dtype, either_kernel):
    matrix = scipy.sparse.random(301, 40, 0.02, layout, dtype, random_state=0)
    assert not matrix.toarray().any(axis=1).all()
    for count in (1, 2, 3, 5, 11):
        assert_round_trip(Sparse(matrix), matrix.toarray(), count)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("threads", [1, 2, 3])
def test_the_gram_matrix_is_the_same_on_any_number_of_threads(threads, order, fused):
    matrix = np.random.default_rng(0).integers(-9, 10, (1001, 17))
    with threadpoolctl.threadpool_limits(threads):
        backend = Dense(matrix.astype(float, order=order))
        assert backend._gram_splits_by_rows
        assert np.array_equal(backend.gram(), matrix.T @ matrix)


def test_thread_limits_are_left_as_they_were_found(either_kernel):
    before = threadpoolctl.threadpool_info()
    einop.svd(gaussian((300, 200)), 3)
    einop.svd(gaussian((300, 200)), 3, which="smallest")
    assert threadpoolctl.threadpool_info()[: len(before)] == before


def test_a_small_solve_loads_no_extra():
    program = (
        "import sys, numpy, einop; einop.svd(numpy.random.rand(900, 800), 3);print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    extras = {"numba", "dask", "xarray", "pandas", "zarr", "h5py", "av", "PIL", "matplotlib"}
    assert "einop" in loaded.stdout.split()
    assert not {*extras, "scipy.optimize", "scipy.special"} & set(loaded.stdout.split())
