import itertools
import math
import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import xarray as xr
from helpers import counting, gaussian, grid_laplacian, hidden, peak_bytes
from hypothesis import given, settings
from hypothesis import strategies as st

import einop
from einop._solvers.functions import hermitian

GRID = 40, 30
LAPLACIAN = grid_laplacian(GRID)
B = gaussian(1200)


def on_grid(f, b, shape=GRID):
    """By the sine transform, which diagonalises the grid."""
    lines = (4 * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2 for n in shape)
    weights = f(sum(np.ix_(*lines))) * scipy.fft.dstn(b.reshape(shape), type=1)
    return scipy.fft.idstn(weights, type=1).ravel()


def densely(matrix, f):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * f(values)) @ vectors.conj().T


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("f", "most_products"),
    [
        (np.sqrt, 220),
        (np.log, 260),
        (np.reciprocal, 420),
        (lambda x: np.exp(-10 * x), 75),
        (lambda x: np.exp(-5j * x), 60),
    ],
)
@pytest.mark.usefixtures("unformed")
def test_a_product_meets_its_tol_and_a_looser_one_costs_less(f, most_products):
    spent = []
    for tol in 1e-11, 1e-3:
        A, calls = counting(LAPLACIAN)
        assert error(einop.funm(A, f, tol=tol) @ B, on_grid(f, B)) <= tol
        spent.append(sum(calls))
    assert spent[0] <= most_products and spent[1] <= 0.85 * spent[0]


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    dtype=st.sampled_from(["f8", "c16"]),
    decades=st.integers(-150, 150),
    time=st.floats(0.1, 20),
)
def test_any_scale_and_the_adjoint(seed, dtype, decades, time):
    matrix, scale = gaussian((140, 140), dtype, seed), 10.0**decades
    matrix, b = (matrix + matrix.conj().T) / 30, gaussian((140, 2), "c16", seed + 1)
    F = einop.funm(hidden(scale * matrix), lambda x: np.exp(1j * time * (x / scale)))
    whole = densely(matrix, lambda x: np.exp(1j * time * x))
    assert error(F @ b, whole @ b) < 1e-10 and error(F.H @ b, whole.conj().T @ b) < 1e-10


@pytest.mark.usefixtures("unformed")
def test_breakdowns():
    twice = einop.EinsteinOperator(lambda x: 2 * x, like=B)
    np.testing.assert_allclose(einop.funm(twice, np.log) @ B, math.log(2) * B, atol=1e-13)
    np.testing.assert_allclose(einop.funm(0 * hidden(LAPLACIAN), np.cos) @ B, B, atol=1e-13)
    found = einop.funm(hidden(LAPLACIAN), np.sqrt) @ np.column_stack([B, 0 * B, 1e-300 * B])
    assert not found[:, 1].any() and error(1e300 * found[:, 2], on_grid(np.sqrt, B)) < 1e-11


@pytest.mark.usefixtures("unformed")
def test_a_long_time_takes_about_the_fewest_products():
    A, calls = counting(LAPLACIAN)

    def f(x):
        return np.exp(-400j * x)

    assert error(einop.funm(A, f) @ B, on_grid(f, B)) < 1e-10
    assert sum(calls) < 1.3 * 400 * 4


@pytest.mark.parametrize("background", [0, 1])
@pytest.mark.usefixtures("unformed")
def test_a_narrow_feature_is_seen(background):
    values = np.linspace(0, 1, 300)
    A = einop.EinsteinOperator(lambda x: values * x, like=values)

    def f(x):
        return background + np.exp(-(((x - values[111]) / 1e-4) ** 2))

    assert error(einop.funm(A, f) @ B[:300], f(values) * B[:300]) < 1e-10


@pytest.mark.usefixtures("unformed")
def test_an_eigenvector_that_b_barely_holds_counts_where_f_is_huge():
    values, b = np.r_[1e-9, np.linspace(1, 2, 499)], np.r_[1e-8, B[:499]]
    A = einop.EinsteinOperator(lambda x: values * x, like=values)
    assert error(einop.funm(A, np.reciprocal, tol=1e-3) @ b, b / values) < 1e-3


@pytest.mark.usefixtures("unformed")
def test_a_second_pass_keeps_to_the_budget(monkeypatch):
    monkeypatch.setenv("EINOP_BUDGET_MIB", "4")
    shape, found = (200, 150), []
    A, b = hidden(grid_laplacian(shape)), gaussian(30_000)

    def f(x):
        return np.exp(-50 * x)

    assert peak_bytes(lambda: found.append(einop.funm(A, f) @ b)) < 12e6  # the basis takes 26 MB
    assert error(found[0], on_grid(f, b, shape)) < 1e-11


