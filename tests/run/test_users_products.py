"""Products that are inexact, that do not match their adjoint, or that are linear over the reals."""

import warnings

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from helpers import gaussian, planted, second_difference
from scipy.sparse.linalg import cg

import einop

MATRIX = planted((300, 200), np.arange(1, 201) ** -0.5)
VALUES = np.arange(1, 4) ** -0.5


def functions(forward, adjoint, shape=MATRIX.shape, **options):
    return einop.EinsteinOperator(
        forward, adjoint=adjoint, row_shape=shape[0], col_shape=shape[1], **options
    )


def in_single_precision():
    narrow = MATRIX.astype("f4")
    return functions(
        lambda x: narrow @ x.astype("f4"), lambda y: y.astype("f4") @ narrow, dtype="f8"
    )


def with_noise():
    rng = np.random.default_rng(0)

    def noisy(image):
        return image + 1e-7 * np.linalg.norm(image) * rng.standard_normal(len(image)) / 17

    return functions(lambda x: noisy(MATRIX @ x), lambda y: noisy(y @ MATRIX))


@pytest.mark.parametrize("method", ["auto", "ritz"])
@pytest.mark.parametrize(("build", "too_tight"), [(in_single_precision, 1e-9), (with_noise, None)])
def test_inexact_products_work_above_their_noise_and_say_so_below(build, too_tight, method):
    for tol in (1e-3, 1e-5):
        result = einop.svd(build(), 3, tol=tol, method=method)
        np.testing.assert_allclose(result.s, VALUES, atol=tol)
    with pytest.warns(einop.ConvergenceWarning, match=r"only good to about [67] digits") as caught:
        assert not einop.svd(build(), 3, tol=too_tight, method=method).converged
    advised = float(str(caught[0].message).split("tol=")[1].split()[0])
    assert einop.svd(build(), 3, tol=advised, method=method).converged


