"""`trace`: exact where it can be, and honest where it is not."""

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import trace_campaign
from helpers import gaussian, hidden, laplacian, second_difference

import einop
from einop._run import costs
from einop._solvers.functions import hutchinson
from einop._solvers.functions.trace import quadrature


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
    found = einop.trace(hidden(scipy.sparse.diags_array(values)), f, tol=0.05)
    assert abs(found.value - f(values).sum()) <= found.error + 1e-9


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(quadrature, "_MOST_STEPS", 60)
    monkeypatch.setattr(quadrature, "_POINTS_SWEPT", 100)


@pytest.fixture
def never_formed(monkeypatch, short_runs):
    monkeypatch.setattr(costs, "is_last_resort", lambda _: False)


def assert_covers(found, true, most_products):
    assert abs(found.value - true) <= 4 * found.error + 1e-9 * abs(true)
    assert found.error <= 1e-2 * abs(true) and found.products <= most_products


def line_values(size):
    return 4 * np.sin(np.pi * np.arange(1, size + 1) / (2 * size + 2)) ** 2


def in_units(matrix, units):
    scaling = scipy.sparse.diags_array(units)
    return scaling @ matrix @ scaling


@pytest.mark.parametrize("f", [np.log, np.reciprocal])
def test_a_graded_spectrum_is_formed_if_it_fits(f, short_runs):
    values = np.geomspace(1e-8, 1, 420)
    found = einop.trace(with_values(values), f)
    assert float(found) == pytest.approx(f(values).sum(), 1e-6) and found.products < 1000


def test_an_end_that_was_not_reached_makes_the_error_infinite(never_formed):
    for least in 1e-10, -1e-10:
        with pytest.warns(einop.ConvergenceWarning, match="low end.*not positive definite"):
            found = einop.trace(with_values(np.r_[least, np.geomspace(1e-10, 1, 200)]), np.log)
        assert found.error == np.inf


def test_a_longer_first_run_bounds_the_low_end(never_formed):
    values = np.linspace(1e-3, 1, 2000)
    assert_covers(einop.trace(with_values(values), np.log), np.log(values).sum(), 2000)


def test_entries_settle_what_the_run_cannot(never_formed):
    line, values = second_difference(1000), line_values(1000)
    assert float(einop.trace(line @ line, np.log)) == pytest.approx(2 * np.log(1001), 1e-5)
    assert_covers(einop.trace(line, np.reciprocal), (1 / values).sum(), 2500)
    for f in np.log, np.sqrt:
        with pytest.raises(ValueError, match="not positive definite"):
            einop.trace(line - 1.5 * values[0] * scipy.sparse.eye_array(1000), f)
    with pytest.raises(ValueError, match="not positive definite"):
        einop.trace(scipy.sparse.diags_array(np.r_[-1e-7, np.geomspace(1e-7, 1, 999)]), np.log)


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_mixed_units_are_not_singular_and_do_not_hide_it(dtype):
    units, samples = np.logspace(-5, 4, 12), gaussian((12, 40), np.result_type(dtype, float))
    inner = samples @ samples.conj().T
    covariance = in_units(inner, units).astype(dtype)
    true = np.linalg.slogdet(inner)[1] + 2 * np.log(units).sum()
    assert float(einop.trace(covariance, np.log)) == pytest.approx(true, 1e-6)
    assert float(einop.trace(einop.kron(covariance, covariance), np.log)) == pytest.approx(
        24 * true, 1e-6
    )
    true = (np.linalg.inv(inner).diagonal().real / units**2).sum()
    assert float(einop.trace(hidden(covariance), np.reciprocal)) == pytest.approx(true, 1e-5)
    factor = units[:, None] * samples[:, :9]
    singular = (factor @ factor.conj().T).astype(dtype)
    true = np.linalg.svd(factor, compute_uv=False).sum()
    assert float(einop.trace(singular, np.sqrt)) == pytest.approx(true, 1e-6)
    with pytest.raises(ValueError, match="singular"):
        einop.trace(singular, np.log)


def test_a_product_of_resolved_values_is_no_zero():
    factor = np.array([[1, 1 - 1e-6], [1 - 1e-6, 1]])
    found = einop.trace(einop.kron(factor, factor, factor), np.log)
    assert float(found) == pytest.approx(12 * np.log(1e-6 * (2 - 1e-6)))


def test_a_penalty_in_one_factor_does_not_hide_a_negative_value():
    factor = np.array([[1e30, 1, 0], [1, 2, 3], [0, 3, 2]])
    for A in factor, einop.kron(factor, np.eye(2)):
        for f in np.sqrt, np.log:
            with pytest.raises(ValueError, match="not positive definite"):
                einop.trace(A, f)


