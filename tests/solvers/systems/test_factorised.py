"""The problems that are too slow to iterate on, by one factorisation."""

import numpy as np
import pytest
import scipy.sparse
from helpers import gaussian, planted, second_difference
from numpy.testing import assert_allclose

import einop
from einop._direct import fill, sparse_solvers


def distance(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def differences(size):
    return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size)).tocsr()


def test_a_long_poisson_problem():
    i = np.arange(1, 20_001)
    result = einop.lstsq(second_difference(20_000), np.ones(20_000))
    assert distance(result.x, i * (20_001 - i) / 2) < 1e-7
    assert result.converged and result.products < 1000 and result.counts["inverse"]


def test_a_neumann_problem_gets_the_least_norm_whatever_the_mean_of_b():
    D, x = differences(5000), np.cos(np.pi * (np.arange(5000) + 0.5) / 5000)
    A = D.T @ D
    result = einop.lstsq(A, A @ x + 1e-6)
    assert distance(result.x, x) < 1e-8 and result.products < 1000


@pytest.mark.parametrize("dtype", [float, complex])
def test_integration_by_a_wide_matrix(dtype):
    x = np.cumsum(gaussian(20_000, dtype))
    result = einop.lstsq(differences(20_000), np.diff(x))
    assert distance(result.x, x - x.mean()) < 1e-10 and result.products < 1000


@pytest.mark.parametrize("damp", [1e3, 1e7])
def test_a_smoothing_spline_with_gaps(damp):
    size, rng = 3000, np.random.default_rng(0)
    A = scipy.sparse.eye_array(size, format="csr")[np.flatnonzero(rng.random(size) < 0.3)]
    bend = differences(size - 1) @ differences(size)
    # A straight line has no bend, so it is the answer at any damping.
    line, b = np.linspace(1, 2, size), A @ np.linspace(1, 2, size)
    result = einop.lstsq(A, b, damp=damp, penalty=bend)
    assert distance(result.x, line) < 1e-7
    assert result.converged and result.products < 3000 and result.counts["penalty"]


@pytest.mark.parametrize("shape", [(500, 300), (300, 500), (400, 400)])
@pytest.mark.parametrize("rank", [300, 200])
@pytest.mark.parametrize("damp", [0, 1e-5])
def test_dense_problems_agree_with_lapack(shape, rank, damp):
    A, b = planted(shape, np.logspace(0, -6, rank)), gaussian((shape[0], 3), seed=2)
    left, values, right = np.linalg.svd(A, full_matrices=False)
    filters = values[:rank] / (values[:rank] ** 2 + damp**2)
    result = einop.lstsq(A, b, damp=damp)
    assert distance(result.x, right[:rank].T * filters @ left[:, :rank].T @ b) < 1e-5
    assert result.converged and result.products < 400


def test_its_result_can_be_drawn():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    A = planted((500, 300), np.logspace(0, -6, 300))
    result = einop.lstsq(A, gaussian(500), damp=1e-2)
    dot = result.plot().axes[0].lines[1].get_xydata()[0]
    assert_allclose(dot, [result.residual, np.linalg.norm(result.x)], rtol=1e-3)
    pyplot.close("all")


@pytest.fixture
def plane(monkeypatch):
    monkeypatch.setattr(fill, "_SIZES", {})
    return scipy.sparse.kronsum(second_difference(70), second_difference(60), "csr")


@pytest.mark.slow
def test_memory_that_runs_out_in_a_factorisation_does_so_once(plane, monkeypatch):
    tries = []

    def run_out(*arguments, **options):
        tries.append(arguments[0].shape)
        raise MemoryError

    monkeypatch.setattr(sparse_solvers, "splu", run_out)
    assert_allclose(
        einop.cond(plane), einop.cond(einop.kronsum(*map(second_difference, (70, 60)))), 2e-3
    )
    assert_allclose(plane @ (einop.inv(plane) @ np.ones(4200)), 1, 1e-9)
    assert len(tries) == 1


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("tol", [None, 0])
@pytest.mark.parametrize(("dtype", "jitter"), [(float, 1e-9), (np.float32, 1e-3)])
def test_a_floor_of_values_below_the_tolerance_is_not_taken_for_zeros(dtype, jitter, tol, copies):
    points = np.linspace(0, 1, 600)
    A = (np.exp(-10 * np.subtract.outer(points, points) ** 2) + jitter * np.eye(600)).astype(dtype)
    b = (np.sin(9 * points) + 0.01 * gaussian(600)).astype(dtype)
    result = einop.lstsq(np.tile(A, (copies, 1)), np.tile(b, copies), tol=tol)
    assert distance(result.x, np.linalg.solve(A.astype(float), b)) < 1e-3
