"""`lstsq` with bounds, against SciPy's active-set methods and L-BFGS-B."""

import warnings

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import xarray as xr
from helpers import Stream, gaussian, hidden, planted
from hypothesis import given
from hypothesis import strategies as st

import einop
from einop._solvers.systems.lstsq import bounds as bounds_module


@pytest.fixture
def no_active_set(monkeypatch):
    monkeypatch.setattr(bounds_module, "_SMALL", 0)


def stack(matrix, b, damp=0.0, penalty=None):
    penalty = np.eye(matrix.shape[1]) if penalty is None else penalty
    return np.vstack([matrix, damp * penalty]).astype(float), np.pad(b, (0, len(penalty)))


def exact(matrix, b, low, high, damp=0.0, penalty=None):
    matrix, b = stack(matrix, b.astype(float), damp, penalty)
    return scipy.optimize.lsq_linear(matrix, b, (low, high), "bvls", 1e-14, max_iter=2000).x


def distance(x, wanted):
    return np.linalg.norm(x - wanted) / (np.linalg.norm(wanted) or 1)


def falling(shape, condition, dtype=np.float64, seed=1):
    return planted(shape, np.geomspace(1, 1 / condition, min(shape)), dtype, seed)


@given(
    shape=st.tuples(st.integers(1, 50), st.integers(1, 50)),
    damp=st.sampled_from([0, 0.1, 3]),
    box=st.sampled_from([(0, np.inf), (-np.inf, 0.3), (0, 1), (0.5, 2), (-np.inf, np.inf)]),
    dtype=st.sampled_from([np.float32, np.float64]),
    wrap=st.sampled_from([np.asarray, hidden, lambda matrix: Stream(matrix).operator()]),
    seed=st.integers(0, 999),
)
def test_any_shape_and_box(shape, damp, box, dtype, wrap, seed):
    matrix, b = falling(shape, 5, dtype, seed), gaussian(shape[0], dtype, seed + 1)
    result = einop.lstsq(wrap(matrix), b, damp=damp, bounds=box)
    assert result.converged and result.x.dtype == dtype
    assert box[0] <= result.x.min() and result.x.max() <= dtype(box[1])
    error = result.x - exact(matrix, b, *box, damp)
    is_unique = damp or shape[0] >= shape[1]
    allowed = (1e-2 if dtype == np.float32 else 1e-7) * (np.linalg.norm(b) + abs(result.x).max())
    assert np.linalg.norm(error if is_unique else matrix @ error) < allowed
    assert result.residual == pytest.approx(np.linalg.norm(b - matrix @ result.x), abs=1e-4)


def blur(side, width):
    offsets = np.arange(side)
    line = np.exp(-0.5 * ((offsets - offsets[:, None]) / width) ** 2)
    line = scipy.sparse.csr_array(line * (line > 1e-4) / line[side // 2].sum())
    return scipy.sparse.kron(line, line, format="csr")


def gradient_of(side):
    step, same = np.diff(np.eye(side), axis=0), scipy.sparse.eye(side)
    return scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)])


def imaging(kind, side=24):
    """A matrix, its x, the damping, the penalty and the upper bound."""
    rng, size = np.random.default_rng(3), side**2
    disc = 1.0 * (np.hypot(*np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]) < 0.6).ravel()
    if kind == "stars":
        return blur(side, 1.5), (rng.random(size) < 0.03) * rng.random(size), 0.005, None, np.inf
    if kind == "disc":
        return blur(side, 1.5), disc, 0.005, gradient_of(side).tocsr(), 1
    return falling((200, 100), 1000), gaussian(100) + 1, 0.0, None, np.inf


