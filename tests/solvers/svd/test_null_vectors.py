"""Zero values behind callables, whose left vectors lie outside the range of the operator."""

import numpy as np
import pytest
import scipy.sparse
from helpers import DTYPES, Stream, assert_triplets, hidden
from hypothesis import given
from hypothesis import strategies as st

import einop


def gains(size, zeros, small=0.0, dtype=float):
    values = np.linspace(1, 2, size).astype(dtype)
    values[np.random.default_rng(0).choice(size, zeros, replace=False)] = small
    return values


def shifted(values, shape, offset=0):
    """A matrix with these values, one in each of its first columns or rows."""
    where = np.arange(len(values))
    rows = (where + offset) % shape[0]
    return scipy.sparse.csr_array((values, (rows, where)), shape)


def assert_smallest(matrix, result, spectrum, tol=1e-10):
    assert result.converged
    np.testing.assert_allclose(result.s, np.sort(abs(spectrum))[: len(result.s)], atol=2 * tol)
    assert abs(matrix @ result.V - result.U * result.s).max() <= 2 * tol
    assert abs(matrix.conj().T @ result.U - result.V * result.s).max() <= 2 * tol
    for side in (result.U, result.V):
        np.testing.assert_allclose(side.conj().T @ side, np.eye(len(result.s)), atol=tol)


@pytest.mark.parametrize("shape", [(5000, 5000), (5600, 5000), (5000, 5600)])
@pytest.mark.parametrize("tol", [None, 1e-4])
@pytest.mark.parametrize(("zeros", "k"), [(1, 1), (3, 3), (200, 6)])
@pytest.mark.usefixtures("no_recovery")
@pytest.mark.slow
def test_zeros_cost_about_what_other_values_do(zeros, k, tol, shape):
    products = []
    for small in (0.0, 0.02):
        values = gains(5000, zeros, small)
        matrix = shifted(values, shape, 3)
        result = einop.svd(hidden(matrix), k, which="smallest", tol=tol)
        assert_smallest(matrix, result, values, tol or 1e-10)
        products.append(result.products)
    assert products[0] <= 3 * products[1]


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_zeros_of_a_normal_operator_need_no_second_run(dtype):
    values = gains(5000, 2, dtype=dtype)
    normal, other = (shifted(values, (5000, 5000), offset) for offset in (0, 3))
    result = einop.svd(hidden(normal), 2, which="smallest")
    assert_smallest(normal, result, values)
    assert result.products < 0.7 * einop.svd(hidden(other), 2, which="smallest").products


@pytest.mark.parametrize(
    "options", [{"method": "harmonic"}, {"basis_size": 25}, {"block_size": 3}, {"tol": 0}]
)
def test_zeros_and_the_values_next_to_them(options):
    values = np.r_[0, 0.2, 0, 0.1, np.linspace(1, 2, 4500)]
    matrix = shifted(values, (4504, 4504), 1)
    assert_smallest(matrix, einop.svd(hidden(matrix), 4, which="smallest", **options), values)


@pytest.mark.parametrize("zeros", [1, 20])
def test_a_threshold_counts_the_dropped_pixels_of_a_mask(zeros):
    values = np.sign(gains(6000, zeros))
    matrix = shifted(values, (6000, 6000))
    result = einop.svd(hidden(matrix), threshold=0, which="smallest")
    assert len(result.s) == zeros and result.products < 100 + 60 * zeros
    assert_smallest(matrix, result, values)


def test_a_shift_loses_what_it_moves_out():
    matrix = scipy.sparse.eye_array(30_000, k=2, format="csr")
    u, s, vh = einop.svds(hidden(matrix), 3, which="SM")
    np.testing.assert_allclose(s, [0, 0, 1], atol=1e-13)
    np.testing.assert_allclose([np.sum(u[-2:, :2] ** 2), np.sum(vh[:2, :2] ** 2)], 2)


def test_a_start_and_a_checkpoint_carry_null_vectors(tmp_path):
    pytest.importorskip("h5netcdf")
    values = np.sign(gains(300, 2))
    matrix = shifted(values, (300, 300))
    options = {"which": "smallest", "checkpoint": tmp_path / "state.nc"}
    first, resumed = (einop.svd(hidden(matrix), 3, **options) for _ in range(2))
    for result in (first, resumed, einop.svd(hidden(matrix), 3, which="smallest", start=first)):
        assert_smallest(matrix, result, values)


def test_a_stopped_run_still_has_orthonormal_vectors():
    matrix = shifted(np.r_[0, np.linspace(1, 2, 5000)], (5001, 5001))
    result = einop.svd(hidden(matrix), 3, which="smallest", callback=lambda s: s.values[0] < 1e-14)
    assert not result.converged
    np.testing.assert_allclose(result.U.T @ result.U, np.eye(3), atol=1e-10)


@given(
    size=st.integers(2, 150),
    spare=st.sampled_from([0, 1, 40]),
    share=st.floats(0, 1),
    k=st.integers(1, 20),
    dtype=st.sampled_from(DTYPES),
    wrap=st.sampled_from([hidden, lambda A: hidden(A.T).T, lambda A: Stream(A).operator()]),
    is_wide=st.booleans(),
)
def test_dead_pixels(size, spare, share, k, dtype, wrap, is_wide):
    values = gains(size, int(share * size), dtype=dtype).round(1)
    matrix = shifted(values, (size + spare, size), 5).toarray()
    matrix = matrix.T if is_wide else matrix
    assert_triplets(matrix, einop.svd(wrap(matrix), min(k, size), which="smallest"), "smallest")


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, hidden])
@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_no_value_is_negative_zero(which, wrap):
    result = einop.svd(wrap(-np.diag([0.0, 0, 1, 2])), 4, which=which)
    assert not np.signbit(np.r_[result.s, result.history[-1].values]).any()
