"""`eigh`: every route against LAPACK or a closed form, and what it refuses."""

import pickle
import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from helpers import DTYPES, Stream, gaussian, hidden, laplacian, second_difference
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu

import einop
from einop._backends.compiled import accel
from einop._run import costs, planning

ENDS = "largest", "smallest", "magnitude"
RANKS = {"largest": np.negative, "smallest": np.positive, "magnitude": lambda x: -abs(x)}
BULK = np.linspace(-1, 1, 400)
SPECTRA = {
    "indefinite": np.r_[3, 2, -2.5, -4, BULK],
    "negative, with copies": np.r_[[-1.0] * 4, [-9.0] * 3, BULK - 5],
    "positive, with copies": np.r_[[1.0] * 4, [9.0] * 3, BULK + 5],
    "copies at zero": np.r_[[0.0] * 4, BULK - 2],
    "symmetric": np.r_[2, 2, -2, -2, 1.5, -1.5, BULK],
    "copies at the far end": np.r_[5, 4, 3, [-3.5] * 3, BULK + 1],
    "zero": np.zeros(50),
    "tiny": 1e-200 * np.r_[3, -2, -2, BULK],
}


@pytest.fixture
def no_dense(monkeypatch):
    monkeypatch.setattr(costs, "is_last_resort", lambda _: False)


def diagonal(values):
    return scipy.sparse.diags_array(np.asarray(values, float)).tocsr()


def with_values(values, dtype=np.float64, seed=1):
    size = len(values)
    vectors = np.linalg.qr(gaussian((size, size), np.result_type(dtype, float), seed)).Q
    return (vectors * values @ vectors.conj().T).astype(dtype)


def elements(*sides):
    """Stiffness and mass of multilinear elements on a box, and all their eigenvalues."""
    K, M, values = scipy.sparse.csr_array((1, 1)), scipy.sparse.eye_array(1), np.zeros(1)
    for n in sides:
        own = scipy.sparse.eye_array(n) - second_difference(n) / 6
        K = scipy.sparse.kron(K, own) + scipy.sparse.kron(M, second_difference(n))
        M, line = (
            scipy.sparse.kron(M, own),
            4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2,
        )
        values = np.add.outer(values, line / (1 - line / 6)).ravel()
    return K.tocsr(), M.tocsr(), np.sort(values)


def assert_pairs(A, result, spectrum, rank, mass=None, tol=1e-10):
    values, V = np.asarray(result.values, float), np.asarray(result.vectors)
    k, bound = len(values), tol * abs(spectrum).max()
    weighed = V if mass is None else mass @ V
    assert result.converged
    np.testing.assert_allclose(rank(values), np.sort(rank(spectrum))[:k], 0, bound)
    np.testing.assert_allclose(V.conj().T @ weighed, np.eye(k), 0, max(tol, 1e-9))
    assert (
        np.linalg.norm(A @ V - weighed * values, axis=0) <= 2 * bound * np.linalg.norm(V, axis=0)
    ).all()


@pytest.mark.parametrize("options", [{}, {"workers": 3}])
@pytest.mark.parametrize("which", ENDS)
@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.usefixtures("no_recovery")
def test_every_copy_is_found_whatever_its_sign(name, which, options, no_dense):
    matrix = diagonal(SPECTRA[name])
    result = einop.eigh(hidden(matrix, **options), 5, which=which)
    assert_pairs(matrix, result, SPECTRA[name], RANKS[which])
    assert result.method == "lanczos" and result.products < 2000


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("end", ENDS)
@pytest.mark.slow
def test_a_plateau_of_either_sign_hides_nothing(end, sign):
    spectrum = np.full(50_000, float(sign))
    spectrum[7] += {"largest": 0.1, "smallest": -0.1, "magnitude": -2.1 * sign}[end]
    for seed in range(4):
        found = einop.eigh(hidden(diagonal(spectrum)), 1, which=end, tol=2e-2, rng=seed)
        assert found.values[0] == pytest.approx(spectrum[7], abs=0.04)


@given(
    size=st.integers(1, 120),
    k=st.integers(1, 8),
    distinct=st.integers(1, 120),
    shift=st.sampled_from([0, 5, -5]),
    dtype=st.sampled_from(DTYPES),
    which=st.sampled_from(ENDS),
    seed=st.integers(0, 999),
)
def test_planted_spectra(size, k, distinct, shift, dtype, which, seed):
    spectrum = shift + np.random.default_rng(seed).choice(gaussian(distinct, seed=seed), size)
    matrix = with_values(spectrum, dtype, seed)
    result = einop.eigh(hidden(matrix), min(k, size), which=which, rng=seed)
    assert result.vectors.dtype == dtype
    tol = 1e-5 if np.finfo(dtype).bits == 32 else 1e-10
    assert_pairs(matrix, result, spectrum, RANKS[which], tol=tol)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, hidden])