ROUGHNESS = scipy.sparse.diags([1.0, -1.0], [0, 1], shape=(199, 200)).toarray() / 9
WITH_A_SINGLE_PART = {
    "alone": lambda part: (part, MATRIX),
    "stacked": lambda part: (einop.vstack([part, ROUGHNESS]), np.vstack([MATRIX, ROUGHNESS])),
    "a small term": lambda part: (
        part / 30 + einop.EinsteinOperator(np.eye(300, 200) * np.arange(200) / 99),
        MATRIX / 30 + np.eye(300, 200) * np.arange(200) / 99,
    ),
    "a factor": lambda part: (part @ einop.diag(np.arange(200.0)), MATRIX * np.arange(200)),
    "only the adjoint": lambda part: (functions(MATRIX.dot, part.rmatvec), MATRIX),
}


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("case", WITH_A_SINGLE_PART)
def test_a_single_precision_part_is_solved_to_that_precision(case, which):
    A, matrix = WITH_A_SINGLE_PART[case](in_single_precision())
    expected = np.linalg.svdvals(matrix)
    close = {"rtol": 0, "atol": 1e-6 * expected[0]}
    with pytest.warns(UserWarning, match="computes in single precision") as caught:
        values = einop.svds(A, 3, which=f"{which[0].upper()}M", return_singular_vectors=False)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(
        values, np.sort(expected[:3] if which == "largest" else expected[-3:]), **close
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = einop.svd(A, 3, which=which)
    assert result.converged and result.products < 1000
    assert caught or result.residuals.max() <= 1e-10 * expected[0]


@pytest.mark.parametrize("share", np.logspace(-4, -2, 9))
def test_a_single_precision_part_near_the_tolerance_converges_too(share):
    A = share * in_single_precision() + einop.EinsteinOperator((1 - share) * MATRIX)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*computes in single precision")
        np.testing.assert_allclose(einop.svd(A, 3).s, VALUES, atol=1e-6 * share + 1e-10)


@pytest.mark.parametrize("length", [500, 5000, 50_000])
def test_a_single_precision_fft_is_known_at_any_length(length):
    """There one entry that rounds the other way changes the rounding of all."""
    gains = np.r_[3, 2, np.linspace(1, 0, length - 2)]
    A = functions(
        lambda x: scipy.fft.dct((gains * x).astype("f4"), norm="ortho"),
        lambda y: gains * scipy.fft.idct(y.astype("f4"), norm="ortho"),
        (length, length),
        dtype=float,
    )
    with pytest.warns(UserWarning, match="computes in single precision"):
        np.testing.assert_allclose(einop.svd(A, 2).s, [3, 2], rtol=1e-6)


@pytest.mark.parametrize("decades", [0.5, 3])
def test_an_inner_solve_is_not_taken_for_single_precision(decades):
    stiffness = second_difference(400) + scipy.sparse.diags(np.logspace(0, decades, 400))

    def solve(b):
        return cg(stiffness, b, rtol=1e-6)[0]

    with pytest.warns(einop.ConvergenceWarning, match="only good to"):
        einop.svd(functions(solve, solve, (400, 400)), 2)


def test_svds_advises_a_tol_in_its_own_terms():
    with pytest.raises(einop.NoConvergence, match="only good to") as caught:
        einop.svds(with_noise(), 3)
    advised = float(str(caught.value).split("tol=")[1].split()[0])
    np.testing.assert_allclose(einop.svds(with_noise(), 3, tol=advised)[1], VALUES[::-1], 1e-4)


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
def test_an_inner_iterative_solve(rtol):
    stiffness = second_difference(400) + 0.05 * scipy.sparse.identity(400)

    def solve(b):
        return cg(stiffness, b, rtol=rtol)[0]

    result = einop.svd(functions(solve, solve, (400, 400)), 2, tol=300 * rtol)
    expected = 1 / np.linalg.eigvalsh(stiffness.toarray())[:2]
    np.testing.assert_allclose(result.s, expected, rtol=600 * rtol)


@pytest.mark.parametrize("options", [{}, {"method": "ritz"}, {"which": "smallest"}])
@pytest.mark.parametrize("kind", ["scaled", "everywhere", "one entry"])
@pytest.mark.parametrize(("error", "tol"), [(1e-2, 1e-4), (1e-6, 1e-8), (1e-8, None)])
def test_a_wrong_adjoint_is_caught_down_to_the_tolerance(error, tol, kind, options):
    matrix = planted((300, 200), np.linspace(1, 0.5, 200) ** 3 + 0.2)
    fault = {
        "scaled": matrix.T,
        "everywhere": gaussian((200, 300), seed=9) / 14,
        "one entry": 30 * np.eye(200, 300, 299),
    }[kind]
    with pytest.raises(ValueError, match="the adjoint does not match"):
        einop.svd(functions(matrix.dot, (matrix.T + error * fault).dot), 3, tol=tol, **options)


def test_an_adjoint_that_errs_well_within_the_tolerance_will_do():
    A = functions(MATRIX.dot, (MATRIX.T + 1e-8 * gaussian((200, 300))).dot)
    np.testing.assert_allclose(einop.svd(A, 3, tol=1e-4).s, VALUES, atol=1e-4)


@pytest.mark.parametrize("forward", [lambda x: MATRIX @ x + 0.01, lambda x: MATRIX @ np.abs(x)])
def test_a_function_that_is_not_linear_is_named_so(forward):
    with pytest.raises(ValueError, match="not linear"):
        einop.svd(functions(forward, MATRIX.T.dot), 3)


COMPLEX = gaussian((40, 30), np.complex128)
REAL_MAPS = {
    "real model": (
        lambda x: COMPLEX @ x,
        lambda y: (COMPLEX.conj().T @ y).real,
        np.vstack([COMPLEX.real, COMPLEX.imag]),
    ),
    "real data": (
        lambda x: (COMPLEX @ x).real,
        lambda y: COMPLEX.conj().T @ y.real,
        np.hstack([COMPLEX.real, -COMPLEX.imag]),
    ),
    "both real": (
        lambda x: (COMPLEX @ x.real).real,
        lambda y: (y.real @ COMPLEX).real,
        COMPLEX.real,
    ),
    "conjugate": (
        lambda x: COMPLEX @ x + 0.5 * COMPLEX @ x.conj(),
        lambda y: COMPLEX.conj().T @ y + 0.5 * (COMPLEX.conj().T @ y).conj(),
        np.block(
            [[1.5 * COMPLEX.real, -0.5 * COMPLEX.imag], [1.5 * COMPLEX.imag, 0.5 * COMPLEX.real]]
        ),
    ),
}


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("kind", REAL_MAPS)
def test_a_map_that_is_linear_over_the_reals_only(kind, which):
    forward, adjoint, real = REAL_MAPS[kind]
    result = einop.svd(2 * functions(forward, adjoint, (40, 30), dtype=complex), 3, which=which)
    expected = 2 * np.linalg.svd(real, compute_uv=False)[:: 1 if which == "largest" else -1]
    np.testing.assert_allclose(result.s, expected[:3], rtol=1e-9)
    for u, s, v in zip(result.U.T, result.s, result.V.T, strict=True):
        np.testing.assert_allclose(2 * forward(v), s * u, atol=1e-8)
        np.testing.assert_allclose(2 * adjoint(u), s * v, atol=1e-8)


def test_a_real_fft_that_refuses_complex_input():
    def adjoint(spectrum):
        return np.fft.ifft(spectrum, 32, norm="forward").real

    columns = np.fft.rfft(np.eye(32), axis=0)
    expected = np.linalg.svd(np.vstack([columns.real, columns.imag]), compute_uv=False)
    np.testing.assert_allclose(
        einop.svd(functions(np.fft.rfft, adjoint, (17, 32)), 4).s, expected[:4]
    )


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize("real", [False, True])
def test_the_fft_of_pylops_on_a_real_model(real):
    pylops = pytest.importorskip("pylops")
    gains = np.linspace(1, 3, 64)
    fft = pylops.signalprocessing.FFT(64, real=real, dtype="float64")
    for A in (fft @ pylops.Diagonal(gains), einop.EinsteinOperator(fft) @ einop.diag(gains)):
        np.testing.assert_allclose(einop.svds(A, 3)[1], gains[-3:])
        np.testing.assert_allclose(einop.svds(A.H, 3)[1], gains[-3:])


def test_a_function_is_not_called_again_after_its_own_type_error():
    calls = []

    def faulty(x):
        calls.append(x)
        raise TypeError("its own")

    A = functions(faulty, faulty, (3, 3), dtype=complex)
    with pytest.raises(TypeError, match="its own"):
        A @ np.ones(3, complex)
    assert len(calls) == 1


NEED_NO_CONSTANT = {
    "solve": lambda A, b: einop.solve(A, b),
    "solve for zero": lambda A, b: einop.solve(A, 0 * b),
    "lstsq": lambda A, b: einop.lstsq(A, b),
    "inv": lambda A, b: einop.inv(A) @ b,
    "expm": lambda A, b: einop.expm(-A) @ b,
    "funm": lambda A, b: einop.funm(A, np.sqrt) @ b,
    "to_sparse": lambda A, b: A.to_sparse(),
}


@pytest.mark.parametrize("call", NEED_NO_CONSTANT)
@pytest.mark.parametrize(("dtype", "wall"), [("f8", 1e-20), ("f8", 1e-6), ("f4", 1e-6)])
def test_a_boundary_value_inside_the_function_is_refused_in_any_units(call, dtype, wall):
    def stencil(u):
        return -np.diff(np.pad(u, 1, constant_values=wall), 2)

    b = np.full(300, wall, dtype)
    with pytest.raises(ValueError, match="constant term"):
        NEED_NO_CONSTANT[call](einop.EinsteinOperator(stencil, hermitian=True, like=b), b)


def test_a_difference_quotient_is_never_asked_for_zero():
    def quotient(v):
        step = 1 / float(np.linalg.norm(v))
        return np.linspace(1, 2, 300) * (step * v) / step

    result = einop.solve(einop.EinsteinOperator(quotient, like=np.ones(300)), np.ones(300))
    np.testing.assert_allclose(result.x, 1 / np.linspace(1, 2, 300), rtol=1e-8)
