"""Exact spectra and Woodbury's inverse, through every solver, at sizes that could not be formed."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import structure_campaign
import xarray as xr
from helpers import gaussian, peak_bytes, second_difference
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import einop

Op = einop.EinsteinOperator


@given(st.integers(0, 10**6))
def test_a_random_case_agrees_with_lapack(seed):
    structure_campaign.run(seed)


def kernel(size, width=9.0):
    return np.exp(-abs(np.subtract.outer(range(size), range(size))) / width)


@pytest.mark.parametrize("sizes", [(60, 40, 50), (700, 40)])
def test_a_gaussian_process_on_a_grid(sizes):
    factors = list(map(kernel, sizes))
    K = einop.kron(*factors)
    A, values = K + 0.05 * einop.eye(K), np.ones(1)
    for factor in factors:
        values = np.outer(values, np.linalg.eigvalsh(factor)).ravel()
    values, x = np.sort(values) + 0.05, gaussian(sizes)
    b = A.apply(x)
    assert_allclose(einop.inv(A).apply(b), x, atol=1e-9)
    assert_allclose(einop.lstsq(A, b).x, x, atol=1e-9)
    F = einop.cholesky(A)
    assert_allclose((F.H @ F).apply(x), b, atol=1e-9)
    assert_allclose(einop.trace(A, np.log).value, np.log(values).sum(), rtol=1e-11)
    assert_allclose(einop.trace(einop.inv(A)).value, (1 / values).sum(), rtol=1e-11)
    assert_allclose(einop.eigh(A, 3, which="smallest").values, values[:3], rtol=1e-9)
    smallest = einop.svd(A, 3, which="smallest")
    assert_allclose(smallest.s, values[:3], rtol=1e-9)
    assert smallest.method == "kronecker" and smallest.products == 6
    assert_allclose(einop.cond(A), values[-1] / values[0], rtol=1e-9)
    assert_allclose(einop.norm(A), values[-1], rtol=1e-3)


@pytest.mark.parametrize("noise", [1.0, 1e-10])
def test_a_factor_model_with_a_hundred_thousand_features(noise):
    U, weights = gaussian((100_000, 5)), noise * np.linspace(1, 3, 100_000)
    A, b = Op(U) @ Op(U).H + einop.diag(weights), gaussian(100_000, seed=2)
    scaled = U / np.sqrt(weights)[:, None]
    basis, values, _ = np.linalg.svd(scaled, full_matrices=False)
    along = basis.T @ (b / np.sqrt(weights))
    x = (b / np.sqrt(weights) - basis @ (along * values**2 / (1 + values**2))) / np.sqrt(weights)
    assert np.linalg.norm(einop.inv(A) @ b - x) <= 1e-11 * np.linalg.norm(x)
    expected = np.log(weights).sum() + np.log1p(values**2).sum()
    assert_allclose(einop.trace(A, np.log).value, expected, rtol=1e-12)
    assert_allclose(einop.trace(A).value, (U**2).sum() + weights.sum(), rtol=1e-12)
    assert peak_bytes(lambda: einop.lstsq(A, b)) < 100e6


def test_the_lowest_values_of_a_diagonal_plus_low_rank():
    U, weights = gaussian((900, 3)), np.linspace(1, 2, 900) ** 8
    expected = np.linalg.eigvalsh(U @ U.T + np.diag(weights))
    A = Op(U) @ Op(U).H + einop.diag(weights)
    assert_allclose(einop.eigh(A, 4, which="smallest").values, expected[:4], rtol=1e-9)
    assert_allclose(einop.svd(A, 4, which="smallest").s, expected[:4], rtol=1e-9)


def test_a_singular_update_is_refused_and_its_null_vector_found():
    u, weights = gaussian((300, 1)), np.linspace(1, 5, 300)
    A = einop.diag(weights) - Op(u) @ Op(u).H / float(u[:, 0] ** 2 @ (1 / weights))
    with pytest.raises(ValueError, match="singular"):
        einop.inv(A)
    null = u[:, 0] / weights
    assert_allclose(abs(einop.null_space(A)[:, 0]), abs(null) / np.linalg.norm(null), atol=1e-10)


def test_a_diagonal_needs_no_iteration():
    weights = np.r_[-3.0, 0, np.linspace(1e-9, 2, 200_000), 0]
    A = einop.diag(weights)
    assert_allclose(einop.svd(A, 3, which="smallest").s, [0, 0, 1e-9], rtol=1e-14)
    result = einop.eigh(A, 2, near=1.0)
    assert result.products < 20 and abs(result.values - 1).max() < 1e-5
    assert einop.norm(A) == 3 and einop.cond(A) == np.inf
    assert set(einop.null_space(A).argmax(axis=0)) == {1, 200_002}
    assert_allclose(einop.lstsq(A, weights).x, weights != 0, atol=1e-12)


def test_the_null_space_of_a_kronecker_sum():
    line = second_difference(40).toarray()
    line[0, 0] = line[-1, -1] = 1
    null = einop.null_space(einop.kronsum(line, line, line))
    assert_allclose(null, np.full((40, 40, 40, 1), 40**-1.5), rtol=1e-9)


def test_the_determinant_of_a_kronecker_product_is_from_its_factors():
    found = einop.trace(einop.kron(*[kernel(80)] * 3), np.log)
    assert found.error == 0 and found.products < 10
    assert_allclose(found.value, 3 * 80**2 * np.linalg.slogdet(kernel(80))[1], rtol=1e-12)


@pytest.mark.parametrize("side", [600, 90])
def test_a_log_determinant_is_exact_by_a_factorisation(side):
    values = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    matrix = second_difference(side).toarray() + np.eye(side)
    expected = np.log1p(values).sum()
    if side < 100:
        matrix = scipy.sparse.kronsum(scipy.sparse.csr_array(matrix), matrix, "csr")
        expected = np.log(np.add.outer(values, values) + 2).sum()
    found = einop.trace(matrix, np.log)
    assert found.error == 0 and found.products < 10
    assert_allclose(found.value, expected, rtol=1e-12)


def test_eye_takes_shapes_names_and_operators():
    assert_allclose(einop.eye(3).to_dense(), np.eye(3))
    assert einop.eye((2, 3)).row_shape == (2, 3)
    named = einop.eye({"x": [10, 20], "y": 3})
    field = xr.DataArray(gaussian((2, 3)), {"x": [20, 10]}, ("x", "y"))
    xr.testing.assert_allclose(named @ field, field.sortby("x"))
    A = Op(gaussian((5, 2, 3), np.float32), cols=2)
    assert (einop.eye(A).row_shape, einop.eye(A).dtype) == ((2, 3), np.float32)
    with pytest.raises(TypeError, match=r"einop\.eye"):
        einop.eye(3) + 0.1


@pytest.mark.parametrize("decades", [0, 9])
@pytest.mark.parametrize("side", [8, 120])
def test_lyapunov_equations_with_variables_in_any_units(side, decades):
    plain, Q = gaussian((side, side)) * 0.6 / side**0.5, np.eye(side) + 0.1
    units = np.random.default_rng(0).permutation(np.logspace(0, decades, side))
    A, both, eye = units[:, None] * plain / units, np.outer(units, units), einop.eye((side, side))
    X = einop.inv(eye - einop.kron(A, A)).apply(Q * both) / both
    assert_allclose(X, scipy.linalg.solve_discrete_lyapunov(plain, Q), atol=1e-10)
    X = einop.inv(einop.kronsum(A, A) - 3 * eye).apply(Q * both) / both
    expected = scipy.linalg.solve_continuous_lyapunov(plain - 1.5 * np.eye(side), Q)
    assert_allclose(X, expected, atol=1e-10)


@pytest.mark.parametrize("scale", [1e-100, 0.02j])
def test_a_shifted_kronecker_product_of_any_factors(scale):
    factors = gaussian((14, 14), complex), kernel(13), np.triu(gaussian((15, 15), seed=2))
    K = scale * einop.kron(*factors)
    A, x = K + 900 * scale * einop.eye(K), gaussian(K.shape[0], complex)
    assert_allclose(einop.inv(A) @ (A @ x), x, atol=1e-11)
    assert_allclose(einop.inv(A).H @ (A.H @ x), x, atol=1e-11)


def test_a_stein_equation_with_a_unit_root_is_refused():
    chain = np.random.default_rng(0).dirichlet(np.ones(60), 60)
    with pytest.raises(ValueError, match="singular"):
        einop.inv(einop.eye((60, 60)) - einop.kron(chain, chain))


def test_least_squares_keeps_the_values_that_a_shift_makes_in_single_precision():
    U, along = gaussian((2000, 6), np.float32), kernel(40, 60).astype(np.float32)
    for K, shift in (Op(U) @ Op(U).H, 1e-3), (einop.kron(along, along, along), 0.01):
        A, b = K + shift * einop.eye(K), gaussian(K.shape[0], np.float32, 2)
        expected = einop.inv(A) @ b
        x = einop.lstsq(A, b.reshape(A.row_shape)).x.ravel()
        assert np.linalg.norm(x - expected) < 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("penalty", [1e15, 1e30])
def test_least_squares_on_a_kronecker_sum_with_pinned_ends(penalty):
    line = second_difference(15).toarray()
    line[0, 0] = line[-1, -1] = penalty
    inner = scipy.sparse.kronsum(second_difference(13), second_difference(13)).toarray()
    x = einop.lstsq(einop.kronsum(line, line), np.ones((15, 15))).x
    assert_allclose(x[1:-1, 1:-1].ravel(), np.linalg.solve(inner, np.ones(169)), rtol=1e-10)


@pytest.mark.parametrize("shift", [7, 0.7])
@pytest.mark.parametrize("tiny", [1e-4, 1e-25])
def test_a_nearly_triangular_factor_is_not_harmed_by_balancing(tiny, shift):
    upwind = np.eye(16, k=1) + tiny * np.eye(16, k=-1)
    A, b = einop.kronsum(upwind, upwind) + shift * einop.eye((16, 16)), gaussian(256)
    matrix = A @ np.eye(256)
    x, allowed = np.linalg.solve(matrix, b), 1e-14 * np.linalg.cond(matrix)
    assert np.linalg.norm(einop.inv(A) @ b - x) < min(allowed, 1e-6) * np.linalg.norm(x)


def test_a_masked_product_of_full_factors_is_factorised_densely(monkeypatch):
    monkeypatch.setattr("einop._direct.sparse_solvers.splu", None)
    along = np.exp(-abs(np.subtract.outer(*[np.arange(34)] * 2)) / 3)
    K, seen = einop.kron(along, along), np.random.default_rng(0).random((34, 34)) < 0.6
    S = einop.diag(seen) @ K @ einop.diag(seen) + 0.1 * einop.eye(K)
    dense = np.kron(along, along) * np.outer(seen, seen) + 0.1 * np.eye(seen.size)
    np.testing.assert_allclose(einop.inv(S) @ dense[0], np.eye(seen.size)[0], atol=1e-11)
    assert einop.logdet(S).value == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-10)
