import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as sla
import xarray as xr
from helpers import (
    DTYPES,
    SOURCES,
    Stream,
    gaussian,
    hidden,
    peak_bytes,
    planted,
    second_difference,
    stokes,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import einop
from einop._run import costs
from einop._run.systems import system


@pytest.fixture(autouse=True)
def _never_formed(monkeypatch):
    """So that these small functions take the way of large ones."""
    monkeypatch.setattr(costs, "is_last_resort", lambda _: False)


def function(matrix, **options):
    """With no adjoint."""
    shapes = {"row_shape": matrix.shape[0], "col_shape": matrix.shape[1]}
    return einop.EinsteinOperator(lambda x: matrix @ x, dtype=matrix.dtype, **shapes, **options)


def error(x, true):
    return np.linalg.norm(x - true) / np.linalg.norm(true)


def hermitian(values, dtype=float, seed=1):
    turn = np.linalg.qr(gaussian((len(values),) * 2, np.result_type(dtype, float), seed)).Q
    matrix = turn * values @ turn.conj().T
    return (matrix / 2 + matrix.conj().T / 2).astype(dtype)


def flow(side, wind=0.0, shift=0.0):
    line = scipy.sparse.diags([-1 - wind, 2 + shift, wind - 1], [-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, "csr")


def kernel(size, is_smooth=True):
    points = np.random.default_rng(0).random((size, 2))
    apart = cdist(points, points) / 0.2
    return np.exp(-(apart**2) if is_smooth else -apart) + 1e-4 * np.eye(size)


def steps_of_cg(matrix, b, **options):
    steps = []
    sla.cg(matrix, b, rtol=1e-10, maxiter=10**5, callback=steps.append, **options)
    return len(steps)


KINDS = {
    "definite": (lambda dtype: hermitian(np.linspace(1, 20, 150), dtype), "minres"),
    "negative": (lambda dtype: hermitian(-np.linspace(1, 20, 150), dtype), "minres"),
    "indefinite": (lambda dtype: hermitian(np.r_[-9:-1:50j, 1:9:100j], dtype), "minres"),
    "general": (lambda dtype: gaussian((150, 150), dtype) + 25 * np.eye(150, dtype=dtype), "gmres"),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_function_gets_the_method_that_suits_it(kind, dtype):
    matrix, b = KINDS[kind][0](dtype), gaussian((150, 2), dtype, 2)
    result = einop.solve(function(matrix), b)
    tol = 1e-10 if np.finfo(dtype).bits == 64 else 1e-5
    assert (result.converged, result.method, result.x.dtype) == (True, KINDS[kind][1], dtype)
    assert error(result.x, np.linalg.solve(matrix.astype(complex), b)) < 20 * tol
    assert_allclose(result.residual, np.linalg.norm(b - matrix @ result.x, axis=0), 0.2)
    assert result.products < 2 * 160 and result.counts == {"products": result.products}


@pytest.mark.parametrize("source", SOURCES)
def test_every_container(source):
    matrix, b = gaussian((40, 40)) + 12 * np.eye(40), gaussian(40, complex)
    assert error(einop.solve(SOURCES[source](matrix), b).x, np.linalg.solve(matrix, b)) < 1e-9


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 60), st.floats(0, 5), st.integers(-140, 140), st.sampled_from(list("+±×")))
def test_any_spectrum_at_any_scale(size, decades, exponent, kind):
    values = np.logspace(0, -decades, size) * (-1) ** (np.arange(size) * (kind == "±"))
    matrix = planted((size, size), values) if kind == "×" else hermitian(values)
    b = gaussian(size, seed=3)
    result = einop.solve(function(matrix * 10.0**exponent), b * 10.0**-exponent)
    assert error(result.x * 10.0**exponent * 10.0**exponent, np.linalg.solve(matrix, b)) < 10 ** (
        decades - 9.9
    )
    assert result.products < 2 * size + 120


@pytest.mark.parametrize(("is_smooth", "gain"), [(True, 5), (False, 2)])
def test_a_kept_basis_saves_most_products_on_a_kernel(is_smooth, gain):
    K, b = kernel(700, is_smooth), gaussian(700)
    result = einop.solve(function(K), b, tol=1e-8)
    steps = []
    sla.cg(K, b, rtol=1e-8, maxiter=10**5, callback=lambda x: steps.append(0))
    assert error(result.x, np.linalg.solve(K, b)) < 1e-6
    assert gain * result.products < len(steps)


@pytest.mark.parametrize("sign", [1, -1])
def test_what_has_converged_is_deflated_once_the_basis_no_longer_fits(sign, monkeypatch):
    values = np.r_[np.logspace(6, 2, 12), np.linspace(0.01, 1, 3988)]
    values[-500:] *= sign
    turn = scipy.fft.dct
    A = einop.EinsteinOperator(
        lambda x: scipy.fft.idct(values * turn(x, norm="ortho"), norm="ortho"), like=values
    )
    b = gaussian(4000)
    whole = einop.solve(A, b, tol=1e-8)
    monkeypatch.setenv("EINOP_BUDGET_MIB", "2")
    found = []
    assert peak_bytes(lambda: found.append(einop.solve(A, b, tol=1e-8))) < 3 * 2**20
    assert error(turn(found[0].x, norm="ortho"), turn(b, norm="ortho") / values) < 1e-6
    assert found[0].products < 1.3 * whole.products


@pytest.mark.parametrize("shift", [0.0, -0.01])
@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_a_stencil_goes_on_in_short_recurrences(shift, is_preconditioned):
    matrix = flow(150, shift=shift)
    true, weights = gaussian(150**2), np.linspace(1, 2, 150**2)
    M = (lambda r: weights * r) if is_preconditioned else None
    found, A, b = [], function(matrix), matrix @ true
    peak = peak_bytes(lambda: found.append(einop.solve(A, b, preconditioner=M)))
    assert error(found[0].x, true) < 1e-6 and peak < 250 * true.nbytes
    if not shift:
        M = M and scipy.sparse.diags(weights)
        assert found[0].products < 1.05 * steps_of_cg(matrix, b, M=M) + 10


def test_a_long_flow_takes_short_recurrences():
    matrix, true = flow(110, wind=0.3), gaussian(110**2)
    result = einop.solve(function(matrix), matrix @ true)
    assert error(result.x, true) < 1e-7 and result.products < 900


@pytest.mark.usefixtures("no_recovery")
def test_a_shift_on_which_any_restart_stagnates(monkeypatch):
    matrix, b = np.roll(np.eye(300), 1, axis=0), np.eye(300)[0]
    result = einop.solve(function(matrix), b)
    assert_allclose(result.x, matrix.T @ b, atol=1e-12)
    assert result.products < 350
    monkeypatch.setenv("EINOP_BUDGET_MIB", "0.1")
    assert_allclose(einop.solve(hidden(matrix), b).x, matrix.T @ b, atol=1e-12)
    with pytest.warns(einop.ConvergenceWarning, match="could not finish"):
        assert einop.solve(function(matrix), b).products < 1000


def test_structure_and_entries_are_used():
    line = second_difference(300)
    b = gaussian((300, 300))
    result = einop.solve(einop.kronsum(line, line), b)
    assert error(result.x, scipy.linalg.solve_sylvester(*[line.toarray()] * 2, b)) < 1e-9
    assert result.method == "direct" and result.products < 10
    result = einop.solve(second_difference(20_000), np.ones(20_000))
    assert error(result.x, np.arange(1, 20_001) * np.arange(20_000, 0, -1) / 2) < 1e-8
    assert result.method == "direct" and result.products < 10


def test_an_iteration_hands_over_to_a_factorisation_only_where_that_pays():
    hard = flow(120)[(order := np.random.default_rng(0).permutation(120**2))][:, order]
    true = gaussian(120**2)
    easy = hard + scipy.sparse.identity(120**2)
    assert einop.solve(easy, easy @ true).method == "minres"
    result = einop.solve(hard @ hard, hard @ (hard @ true))
    assert result.method == "direct" and result.products < 1500 and error(result.x, true) < 1e-6


@pytest.mark.parametrize("along", ["rows", "cols"])
def test_a_stream_is_read_once_a_step_for_all_right_hand_sides(along):
    matrix, b = hermitian(np.linspace(1, 5, 300)), gaussian((300, 6))
    b[:, 0] = np.linalg.eigh(matrix)[1][:, :3].sum(axis=1)
    stream = Stream(matrix, along)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EINOP_BUDGET_MIB", "1")
        result = einop.solve(stream.operator(), b)
    assert error(result.x, np.linalg.solve(matrix, b)) < 1e-9
    assert stream.reads <= steps_of_cg(matrix, b[:, 1]) + 5


def test_a_batched_function_and_its_preconditioner_get_stacks():
    matrix, b, widths = hermitian(np.linspace(1, 5, 200)), gaussian((200, 5)), []

    def halve(stack):
        widths.append(stack.shape[1])
        return stack / 2

    result = einop.solve(function(matrix, batched=True), b, preconditioner=halve)
    assert error(result.x, np.linalg.solve(matrix, b)) < 1e-9
    assert len(widths) < 30 and sum(widths) == result.counts["preconditioner"]


def test_labels_and_fields_are_matched():
    coords = {"y": [10, 20, 30, 40], "x": list("abcde")}
    like = xr.DataArray(np.zeros((4, 5)), coords)
    weights = like + np.arange(1, 21).reshape(4, 5)
    A = einop.EinsteinOperator(lambda u: (3 * weights * u + u.roll(x=1)).T, like=like)
    true = xr.DataArray(gaussian((2, 4, 5)), {"case": [7, 8], **coords})
    b = (A @ true).transpose("x", "case", "y").isel(y=[2, 0, 3, 1])
    result = einop.solve(A, b, preconditioner=lambda r: r / weights)
    xr.testing.assert_allclose(result.x, true.transpose("y", "x", "case"))
    assert result.residual.dims == ("case",) and result.counts["preconditioner"] < 30

    def coupled(u):
        return {"p": 2 * u["p"] + u["v"].sum(), "v": 4 * u["v"] - u["p"][0]}

    true = {"v": gaussian((3, 2)), "p": gaussian(4)}
    A = einop.EinsteinOperator(coupled, like=true)
    x = einop.solve(A, coupled(true), preconditioner=lambda r: {k: r[k] / 3 for k in r}).x
    assert all(error(x[key], true[key]) < 1e-9 for key in true)


def test_the_two_sides_may_have_other_modes():
    matrix = gaussian((6, 6)) + 5 * np.eye(6)
    A = einop.EinsteinOperator(matrix, row_shape={"a": 2, "b": 3}, col_shape={"c": 6})
    x = einop.solve(A, np.ones((2, 3))).x
    assert x.dims == ("c",) and error(x.values, np.linalg.solve(matrix, np.ones(6))) < 1e-12


def test_a_preconditioner_gets_a_framework_s_tensors():
    torch = pytest.importorskip("torch")
    weights = torch.linspace(1, 9, 50, dtype=torch.float64)
    A = einop.EinsteinOperator(lambda x: weights * x, like=weights) + einop.eye(50)
    result = einop.solve(A, np.ones(50), preconditioner=lambda r: torch.div(r, weights + 1))
    assert error(result.x, 1 / (weights.numpy() + 1)) < 1e-12
    assert result.counts["preconditioner"] <= 2


def test_a_map_that_is_linear_over_the_reals():
    def conjugating(x):
        return 3 * x + x.conj()

    A = einop.EinsteinOperator(conjugating, adjoint=conjugating, like=np.zeros(30, complex))
    b = gaussian(30, complex)
    assert error(einop.solve(A, b).x, b.real / 4 + 0.5j * b.imag) < 1e-10


@pytest.mark.parametrize("wind", [0.0, 0.2])
@pytest.mark.parametrize(
    "name", ["good", "negative", "ilu", "signs", "singular", "varying", "zero"]
)
def test_a_preconditioner_changes_only_the_cost(name, wind):
    matrix, true = flow(20, wind), gaussian(400)
    near = np.linalg.inv(flow(20, wind, 0.01).toarray())
    M = {
        "good": near,
        "negative": -1e40 * near,
        "ilu": sla.spilu(matrix.tocsc(), 1e-2).solve,
        "signs": np.diag((-1.0) ** np.arange(400)),
        "singular": np.diag(np.arange(400) % 7 > 0) * 1.0,
        "varying": lambda r: sla.gmres(matrix, r, rtol=0.1)[0],
        "zero": np.zeros((400, 400)),
    }[name]
    result = einop.solve(function(matrix), matrix @ true, preconditioner=M)
    assert error(result.x, true) < 2e-8
    assert result.products < (5000 if name in ("signs", "singular", "zero") else 25)


@pytest.mark.parametrize("has_jacobi", [False, True])
@pytest.mark.parametrize("penalty", [1e8, 1e16, 1e30, 1e60])
def test_a_penalty_does_not_hide_the_other_equations(penalty, has_jacobi):
    matrix, edge = flow(25), np.pad(np.zeros((23, 23)), 1, constant_values=1).ravel()
    pinned, values = matrix + scipy.sparse.diags(penalty * edge), gaussian(625) * edge
    b, inside = penalty * values + 1 - edge, edge == 0
    M = scipy.sparse.diags(1 / pinned.diagonal()) if has_jacobi else None
    result = einop.solve(function(pinned), b, preconditioner=M)
    true = sla.spsolve(matrix[inside][:, inside].tocsc(), (1 - matrix @ values)[inside])
    assert error(result.x[inside], true) < 1e-6 and result.products < 800


@pytest.mark.parametrize("sides", ["rows", "columns", "both", "symmetric"])
def test_any_units(sides):
    matrix = hermitian(np.linspace(1, 9, 200))
    one, other = 10 ** np.random.default_rng(0).uniform(-9, 9, (2, 200))
    rows, cols = {
        "rows": (one, 1),
        "columns": (np.ones(200), other),
        "both": (one, other),
        "symmetric": (one, one),
    }[sides]
    b = gaussian(200)
    wrap = function if sides in ("rows", "symmetric") else hidden
    result = einop.solve(wrap(rows[:, None] * matrix * cols), rows * b)
    assert error(result.x * cols, np.linalg.solve(matrix, b)) < 1e-7 and result.products < 600


@pytest.mark.parametrize("source", [np.asarray, function])
@pytest.mark.parametrize(
    ("size", "dtype"), [(0, "f8"), (1e-300, "f8"), (1e307, "f8"), (1e-30, "f4"), (1e37, "f4")]
)
def test_a_zero_tiny_or_huge_b(size, dtype, source):
    matrix, b = hermitian(np.linspace(1, 9, 50), dtype), gaussian(50, dtype)
    result = einop.solve(source(matrix), b * size, start=None if size else b)
    assert result.converged and result.residual <= 1e-5 * 9 * size
    assert_allclose(result.x / (size or 1), np.linalg.solve(matrix, b) * bool(size), atol=1e-4)


def test_an_x_out_of_range_is_refused():
    with pytest.raises(ValueError, match="overflows"):
        einop.solve(1e-200 * np.eye(3), np.full(3, 1e200))
    with pytest.raises(ValueError, match="underflows"):
        einop.solve(1e200 * np.eye(3), np.full(3, 1e-200))


def test_rounding_error_counts_only_with_the_default_tolerance():
    matrix, b = hermitian(np.logspace(0, -10, 60)), gaussian(60)
    for source in matrix, function(matrix):
        result = einop.solve(source, b)
        assert result.residual > 1e-9 and error(result.x, np.linalg.solve(matrix, b)) < 1e-4
        with pytest.warns(einop.ConvergenceWarning, match="rounding error"):
            assert not einop.solve(source, b, tol=1e-10).converged


@pytest.mark.parametrize("wind", [0.0, 0.3])
@pytest.mark.parametrize("outside", [1, 1e-7])
@pytest.mark.usefixtures("no_recovery")
def test_a_singular_system(outside, wind):
    matrix = flow(15, wind)
    matrix = matrix - scipy.sparse.diags(matrix @ np.ones(225))
    b = matrix @ gaussian(225)
    for source in matrix, function(matrix):
        assert error(matrix @ einop.solve(source, b).x, b) <= 1e-10
    b = b + outside * scipy.linalg.null_space(matrix.T.toarray())[:, 0]
    with pytest.raises(ValueError, match=r"singular.*lstsq"):
        einop.solve(matrix, b)
    with pytest.warns(einop.ConvergenceWarning, match="singular.*lstsq"):
        result = einop.solve(function(matrix), b)
    assert not result.converged and result.products < 2000
    assert_allclose(result.residual, np.linalg.norm(b - matrix @ result.x), 1e-6)


def test_inexact_products_give_no_false_success():
    matrix = hermitian(np.linspace(1, 9, 200))
    single = matrix.astype("f4")
    A = einop.EinsteinOperator(lambda x: (single @ x.astype("f4")).astype(float), like=matrix[0])
    with pytest.warns(einop.ConvergenceWarning, match="only good to about"):
        assert einop.solve(A, matrix[0]).products < 300
    assert einop.solve(A, matrix[0], tol=1e-5).converged


def test_a_slow_solve_ends_and_can_go_on(monkeypatch):
    A, b = function(flow(40)), gaussian(1600)
    with monkeypatch.context() as patch, pytest.warns(einop.ConvergenceWarning, match="finish"):
        patch.setattr(system, "patience_in", lambda _: 15)
        first = einop.solve(A, b)
    assert not first.converged and first.residual < np.linalg.norm(b) and first.products < 130
    second = einop.solve(A, b, start=first)
    assert second.converged and einop.solve(A, b, start=second.x).products <= 4


def test_a_callback_sees_each_step_and_changes_nothing():
    A, b, seen = function(flow(30, 0.1)), gaussian(900), []

    def meddle(step):
        seen.append(float(step.values[0]))
        step.values[:] = step.residuals[:] = 0

    plain, watched = einop.solve(A, b), einop.solve(A, b, callback=meddle)
    assert_array_equal(plain.x, watched.x)
    assert plain.products == watched.products < len(seen) + 10 and seen[-1] < 1e-9
    for one, other in zip(plain.history, watched.history, strict=True):
        assert (one.products, one.values) == (other.products, other.values)
    stopped = einop.solve(A, b, callback=lambda step: step.values[0] < 1e-3)
    assert not stopped.converged and 1e-5 < stopped.residual / np.linalg.norm(b) < 1e-3


def test_the_result_shows_itself():
    pytest.importorskip("matplotlib")
    result = einop.solve(function(flow(20)), np.ones(400))
    assert "converged" in repr(result) and "minres" in repr(result)
    products, shares = result.plot().axes[0].lines[0].get_data()
    assert products[-1] == result.products and shares[-1] == pytest.approx(result.residual / 20)


LABELLED = einop.EinsteinOperator(np.eye(2), row_shape={"x": [1, 2]}, col_shape={"x": [1, 2]})
PLANE = flow(10)


@pytest.mark.parametrize(
    ("A", "b", "M", "message"),
    [
        (np.ones((3, 2)), np.ones(3), None, "square.*lstsq"),
        (np.eye(2), [1, np.nan], None, "b has NaN"),
        (np.eye(2), np.ones(3), None, "shape"),
        (LABELLED, xr.DataArray([1, 2], {"x": [1, 3]}), None, "'x'"),
        (np.eye(2), np.ones(2), np.eye(3), "preconditioner.*must be"),
        (function(PLANE), np.ones(100), lambda r: r[1:], "preconditioner.*shape"),
        (function(PLANE), np.ones(100), lambda r: r * np.nan, "preconditioner gave NaN"),
        (function(PLANE * np.nan), np.ones(100), None, "operator gave NaN"),
        (function(flow(10, 0.3), hermitian=True), np.ones(100), None, "not Hermitian"),
        (
            einop.EinsteinOperator(lambda x: PLANE @ x + 1, like=np.ones(100)),
            np.ones(100),
            None,
            "not linear",
        ),
    ],
)
def test_bad_input(A, b, M, message):
    with pytest.raises(ValueError, match=message):
        einop.solve(A, b, preconditioner=M)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("share", [1e-9, 1e-7, 1e-5, 1e-3])
@pytest.mark.usefixtures("no_recovery")
def test_an_x_that_grows_along_a_null_vector_is_no_solution(share, dtype):
    matrix = flow(80)
    matrix = (matrix - scipy.sparse.diags(matrix @ np.ones(6400))).astype(dtype)
    b, share = gaussian(6400), share if dtype == "f8" else share**0.3
    with pytest.warns(einop.ConvergenceWarning, match="singular.*lstsq"):
        result = einop.solve(function(matrix), (b - b.mean() + share).astype(dtype))
    assert result.residual < 80 * max(100 * share, 1e-6) and result.products < 3000


@pytest.mark.parametrize("size", [1e-6, 1e-20])
def test_a_light_field_is_right_too(size):
    matrix, b = flow(20, shift=0.1), gaussian(400)
    fields = {"heat": b, "tracer": size * b[::-1]}
    A = einop.EinsteinOperator(lambda u: {key: matrix @ u[key] for key in u}, like=fields)
    for x in einop.solve(A, fields).x, einop.inv(A).apply(fields):
        assert all(error(x[key], sla.spsolve(matrix, fields[key])) < 1e-7 for key in fields)


@pytest.mark.parametrize("has_fields", [False, True])
def test_a_tiny_viscosity_does_not_hide_the_momentum(has_fields):
    K, B = stokes(8)
    f, g = gaussian(K.shape[0]) * (not has_fields), gaussian(B.shape[0])
    true = sla.spsolve(scipy.sparse.bmat([[K, B.T], [B, None]], "csc"), np.r_[f, g])[: len(f)]
    if has_fields:
        b = {"u": f, "p": g}
        A = einop.EinsteinOperator(
            lambda x: {"u": 1e-6 * K @ x["u"] + B.T @ x["p"], "p": B @ x["u"]}, like=b
        )
    else:
        A, b = function(scipy.sparse.bmat([[1e-6 * K, B.T], [B, None]], "csr")), np.r_[1e-6 * f, g]
    x = einop.solve(A, b, tol=1e-7).x
    assert error(x["u"] if has_fields else x[: len(f)], true) < 1e-4


def test_unknowns_in_two_units():
    matrix, units, b = flow(70), np.repeat([1, 1e8], 2450), gaussian(4900)
    result = einop.solve(hidden(matrix @ scipy.sparse.diags(units)), b)
    assert error(result.x * units, sla.spsolve(matrix, b)) < 1e-6 and result.products < 2000


def test_a_mask_for_a_preconditioner_is_soon_dropped():
    matrix, true = flow(70), gaussian(4900)
    result = einop.solve(function(matrix), matrix @ true, preconditioner=lambda r: r * (true > 0))
    assert error(result.x, true) < 1e-7 and result.products < 2500


def test_a_small_constant_term_is_refused():
    matrix = flow(70)
    A = einop.EinsteinOperator(lambda u: matrix @ u + 1e-6, like=np.ones(4900))
    with pytest.raises(ValueError, match="constant term"):
        einop.solve(A, gaussian(4900))


def test_finite_differences_are_told_of_their_noise():
    matrix, at = flow(70), gaussian(4900)
    A = einop.EinsteinOperator(lambda u: (matrix @ (at + 1e-7 * u) - matrix @ at) / 1e-7, like=at)
    with pytest.warns(einop.ConvergenceWarning, match="only good to about"):
        assert einop.solve(A, at).products < 3000
