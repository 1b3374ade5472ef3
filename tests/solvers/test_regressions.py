"""The kinds of matrix on which a campaign once failed."""

import warnings

import numpy as np
import pytest
import references
import scipy.sparse
from helpers import Stream, assert_triplets, gaussian, hidden, planted
from numpy.testing import assert_allclose

import einop
from einop._run import costs
from einop._solvers.systems.lstsq import choice


@pytest.fixture(autouse=True)
def nothing_is_tiny(monkeypatch):
    monkeypatch.setattr(costs, "is_tiny", lambda _: False)


def test_a_cluster_in_single_precision_with_a_mass_and_a_start():
    values = -7e-11 * np.repeat([1, 0.89], 20).astype("f4")
    mass = np.linspace(1, 2, 40, dtype="f4")
    A = Stream(np.diag(values), "cols").operator()
    result = einop.eigh(A, 1, mass=hidden(np.diag(mass)), start=np.ones(40))
    assert result.values[0] == pytest.approx((values / mass).max(), rel=1e-5)


def test_constant_columns_leave_a_direct_solve_no_warning():
    matrix, b = planted((44, 44), np.arange(1.0, 45) ** -0.7), gaussian(44)
    matrix[:, 9:] = 1
    assert_allclose(
        einop.lstsq(scipy.sparse.csr_array(matrix), b).x, np.linalg.pinv(matrix, 1e-10) @ b
    )


def test_cross_validation_fits_no_rounding_error(monkeypatch):
    monkeypatch.setattr(choice, "DIRECT", [])
    x = einop.lstsq(np.ones((7, 21), "c8"), np.full(7, 21, "c8"), damp="gcv").x
    assert_allclose(x, 1, rtol=1e-4)


def test_a_light_damping_with_a_start_at_a_huge_scale():
    matrix, b = planted((11, 33), np.repeat([2.5, 1.7], [5, 6])), gaussian(11)
    x = einop.lstsq(1e131 * matrix, b, damp=1e127, start=1e-131 * gaussian(33)).x
    assert_allclose(
        1e131 * x, matrix.T @ np.linalg.solve(matrix @ matrix.T + 1e-8 * np.eye(11), b), atol=1e-6
    )


def test_noise_with_a_penalty_at_a_loose_tolerance():
    matrix, steps = 1 * (gaussian((95, 285)) > -1.6), np.diff(np.eye(285), axis=0)
    b = matrix @ gaussian(285, seed=2)
    result = einop.lstsq(matrix, b, noise=0.06, penalty=steps, tol=1e-4)
    assert result.residual == pytest.approx(0.06 * np.linalg.norm(b), rel=2e-3)


def test_a_threshold_of_zero_lets_every_zero_through():
    one_hot = np.eye(97)[np.arange(97) ** 2 % 97]
    assert einop.null_space(one_hot, threshold=0).shape == (97, 48)
    matrix = planted((104, 155), np.r_[100, np.linspace(0.1, 1, 103)], complex)
    matrix[::10], matrix[:, ::10] = 0, 0
    assert einop.null_space(scipy.sparse.csr_array(matrix), threshold=0).shape == (155, 62)


def test_zeros_near_underflow_from_a_start():
    matrix = planted((53, 74), np.full(53, 1e-18), np.complex64)
    matrix[::5] = 0
    first = einop.svd(matrix, 1, which="smallest")
    assert_triplets(
        matrix, einop.svd(matrix, 1, which="smallest", block_size=8, start=first), "smallest"
    )


def test_a_tall_band_with_empty_rows():
    matrix = np.asfortranarray(np.eye(960, 48, 1) - np.eye(960, 48))
    assert_triplets(matrix, einop.svd(matrix, 3, which="smallest"), "smallest")


def test_copies_that_equal_the_threshold_at_a_huge_scale():
    matrix = 1e150 * np.eye(4)[[0, 0, 0, 0, 1, 1, 2, 2, 3]]
    assert_allclose(einop.svd(matrix, threshold=1e150).s / 1e150, np.sqrt([4, 2, 2, 1]))


def test_heavy_rows_and_a_heavy_right_hand_side():
    weights = 2.0 ** np.array([0, 53, 0, 0, 53, 0, 0])
    matrix, b = weights[:, None] * gaussian((7, 4)), weights * gaussian(7, seed=2)
    assert_allclose(einop.lstsq(matrix, b).x, references.least_squares(matrix, b), rtol=1e-10)


def test_a_heavy_zero_comes_before_a_light_value():
    matrix = gaussian((12, 6)) * [1e8, 1e8, 1e8, 1e8, 1e8, 1]
    matrix[:, 0] = matrix[:, 1]
    assert einop.cond(scipy.sparse.csr_array(matrix)) == np.inf


