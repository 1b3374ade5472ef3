"""Mixed units, penalties and masks: each solver against a closed form or higher precision."""

import contextlib

import numpy as np
import pytest
import references
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import units_campaign
from helpers import gaussian, hidden, second_difference, stokes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import einop
from einop._run import swamping
from einop._solvers.systems.lstsq import choice

WRAPS = [np.asarray, scipy.sparse.csr_array, hidden]


@pytest.fixture
def no_direct(monkeypatch):
    monkeypatch.setattr(choice, "DIRECT", [])


def distance(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def pinned_grid(side, penalty):
    """With its edge pinned, and the eigenvalues of what is left."""
    edge = np.pad(np.zeros((side - 2,) * 2), 1, constant_values=penalty).ravel()
    line = second_difference(side)
    values = 4 * np.sin(np.pi * np.arange(1, side - 1) / (2 * side - 2)) ** 2
    matrix = scipy.sparse.kronsum(line, line) + scipy.sparse.diags(edge)
    return scipy.sparse.csr_array(matrix), np.sort(np.add.outer(values, values).ravel())


def sparse_design(rows, cols):
    filled = np.random.default_rng(0).random((rows, cols)) < 5 / cols
    return gaussian((rows, cols)) * filled + 3 * np.eye(rows, cols)


@pytest.mark.parametrize("tol", [None, 1e-3])
@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, hidden])
@pytest.mark.parametrize(("side", "penalty"), [(7, 1e8), (7, 1e30), (24, 1e14), (24, 1e30)])
def test_a_pinned_edge_leaves_the_lowest_modes(side, penalty, wrap, tol):
    matrix, values = pinned_grid(side, penalty)
    lowest = einop.eigh(wrap(matrix), 4, which="smallest", tol=tol)
    assert_allclose(lowest.values, values[:4], rtol=1e-7)
    assert lowest.products < side**2 + 400 and "no certain digit" not in repr(lowest)
    assert_allclose(einop.svd(wrap(matrix), 4, which="smallest", tol=tol).s, values[:4], rtol=1e-7)
    assert einop.cond(wrap(matrix)) == pytest.approx(penalty / values[0], rel=2e-3)
    assert einop.null_space(wrap(matrix)).shape == (side**2, 0)


@pytest.mark.usefixtures("no_recovery")
def test_a_function_too_large_to_form_names_the_cause(monkeypatch):
    monkeypatch.setattr(swamping, "_MOST_PROBES", 0)
    A = hidden(pinned_grid(24, 1e30)[0])
    for solver in einop.eigh, einop.svd:
        with pytest.warns(einop.ConvergenceWarning, match="swamp"):
            result = solver(A, 2, which="smallest")
        assert not result.converged and result.products < 2000


@pytest.mark.parametrize("wrap", WRAPS[1:])
def test_the_values_after_a_heavy_column(wrap, monkeypatch):
    monkeypatch.setattr(swamping, "_MOST_PROBES", 0)
    matrix = sparse_design(900, 600)
    heavy = matrix[:, 0] / np.linalg.norm(matrix[:, 0])
    others = np.linalg.svdvals(matrix[:, 1:] - np.outer(heavy, heavy @ matrix[:, 1:]))
    matrix[:, 0] = 1e20 * heavy
    result = einop.svd(wrap(matrix), 3)
    assert_allclose(result.s, [1e20, *others[:2]], rtol=1e-9)
    assert result.products < 600


@given(
    size=st.integers(1, 12),
    decades=st.sampled_from([3, 15]),
    dtype=st.sampled_from([np.float64, np.complex128]),
    wrap=st.sampled_from(WRAPS),
    seed=st.integers(0, 999),
)
def test_every_value_of_a_covariance_in_mixed_units(size, decades, dtype, wrap, seed):
    samples = gaussian((4 * size + 5, size), dtype, seed)
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, size)
    covariance = samples.conj().T @ samples
    expected = np.linalg.slogdet(covariance)[1] + 2 * np.log(units).sum()
    values = einop.eigh(wrap(units[:, None] * covariance * units), size).values
    assert np.log(values).sum() == pytest.approx(expected, abs=1e-6)
    assert_allclose(einop.svd(wrap(samples * units), size).s ** 2, values, rtol=1e-6)


