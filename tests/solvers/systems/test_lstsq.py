"""`lstsq`: LSMR, the hybrid method and the direct routes, against LAPACK and closed forms."""

import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import xarray as xr
from helpers import DTYPES, Stream, gaussian, hidden, peak_bytes, planted, second_difference
from hypothesis import given
from hypothesis import strategies as st

import einop
from einop._solvers.systems.lstsq import choice, problem


@pytest.fixture
def no_direct(monkeypatch):
    monkeypatch.setattr(choice, "DIRECT", [])


def damped(matrix, b, damp, penalty=None):
    penalty = np.eye(matrix.shape[1]) if penalty is None else penalty
    padded = np.concatenate([b, np.zeros((len(penalty), *b.shape[1:]))])
    return np.linalg.lstsq(np.vstack([matrix, damp * penalty]), padded, rcond=1e-5)[0]


def distance(x, expected):
    return np.linalg.norm(x - expected) / np.linalg.norm(expected)


def with_noise(clean, level):
    error = gaussian(clean.shape, seed=7)
    return clean + level * np.linalg.norm(clean) / np.linalg.norm(error) * error


@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    rank=st.integers(1, 90),
    damp=st.sampled_from([0, 0.1, 3]),
    dtype=st.sampled_from(DTYPES),
    wrap=st.sampled_from([np.asarray, hidden, lambda matrix: Stream(matrix).operator()]),
    seed=st.integers(0, 999),
)
def test_any_shape_and_rank(shape, rank, damp, dtype, wrap, seed):
    matrix = planted(shape, np.linspace(1, 0.2, min(rank, *shape)), dtype, seed)
    b = gaussian((shape[0], 2), dtype, seed + 1)
    result = einop.lstsq(wrap(matrix), b, damp=damp)
    assert result.converged and result.x.dtype == dtype
    tol = 3e-3 if np.finfo(dtype).bits == 32 else 1e-7
    assert distance(result.x, damped(matrix, b, damp)) < tol
    np.testing.assert_allclose(
        result.residual, np.linalg.norm(b - matrix @ result.x, axis=0), atol=1e-5
    )


@pytest.mark.parametrize("damp", [0, 0.05])
def test_lsmr_stops_on_its_criterion_with_no_step_to_spare(damp, no_direct):
    matrix, b = planted((400, 300), np.linspace(1, 0.05, 300)), gaussian(400)
    result = einop.lstsq(hidden(matrix), b, damp=damp, tol=1e-8)
    r = b - matrix @ result.x
    assert 1e-9 < np.linalg.norm(matrix.T @ r - damp**2 * result.x) / np.linalg.norm(r) <= 1e-8
    assert result.products < 400


@pytest.mark.usefixtures("no_recovery")
def test_memory_does_not_grow_with_the_steps(monkeypatch):
    monkeypatch.setenv("EINOP_BUDGET_MIB", "2")

    def peak(least):
        A = hidden(scipy.sparse.diags_array(np.linspace(least, 1, 20_000)))
        return peak_bytes(lambda: einop.lstsq(A, np.ones(20_000)))

    peak(0.5)  # which imports the solver
    assert peak(0.03) < 1.1 * peak(0.5) < 25 * 160_000


@pytest.fixture(scope="module")
def photograph():
    cbook, pyplot = (
        pytest.importorskip("matplotlib.cbook"),
        pytest.importorskip("matplotlib.pyplot"),
    )
    with cbook.get_sample_data("grace_hopper.jpg") as file:
        return pyplot.imread(file)[:576].reshape(48, 12, 64, 8, 3).mean((1, 3, 4)) / 255


@pytest.mark.parametrize("level", [0.002, 0.05])
@pytest.mark.parametrize("rule", ["noise", "gcv"])
@pytest.mark.slow
def test_a_photograph_comes_out_nearly_as_well_as_it_can(photograph, level, rule):
    y, x = scipy.fft.fftfreq(48)[:, None], scipy.fft.rfftfreq(64)
    transfer = np.exp(-2 * (1.5 * np.pi) ** 2 * (y**2 + x**2))

    def filtered(image, gains=transfer):
        return scipy.fft.irfft2(scipy.fft.rfft2(image) * gains)

    b = with_noise(filtered(photograph), level)
    best = min(
        distance(filtered(b, transfer / (transfer**2 + damp**2)), photograph)
        for damp in np.logspace(-4, 0, 60)
    )
    A = einop.EinsteinOperator(filtered, adjoint=filtered, like=photograph)
    result = einop.lstsq(A, b, tol=1e-6, **{"noise": level} if rule == "noise" else {"damp": "gcv"})
    assert result.converged and distance(result.x, photograph) < 1.5 * best
    assert result.products < 60 / result.damp