@pytest.mark.usefixtures("unformed")
def test_a_second_pass_that_differs_is_refused(monkeypatch):
    monkeypatch.setenv("EINOP_BUDGET_MIB", "0.1")
    calls = itertools.count()
    A = einop.EinsteinOperator(lambda x: (1 + 1e-4 * (next(calls) > 45)) * (LAPLACIAN @ x), like=B)
    with pytest.raises(ValueError, match="second pass"):
        einop.funm(A, lambda x: np.exp(-3 * x)) @ B


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("tol", [None, 1e-4])
@pytest.mark.usefixtures("unformed")
def test_the_root_of_a_singular_covariance(dtype, tol):
    x = np.linspace(0, 1, 500)
    kernel = np.exp(-((x[:, None] - x) ** 2) / 0.01)
    A, calls = counting(kernel.astype(dtype))
    found = einop.funm(A, np.sqrt, tol=tol) @ B[:500].astype(dtype)
    expected = densely(kernel, lambda x: np.sqrt(x.clip(0))) @ B[:500]
    assert found.dtype == dtype and sum(calls) < 200
    assert error(found, expected) < max(tol or 0, 30 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("penalty", [1e12, 1e30])
@pytest.mark.usefixtures("unformed")
def test_a_penalty_hides_nothing(penalty):
    pinned = scipy.sparse.block_array(
        [
            [penalty * scipy.sparse.eye_array(5), scipy.sparse.eye_array(5, 1200)],
            [scipy.sparse.eye_array(1200, 5), LAPLACIAN],
        ]
    )
    found = pickle.loads(pickle.dumps(einop.expm(-pinned))) @ np.r_[np.ones(5), B]
    assert error(found, np.r_[np.zeros(5), on_grid(lambda x: np.exp(-x), B)]) < 1e-10


def test_light_fields_are_right_or_refused(request):
    block = densely(gaussian((100, 100)) + gaussian((100, 100)).T, np.cosh) / 1e12 + np.eye(100)
    covariance = scipy.linalg.block_diag(block, 1e-20 * block)
    light = (einop.funm(hidden(covariance), np.sqrt) @ B[:200])[100:]
    assert error(light, 1e-10 * densely(block, np.sqrt) @ B[100:200]) < 1e-9
    request.getfixturevalue("unformed")
    with pytest.raises(ValueError, match="swamp"):
        einop.funm(hidden(covariance), np.sqrt) @ B[:200]


def test_structure_is_exact_and_goes_on_into_other_solvers():
    factors = [gaussian((n, n), seed=n) for n in (20, 30)]
    K = einop.kron(*(factor @ factor.T for factor in factors))
    F = einop.funm(K + einop.eye(K), np.sqrt)
    whole = densely(np.kron(*(factor @ factor.T for factor in factors)) + np.eye(600), np.sqrt)
    assert error(F @ B[:600], whole @ B[:600]) < 1e-12
    variances = einop.diagonal(F)
    assert error(variances.value.ravel(), whole.diagonal()) < 1e-12 and not variances.error.any()
    assert einop.trace(F).value == pytest.approx(whole.trace())
    assert error(einop.solve(F, (whole @ B[:600]).reshape(20, 30)).x.ravel(), B[:600]) < 1e-11
    assert error(einop.inv(F) @ (whole @ B[:600]), B[:600]) < 1e-11
    values = np.linalg.eigvalsh(whole)[:-4:-1]
    assert error(einop.eigh(F, 3).values, values) < 1e-11 > error(einop.svd(F, 3).s, values)
    assert einop.logdet(F).value == pytest.approx(np.linalg.slogdet(whole)[1])


@pytest.mark.usefixtures("unformed")
def test_it_goes_into_solvers_and_pickles():
    F = pickle.loads(pickle.dumps(einop.expm(-0.3 * einop.EinsteinOperator(LAPLACIAN))))
    solved = einop.solve(F, B)
    assert solved.converged and error(solved.x, on_grid(lambda x: np.exp(0.3 * x), B)) < 1e-8


def test_labels_and_fields():
    like = xr.DataArray(B.reshape(GRID), {"y": np.arange(40), "x": np.arange(30)})
    A = einop.EinsteinOperator(
        lambda u: u.copy(data=(LAPLACIAN @ u.values.ravel()).reshape(GRID)).T, like=like
    )
    found = einop.funm(A, lambda x: np.exp(-x)).apply(like.T)
    assert error(found.transpose("y", "x").values.ravel(), on_grid(lambda x: np.exp(-x), B)) < 1e-11
    swap = einop.EinsteinOperator(lambda s: {"u": s["v"], "v": s["u"]}, like={"u": B, "v": B})
    np.testing.assert_allclose(einop.expm(swap).apply({"u": B, "v": 0 * B})["v"], np.sinh(1) * B)


@pytest.mark.parametrize(
    ("A", "f", "kind", "words"),
    [
        (LAPLACIAN - 2 * scipy.sparse.eye_array(1200), np.sqrt, ValueError, r"nan at -1\.\d+"),
        (grid_laplacian((20, 15), ends="free"), np.log, ValueError, "singular"),
        (200 * LAPLACIAN, np.exp, ValueError, "overflows"),
        (scipy.sparse.triu(LAPLACIAN), np.exp, ValueError, "not Hermitian.*expm"),
        (LAPLACIAN, math.sqrt, TypeError, "vectorize"),
        (LAPLACIAN, lambda x: x / x.sum(), ValueError, "entry by entry"),
        (LAPLACIAN, 2, TypeError, "must be a function"),
    ],
)
@pytest.mark.usefixtures("unformed")
def test_bad_input(A, f, kind, words):
    with pytest.raises(kind, match=words):
        einop.funm(A, f) @ B[: A.shape[0]]


@pytest.mark.usefixtures("unformed")
def test_a_product_that_falls_short_raises(monkeypatch):
    monkeypatch.setattr(hermitian, "_MOST_STEPS", 100)
    with pytest.raises(ValueError, match="did not converge: 100 steps"):
        einop.funm(LAPLACIAN, lambda x: x < 3.3) @ B
