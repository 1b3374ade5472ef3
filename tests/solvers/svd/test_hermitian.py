"""Functions that are declared Hermitian, which are solved by Lanczos on A itself."""

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from helpers import DTYPES, assert_triplets, gaussian, hidden, laplacian
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import einop

BULK = np.linspace(0.1, 1, 600)
SPECTRA = {
    "definite": np.r_[0.01, 0.01, 0.02, BULK, 1.2, 1.5, 1.5, 2],
    "negative": -np.r_[0.01, 0.01, 0.02, BULK, 1.2, 1.5, 1.5, 2],
    "singular": np.r_[0, 0, 0, 0.05, BULK, 1.2, 1.5, 1.5, 2],
    "symmetric": np.r_[BULK, -BULK, 1.5, -1.5, -1.5, 2, -2],
    "copies at the far end": np.r_[5, 4, 3, [-3.5] * 3, BULK],
    "barely indefinite": np.r_[-0.05, -1e-3, 0.01, 0.02, BULK, 2, 3],
    "low rank": np.r_[3, -2, np.zeros(300)],
    "zero": np.zeros(50),
    "huge": 1e200 * np.r_[3, -2, -2, 0.01, BULK],
}


def declared(matrix, **options):
    return einop.EinsteinOperator(
        matrix.dot, hermitian=True, col_shape=matrix.shape[1], dtype=matrix.dtype, **options
    )


@pytest.mark.parametrize("workers", [None, 3])
@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("name", SPECTRA)
def test_every_copy_is_found_whatever_its_sign(name, which, workers):
    matrix = scipy.sparse.diags_array(SPECTRA[name]).tocsr()
    result = einop.svd(declared(matrix, workers=workers), 5, which=which)
    assert_triplets(matrix, result, which, abs(SPECTRA[name]))
    assert all((step.values >= 0).all() for step in result.history)


@given(
    size=st.integers(1, 100),
    k=st.integers(1, 8),
    distinct=st.integers(1, 100),
    shift=st.sampled_from([0, 5, -5]),
    dtype=st.sampled_from(DTYPES),
    which=st.sampled_from(["largest", "smallest"]),
    seed=st.integers(0, 999),
)
def test_planted_spectra(size, k, distinct, shift, dtype, which, seed):
    spectrum = shift + np.random.default_rng(seed).choice(gaussian(distinct, seed=seed), size)
    vectors = np.linalg.qr(gaussian((size, size), np.result_type(dtype, float), seed)).Q
    matrix = (vectors * spectrum @ vectors.conj().T).astype(dtype)
    assert_triplets(matrix, einop.svd(declared(matrix), min(k, size), which=which), which)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_plateau_hides_nothing_at_the_other_end(sign):
    values = np.full(50_000, float(sign))
    values[7] *= -1.1
    for seed in range(4):
        result = einop.svd(declared(scipy.sparse.diags_array(values)), 1, tol=2e-2, rng=seed)
        assert result.s[0] == pytest.approx(1.1, abs=0.04)


@pytest.mark.parametrize("wrap", [lambda A: A, lambda A: A.H, lambda A: -2 * A + A / 2])
@pytest.mark.parametrize(("which", "share"), [("largest", 0.8), ("smallest", 0.3)])
@pytest.mark.slow
def test_it_saves_products(which, share, wrap):
    matrix, _ = laplacian(14)
    matrix = matrix + scipy.sparse.diags_array(np.random.default_rng(0).random(14**3) / 9)
    shuffled = hidden(matrix[np.random.default_rng(0).permutation(14**3)])
    plain, undeclared, result = (
        einop.svd(wrap(A), 3, which=which) for A in (shuffled, hidden(matrix), declared(matrix))
    )
    assert undeclared.products <= result.products + 2
    np.testing.assert_allclose(result.s, plain.s, rtol=1e-9)
    assert result.products < share * plain.products


def test_cutoffs_starts_and_checkpoints(tmp_path):
    pytest.importorskip("h5netcdf")
    values = SPECTRA["copies at the far end"]
    A, expected = declared(np.diag(values)), np.sort(abs(values))[::-1]
    error = np.linalg.norm(expected[5:]) / np.linalg.norm(expected) * (1 + 1e-6)
    for options in (
        {"threshold": 3.2},
        {"error": error},
        {"k": 5, "start": einop.svd(A, 3)},
        {"k": 5, "checkpoint": tmp_path / "state.nc"},
        {"k": 5, "method": "ritz"},
    ):
        np.testing.assert_allclose(einop.svd(A, **options).s, expected[:5], rtol=1e-10)
    lowest = einop.svd(declared(np.diag(SPECTRA["singular"])), threshold=0.07, which="smallest")
    np.testing.assert_allclose(lowest.s, [0, 0, 0, 0.05], atol=1e-12)


def test_named_modes_and_a_linear_operator_with_no_rmatvec():
    gains = xr.DataArray(gaussian((9, 8)), dims=("y", "x"))
    expected = np.sort(abs(gains), axis=None)[:-4:-1]
    named = einop.EinsteinOperator(lambda x: gains * x, hermitian=True, row_shape=gains.sizes)
    flat = LinearOperator((72, 72), lambda x: gains.values.ravel() * x, dtype=float)
    assert einop.svd(named, 3).V.dims == ("y", "x", "component")
    for A in (named, einop.EinsteinOperator(flat, hermitian=True)):
        np.testing.assert_allclose(einop.svd(A, 3).s, expected)


@pytest.mark.parametrize("which", ["largest", "smallest"])
@pytest.mark.parametrize("skew", [1, 1e-4, 1e-8, 1j])
def test_a_false_declaration_is_refused(skew, which):
    matrix = np.diag(SPECTRA["definite"]) + skew * gaussian((607, 607)) / 25
    for use in (
        lambda A: einop.svd(A, 3, which=which),
        *[einop.check_adjoint] * (abs(skew) > 1e-6),
    ):
        with pytest.raises(ValueError, match="not Hermitian"):
            use(declared(matrix))


def test_a_complex_multiple_is_no_longer_hermitian():
    matrix = np.diag(SPECTRA["definite"])
    assert_triplets(1j * matrix, einop.svd(1j * declared(matrix), 3))


def test_bad_declarations():
    with pytest.raises(ValueError, match="one shape on both sides"):
        declared(np.ones((4, 6)), row_shape=4)
    with pytest.raises(TypeError, match="in place of adjoint"):
        declared(np.eye(4), adjoint=np.positive)


def test_a_wrapped_operator_keeps_its_declaration_and_one_shape_does_for_both():
    matrix = np.diag(np.r_[SPECTRA["definite"], 3])
    wrapped = einop.EinsteinOperator(declared(matrix), workers=2)
    assert einop.svd(wrapped, 3).products == einop.svd(declared(matrix, workers=2), 3).products
    flat = LinearOperator(matrix.shape, matrix.dot, dtype=float)
    assert einop.EinsteinOperator(flat, hermitian=True, col_shape=(19, 32)).row_shape == (19, 32)


@pytest.mark.parametrize(("dtype", "tiny"), [("f8", 4e-14), ("f4", 2e-5)])
@pytest.mark.slow
def test_values_a_few_roundings_apart_count_as_copies(dtype, tiny):
    """Two start vectors cannot rule out a third, so their own steps must never claim to."""
    values = np.r_[0, 0, tiny, 0.1, np.linspace(0.8, 1.3, 400)].astype(dtype)
    A = declared(scipy.sparse.diags_array(values))
    for seed in range(170, 200):
        result = einop.svd(A, 3, which="smallest", block_size=2, rng=seed)
        assert result.converged and result.s[2] < 10 * tiny