def test_a_constant_feature_is_no_light_one():
    samples = np.c_[np.full(6, 0.1), gaussian((6, 17))]
    expected = np.linalg.svdvals(samples - samples.mean(axis=0))
    assert_allclose(einop.PCA(6).fit(samples).singular_values_, expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_null_vectors_that_rounding_leaves_decades_apart(seed):
    rng, true = np.random.default_rng(seed), np.eye(4, 300)
    matrix = 3 * np.eye(300) + rng.random((300, 300)) * (rng.random((300, 300)) < 0.01)
    true[:3, 4:10] = -np.tile(np.eye(3), 2)
    matrix[:, :4] = -matrix[:, 4:] @ true[:, 4:].T
    matrix[:, rng.integers(10, 300, 30)] *= 1e14
    null = einop.null_space(scipy.sparse.csr_array(matrix))
    assert_allclose(null @ null.T, np.linalg.pinv(true) @ true, atol=1e-10)


def assert_right_or_unconverged(A, b, whole, **options):
    with warnings.catch_warnings(action="ignore", category=einop.ConvergenceWarning):
        result = einop.lstsq(A, b, **options)
    true = references.least_squares(whole, np.pad(b, (0, len(whole) - len(b))))
    assert not result.converged or np.linalg.norm(result.x - true) < 1e-3 * np.linalg.norm(true)


def test_a_light_row_whose_own_entries_are_in_light_columns(monkeypatch):
    monkeypatch.setattr(choice, "DIRECT", [])
    matrix = np.array(
        [
            [80, 0, 5, 0, 0, 80, 11, 0, 0, 0, 81.5],
            [0, 80, 0, 0, 0, 0, 80, 0, 0, 0, 0],
            [0, 0, 80, 76, 0, 0, -3.5, 95, -5.5, 0, 0],
            [0.5, 0, 2.125, 80, 0, 0, 0, 0, 20, 0, 0],
            [0, 0, -2, 0, 71.5, 0, 0, 10, 18.5, 80, 0],
        ],
        "f4",
    )
    matrix[3] *= 2.0**-25
    matrix[:, 3] *= 2.0**25
    b = np.array([-0.55, 5, -2.41, -9.4e-8, 7.09], "f4")
    assert_right_or_unconverged(scipy.sparse.csr_array(matrix), b, matrix.astype(float))


def test_a_light_column_beside_repeated_ones_is_not_taken_for_null(monkeypatch):
    monkeypatch.setattr(choice, "DIRECT", [])
    matrix = np.zeros((7, 7))
    matrix[[0, 1, 5], 1], matrix[2, 2] = [-6, 139, -10], 128
    matrix[2:5, 3], matrix[[2, 4], 4] = [10, 128, 20], [-14, 138]
    matrix[:, 5:] = matrix[:, [1, 4]]
    matrix *= 2.0**23
    matrix[[0, 3], 0] = 8, 1.375
    b, damp = np.array([17, -24, 14, -5, -11, 2, -0.25], "f4"), 2.0**17
    whole = np.vstack([matrix, damp * np.eye(7)])
    assert_right_or_unconverged(hidden(matrix.astype("f4")), b, whole, damp=damp)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("weight", [2.0**40, 2.0**60, 2.0**80])
def test_a_sparse_matrix_with_heavy_rows_and_heavy_columns(seed, weight):
    rng, rows, cols = np.random.default_rng(seed), np.ones(60), np.ones(40)
    matrix = 192 * np.eye(60, 40) + rng.integers(1, 64, (60, 40)) * (rng.random((60, 40)) < 0.07)
    rows[rng.integers(0, 60, 6)], cols[rng.integers(0, 40, 6)] = weight, weight
    y = rng.integers(-20, 20, 40)
    with warnings.catch_warnings(action="ignore", category=einop.ConvergenceWarning):
        result = einop.lstsq(rows[:, None] * matrix * cols, rows * (matrix @ y))
    assert result.converged or weight > 2.0**40
    assert not result.converged or abs(result.x * cols - y).max() < 1e-3


@pytest.mark.parametrize(("solver", "which"), [("eigh", "largest"), ("eig", "magnitude")])
def test_the_other_end_is_not_passed_off_for_the_one_asked_for(solver, which):
    A, solver = np.diag(np.arange(1.0, 40)), getattr(einop, solver)
    assert_allclose(solver(A, 2, inverse=einop.inv(A)).values, [1, 2])
    with pytest.raises(ValueError, match="ask for different values"):
        solver(A, 2, which=which, inverse=einop.inv(A))


def test_a_penalty_with_no_weight_is_not_ignored():
    A, b, penalty = np.eye(5), np.arange(5.0), np.diff(np.eye(5), axis=0)
    assert_allclose(einop.lstsq(A, b, damp=0.0, penalty=penalty).x, b, atol=1e-12)
    with pytest.raises(ValueError, match="needs a weight"):
        einop.lstsq(A, b, penalty=penalty)
