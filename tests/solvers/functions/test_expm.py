import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from helpers import counting, gaussian, grid_laplacian, hidden
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import expm_multiply

import einop


def drift(n, speed):
    return scipy.sparse.diags_array([1 + speed, -2.0, 1 - speed], offsets=[-1, 0, 1], shape=(n, n))


FLOW = scipy.sparse.kronsum(drift(60, 0.5), drift(50, 0.1), "csr")
B = gaussian(3000)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("time", "most_products"), [(0.1, 25), (20, 160), (-2, 50)])
@pytest.mark.usefixtures("unformed")
def test_a_flow_needs_no_adjoint(time, most_products):
    spent, expected = [], expm_multiply(time * FLOW, B)
    for tol in 1e-11, 1e-4:
        A, calls = counting(FLOW)
        assert error(einop.expm(time * A, tol=tol) @ B, expected) <= tol
        spent.append(sum(calls))
    assert spent[1] < spent[0] <= most_products


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), dtype=st.sampled_from(["f8", "c16"]), time=st.floats(0.1, 20))
def test_any_matrix_and_its_adjoint(seed, dtype, time):
    matrix, b = time * gaussian((150, 150), dtype, seed) / 15, gaussian(150, dtype, seed + 1)
    E, whole = einop.expm(hidden(matrix)), scipy.linalg.expm(matrix)
    assert error(E @ b, whole @ b) < 1e-10 and error(E.H @ b, whole.conj().T @ b) < 1e-10


@pytest.mark.parametrize("damping", [0.0, 1e-7])
@pytest.mark.usefixtures("unformed")
def test_a_hamiltonian_within_a_function_and_a_slight_loss(damping):
    loss = scipy.sparse.diags_array(damping * (np.arange(3000) < 10))
    matrix = (-10j * grid_laplacian((60, 50)) - loss).tocsr()
    A, calls = counting(matrix)
    assert error(einop.expm(A) @ B, expm_multiply(matrix, B + 0j)) < 1e-11
    assert sum(calls) < (150 if damping else 90)


@pytest.mark.usefixtures("unformed")
def test_fields_in_any_units():
    eye, units = scipy.sparse.eye_array(1500), np.repeat([1, 1e7], 1500)
    waves = scipy.sparse.block_array([[None, eye], [-grid_laplacian((50, 30)), -0.1 * eye]]).tocsr()
    A, calls = counting(
        scipy.sparse.diags_array(units) @ waves @ scipy.sparse.diags_array(1 / units)
    )
    assert error(einop.expm(5 * A) @ (units * B) / units, expm_multiply(5 * waves, B)) < 1e-10
    assert sum(calls) < 150


@pytest.mark.parametrize("is_formable", [True, False])
def test_what_is_left_once_a_pulse_has_gone(is_formable, request):
    if not is_formable:
        request.getfixturevalue("unformed")
    upwind = scipy.sparse.diags_array([1.0, -0.7], offsets=[-1, 0], shape=(60, 60))
    expected = scipy.stats.poisson.pmf(np.arange(60), 200) * np.exp(60)
    assert error(einop.expm(200 * upwind) @ np.eye(60)[0], expected) < 1e-10


def test_a_penalty_leaves_the_slow_rates(request):
    matrix = drift(200, 0.3).toarray()
    expected = np.r_[0, scipy.linalg.expm(matrix[1:, 1:]) @ B[1:200]]
    matrix[0, 0] = -1e30
    assert error(einop.expm(hidden(matrix)) @ B[:200], expected) < 1e-11
    request.getfixturevalue("unformed")
    with pytest.raises(ValueError, match="too stiff"):
        einop.expm(hidden(matrix)) @ B[:200]


def test_a_large_diagonal_hides_no_asymmetry_in_single_precision():
    b = gaussian(250_000, "f4")
    A = einop.EinsteinOperator(lambda x: 2e-4 * np.roll(x, 1) - x, like=b)
    expected = np.exp(-1) * (b + 2e-4 * np.roll(b, 1).astype(float))
    assert error(einop.expm(A) @ b, expected) < 1e-6
    assert not einop.expm(A)._parts.backend.traits.hermitian


def test_a_decay_chain_whose_rates_differ_by_rounding():
    chain = np.array([[-7.0, 0], [7, -np.nextafter(7, 8)]])
    np.testing.assert_allclose(einop.expm(chain) @ np.eye(2)[0], np.exp(-7) * np.array([1, 7]))


def test_structure_is_exact():
    E = einop.expm(3 * (einop.kronsum(drift(50, 0.1), drift(60, 0.5)) + einop.eye((50, 60))))
    assert "kronecker" in repr(E)
    assert error(E @ B, np.exp(3) * expm_multiply(3 * FLOW, B)) < 1e-12
    np.testing.assert_allclose(einop.expm(einop.diag((1 + 1j) * B)) @ B, np.exp((1 + 1j) * B) * B)


@pytest.mark.parametrize(
    ("A", "words"),
    [
        (-200 * FLOW, "overflows"),
        (1e17 * np.array([[-1.0, 2, 0], [1, -3, 4], [0, 1, -4]]), "next to no digit"),
        (1e18j * np.array([[1.0, 2], [2, -3]]), "next to no digit"),
        (np.ones((3, 2)), "not square"),
        (einop.EinsteinOperator(np.tanh, like=B), "not linear"),
    ],
)
def test_bad_input(A, words):
    with pytest.raises(ValueError, match=words):
        einop.expm(A) @ B[: A.shape[1]]