@pytest.mark.usefixtures("no_recovery")
@pytest.mark.slow
def test_a_large_function_in_mixed_units_is_equilibrated(never_formed):
    size = 600
    inner, units = second_difference(size) + scipy.sparse.eye_array(size), np.logspace(-6, 4, size)
    A = hidden(in_units(inner, units))
    true = np.log(line_values(size) + 1).sum() + 2 * np.log(units).sum()
    assert_covers(einop.trace(A, np.log, rng=1), true, 1500)
    true = (np.linalg.inv(inner.toarray()).diagonal() / units**2).sum()
    assert_covers(einop.trace(A, np.reciprocal), true, 3000)
    with pytest.warns(einop.ConvergenceWarning, match="differ much in size"):
        found = einop.trace(A, lambda x: np.exp(-1e9 * x))
    assert found.error > size / 10


@pytest.mark.parametrize("penalty", [1e8, 1e30])
@pytest.mark.parametrize(
    "f", [np.log1p, lambda x: np.exp(-4 * (x - 2) ** 2)], ids=["both ends", "a bump"]
)
def test_a_penalty_hides_nothing(penalty, f, never_formed):
    line = second_difference(1002).tolil()
    line[0, 0] = line[-1, -1] = penalty
    true = f(np.r_[line_values(1000), penalty, penalty]).sum()
    assert_covers(einop.trace(hidden(line.tocsr()), f), true, 5000)


def test_a_pinned_matrix_takes_its_small_values_from_its_inverse():
    line = second_difference(450).toarray()
    line[0, 0] = line[-1, -1] = 1e20
    true = np.log1p(np.r_[line_values(448), 1e20, 1e20]).sum()
    assert float(einop.trace(line, np.log1p, tol=0)) == pytest.approx(true, 1e-9)


def test_the_error_of_a_plain_trace_covers_rounding():
    matrix = second_difference(30_000).tolil()
    matrix[0, 0], matrix[-1, -1] = 1e30, -1e30
    with pytest.warns(einop.ConvergenceWarning, match="cancel"):
        found = einop.trace(hidden(matrix.tocsr()))
    assert abs(found.value - 2 * 29_998) <= found.error
    matrix = second_difference(1000).astype(np.float32).tolil()
    matrix[:3, :3] = 2.0**60
    found = einop.trace(hidden(matrix.tocsr()))
    assert abs(found.value - 3 * 2.0**60) <= 4 * found.error <= 1e-4 * found.value


def test_a_tighter_tol_gives_no_worse_a_result(never_formed, monkeypatch):
    monkeypatch.setattr(hutchinson, "_MOST_PRODUCTS", 2000)
    values = np.linspace(0.05, 1, 1000)
    loose = einop.trace(with_values(values), np.log, tol=4e-3)
    for tol in 1e-4, 0:
        with pytest.warns(einop.ConvergenceWarning, match="within reach"):
            tight = einop.trace(with_values(values), np.log, tol=tol)
        assert abs(tight.value - np.log(values).sum()) <= 4 * tight.error <= 4 * loose.error


def test_an_overflow_is_called_one():
    with pytest.raises(ValueError, match="f overflows") as raised:
        einop.trace(np.diag([-14.0, -13.0, 2.0]), lambda energy: np.exp(-60 * energy))
    assert "definite" not in str(raised.value)
    with pytest.raises(ValueError, match="sum overflows"):
        einop.trace(np.diag([709.0] * 3), np.exp)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 50])
def test_random_cases(first):
    for seed in range(first, first + 50):
        trace_campaign.run(seed)


@pytest.mark.usefixtures("no_recovery", "unformed")
def test_an_atol_ends_a_log_determinant_of_zero():
    values = np.geomspace(0.1, 10, 5000)
    A = einop.EinsteinOperator(
        lambda x: scipy.fft.idct(values * scipy.fft.dct(x, norm="ortho"), norm="ortho"), like=values
    )
    found = einop.logdet(A, tol=0, atol=20)
    assert 0 < found.error <= 20 and abs(found.value) <= 4 * found.error and found.products < 3000
    found = einop.trace(A - values.mean() * einop.eye(A), atol=10)
    assert 0 < found.error <= 10 and abs(found.value) <= 4 * found.error and found.products < 2000
    with pytest.raises(ValueError, match="atol"):
        einop.logdet(A, atol=-1)
