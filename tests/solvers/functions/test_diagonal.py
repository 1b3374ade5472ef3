import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import counting, gaussian, grid_laplacian, hidden

import einop
from einop._solvers.functions import probes

X = np.linspace(0, 1, 700)
KERNEL = np.exp(-abs(X[:, None] - X) / 0.02) * np.outer(1 + X, 1 + X)


def structured():
    P, Q, U = gaussian((6, 6), "c16"), gaussian((70, 70)), gaussian((420, 5))
    weights, thin = einop.diag(1 + gaussian(420) ** 2), einop.EinsteinOperator(U)
    covariance = einop.kron(P @ P.conj().T, Q @ Q.T)
    sparse = einop.EinsteinOperator(
        scipy.sparse.random_array((900, 420), density=0.01, format="csr")
    )
    return {
        "kron": 2j * einop.kron(P, Q).H,
        "kron of a function": einop.kron(hidden(P), Q),
        "kronsum": einop.kronsum(P, Q),
        "inverse": einop.inv(covariance + einop.eye(covariance)),
        "low rank": weights + thin @ thin.H,
        "its inverse": einop.inv(weights + thin @ thin.H),
        "normal": sparse.H @ sparse,
        "weighted": weights @ (thin @ thin.H) @ weights,
    }


@pytest.mark.parametrize(("name", "A"), structured().items())
def test_structure_takes_next_to_no_product(name, A):
    found = einop.diagonal(A)
    np.testing.assert_allclose(found.value.ravel(), (A @ np.eye(420)).diagonal(), atol=1e-10)
    assert not found.error.any() and found.products <= 8
    assert einop.trace(A).value == pytest.approx(found.value.sum())


def test_sparse_and_thin_functions_are_exact():
    stencil, thin = grid_laplacian((50, 40), decades=1), gaussian((2000, 8))
    for matrix, most in (stencil, 60), (thin @ thin.T, 130):
        A, calls = counting(matrix)
        found = einop.diagonal(A)
        np.testing.assert_allclose(found.value, matrix.diagonal(), rtol=1e-9)
        assert not found.error.any() and found.products == sum(calls) <= most


@pytest.mark.parametrize("units", [1, 1e8])
def test_the_errors_cover_over_many_seeds(units):
    scales = np.where(X < 0.5, 1, units)
    matrix = KERNEL * np.outer(scales, scales)
    found = [einop.diagonal(hidden(matrix, batched=True), tol=0.2, rng=seed) for seed in range(20)]
    scores = np.array([(each.value - matrix.diagonal()) / each.error for each in found])
    assert 0.92 < np.mean(abs(scores) < 2) < 0.97 and abs(scores.mean()) < 0.1
    for each in found:
        assert np.linalg.norm(each.error) <= 0.2 * np.linalg.norm(each.value)
        assert np.median(each.error[:300] / each.value[:300]) < 0.4 and each.products < 300


def test_a_negative_variance_is_not_clipped():
    weights = np.where(X < 0.1, 0.05, 1)
    found = einop.diagonal(hidden(KERNEL * np.outer(weights, weights), batched=True), tol=0.5)
    assert found.value.min() < 0


def test_labels_and_fields():
    like = xr.DataArray(gaussian((3, 4)), {"lat": [1, 2, 3], "lon": [5, 6, 7, 8]})
    A = einop.EinsteinOperator(
        lambda s: {"u": (like * s["u"]).T, "p": 2 * s["p"]}, like={"u": like, "p": np.ones(2)}
    )
    found = einop.diagonal(A)
    xr.testing.assert_allclose(found.value["u"], like)
    assert found.value["p"].tolist() == [2, 2] and found.error["u"].dims == like.dims


def test_a_tol_out_of_reach_warns_and_a_callback_stops(monkeypatch):
    monkeypatch.setattr(probes, "MOST_PROBES", 100)
    A = hidden(gaussian((700, 700)), batched=True)
    with pytest.warns(einop.ConvergenceWarning, match="looser tol"):
        einop.diagonal(A)
    assert einop.diagonal(A, callback=lambda step: True).products < 70