@pytest.mark.parametrize("kind", ["stars", "disc", "dense"])
def test_fewer_products_than_lbfgsb_at_the_same_gradient(kind, no_active_set):
    matrix, x, damp, penalty, high = imaging(kind)
    b = matrix @ x
    b += 0.01 * b.std() * gaussian(len(b), seed=5)
    weights, tol = damp * (scipy.sparse.eye(len(x)) if penalty is None else penalty), 1e-6
    slopes = []

    def objective(x):
        misfit, rough = matrix @ x - b, weights @ x
        square, gradient = misfit @ misfit + rough @ rough, matrix.T @ misfit + weights.T @ rough
        is_held = ((x <= 0) & (gradient > 0)) | ((x >= high) & (gradient < 0))
        slopes.append(np.linalg.norm(gradient[~is_held]) / square**0.5)  # ‖A‖ is just below one
        return square / 2, gradient

    result = einop.lstsq(matrix, b, damp=damp, penalty=penalty, bounds=(0, high), tol=tol)
    objective(result.x)
    assert result.converged and slopes.pop() <= 1.01 * tol
    options = {"ftol": 0, "gtol": 0, "maxfun": result.products // 2}
    box = scipy.optimize.Bounds(0, high)
    scipy.optimize.minimize(
        objective, 0 * x, method="L-BFGS-B", jac=True, bounds=box, options=options
    )
    assert min(slopes) > tol


@pytest.mark.parametrize("shape", [(120, 60), (60, 120)])
def test_non_negative_least_squares(shape, no_active_set):
    matrix, b = abs(falling(shape, 100)), gaussian(shape[0]) + 1
    result, wanted = einop.lstsq(hidden(matrix), b, bounds=(0, None)), exact(matrix, b, 0, np.inf)
    assert distance(result.x, wanted) < 1e-6
    np.testing.assert_array_equal(result.x == 0, wanted < 1e-9)


def test_bounds_that_hold_with_no_force(no_active_set):
    matrix, x = falling((90, 50), 30), np.maximum(gaussian(50), 0)
    assert distance(einop.lstsq(matrix, matrix @ x, bounds=(0, None)).x, x) < 1e-7


def test_a_slow_small_problem_is_finished_exactly():
    matrix = falling((160, 120), 1e5)
    b = matrix @ (gaussian(120) + 3) + 1e-6 * gaussian(160, seed=2)
    result = einop.lstsq(matrix, b, bounds=(0, None))
    assert result.converged and distance(result.x, exact(matrix, b, 0, np.inf)) < 1e-5


@pytest.mark.parametrize("wrap", [np.asarray, hidden])
def test_penalty(wrap, no_active_set):
    matrix, b, penalty = falling((30, 40), 10), gaussian(30), np.diff(np.eye(40), axis=0)
    result = einop.lstsq(matrix, b, damp=0.3, penalty=wrap(penalty), bounds=(0, 1))
    assert distance(result.x, exact(matrix, b, 0, 1, 0.3, penalty)) < 1e-7
    assert result.residual == pytest.approx(np.linalg.norm(b - matrix @ result.x))
    assert result.counts["penalty"] > 0


def test_each_right_hand_side_has_its_own_size_and_bounds(no_active_set):
    matrix, sizes = falling((40, 20), 10), np.array([1, 1e-30, 1e30, 0])
    b, low = gaussian((40, 4)), gaussian((20, 4), seed=2)
    units = np.where(sizes, sizes, 1)
    x = einop.lstsq(matrix, b * sizes, bounds=(low * units, None)).x / units
    for k in range(4):
        assert distance(x[:, k], exact(matrix, b[:, k] * (k < 3), low[:, k], np.inf)) < 1e-7


def test_a_box_far_from_the_size_of_b(no_active_set):
    matrix, b = falling((40, 20), 10), gaussian(40)
    far = einop.lstsq(matrix, b, bounds=(1e200, None)).x / 1e200
    assert distance(far, exact(matrix, 0 * b, 1, np.inf)) < 1e-7
    wide = einop.lstsq(matrix, b, bounds=(-1e300, 1e300)).x
    assert distance(wide, np.linalg.lstsq(matrix, b)[0]) < 1e-7
    narrow = einop.lstsq(matrix, b, bounds=(0, 1e-40)).x / 1e-40
    np.testing.assert_allclose(narrow, matrix.T @ b > 0)


def test_zeros():
    assert not einop.lstsq(gaussian((5, 3)), np.zeros(5), bounds=(0, 1), start=np.ones(3)).x.any()
    np.testing.assert_allclose(einop.lstsq(np.zeros((5, 3)), np.ones(5), bounds=(1, 2)).x, 1)


def test_equal_bounds_fix_an_unknown():
    matrix, b, is_fixed = falling((30, 10), 10), gaussian(30), np.arange(10) < 3
    box = np.where(is_fixed, 0.7, -np.inf), np.where(is_fixed, 0.7, np.inf)
    x = einop.lstsq(matrix, b, bounds=box).x
    assert (x[:3] == 0.7).all()
    assert distance(x[3:], np.linalg.lstsq(matrix[:, 3:], b - matrix[:, :3] @ x[:3])[0]) < 1e-7


@pytest.mark.parametrize(
    ("dtype", "scale"), [(float, 1e150), (float, 1e-150), (np.float32, 1e15), (np.float32, 1e-15)]
)
def test_any_scale_in_the_precision_of_the_function(dtype, scale, no_active_set):
    matrix, b = falling((40, 20), 5), gaussian(40, dtype)
    scaled, seen = (scale * matrix).astype(dtype), set()
    A = einop.EinsteinOperator(
        lambda x: seen.add(x.dtype) or scaled @ x,
        adjoint=lambda y: seen.add(y.dtype) or scaled.T @ y,
        row_shape=40,
        col_shape=20,
        dtype=dtype,
    )
    x = einop.lstsq(A, b, damp=0.1 * scale, bounds=(0, 1 / scale)).x.astype(float) * scale
    assert distance(x, exact(matrix, b, 0, 1, 0.1)) < (1e-7 if dtype is float else 2e-3)
    assert seen == {np.dtype(dtype)}


@pytest.mark.parametrize("matrix", [falling((60, 30), 10), np.eye(31, 30) + np.eye(31, 30, -1) / 2])
def test_columns_in_very_different_units(matrix, no_active_set):
    b, units = gaussian(len(matrix)), np.random.default_rng(0).permutation(np.logspace(-6, 6, 30))
    x = einop.lstsq(hidden(matrix * units), b, bounds=(0, 1 / units)).x * units
    assert distance(x, exact(matrix, b, 0, 1)) < 1e-7


@pytest.mark.parametrize("weight", [1e3, 1e8, 1e13, 1e18])
@pytest.mark.parametrize("row", [np.ones(12), np.eye(12)[0] - np.eye(12)[1]])
def test_a_heavy_row_gives_the_right_x_or_a_warning(row, weight):
    matrix = falling((30, 12), 5)
    b, total = matrix @ (gaussian(12) + 1), row.sum()

    def problem(weight):
        return np.vstack([matrix, weight * row]), np.append(b, weight * total)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", einop.ConvergenceWarning)
        result = einop.lstsq(*problem(weight), bounds=(0, None))
    assert result.converged or weight > 1e3
    assert not result.converged or distance(result.x, exact(*problem(1e3), 0, np.inf)) < 1e-4


def test_an_earlier_result_saves_the_work_and_a_callback_stops_it(no_active_set):
    A, b = hidden(falling((120, 80), 100)), gaussian(120)
    first = einop.lstsq(A, b, bounds=(0, None))
    assert einop.lstsq(A, b, bounds=(0, None), start=first, tol=1e-8).products < first.products / 4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", einop.ConvergenceWarning)
        stopped = einop.lstsq(A, b, bounds=(0, None), callback=lambda step: step.products > 30)
    assert not stopped.converged and stopped.products < 40 and stopped.x.min() >= 0


def test_bounds_match_by_name_and_label():
    coords = {"y": [10, 20, 30], "x": list("ab")}
    A = xr.DataArray(gaussian((9, 3, 2)), coords, ("t", "y", "x"))
    b, low = xr.DataArray(gaussian(9, seed=2), dims="t"), A[0].drop_vars("t", errors="ignore")
    x = einop.lstsq(A, b, rows="t", bounds=(low.T.isel(y=[2, 0, 1]), None)).x
    wanted = exact(A.values.reshape(9, 6), b.values, low.values.ravel(), np.inf)
    assert x.dims == ("y", "x") and distance(x.values.ravel(), wanted) < 1e-7
    with pytest.raises(ValueError, match=r"above the upper at y.*20.*x.*b"):
        einop.lstsq(A, b, rows="t", bounds=(1.0 * ((low.y == 20) & (low.x == "b")), 0.5))
    with pytest.raises(ValueError, match="label"):
        einop.lstsq(A, b, rows="t", bounds=(low.assign_coords(y=[1, 2, 3]), None))


def test_each_field_may_have_a_number_or_none():
    matrix, b = gaussian((12, 5)), gaussian(12, seed=2)
    A = einop.EinsteinOperator(
        lambda x: matrix @ np.concatenate([x["u"], x["v"]]),
        adjoint=lambda y: {"u": y @ matrix[:, :3], "v": y @ matrix[:, 3:]},
        row_shape=12,
        like={"u": np.zeros(3), "v": np.zeros(2)},
    )
    x = einop.lstsq(A, b, bounds=({"v": None, "u": 0.2}, {"u": np.full(3, 0.3), "v": 0})).x
    wanted = exact(matrix, b, [0.2] * 3 + [-np.inf] * 2, [0.3] * 3 + [0] * 2)
    assert distance(np.concatenate([x["u"], x["v"]]), wanted) < 1e-7


@pytest.mark.parametrize(
    ("bounds", "error", "words"),
    [
        (0, TypeError, "pair"),
        ([(0, 1)] * 3, TypeError, "pair"),
        ((np.array([0, np.nan, 0]), None), ValueError, r"NaN at index \(1,\)"),
        ((1j, None), TypeError, "complex"),
        ((0, [1, 1, -1]), ValueError, r"above the upper at index \(2,\)"),
        ((np.inf, None), ValueError, "lower bound is inf"),
        ((None, -np.inf), ValueError, "upper bound is -inf"),
        ((np.zeros(4), None), ValueError, "lower bound has shape"),
        ((None, np.ones((3, 2))), ValueError, "further modes"),
    ],
)
def test_bad_bounds(bounds, error, words):
    with pytest.raises(error, match=words):
        einop.lstsq(gaussian((5, 3)), np.ones(5), bounds=bounds)


def test_single_precision_goes_on_while_the_residual_falls():
    at = np.arange(200)
    blur = np.exp(-0.5 * ((at[:, None] - at) / 5) ** 2).astype("f4")
    stars = np.zeros(200, "f4")
    stars[[40, 52, 130]] = 1, 0.5, 2
    assert abs(einop.lstsq(hidden(blur), blur @ stars, bounds=(0, None)).x - stars).max() < 0.02
