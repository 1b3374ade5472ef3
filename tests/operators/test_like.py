import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_triplets, gaussian

import einop
from einop import EinsteinOperator

IMAGE = xr.DataArray(
    gaussian((4, 5)), {"y": [4.0, 3.0, 2.0, 1.0]}, ("y", "x"), "rain", {"units": "mm"}
)
M = gaussian((7, 6))


def matrix(operator):
    return operator @ np.eye(operator.shape[1], dtype=operator.dtype)


@pytest.fixture(params=["torch", "jax.numpy"])
def xp(request):
    return pytest.importorskip(request.param)


def test_functions_get_dataarrays_and_one_call_finds_the_rows():
    calls = []

    def mean(image):
        calls.append(image)
        return image.mean("x")

    def spread(profile):
        assert profile.dims == ("y",)
        return (profile / 5).broadcast_like(IMAGE).transpose("x", "y").sortby("y")

    A = EinsteinOperator(mean, adjoint=spread, like=IMAGE)
    (trial,) = calls
    assert (trial.name, trial.attrs, trial.dims) == ("rain", {"units": "mm"}, ("y", "x"))
    np.testing.assert_allclose(matrix(A.H).T, np.kron(np.eye(4), np.full(5, 0.2)))
    xr.testing.assert_allclose(A @ IMAGE.T, IMAGE.mean("x"))
    xr.testing.assert_equal(einop.svd(A, 2).V.y, IMAGE.y)


def test_the_example_is_neither_read_nor_changed():
    example = np.full((2, 3), np.nan)

    def doubled(x):
        x *= 2
        return x

    A = EinsteinOperator(doubled, hermitian=True, like=example)
    assert np.isnan(example).all() and einop.svd(A, 1).s[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("example", "entries", "dtype"),
    [
        ("f4", "f4", "f4"),
        ("f4", "f8", "f8"),
        ("u1", "f4", "f8"),
        ("f4", "c8", "c8"),
        ("c16", "f8", "c16"),
    ],
)
def test_the_dtype_comes_from_the_trial(example, entries, dtype):
    kernel = gaussian((7, 6), entries)

    def forward(x):
        assert np.iscomplexobj(x) == (example == "c16")
        return kernel @ x

    A = EinsteinOperator(forward, adjoint=lambda y: kernel.conj().T @ y, like=np.zeros(6, example))
    assert A.dtype == dtype
    assert_triplets(kernel.astype(dtype), einop.svd(A, 3))


def test_a_real_fft_is_a_real_map():
    A = EinsteinOperator(np.fft.fft, adjoint=lambda y: 8 * np.fft.ifft(y).real, like=np.zeros(8))
    np.testing.assert_allclose(einop.svd(A, 2).s, 8**0.5)


def mix(fields):
    flat = np.concatenate([np.ravel(fields["v"]), np.ravel(fields["a"]["b"])])
    return {"second": M[:3] @ flat, "first": (M[3:] @ flat).reshape(2, 2)}


def unmix(fields):
    flat = M.T @ np.concatenate([fields["second"], fields["first"].ravel()])
    return {"a": {"b": flat[5]}, "v": flat[:5]}


@pytest.mark.parametrize("duplicate", [copy.copy, lambda A: pickle.loads(pickle.dumps(A))])
@pytest.mark.parametrize("workers", [None, 2])
def test_dicts_may_nest_and_keep_the_order_of_their_keys(duplicate, workers):
    like = {"v": np.zeros(5), "a": {"b": 0.0}}
    A = duplicate(EinsteinOperator(mix, adjoint=unmix, like=like, workers=workers))
    np.testing.assert_allclose(matrix(A), M)
    result = einop.svd(A, 2)
    assert list(result.U) == ["second", "first"] and result.V["a"]["b"].shape == (2,)
    np.testing.assert_allclose(
        mix({"v": result.V["v"][:, 0], "a": {"b": result.V["a"]["b"][0]}})["first"],
        result.s[0] * result.U["first"][..., 0],
    )


def test_a_dataset_comes_back_as_one():
    state = xr.Dataset({"rain": IMAGE, "depth": IMAGE.isel(x=0)}, {"run": [1, 2]}, {"dx": 2})

    def coupled(fields):
        assert (fields.rain.units, fields.dx, fields.run.size) == ("mm", 2, 2)
        return xr.Dataset({"depth": fields.rain.sum("x"), "rain": 0 * fields.rain + fields.depth})

    A = EinsteinOperator(coupled, hermitian=True, like=state)
    result = einop.svd(A, 3)
    np.testing.assert_allclose(result.s, 5**0.5)
    assert list(result.U.data_vars) == ["rain", "depth"]
    xr.testing.assert_allclose(A @ result.V, result.U * result.s)