@pytest.mark.parametrize("wrap", WRAPS)
def test_a_heavy_entry_hides_no_asymmetry(wrap):
    matrix = np.triu(second_difference(100).toarray())
    matrix[0, 0] = 1e20
    for solve in (lambda A: einop.eigh(A, 1), lambda A: einop.trace(A, np.log)):
        with pytest.raises(ValueError, match="not Hermitian"):
            solve(wrap(matrix))


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("size", [20, 600])
def test_unknowns_with_no_mass_follow_the_others(wrap, size):
    stiffness, is_massive = second_difference(size).toarray(), np.arange(size) % 3 == 1
    condensed = np.linalg.inv(np.linalg.inv(stiffness)[is_massive][:, is_massive])
    values, mass = np.linalg.eigvalsh(condensed), wrap(np.diag(1.0 * is_massive))
    lowest = einop.eigh(wrap(stiffness), 3, which="smallest", mass=mass)
    assert_allclose(lowest.values, values[:3], rtol=1e-8)
    assert abs(stiffness @ lowest.vectors)[~is_massive].max() < 1e-9
    inner = einop.eigh(scipy.sparse.csr_array(stiffness), 2, near=0.5, mass=mass)
    assert_allclose(inner.values, values[np.argsort(abs(values - 0.5))[:2]], rtol=1e-8)
    with pytest.raises(ValueError, match="no mass"):
        einop.eigh(wrap(stiffness), 3, mass=mass)


@pytest.mark.parametrize("wrap", WRAPS)
def test_what_is_zero_in_single_precision(wrap):
    tall = (gaussian((3000, 3)) * [1, 1, 2e-5]) @ np.linalg.qr(gaussian((3, 3))).Q
    assert einop.cond(wrap(tall.astype("f4"))) == pytest.approx(np.linalg.cond(tall), rel=1e-2)
    assert einop.null_space(wrap(tall.astype("f4"))).shape == (3, 0)
    tall[:, 2] = tall[:, 0] / 3 + tall[:, 1]
    assert einop.cond(wrap(tall.astype("f4"))) == np.inf
    assert einop.null_space(wrap(tall.astype("f4"))).shape == (3, 1)


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("cols", [6, 150])
def test_the_null_space_of_columns_in_mixed_units(wrap, cols):
    matrix = sparse_design(2 * cols, cols) * np.geomspace(1e-9, 1e9, cols)
    matrix[:, -1], expected = (
        2.0**20 * matrix[:, -2],
        np.eye(cols)[-2] - 2.0**-20 * np.eye(cols)[-1],
    )
    assert_allclose(einop.null_space(wrap(matrix)), expected[:, None], atol=1e-12)
    assert einop.cond(wrap(matrix)) == np.inf


@pytest.mark.parametrize("wrap", WRAPS)
def test_a_threshold_below_rounding_is_met_or_refused(wrap):
    singular = gaussian((40, 3)) @ gaussian((3, 30))
    with pytest.raises(ValueError, match="threshold=1e-25 is below"):
        einop.svd(wrap(singular), threshold=1e-25)
    with pytest.raises(ValueError, match="threshold=1e-25 is below"):
        einop.null_space(wrap(singular), threshold=1e-25)
    assert len(einop.svd(np.diag(0.1 ** np.arange(40)), threshold=5e-25).s) == 25