@pytest.mark.parametrize("size", [10, 300])
def test_of_values_that_tie_the_larger_comes_first(wrap, size, no_dense):
    A = wrap(with_values(np.r_[3, 3, -3, -3, 0.25, -0.25, np.linspace(1, 2, size)]))
    for k in 1, 2, 3:
        np.testing.assert_allclose(einop.eigh(A, k, which="magnitude").values, [3, 3, -3][:k])
    np.testing.assert_allclose(einop.eigh(A, 2, near=0).values, [0.25, -0.25])
    np.testing.assert_allclose(einop.eigh(A, 1, near=0).values, [0.25])


@pytest.mark.parametrize("index", [0, 1, 20, 500])
def test_a_shift_that_is_a_repeated_eigenvalue(index):
    matrix, spectrum = laplacian(11)
    result = einop.eigh(matrix, 10, near=spectrum[index])
    assert_pairs(matrix, result, spectrum, lambda x: abs(x - spectrum[index]))
    assert result.method == "inverse" and result.products < 60


def test_a_point_far_outside_the_spectrum():
    result = einop.eigh(diagonal(SPECTRA["indefinite"]), 2, near=-1e18)
    np.testing.assert_allclose(result.values, [-4, -2.5])


@pytest.mark.parametrize("which", ["smallest", "largest"])
@pytest.mark.parametrize("offset", [0, -7, 5])
def test_a_crowded_end_is_handed_to_a_factorisation(which, offset):
    n = 6000
    matrix = second_difference(n) + offset * scipy.sparse.eye(n)
    spectrum = offset + 4 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) ** 2
    result = einop.eigh(matrix, 4, which=which)
    assert_pairs(matrix, result, spectrum, RANKS[which])
    assert result.method == "inverse" and result.products < 600


@pytest.mark.parametrize("sides", [(900,), (30, 30), (9, 10, 11), (135, 130)])
def test_the_modes_of_a_mesh(sides):
    K, M, spectrum = elements(*sides)
    result = einop.eigh(K, 6, which="smallest", mass=M)
    assert_pairs(K, result, spectrum, np.positive, M)
    np.testing.assert_allclose(result.values, spectrum[:6], rtol=1e-8)
    assert result.method == "inverse"


@pytest.mark.parametrize("wraps", [(hidden, hidden), (hidden, None), (None, hidden), (None, None)])
@pytest.mark.parametrize(
    "asked",
    [
        {"which": "largest"},
        {"which": "smallest"},
        pytest.param({"near": 0.3}, marks=pytest.mark.slow),
    ],
)
def test_a_mass_of_any_kind(wraps, asked, no_dense):
    _, M, _ = elements(23, 23)
    A = diagonal(np.r_[-9, -8, -8, 0.1, 0.1, 7, 7, np.linspace(2, 3, 23**2 - 7)])
    spectrum = scipy.linalg.eigh(A.toarray(), M.toarray(), eigvals_only=True)
    given, mass = (wrap(own) if wrap else own for wrap, own in zip(wraps, (A, M), strict=True))
    result = einop.eigh(given, 2, mass=mass, **asked)
    assert_pairs(A, result, spectrum, RANKS.get(asked.get("which"), lambda x: abs(x - 0.3)), M)


def test_a_users_solve_needs_no_adjoint_and_is_checked():
    K, M, spectrum = elements(30, 31)
    A = einop.EinsteinOperator(K.dot, row_shape=[930], col_shape=[930])
    result = einop.eigh(A, 4, near=1.0, mass=hidden(M), inverse=splu((K - M).tocsc()).solve)
    assert_pairs(K, result, spectrum, lambda x: abs(x - 1), M)
    assert result.products < 40
    with pytest.raises(ValueError, match="does not invert"):
        einop.eigh(A, 4, mass=M, inverse=splu((K - M).tocsc()).solve)
    singular = with_values(np.r_[0, 1:40])
    with pytest.raises(ValueError, match="leaves out"):
        einop.eigh(hidden(singular), 2, inverse=np.linalg.pinv(singular, 1e-10))