@pytest.mark.parametrize("rule", [{"noise": 0.03}, {"damp": "gcv"}])
@pytest.mark.slow
def test_the_basis_a_second_pass_and_the_dense_svd_agree(rule, budget, monkeypatch):
    matrix = planted((700, 200), 0.95 ** np.arange(200))
    clean = matrix @ gaussian((200, 2))
    b = np.column_stack([with_noise(clean[:, 0], 0.03), 5 * with_noise(clean[:, 1], 0.02)])
    monkeypatch.setattr("einop._run.costs.is_tiny", lambda _: True)
    dense = einop.lstsq(matrix, b, **rule)
    monkeypatch.setattr(choice, "DIRECT", [])
    kept = einop.lstsq(matrix, b, **rule)
    budget(0.1)
    again = einop.lstsq(matrix, b, **rule)
    assert dense.products < 10 < kept.products and kept.damp[0] != kept.damp[1]
    for result in dense, kept, again:
        np.testing.assert_allclose(result.damp, dense.damp, rtol=1e-5 if "noise" in rule else 0.5)
        for x, target, damp in zip(result.x.T, b.T, result.damp, strict=True):
            assert distance(x, damped(matrix, target, damp)) < 1e-6
    if "noise" in rule:
        np.testing.assert_allclose(kept.residual, 0.03 * np.linalg.norm(b, axis=0), rtol=1e-6)


def test_cross_validation_looks_past_a_gap(no_direct):
    matrix = planted((300, 100), np.repeat([1, 1e-3], 50))
    x = gaussian(100)
    assert distance(einop.lstsq(matrix, with_noise(matrix @ x, 1e-7), damp="gcv").x, x) < 1e-3


