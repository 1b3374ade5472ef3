"""Functions that lose an imaginary part, are not linear, or raise StopIteration."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import gaussian
from scipy.sparse.linalg import LinearOperator

import einop
from einop import EinsteinOperator

COMPLEX = gaussian((6, 6), "c16")
SIDES = {"row_shape": 6, "col_shape": 6}


@pytest.fixture(params=["torch", "jax.numpy"])
def xp(request):
    return pytest.importorskip(request.param)


def assigning(matrix):
    def product(x):
        out = np.empty_like(x)
        out[:] = matrix @ x
        return out

    return product


def adding(matrix):
    def product(x):
        out = np.zeros_like(x)
        out += matrix @ x
        return out

    return product


@pytest.mark.parametrize("action", ["ignore", "error"])
@pytest.mark.parametrize("filling", [assigning, adding])
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("how", [SIDES, {"like": np.ones(6)}, {"like": np.ones(6), "dtype": "c16"}])
def test_a_buffer_like_the_argument_loses_no_imaginary_part(how, batched, filling, action):
    with warnings.catch_warnings(action=action):
        back = filling(COMPLEX.conj().T)
        A = EinsteinOperator(filling(COMPLEX), adjoint=back, batched=batched, **how)
        np.testing.assert_allclose(einop.svd(A, 2).s, np.linalg.svdvals(COMPLEX)[:2])


def test_nor_does_one_in_pytorch_which_warns_only_once():
    torch = pytest.importorskip("torch")

    def product(x):
        out = torch.empty_like(x)
        out[:] = torch.tensor(COMPLEX[0]) * x
        return out

    for _ in range(2):
        A = EinsteinOperator(product, like=torch.ones(6).double())
        np.testing.assert_allclose(A.to_dense(), np.diag(COMPLEX[0]))
    assert not torch.is_warn_always_enabled()


@pytest.mark.filterwarnings("ignore:Casting complex")
def test_the_dtype_that_scipy_infers_from_such_a_buffer_is_not_believed():
    products = {"matvec": assigning(COMPLEX), "rmatvec": assigning(COMPLEX.conj().T)}
    found = einop.svd(LinearOperator((6, 6), dtype="i1", **products), 2).s
    np.testing.assert_allclose(found, np.linalg.svdvals(COMPLEX)[:2])
    with pytest.raises(TypeError, match="complex dtype"):
        einop.svd(LinearOperator((6, 6), dtype=float, **products), 2)


@pytest.mark.filterwarnings("ignore:Casting complex")
@pytest.mark.parametrize("how", [SIDES, {"like": np.ones(6)}])
def test_a_real_function_stays_real(how):
    def shift(x):  # by half a step, which is complex at the highest frequency
        y = np.fft.ifft(np.exp(1j * np.pi * np.fft.fftfreq(6)) * np.fft.fft(x))
        return y if np.iscomplexobj(x) else y.real

    def drops_rounding(x):
        return np.fft.ifft(np.fft.fft(x)).astype(x.dtype)

    def refuses_complex(x):
        return (np.fft.irfft(np.fft.rfft(x)) + 1e-3j).astype(x.dtype)

    for function in shift, drops_rounding, refuses_complex:
        assert EinsteinOperator(function, **how).dtype == float


def test_autodiff_gives_no_adjoint_to_a_function_that_is_not_linear(xp):
    for f in (
        xp.tanh,
        xp.abs,
        xp.exp,
        lambda x: x * (x > 0),
        lambda x: x + 1e-2,
        lambda x: x + 1e-3 * xp.tanh(x),
        lambda x: x + 1e-5 * x**3,
        lambda x: {"large": 1e9 * x, "small": xp.sin(x)},
    ):
        with pytest.raises(ValueError, match=r"not linear.*jacobian"):
            EinsteinOperator(f, like=xp.zeros(30))


def test_an_inexact_linear_function_gets_one():
    torch = pytest.importorskip("torch")

    def inner_solve(b):
        x = 0 * b
        while (b - 2 * x).norm() > 1e-2:
            x = x + 0.3 * (b - 2 * x)
        return x

    for f in (
        inner_solve,
        lambda x: x.bfloat16().float() / 2,
        lambda x: (x + 100) / 2 - 50,
        lambda x: x * (0.5 + 1e-3 * torch.randn(30)),
    ):
        A = EinsteinOperator(f, like=torch.zeros(30))
        np.testing.assert_allclose(A @ np.ones(30), 0.5, rtol=0.02)


@pytest.mark.parametrize(
    "solve", [einop.norm, einop.trace, lambda A: einop.norm(A, "fro"), lambda A: einop.eigh(A, 1)]
)
def test_saturation_is_seen_however_long_the_vectors(solve):
    with pytest.raises(ValueError, match="not linear"):
        solve(EinsteinOperator(np.tanh, hermitian=True, like=np.ones(5000, "f4")))


@pytest.mark.parametrize("kind", ["plain", "threads", "executor", "scipy"])
@pytest.mark.parametrize("solve", [lambda A: einop.trace(A, tol=0), lambda A: einop.svd(A, 30)])
def test_stop_iteration_ends_no_loop(solve, kind):
    calls = itertools.count()

    def product(x):
        if next(calls) == 21:
            raise StopIteration
        return np.arange(1.0, 41) * x

    with ThreadPoolExecutor(2) as pool, pytest.raises(RuntimeError, match="StopIteration"):
        workers = {"threads": 2, "executor": (pool, 2)}.get(kind)
        A = EinsteinOperator(product, adjoint=product, like=np.ones(40), workers=workers)
        solve(LinearOperator(A.shape, product, product, dtype=float) if kind == "scipy" else A)
