import os

import numpy as np
import pytest
import xarray as xr
from helpers import DTYPES, LABELS, gaussian, hidden, labelled_field
from media import moving_bars, portraits

import einop

h5py = pytest.importorskip("h5py")


def round_trip(saved, folder):
    saved.save(folder / "é a.nc")
    return einop.load(folder / "é a.nc")


def assert_same(actual, expected):
    assert type(actual) is type(expected)
    if isinstance(expected, xr.DataArray):
        xr.testing.assert_identical(actual, expected)
        for name in expected.coords:
            assert actual[name].dtype == expected[name].dtype
    if isinstance(expected, xr.DataArray | np.ndarray):
        np.testing.assert_array_equal(actual, expected, strict=True)
    elif isinstance(expected, tuple):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    elif type(expected).__module__.startswith("einop"):
        assert vars(actual).keys() == vars(expected).keys()
        for name, value in vars(expected).items():
            assert_same(getattr(actual, name), value)
    else:
        assert actual == expected


@pytest.mark.parametrize("dtype", DTYPES)
def test_unnamed_modes(dtype, tmp_path):
    result = einop.svd(hidden(gaussian((30, 20), dtype)), 2)
    assert_same(round_trip(result, tmp_path), result)


@pytest.mark.parametrize("labels", LABELS)
def test_every_kind_of_coordinate(labels, tmp_path):
    field = labelled_field(labels, np.complex128)
    for saved in (
        einop.svd(field, 2, cols="t"),
        einop.PCA(2, sample_dims="x", weights=field.y).fit(field),
        einop.compress(field, 2, cols="t"),
    ):
        assert_same(round_trip(saved, tmp_path), saved)


def test_awkward_names(tmp_path):
    rows, cols = {"U": [1, 2], "a/b": 2, "component": ["x", "y"]}, {"U": [3, 4, 5], 7: 2}
    result = einop.svd(einop.EinsteinOperator(gaussian((8, 6)), row_shape=rows, col_shape=cols), 2)
    assert_same(round_trip(result, tmp_path), result)


def test_models(tmp_path):
    images, labels = portraits()
    for model in (
        einop.FaceRecognizer(3).fit(images, labels),
        einop.FaceRecognizer(3).fit(images[..., 0], np.arange(24)),
        einop.PCA(0.5, sample_dims=[0, 3], scale=True, weights=2).fit(images),
        einop.compress(xr.DataArray(moving_bars(6, 7, 8), attrs={"frame_rate": 12.5}), 2, rows=2),
    ):
        loaded = round_trip(model, tmp_path)
        if isinstance(model, einop.PCA):
            loaded.weights = loaded.weights.item()
        assert_same(loaded, model)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_any_netcdf_reader_opens_it(engine, tmp_path):
    pytest.importorskip({"netcdf4": "netCDF4"}.get(engine, engine))
    result = einop.svd(labelled_field("dates"), 2, cols="t")
    result.save(tmp_path / "a.nc")
    plain = xr.load_dataset(tmp_path / "a.nc", engine=engine)
    assert plain.attrs["einop_format_version"] == 4
    np.testing.assert_array_equal(plain.U.sel(y=20), result.U.sel(y=20))
    np.testing.assert_array_equal(plain.t, result.V.t)


@pytest.fixture
def saved(tmp_path):
    einop.svd(gaussian((300, 20)), 5).save(tmp_path / "a.nc")
    return tmp_path / "a.nc"


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(saved, share):
    os.truncate(saved, int(share * saved.stat().st_size))
    with pytest.raises(ValueError, match="truncated"):
        einop.load(saved)


def test_a_flipped_bit(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(einop.load(saved).U[100].tobytes())] ^= 1
    saved.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        einop.load(saved)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_foreign_file(tmp_path, engine):
    xr.Dataset({"U": ("x", [1.0])}).to_netcdf(tmp_path / "a.nc", engine=engine)
    with pytest.raises(ValueError, match="not an einop file"):
        einop.load(tmp_path / "a.nc")


def test_a_newer_format(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["einop_format_version"] = 5
    with pytest.raises(ValueError, match="version 5, newer"):
        einop.load(saved)
