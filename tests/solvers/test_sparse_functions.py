"""Solvers recover the entries of a function when that pays, and multigrid serves large ones."""

import importlib.util

import numpy as np
import pytest
import scipy.sparse
import sparse_campaign
from helpers import counting, gaussian, grid_laplacian, grid_values, hidden
from numpy.testing import assert_allclose

import einop
from einop._direct import multigrid
from einop._run import costs

LINE, PLANE = grid_laplacian([30_000]), grid_laplacian([90, 80])


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_low_end_of_a_plane(sign, dtype):
    A, calls = counting((sign * PLANE).astype(dtype), hermitian=True)
    result = einop.eigh(A, 6, which="smallest" if sign > 0 else "largest")
    assert_allclose(sign * result.values, grid_values([90, 80])[:6], rtol=1e-4)
    assert result.converged and result.products == sum(calls) < 300


def test_values_inside_the_spectrum():
    result, values = einop.eigh(hidden(PLANE), 4, near=1.3), grid_values([90, 80])
    assert_allclose(result.values, values[np.argsort(abs(values - 1.3))[:4]], rtol=1e-10)
    assert result.products < 400


def test_a_mass_behind_a_function_too():
    size = 9000
    mass = scipy.sparse.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(size, size))
    A, angles = hidden(grid_laplacian([size])), np.pi * np.arange(1, 4) / (size + 1)
    result = einop.eigh(A, 3, which="smallest", mass=hidden(mass.tocsr()))
    assert_allclose(result.values, 12 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles)), rtol=1e-7)
    assert result.products < 300


def test_the_smallest_triplets_and_the_condition_of_a_line():
    result, values = einop.svd(hidden(LINE), 3, which="smallest"), grid_values([30_000])
    assert_allclose(result.s, values[:3], rtol=1e-6)
    assert result.converged and result.products < 600
    assert einop.cond(hidden(LINE)) == pytest.approx(values[-1] / values[0], rel=1e-3)


def test_a_difference_has_its_null_space_and_its_least_squares():
    size = 20_000
    step = (scipy.sparse.eye_array(size, k=1) - scipy.sparse.eye_array(size)).tocsr()[:-1]
    A, calls = counting(step, adjoint=step.T.dot)
    assert_allclose(einop.null_space(A), np.full((size, 1), size**-0.5), rtol=1e-6)
    x = np.cumsum(gaussian(size))
    assert_allclose(einop.lstsq(A, step @ x).x, x - x.mean(), atol=1e-6)
    assert sum(calls) < 600


def test_a_log_determinant_is_exact():
    found = einop.trace(hidden(LINE), np.log)
    assert found.value == pytest.approx(np.log(30_001), rel=1e-6) and not found.error
    assert found.products < 200


def test_that_of_a_noisy_function_has_an_error():
    rng = np.random.default_rng(0)
    A = einop.EinsteinOperator(
        lambda x: PLANE @ x * (1 + 1e-9 * rng.standard_normal(7200)), hermitian=True, col_shape=7200
    )
    found = einop.trace(A, np.log)
    assert abs(found.value - np.log(grid_values([90, 80])).sum()) <= 4 * found.error < 1e-3


@pytest.mark.parametrize("drift", [0, 0.3])
def test_a_hard_solve_needs_no_adjoint(drift):
    matrix = grid_laplacian([90, 80], 2)
    matrix, x = (matrix - drift * scipy.sparse.triu(matrix, 1)).tocsr(), gaussian(7200)
    result = einop.solve(counting(matrix)[0], matrix @ x)
    assert_allclose(result.x, x, atol=1e-5)
    assert result.products < 400


def test_an_inverse_recovers_once_for_all_its_solves():
    A, calls = counting(PLANE)
    inverse = einop.inv(A)
    for x in gaussian((20, 7200)):
        assert_allclose(inverse @ (PLANE @ x), x, atol=1e-8)
    assert sum(calls) < 300


def test_an_easy_solve_never_looks_and_a_dense_function_is_looked_at_once():
    def unit_vectors(function, solver):
        seen = []
        watched = lambda x: seen.append(np.count_nonzero(x) == 1) or function(x)  # noqa: E731
        solver(einop.EinsteinOperator(watched, hermitian=True, col_shape=7200, dtype=float))
        return sum(seen)

    solve = lambda A: einop.solve(A, gaussian(7200))  # noqa: E731
    assert unit_vectors(lambda x: PLANE @ x + x, solve) == 0
    assert 0 < unit_vectors(lambda x: PLANE @ x + 1e-3 * x.mean(), solve) <= 6


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_a_small_dense_term_that_lowers_a_value_is_not_overlooked(dtype):
    """The stencil's own lowest pairs are pairs of the whole, with tiny residuals."""
    size, values = 600, grid_values([600])
    mode = np.sin(np.pi * 9 * np.arange(1, size + 1) / (size + 1)) * (2 / (size + 1)) ** 0.5
    whole = grid_laplacian([size]) - (values[8] + 1e-3) * np.outer(mode, mode)
    result = einop.eigh(hidden(whole.astype(dtype)), 2, which="smallest")
    assert_allclose(result.values, [-1e-3, values[0]], atol=1e-6)