@pytest.mark.parametrize("tol", [None, 1e-2])
@pytest.mark.parametrize("wrap", WRAPS)
def test_a_line_against_unix_times(wrap, tol):
    days = np.linspace(0, 30, 20_000)
    A = np.column_stack([np.ones(len(days)), 1.7e9 + 86400 * days])
    x = einop.lstsq(wrap(A), 3 + days / 10, tol=tol).x
    assert_allclose(x, [3 - 1.7e8 / 86400, 0.1 / 86400], rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_an_iteration_on_columns_in_mixed_units(dtype, tol, no_direct):
    matrix, b, units = sparse_design(600, 200), gaussian(600), np.geomspace(1e-6, 1e6, 200)
    result = einop.lstsq(hidden((matrix * units).astype(dtype)), b.astype(dtype), tol=tol)
    expected = np.linalg.lstsq(matrix, b)[0]
    assert distance(result.x * units, expected) < (1e-4 if dtype == np.float32 else 1e-8)
    assert result.products < 700


@pytest.mark.parametrize("is_iterated", [False, True])
def test_least_norm_is_in_the_users_units(is_iterated, request):
    is_iterated and request.getfixturevalue("no_direct")
    matrix, b = sparse_design(60, 12) * np.geomspace(1e-6, 1e6, 12), gaussian(60)
    matrix[:, 5] = 4 * matrix[:, 6]
    x = einop.lstsq(matrix, b).x
    assert_allclose(x, references.least_squares(matrix, b), rtol=1e-6)
    assert x[5] == pytest.approx(4 * x[6])


@pytest.mark.parametrize("is_iterated", [False, True])
@pytest.mark.parametrize("weight", [1e8, 1e30])
def test_a_heavily_weighted_constraint(weight, is_iterated, request):
    is_iterated and request.getfixturevalue("no_direct")
    matrix, b = sparse_design(200, 60), gaussian(200)
    free, mean = scipy.linalg.null_space(np.ones((1, 60))), np.full(60, 1 / 60)
    expected = mean + free @ np.linalg.lstsq(matrix @ free, b - matrix @ mean)[0]
    result = einop.lstsq(np.vstack([matrix, np.full((2, 60), weight)]), np.r_[b, weight, weight])
    assert distance(result.x, expected) < 1e-8 and result.products < 1000


@pytest.mark.parametrize("is_iterated", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("damp", [1e-6, 1e-15])
def test_a_light_penalty_interpolates(damp, dtype, is_iterated, request):
    is_iterated and request.getfixturevalue("no_direct")
    mask, steps = np.eye(101, dtype=dtype)[::10], np.diff(np.eye(101, dtype=dtype), axis=0)
    b = gaussian(11, dtype)
    x = einop.lstsq(hidden(mask), b, damp=damp, penalty=steps).x
    assert distance(x, np.interp(np.arange(101), np.arange(0, 101, 10), b)) < 1e-4


@pytest.mark.parametrize("is_iterated", [False, True])
def test_masked_rows_are_no_data(is_iterated, request):
    is_iterated and request.getfixturevalue("no_direct")
    points = np.linspace(0, 1, 150)
    blur, kept = np.exp(-((points - points[:, None]) ** 2) * 400) / 13, gaussian(150) > 0
    b = blur @ np.sin(9 * points) + 0.02 * gaussian(150, seed=2)
    selected = einop.lstsq(blur[kept], b[kept], damp="gcv")
    masked = einop.lstsq(einop.diag(1.0 * kept) @ hidden(blur), np.where(kept, b, 1e20), damp="gcv")
    assert 0.6 < masked.damp / selected.damp < 1.6
    assert distance(masked.x, einop.lstsq(blur[kept], b[kept], damp=masked.damp).x) < 1e-6
    assert masked.residual == pytest.approx(1e20 * np.sqrt((~kept).sum()))


@pytest.mark.parametrize("wrap", [np.asarray, hidden])
@pytest.mark.parametrize("matrix", [np.eye(90)[::2], np.linalg.qr(gaussian((90, 90))).Q])
def test_a_flat_score_damps_nothing(matrix, wrap):
    b = gaussian(len(matrix))
    assert_allclose(einop.lstsq(wrap(matrix), b, damp="gcv").x, matrix.T @ b, atol=1e-9)


@pytest.mark.parametrize("wrap", WRAPS)
@pytest.mark.parametrize("viscosity", [1e-11, 1e-18])
def test_a_saddle_point_whose_lines_all_look_alike(viscosity, wrap):
    K, B = (part.toarray() for part in stokes(8))
    plain = np.block([[K, B.T], [B, np.zeros((len(B),) * 2)]])
    units = np.where(np.arange(len(plain)) < len(K), viscosity**0.5, viscosity**-0.5)
    A, x = wrap(units[:, None] * plain * units), gaussian(len(plain))
    assert distance(units * einop.lstsq(A, units * (plain @ x)).x, x) < 1e-6
    free = scipy.linalg.null_space(B)
    least = viscosity * np.linalg.eigvalsh(free.T @ K @ free)[0]
    assert einop.svd(A, 1, which="smallest").s[0] == pytest.approx(least, rel=1e-6, abs=0)
    assert einop.cond(A) == pytest.approx(np.linalg.norm(B, 2) / least, rel=2e-3)
    assert einop.null_space(A).shape == (len(plain), 0)


def test_a_date_of_a_short_span_beside_many_columns(no_direct):
    seconds = np.linspace(0, 1, 400)
    A = np.column_stack([1.7e9 + seconds, np.ones(400), gaussian((400, 40), seed=2)])
    b = 5 * seconds + 0.1 * gaussian(400)
    expected = np.linalg.lstsq(np.column_stack([A[:, 0] - 1.7e9, A[:, 1:]]), b)[0]
    assert einop.lstsq(A, b).x[0] == pytest.approx(expected[0], rel=1e-4)


@pytest.mark.parametrize("rule", [{"damp": "gcv"}, {"noise": 0.01, "penalty": np.eye(150)}])
def test_a_heavy_column_does_not_lead_a_rule_to_damp_everything(rule):
    matrix, x = gaussian((400, 150)), gaussian(150, seed=2)
    b, units = matrix @ x + 0.1 * gaussian(400, seed=3), np.r_[1e9, np.ones(149)]
    assert distance(units * einop.lstsq(hidden(matrix * units), b, **rule).x, x) < 0.02


def test_a_pin_hides_no_wrong_inverse_and_no_nonlinear_term():
    matrix = second_difference(802) + scipy.sparse.diags(np.isin(np.arange(802), [0, 801]) * 1e12)
    other = scipy.sparse.linalg.splu((matrix + scipy.sparse.diags(np.eye(802)[400] * 1e12)).tocsc())
    values = einop.eigh(matrix, 2, inverse=other.solve).values
    assert_allclose(values, 4 * np.sin(np.pi * np.arange(1, 3) / 1602) ** 2, rtol=1e-6)
    bent = einop.EinsteinOperator(
        lambda x: matrix @ x + 0.1 * abs(x), hermitian=True, like=np.zeros(802)
    )
    with pytest.raises(ValueError, match="not linear"):
        einop.lstsq(bent, np.ones(802))


@pytest.mark.parametrize("solver", units_campaign.SOLVERS)
@pytest.mark.slow
def test_random_cases_have_small_errors(solver):
    for seed in range(100):
        units_campaign.run_one(solver, seed)


@pytest.mark.parametrize("solver", [einop.eigh, einop.svd])
@pytest.mark.parametrize(("contrast", "converges"), [(1e7, True), (1e13, False)])
def test_a_floating_conductor_is_right_or_warns_with_no_dense_solve(
    solver, contrast, converges, monkeypatch
):
    """It acts as one unknown, and at last the entries round away what holds it."""
    for name in "eigh", "svd":
        monkeypatch.setattr(f"einop._solvers.{name}.remedies._Remedies.by_jacobi", None)
    links = np.ones(1201)
    links[501:700] = contrast
    matrix = scipy.sparse.diags_array(
        [-links[1:-1], links[:-1] + links[1:], -links[1:-1]], offsets=[-1, 0, 1]
    )
    with contextlib.nullcontext() if converges else pytest.warns(einop.ConvergenceWarning):
        result = solver(matrix, 1, which="smallest")
    assert result.converged == converges
    if converges:
        masses = np.r_[np.ones(500), 200, np.ones(500)]
        lumped = scipy.linalg.eigvalsh(second_difference(1001).toarray(), np.diag(masses))
        assert_allclose(result.history[-1].values, lumped[:1], rtol=1e-3)


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_value_of_one_light_mass_hides_no_others_in_single_precision(seed):
    rng, n = np.random.default_rng(seed), 35 + 10 * seed
    units, noise = 10 ** rng.uniform(-2, 2, n), rng.standard_normal((n, n))
    A = (np.outer(units, units) * (noise + noise.T)).astype("f4")
    is_light = units == units.max()
    mass = np.diag(np.where(is_light, 1e-7, 1).astype("f4"))
    result = einop.eigh(hidden(A), 3, which="magnitude", mass=mass, tol=0)
    link = A[is_light][0].astype(float)
    condensed = np.sort(abs(np.linalg.eigvalsh(A - np.outer(link, link) / link[is_light])))
    assert_allclose(abs(result.values[1:]), condensed[:-3:-1], rtol=1e-3)