@pytest.mark.parametrize("like", [np.zeros(6), xr.DataArray(np.zeros(6), dims="x")])
def test_batched_functions_get_a_last_axis(like):
    def times(entries):
        def product(stack):
            assert stack.ndim == 2
            return entries @ np.asarray(stack)

        return product

    A = EinsteinOperator(times(M), adjoint=times(M.T), like=like, batched=True)
    assert A.row_shape == (7,)
    assert_triplets(M, einop.svd(A, 3))


@pytest.mark.parametrize("batched", [False, True])
def test_autodiff_gives_the_adjoint(xp, batched):
    kernel = xp.asarray(M.astype("f4"))

    def forward(fields):
        assert not isinstance(fields["z"], np.ndarray) and fields["z"].dtype == kernel.dtype
        return kernel[:, :4] @ fields["z"] + kernel[:, 4:] @ fields["a"]

    A = EinsteinOperator(forward, like={"z": xp.zeros(4), "a": xp.zeros(2)}, batched=batched)
    assert A.dtype == np.float32
    np.testing.assert_allclose(A.H @ np.eye(7), M.T, atol=1e-6)
    result = einop.svd(A, 2)
    assert list(result.V) == ["z", "a"] and type(result.U) is type(result.V["a"]) is np.ndarray
    np.testing.assert_allclose(result.s, np.linalg.svd(M).S[:2], rtol=1e-5)


@pytest.mark.parametrize("dtype", ["f4", "c8"])
def test_autodiff_conjugates(xp, dtype):
    A = EinsteinOperator(xp.fft.fft, like=xp.asarray(np.zeros(6, dtype)))
    waves = np.fft.fft(np.eye(6))
    np.testing.assert_allclose(matrix(A), waves, atol=1e-5)
    np.testing.assert_allclose(matrix(A.H), waves.conj().T, atol=1e-5)


def test_a_jax_example_keeps_its_double_precision():
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):
        A = EinsteinOperator(lambda x: x.cumsum(), like=jax.numpy.ones(7, float))
    np.testing.assert_allclose(A @ M, M.cumsum(0), rtol=1e-13)
    np.testing.assert_allclose(A.H @ M, M[::-1].cumsum(0)[::-1], rtol=1e-13)


def test_a_function_that_is_not_linear_is_not_linearised_in_silence(xp):
    for f in (lambda x: 2 * x + 1, xp.tanh):
        with pytest.raises(ValueError, match="linear"):
            einop.svd(EinsteinOperator(f, like=xp.zeros(30)), 1)


def test_a_function_that_autodiff_cannot_follow_still_has_its_own_products(xp):
    A = EinsteinOperator(lambda x: xp.asarray(np.asarray(x)[::2].copy()), like=xp.zeros(6))
    np.testing.assert_array_equal(A.to_dense(), np.eye(6)[::2])
    with pytest.raises(ValueError, match="give adjoint="):
        einop.svd(A, 1)


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        (np.eye(2), {"like": np.zeros(2)}, TypeError, "row_shape and col_shape"),
        (np.sort, {"like": (3, 4)}, TypeError, "like is a tuple"),
        (np.sort, {"like": {"u": [1.0]}}, TypeError, "field 'u' of like is a list"),
        (np.sort, {"like": pd.Series([1.0])}, TypeError, "Series"),
        (np.sort, {"like": {}}, ValueError, "empty"),
        (lambda x: None, {"like": IMAGE}, TypeError, "result of the callable is a NoneType"),
        (np.diff, {"like": np.zeros(3), "hermitian": True}, ValueError, "like the example"),
        (np.sum, {"like": np.zeros(3), "batched": True}, ValueError, "stack"),
    ],
)
def test_bad_examples(source, options, error, message):
    with pytest.raises(error, match=message):
        EinsteinOperator(source, **options)


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        ({"u": np.ones(3)}, ValueError, "adjoint lacks the field 'p'"),
        ({"u": np.ones(3), "p": 1.0, "q": 1.0}, ValueError, "unknown field 'q'"),
        ({"u": 1.0, "p": 1.0}, ValueError, "field 'u' of the result of the adjoint has shape"),
        ({"u": np.ones((3, 1)), "p": np.ones(1)}, ValueError, "beyond"),
        (np.ones(4), TypeError, "return the fields"),
    ],
)
def test_a_bad_result_is_named(result, error, message):
    A = EinsteinOperator(
        lambda x: x["u"], adjoint=lambda y: result, like={"u": np.ones(3), "p": 1.0}
    )
    with pytest.raises(error, match=message):
        A.H @ np.ones(3)
