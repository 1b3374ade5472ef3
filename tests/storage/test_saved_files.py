"""Files that a release saved from the data below still open, whole. Never regenerate them."""

import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import assert_triplets, hidden

import einop

pytest.importorskip("h5netcdf")


def scattered(*shape):
    """Numbers in [0, 1) that no change to a random generator can move."""
    index = np.arange(np.prod(shape)).reshape(shape)
    return index**3 % 10007 / 10007


FIELD = xr.DataArray(
    scattered(3, 4, 6),
    {"y": ("y", [10.0, 20.0, 30.0], {"units": "km"}), "time": pd.date_range("2000", periods=6)},
    ("y", "x", "time"),
)
WAVES = FIELD * np.exp(5j * FIELD)
VIDEO = (255 * scattered(4, 5, 3, 6)).astype(np.uint8)
FACES, NAMES = scattered(6, 5, 4), list("aabbcé")
MATRIX = scattered(60, 50) - 0.5


@pytest.fixture(params=["format1", "format2"])
def saved(request):
    return Path(__file__).parents[1] / "saved" / request.param


def test_result(saved):
    result = einop.load(saved / "result.nc")
    assert_triplets(WAVES.values.reshape(12, 6), result)
    xr.testing.assert_identical(result.U.y, FIELD.y)
    np.testing.assert_array_equal(result.V.time, FIELD.time)
    assert result.method == "ritz"
    assert result.history[-1].products == result.products > 0


def test_pca(saved):
    model = einop.load(saved / "pca.nc")
    standard = (FIELD - FIELD.mean("time")) / FIELD.std("time") * FIELD.y
    values = np.linalg.svd(standard.values.reshape(12, 6), compute_uv=False)
    np.testing.assert_allclose(model.explained_variance_ratio_, values[:5] ** 2 / sum(values**2))
    xr.testing.assert_allclose(model.inverse_transform(model.transform(FIELD)), FIELD)
    assert (model.n_components, model.sample_dims, model.scale) == (5, "time", True)
    xr.testing.assert_identical(model.weights, FIELD.y)


def test_compressed(saved):
    small = einop.load(saved / "compressed.nc")
    assert (small.k, small.dtype, small.frame_rate) == (18, np.uint8, Fraction(25))
    np.testing.assert_array_equal(small.reconstruct(), VIDEO)
    np.testing.assert_array_equal(small.frame(2), VIDEO[..., 2])


def test_recognizer(saved):
    recognizer = einop.load(saved / "recognizer.nc")
    assert recognizer.predict(FACES + 0.01).tolist() == NAMES
    np.testing.assert_allclose(recognizer.mean_, FACES.mean(axis=0))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_checkpoint(version, tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / f"saved/format{version}/checkpoint.nc", tmp_path)
    state = einop.load(path)
    assert state.shape == MATRIX.shape and state.vectors >= 10
    resumed = einop.svd(hidden(MATRIX), 2, checkpoint=path)
    assert_triplets(MATRIX, resumed)
    # At most the rest of the space, a fingerprint and the verification.
    assert resumed.products <= 2 * (50 - state.vectors) + 7


SINCE_FORMAT_2 = Path(__file__).parents[1] / "saved" / "format2"
DATASET = xr.Dataset({"a": FIELD, "b": FIELD.isel(y=0, drop=True) ** 2})


def test_tucker():
    small = einop.load(SINCE_FORMAT_2 / "tucker.nc")
    assert small.core.shape == (3, 4, 6)
    xr.testing.assert_allclose(small.reconstruct(), FIELD)


def test_pca_of_a_dataset():
    model = einop.load(SINCE_FORMAT_2 / "dataset_pca.nc")
    scores = model.transform(DATASET)
    np.testing.assert_allclose(scores.std("time", ddof=1), 1)
    xr.testing.assert_allclose(model.inverse_transform(scores), DATASET)


def test_a_result_on_fields():
    result = einop.load(Path(__file__).parents[1] / "saved" / "format3" / "fields_result.nc")
    assert list(result.U) == ["data", 7] and isinstance(result.U["data"], xr.Dataset)
    rebuilt = result.reconstruct()
    np.testing.assert_allclose(rebuilt[7]["t"], MATRIX[:2, :6], atol=1e-12)
    xr.testing.assert_allclose(rebuilt["data"]["a"]["t"], FIELD)


def test_eigenpairs():
    result = einop.load(Path(__file__).parents[1] / "saved" / "format3" / "eigenpairs.nc")
    np.testing.assert_allclose(result.values, [3, -2])
    np.testing.assert_allclose(result.vectors.sel(x=["c", "a"]), np.eye(2))
    assert result.converged and result.method == "exact" and len(result.history) == 1


def test_results_keep_their_norm_and_errors():
    for name in "result.nc", "eigenpairs.nc":
        result = einop.load(Path(__file__).parents[1] / "saved" / "format4" / name)
        np.testing.assert_allclose(result.history[-1].values, [1, 3])
        assert "of the norm" in repr(result) and "no certain digit" not in repr(result)


MONTHS = pd.date_range("2001", periods=36, freq="MS")
SEASONS = np.cos(MONTHS.month.values)[:, None] * np.arange(8)
DRIFT = np.outer((MONTHS - MONTHS[0]).days, np.linspace(0, 0.01, 8))
CLIMATE = xr.DataArray(
    MATRIX[:36, :2] @ MATRIX[40:42, :8] + SEASONS + DRIFT, [("time", MONTHS), ("x", range(8))]
)
COAST = FIELD.where(scattered(3, 4, 1) < 0.1)


def test_pca_with_a_trend_a_rotation_and_gaps():
    model = einop.load(Path(__file__).parents[1] / "saved" / "format3" / "trend_pca.nc")
    assert (model.missing, model.rotation, model.anomalies) == ("impute", "varimax", "month")
    cloudy = CLIMATE.where(CLIMATE.x != 3)
    xr.testing.assert_allclose(model.inverse_transform(model.transform(cloudy)), CLIMATE, atol=1e-6)
    np.testing.assert_allclose(model.explained_variance_error_, model.explained_variance_ / 18**0.5)
    xr.testing.assert_allclose(model.correlations(), model.correlations(CLIMATE), atol=1e-6)


def test_a_detrended_pca_of_a_plain_array():
    model = einop.load(Path(__file__).parents[1] / "saved" / "format3" / "line_pca.nc")
    X = MATRIX[:40, :6] + np.arange(40)[:, None]
    assert np.abs(model.inverse_transform(model.transform(X[:20])) - X[:20]).max() < 1
    with pytest.raises(ValueError, match="have no times"):
        model.transform(X[20:])


def test_tucker_with_land():
    small = einop.load(Path(__file__).parents[1] / "saved" / "format3" / "land_tucker.nc")
    assert COAST.isnull().any()
    xr.testing.assert_allclose(small.reconstruct(), COAST)