def test_a_function_that_has_changed_is_recovered_afresh():
    scale = [1.0]
    A = einop.EinsteinOperator(lambda x: scale[0] * (LINE @ x), hermitian=True, col_shape=30_000)
    first, scale[0] = einop.eigh(A, 1, which="smallest").values, 3.0
    assert_allclose(einop.eigh(A, 1, which="smallest").values, 3 * first, rtol=1e-6)


@pytest.fixture
def solid(monkeypatch):
    """A small one, whose factors count as too large."""
    monkeypatch.setattr(costs, "FACTORING", 1e4)
    monkeypatch.setattr(costs, "multigrid", lambda *_: -1e12)
    monkeypatch.setattr(costs, "WORTH_PRICING", 10)
    monkeypatch.setattr(costs, "WORTH_A_LOOK", 10)
    monkeypatch.setattr(costs, "recovery", lambda *_: 0)
    monkeypatch.setattr(costs, "is_last_resort", lambda _: False)
    return [17, 17, 17]


@pytest.mark.parametrize("wrap", [hidden, scipy.sparse.csr_array])
@pytest.mark.parametrize(("sign", "lift", "dtype"), [(1, 0, "f8"), (-1, 0, "c16"), (1, -3, "f8")])
def test_multigrid_finds_every_copy(sign, lift, dtype, wrap, solid, capfd):
    pytest.importorskip("pyamg")
    matrix = (sign * (grid_laplacian(solid) + lift * scipy.sparse.eye_array(17**3))).astype(dtype)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    result = einop.eigh(wrap(matrix), 7, which="smallest" if sign > 0 else "largest")
    assert_allclose(sign * result.values, grid_values(solid)[:7] + lift, rtol=1e-10)
    assert result.method == "davidson" and result.counts["preconditioner"] < 200
    assert (np.random.get_state()[1] == state).all() and capfd.readouterr() == ("", "")  # noqa: NPY002


@pytest.mark.parametrize("ends", ["held", "free"])
def test_multigrid_in_a_solve(ends, solid):
    pytest.importorskip("pyamg")
    matrix, x = grid_laplacian(solid, 1, ends=ends), gaussian(17**3)
    result = einop.solve(hidden(matrix), matrix @ x)
    assert np.ptp(result.x - x) < 1e-6 and result.counts["preconditioner"] < 30


def test_multigrid_on_many_free_bodies():
    pytest.importorskip("pyamg")
    bodies = [grid_laplacian([5, 6], 0.5, seed, "free") for seed in range(300)]
    matrix, x = scipy.sparse.block_diag(bodies, "csr"), gaussian(9000)
    found = multigrid.Cycle(matrix).forward((matrix @ x)[None])[0]
    errors = (found - x).reshape(300, 30)
    assert errors.std(axis=1).max() < 0.5 and abs(errors).max() < 3


def test_without_pyamg_the_diagonal_serves(solid, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    matrix, x = grid_laplacian(solid, 2), gaussian(17**3)
    result = einop.solve(matrix, matrix @ x)
    assert_allclose(result.x, x, atol=1e-6)
    assert 50 < result.counts["preconditioner"] < 400


def test_the_cycle_of_an_indefinite_matrix_is_definite(monkeypatch):
    pytest.importorskip("pyamg")
    monkeypatch.setattr(multigrid.Cycle, "_beats_sweeps", lambda _: True)
    matrix = grid_laplacian([24, 24]) - 0.2 * scipy.sparse.eye_array(576)
    cycle = multigrid.Cycle(matrix).forward(np.eye(576))
    assert_allclose(cycle, cycle.T, atol=1e-10)
    assert np.linalg.eigvalsh(cycle)[0] > 0


def test_multigrid_that_does_badly_gives_way_to_the_diagonal():
    units = 10 ** np.random.default_rng(0).uniform(-2, 2, 7200)
    matrix = scipy.sparse.csr_array(PLANE * units * units[:, None])
    found = multigrid.approximate_inverse(matrix).forward(np.ones((1, 7200)))
    assert_allclose(found[0], 1 / matrix.diagonal())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("solver", sparse_campaign.SOLVERS)
def test_a_random_case_agrees_with_lapack(solver, seed):
    sparse_campaign.run_one(solver, seed)