@pytest.mark.parametrize("asked", [*({"which": end} for end in ENDS), {"near": 1.3}])
def test_kronecker_factors(asked):
    a, b = with_values(np.linspace(-2, 1, 14), complex), with_values(np.r_[1:3:15j])
    shifted = 0.5 * einop.kron(np.eye(14), np.eye(15)) - einop.kronsum(a, b)
    for A in einop.kron(a, hidden(b)), shifted:
        matrix = A.to_dense().reshape(A.shape)
        result = einop.eigh(A, 5, **asked)
        flat = einop.EighResult(**vars(result) | {"vectors": result.vectors.reshape(-1, 5)})
        rank = RANKS.get(asked.get("which"), lambda x: abs(x - 1.3))
        assert_pairs(matrix, flat, np.linalg.eigvalsh(matrix), rank)
        assert result.method == "kronecker"


def test_factors_that_are_hermitian_only_together():
    skew = np.triu(gaussian((12, 12)), 1) - np.triu(gaussian((12, 12)), 1).T
    found = einop.eigh(einop.kron(skew, skew), 3).values
    np.testing.assert_allclose(found, np.linalg.eigvalsh(np.kron(skew, skew))[:-4:-1])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kernels", ["fused", "compiled"])
@pytest.mark.slow
def test_the_products_that_read_one_triangle(dtype, kernels, request, monkeypatch, no_dense):
    request.getfixturevalue(kernels)
    monkeypatch.setattr(accel, "SYMMETRIC_FROM_ENTRIES", 0 if kernels == "compiled" else 10**9)
    matrix = with_values(np.r_[3, 2, np.linspace(-4, 1, 201)], dtype)
    backend = einop.EinsteinOperator(matrix)._parts.backend
    for count in 1, 5, 19:
        block = gaussian((count, 203), dtype)
        np.testing.assert_allclose(backend.hermitian(block), block @ matrix.T, atol=2e-5)
    assert_pairs(matrix, einop.eigh(matrix, 2), SPECTRA["indefinite"], np.negative, tol=1e-5)


def test_a_stream_is_read_a_few_times():
    spectrum = 0.7 ** np.arange(300.0) * (-1) ** np.arange(300)
    stream = Stream(with_values(spectrum))
    result = einop.eigh(stream.operator(), 3, which="magnitude")
    assert_pairs(stream.matrix, result, spectrum, RANKS["magnitude"])
    assert result.passes == stream.reads <= 12


def labelled():
    modes = {"y": [10, 20, 30], "x": list("abcd")}
    matrix = with_values(np.arange(-4.0, 8))
    return matrix, einop.EinsteinOperator(matrix, row_shape=modes, col_shape=modes)


def test_rows_are_matched_to_columns_by_name_and_label():
    matrix, A = labelled()
    dense = A.to_dense().isel(y=[2, 0, 1]).transpose("x", "y", "y_col", "x_col")
    shuffled = einop.EinsteinOperator(
        dense.values.reshape(12, 12), row_shape={"x": dense.x, "y": dense.y}, col_shape=A.col_coords
    )
    for values, vectors in einop.eigh(shuffled, 2), einop.eigh(dense, 2, rows=["x", "y"]):
        np.testing.assert_allclose(values, [7, 6])
        xr.testing.assert_allclose(
            *xr.align((A @ vectors).transpose(*vectors.dims), vectors * values)
        )
    with pytest.raises(ValueError, match="match by name"):
        einop.eigh(xr.DataArray(matrix, dims=("a", "b")), 1)
    with pytest.raises(ValueError, match="same row_shape"):
        einop.eigh(matrix.reshape(3, 4, 4, 3), 1, rows=2)


def test_a_result_on_fields_is_saved_drawn_and_used_as_a_start(tmp_path):
    pytest.importorskip("h5netcdf")
    pyplot = pytest.importorskip("matplotlib.pyplot")
    A = einop.block({"u": {"u": labelled()[1]}, "p": {"p": diagonal(np.r_[6.5, BULK])}})
    result = einop.eigh(A, 3)
    result.save(tmp_path / "modes.nc")
    for copy in einop.load(tmp_path / "modes.nc"), pickle.loads(pickle.dumps(result)):
        np.testing.assert_allclose(copy.values, [7, 6.5, 6])
        xr.testing.assert_identical(copy.vectors["u"], result.vectors["u"])
        assert repr(copy) == repr(result) and len(copy.history) == len(result.history)
    for kind in "spectrum", "convergence", "vectors":
        assert result.plot(kind).axes
    pyplot.close("all")
    np.testing.assert_allclose(einop.eigh(A, 3, start=result).values, result.values)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, hidden])