@pytest.mark.parametrize("wrap", [np.asarray, hidden])
def test_a_penalty(wrap):
    matrix, steps = planted((150, 200), 0.9 ** np.arange(150)), np.diff(np.eye(200), axis=0)
    b = with_noise(matrix @ np.sin(np.arange(200) / 20), 0.01)
    for rule in {"damp": 0.3}, {"noise": 0.01}:
        result = einop.lstsq(wrap(matrix), b, penalty=wrap(steps), **rule)
        assert distance(result.x, damped(matrix, b, result.damp, steps)) < 1e-6
        assert result.residual == pytest.approx(np.linalg.norm(b - matrix @ result.x))
    assert result.residual == pytest.approx(0.01 * np.linalg.norm(b), rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_kronecker_product_and_a_result_are_solved_through_their_svds(dtype):
    first, second = (
        planted(shape, np.logspace(0, -2, 20), dtype) for shape in [(30, 20), (20, 25)]
    )
    b = gaussian((30, 20), dtype)
    result = einop.lstsq(einop.kron(first, second), b)
    assert distance(result.x, np.linalg.pinv(first) @ b @ np.linalg.pinv(second).T) < 1e-9
    assert result.products == 2

    matrix, b = planted((400, 300), 0.6 ** np.arange(300), dtype), gaussian(400, dtype)
    U, s, Vh = triplets = einop.svd(matrix, 20)
    result = einop.lstsq(triplets.as_operator(), b)
    assert distance(result.x, Vh.conj().T @ (U.conj().T @ b / s)) < 1e-9
    assert result.products == 2


def labelled():
    rows, cols = {"t": np.arange(5) * 10, "s": list("abc")}, {"y": 2, "x": [0.5, 1.5, 2.5]}
    return einop.EinsteinOperator(gaussian((15, 6)), row_shape=rows, col_shape=cols)


def test_labels_and_further_modes():
    A = labelled()
    x = xr.DataArray(
        gaussian((2, 3, 4)), {"x": [0.5, 1.5, 2.5], "run": list("pqrs")}, ("y", "x", "run")
    )
    b = (A @ x).isel(t=[3, 1, 0, 2, 4]).transpose("run", "s", "t")
    result = einop.lstsq(A, b)
    xr.testing.assert_allclose(result.x, x)
    assert list(result.residual.run) == list("pqrs") and result.damp.dims == ("run",)
    assert isinstance(einop.lstsq(A, b[0]).residual, float)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    along_x = einop.EinsteinOperator(
        np.diff(np.eye(3), axis=0), row_shape={"edge": 2}, col_shape={"x": 3}
    )
    flat = einop.lstsq(A, b, damp=1e3, penalty=along_x).x
    assert flat.std("x").max() < 1e-3 < flat.std("y").max()
    with pytest.raises(ValueError, match="'t'"):
        einop.lstsq(A, b.assign_coords(t=b.t + 1))
    with pytest.raises(ValueError, match=r"NaN.*t=20, s=a"):
        einop.lstsq(A, b.where(b.t != 20))


def test_fields():
    A = einop.block(
        {
            "seen": {
                "u": labelled(),
                "p": einop.EinsteinOperator(
                    gaussian((15, 2), seed=3), row_shape=labelled().row_coords
                ),
            }
        }
    )
    x = {"u": gaussian((2, 3)), "p": gaussian(2)}
    found = einop.lstsq(A, A.apply(x)).x
    assert found["u"].dims == ("y", "x") and distance(found["p"], x["p"]) < 1e-10


def test_a_function_that_is_linear_over_the_reals_alone():
    keep = np.arange(64) % 4 < 3
    A = einop.EinsteinOperator(
        lambda x: np.fft.fft(x.real, norm="ortho") * keep,
        adjoint=lambda y: np.fft.ifft(y * keep, norm="ortho").real,
        like=np.zeros(64),
    )
    x = gaussian(64)
    assert distance(einop.lstsq(A, A @ x).x, x) < 1e-9


def test_a_start_saves_steps_and_leaves_the_answer(no_direct):
    matrix, b = planted((200, 300), np.linspace(1, 0.1, 200)), gaussian(200)
    for damp in 0, 0.2:
        first = einop.lstsq(matrix, b, damp=damp)
        assert einop.lstsq(matrix, b, damp=damp, start=first).products < first.products / 4
        assert distance(einop.lstsq(matrix, b, damp=damp, start=np.ones(300)).x, first.x) < 1e-7


@pytest.mark.parametrize("wrap", [np.asarray, hidden])
@pytest.mark.parametrize("rule", [{}, {"damp": 1.0}, {"damp": "gcv"}, {"noise": 0.1}])
def test_a_zero_b(wrap, rule):
    result = einop.lstsq(wrap(gaussian((200, 150))), np.zeros(200), **rule)
    assert result.converged and not result.x.any() and result.residual == 0


@pytest.mark.usefixtures("no_recovery")
def test_falling_short_warns(monkeypatch, no_direct):
    monkeypatch.setattr(problem, "patience_in", lambda _: 100)
    A, b = hidden(second_difference(500)), np.ones(500)
    with pytest.warns(einop.ConvergenceWarning, match="could not finish"):
        result = einop.lstsq(A, b)
    assert not result.converged and result.products < 230
    with pytest.warns(einop.ConvergenceWarning, match="stalls"):
        assert not einop.lstsq(gaussian((300, 20)), gaussian(300, seed=2), noise=0.01).converged
    stopped = einop.lstsq(A, b, callback=lambda step: step.products > 20)
    assert not stopped.converged and stopped.products < 30


@pytest.mark.parametrize("wrap", [np.asarray, hidden])
def test_plots(wrap):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    matrix = planted((150, 120), 0.9 ** np.arange(120))
    result = einop.lstsq(wrap(matrix), with_noise(matrix @ np.ones(120), 0.05), noise=0.05)
    dot = result.plot("l-curve").axes[0].lines[1].get_xydata()[0]
    np.testing.assert_allclose(dot, [result.residual, np.linalg.norm(result.x)], rtol=1e-6)
    assert result.plot("picard").axes[0].lines[2].get_ydata()[0] == pytest.approx(1)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"damp": -1}, "at least 0"),
        ({"damp": "GCV"}, "number or"),
        ({"damp": 1, "noise": 0.1}, "not both"),
        ({"noise": 2}, "relative"),
        ({"damp": "gcv", "penalty": np.eye(3)}, "does not go with"),
        ({"damp": 1, "penalty": np.eye(4)}, "penalty must act"),
        ({"b": np.ones(3)}, "shape"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        einop.lstsq(np.ones((4, 3)), **{"b": np.ones(4)} | options)


def test_no_start_leaves_a_null_vector_in_x(no_direct):
    twice, b = np.hstack([np.eye(50)] * 2), np.ones(50)
    lopsided = einop.lstsq(twice, b, damp=1, penalty=np.eye(50, 100))
    np.testing.assert_allclose(einop.lstsq(twice, b, start=lopsided).x, 0.5)
    np.testing.assert_allclose(
        einop.lstsq(twice, b, damp=1, penalty=twice, start=np.r_[b, -b]).x, 0.25
    )
    assert einop.lstsq(np.diag(np.arange(50.0)), b, start=b).x[0] == 0


def test_a_heavy_penalty_does_not_hide_the_operator():
    b, steps = np.linspace(1, 3, 100), np.diff(np.eye(100), axis=0)
    np.testing.assert_allclose(
        einop.lstsq(hidden(np.eye(100)), b, damp=1e4, penalty=steps).x, 2, 1e-4
    )
    np.testing.assert_allclose(einop.lstsq(np.eye(100), b, damp=1e16, penalty=steps).x, 2, 1e-12)


def test_a_start_from_another_operator_is_passed_over():
    b, odd = gaussian(200), np.arange(200.0) % 2
    earlier = einop.lstsq(hidden(np.eye(200)), b)
    np.testing.assert_allclose(einop.lstsq(hidden(np.diag(odd)), b, start=earlier).x, odd * b)


def test_an_exact_x_has_converged_however_large():
    matrix = planted((30, 30), np.geomspace(1, 1e-11, 30))
    result = einop.lstsq(matrix, gaussian(30))
    assert result.converged and distance(result.x, np.linalg.solve(matrix, gaussian(30))) < 1e-3
