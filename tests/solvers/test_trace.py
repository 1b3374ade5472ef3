"""`trace`: exact where it can be, and honest where it is not."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from helpers import gaussian, hidden, laplacian, second_difference

import einop


def with_values(values):
    """A Hermitian function whose eigenvectors are spread out, so that probes do vary."""
    signs = np.sign(gaussian(len(values)))[:, None]

    def product(stack):
        spectrum = scipy.fft.dct(signs * stack, axis=0, norm="ortho")
        return signs * scipy.fft.idct(values[:, None] * spectrum, axis=0, norm="ortho")

    shape = [len(values)]
    return einop.EinsteinOperator(
        product, row_shape=shape, col_shape=shape, dtype=float, batched=True
    )


def test_entries_and_structure_give_it_exactly():
    a, b = gaussian((300, 300), complex), second_difference(400)
    for A, true in (
        (a, np.trace(a)),
        (einop.kron(a, b), np.trace(a) * 800),
        (
            2 * einop.kronsum(a, b).H - einop.kron(a, b),
            2 * 300 * 800 + 800 * (np.trace(a).conj() - np.trace(a)),
        ),
    ):
        found = einop.trace(A)
        assert found.value == pytest.approx(true, 1e-12) and found.error == found.products == 0
    with pytest.raises(TypeError, match="complex"):
        float(found)
    line = second_difference(30)
    found = einop.trace(einop.kronsum(line, line, line), np.log)
    assert float(found) == pytest.approx(np.log(laplacian(30)[1]).sum(), 1e-12) and not found.error


RANKS = np.arange(1.0, 1025)
COVERED = {
    "flat": (1 + np.cos(RANKS), None, 1e-2),
    "falling": (1 / RANKS, None, 1e-2),
    "one large value": (np.r_[300, 1 / RANKS[1:]], None, 1e-2),
    "log": (np.linspace(0.05, 9, 4096), np.log, 1e-2),
}


@pytest.mark.parametrize("name", [*list(COVERED)[:-1], pytest.param("log", marks=pytest.mark.slow)])
def test_the_stated_error_is_honest(name):
    values, f, tol = COVERED[name]
    A, true = with_values(values), (f or np.asarray)(values).sum()
    found = [einop.trace(A, f, tol=tol, rng=seed) for seed in range(60 if f else 150)]
    scores = np.array([(own.value - true) / own.error for own in found])
    assert all(own.error <= tol * own.value and own.products < 0.9 * len(values) for own in found)
    assert (abs(scores) <= 2).mean() >= 0.88 and 0.6 < np.sqrt(np.mean(scores**2)) < 1.25


@pytest.mark.slow
def test_deflation_follows_f_and_not_the_operator():
    values = np.r_[0, 0.1, 0.2, np.linspace(3, 4, 8189)]
    found = einop.trace(with_values(values), lambda x: np.exp(-5 * x))
    assert abs(found.value - np.exp(-5 * values).sum()) <= 4 * found.error <= 0.08
    assert found.products < 2000


@pytest.mark.slow
def test_an_isolated_eigenvalue_is_not_overlooked():
    values = np.r_[1e-6, np.linspace(0.02, 1, 8191)]
    found = einop.trace(with_values(values), np.reciprocal)
    assert abs(found.value - (1 / values).sum()) <= 4 * found.error <= 0.04 * found.value
    for least, words in (-1e-3, "not positive definite"), (0, "singular"):
        with pytest.raises(ValueError, match=words):
            einop.trace(with_values(np.r_[least, values[1:]]), np.log)
    assert float(einop.trace(np.ones((9, 9)), np.sqrt)) == pytest.approx(3)


def test_the_exact_sum_is_taken_once_probes_would_cost_as_much():
    matrix = gaussian((400, 400))
    found = einop.trace(hidden(matrix))
    assert float(found) == pytest.approx(np.trace(matrix)) and not found.error
    assert found.products <= 500


def test_a_trace_near_zero_warns_soon():
    shift = scipy.sparse.eye_array(30_000, k=1).tocsr()
    with pytest.warns(einop.ConvergenceWarning, match="within reach"):
        found = einop.trace(hidden(shift))
    assert abs(found.value) <= 4 * found.error and found.products < 1000


def test_bad_input():
    with pytest.raises(ValueError, match="not square"):
        einop.trace(np.ones((2, 3)))
    with pytest.raises(ValueError, match="not Hermitian"):
        einop.trace(gaussian((5, 5)), np.exp)
    with pytest.raises(ValueError, match="as many numbers"):
        einop.trace(np.eye(3), np.sum)


def test_a_function_that_is_not_linear_is_refused():
    for function, example in (np.conj, np.ones(40, complex)), (np.abs, np.ones(40)):
        with pytest.raises(ValueError, match="not linear"):
            einop.trace(einop.EinsteinOperator(function, like=example))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: 1 + 10 * np.exp(-(((x - 2.3) / 0.05) ** 2)),
        lambda x: np.log(abs(x)),
        lambda x: np.sqrt(x**2 - 1),
        pytest.param(lambda x: (x > 2.2) & (x < 2.4), marks=pytest.mark.slow),
    ],
    ids=["a bump", "singular in a gap", "undefined in a gap", "a count"],
)
def test_an_f_with_features_within_the_spectrum(f):
    values = np.r_[np.linspace(-3, -2, 2100), np.linspace(2, 3, 2100)]
    found = einop.trace(scipy.sparse.diags_array(values), f, tol=0.05)
    assert abs(found.value - f(values).sum()) <= found.error + 1e-9