@pytest.mark.parametrize("size", [5, 200])
def test_an_operator_that_is_not_hermitian_is_refused(wrap, size):
    matrix = with_values(np.arange(1.0, size + 1))
    matrix[0, 1] += 1e-2
    for tol in None, 0:
        with pytest.raises(ValueError, match="not Hermitian"):
            einop.eigh(wrap(matrix), 2, tol=tol)
    with pytest.raises(ValueError, match="not Hermitian"):
        einop.eigh(wrap(1j * matrix), 2, tol=0.5)


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, hidden])
@pytest.mark.parametrize("least", [0, -1e-3, -5])
def test_a_mass_that_is_not_definite_is_refused(wrap, least):
    mass = with_values(np.r_[least, np.linspace(1, 2, 59)])
    with pytest.raises(ValueError, match="mass is not positive definite"):
        einop.eigh(np.diag(np.arange(60.0)), 2, mass=wrap(mass))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"k": 5}, "too large"),
        ({"which": "LA"}, "which must be"),
        ({"near": 1, "which": "smallest"}, "leave out which"),
        ({"inverse": np.eye(4), "which": "magnitude"}, "leave out which"),
        ({"near": np.nan}, "finite"),
        ({"mass": np.eye(3)}, "mass must have"),
        ({"mass": np.triu(np.ones((4, 4)))}, "mass must be Hermitian"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        einop.eigh(np.eye(4), **{"k": 1} | options)


@pytest.mark.usefixtures("no_recovery")
def test_a_run_that_cannot_finish_warns_and_a_stopped_one_does_not(monkeypatch):
    monkeypatch.setattr(planning, "patience_in", lambda _: 100)
    A = hidden(second_difference(20_000))
    with pytest.warns(einop.ConvergenceWarning, match="inverse="):
        result = einop.eigh(A, 2, which="smallest")
    assert not result.converged and result.products < 1500
    stopped = einop.eigh(A, 2, callback=lambda step: True)
    assert not stopped.converged and len(stopped.values) == 2 and stopped.products < 60


@pytest.mark.parametrize("huge", [1e10, 1e16, 1e30])
def test_a_penalty_on_the_boundary_leaves_the_values_their_digits(huge):
    matrix = second_difference(5001).tolil()
    matrix[0, 0] = huge
    expected = 4 * np.sin(np.arange(1, 4) * np.pi / 10_002) ** 2
    np.testing.assert_allclose(
        einop.eigh(matrix.tocsr(), 3, which="smallest").values, expected, 1e-5
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_crowded_end_that_is_the_largest_in_size(sign):
    result = einop.eigh(sign * second_difference(9000), 3, which="magnitude")
    np.testing.assert_allclose(
        result.values, sign * 4 * np.cos(np.arange(1, 4) * np.pi / 18_002) ** 2, 1e-11
    )
    assert result.products < 600


def test_a_users_solve_gets_the_fields():
    u, p = np.arange(1.0, 41), -np.arange(1.5, 30)
    A = einop.block({"u": {"u": diagonal(u)}, "p": {"p": diagonal(p)}})
    result = einop.eigh(A, 3, inverse=lambda x: {"u": x["u"] / u, "p": x["p"] / p})
    np.testing.assert_allclose(result.values, [1, -1.5, 2])


@pytest.mark.parametrize("near", [1e-5, 5e-4])
def test_a_solve_at_another_shift_gives_the_closest_values_all_the_same(near):
    A, spectrum = second_difference(2000), 4 * np.sin(np.arange(1, 2001) * np.pi / 4002) ** 2
    result = einop.eigh(hidden(A), 3, near=near, inverse=splu(A.tocsc()).solve)
    np.testing.assert_allclose(result.values, spectrum[np.argsort(abs(spectrum - near))[:3]], 1e-8)


def test_a_solve_at_a_far_shift_is_refused_though_a_heavy_entry_hides_it():
    values = np.r_[1e12, np.arange(1.0, 200)]
    with pytest.raises(ValueError, match="solves at a shift"):
        einop.eigh(hidden(diagonal(values)), 1, near=100.2, inverse=lambda x: x / values)


def test_the_repr_marks_a_zero_and_relates_the_residual_to_the_norm():
    result = einop.eigh(1e9 * with_values(np.arange(30.0)), 2, which="smallest")
    assert "no certain digit: values[0]" in repr(result)
    assert float(re.search(r"residual (\S+) of the norm", repr(result))[1]) < 1e-13
