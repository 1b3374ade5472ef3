"""What a saved file tells a reader that knows nothing of einop."""

import pickle

import numpy as np
import pytest
import xarray as xr
from helpers import hidden, labelled_field

import einop

pytest.importorskip("h5netcdf")
SST = labelled_field("dates").rename("sst").assign_attrs(units="K", long_name="sea temperature")
WIND = (SST**2).rename("wind").drop_attrs(deep=False).assign_attrs(units="m s-1")


@pytest.fixture
def opened(tmp_path):
    def saved_and_opened(made):
        if made is not None:
            made.save(tmp_path / "a.nc")
        file = xr.load_dataset(tmp_path / "a.nc", engine="h5netcdf", decode_times=False)
        assert file.title and file.source and file.comment
        assert all(own.attrs["long_name"] for own in file.variables.values())
        return file

    return saved_and_opened


def units(file):
    return {name: own.attrs.get("units") for name, own in file.data_vars.items()}


def test_result(opened):
    file = opened(einop.svd(SST, 2, cols="t"))
    assert "rows (y: 3, x: 4) and columns (t: 6)" in file.source
    assert (file.U.units, file.y.units) == ("1", "degrees_north")
    assert {"area", "height"} <= set(file.U.coords)
    assert (file.title, file.s.units) == ("Singular triplets of sea temperature", "K")


def test_values_have_the_units_of_the_entries_until_arithmetic_may_change_them(opened, tmp_path):
    A = einop.EinsteinOperator(SST, cols="t")
    for same in A.H, A.split(rows="x"), pickle.loads(pickle.dumps(A)):
        assert units(opened(einop.svd(same, 2).truncate(1)))["s"] == "K"
    assert units(opened(einop.load(tmp_path / "a.nc")))["residuals"] == "K"
    assert units(opened(einop.svd(A.H @ A, 2)))["s"] is None


def test_compressed(opened):
    file = opened(einop.compress(SST, 2, cols="t"))
    assert file.title == "Low-rank compression of sea temperature"
    assert units(file) == {"U": "1", "s": "K", "V": "1", "errors": "1"}


@pytest.mark.parametrize(
    ("options", "scale", "variance"),
    [({}, "1", "K^2"), ({"scale": True}, "K", "1"), ({"weights": SST.y}, "1", None)],
)
def test_pca(opened, options, scale, variance):
    file = opened(einop.PCA(2, sample_dims="t", **options).fit(SST))
    assert file.source == "sea temperature: 6 samples of shape (y: 3, x: 4)"
    found = units(file)
    assert (found["mean"], found["components"], found.get("weights")) == ("K", "1", None)
    assert (found["scale"], found["explained_variance"]) == (scale, variance)


def test_pca_of_a_dataset(opened):
    file = opened(einop.PCA(2, sample_dims="t").fit(xr.Dataset({"sst": SST, "wind": WIND})))
    assert file.title == "Principal components of sea temperature, wind"
    assert file.components_wind.long_name.endswith(": wind")
    found = units(file)
    assert (found["mean_sst"], found["mean_wind"], found["singular_values"]) == ("K", "m s-1", None)


def test_tucker(opened):
    file = opened(einop.tucker(SST, {"t": 2, "x": 2}))
    assert file.title == "Tucker decomposition of sea temperature"
    assert (file.core.units, file.factor_1.units) == ("K", "1")
    assert file.factor_1.long_name == "orthonormal factor of t"
    assert opened(einop.tucker(SST.values, 2)).source == "a tensor of shape (3, 6, 4)"


def test_recognizer(opened):
    file = opened(einop.FaceRecognizer(2).fit(SST.values, list("abc")))
    assert file.source == "3 samples of shape (6, 4)"


def test_checkpoint(opened, tmp_path):
    einop.svd(hidden(np.diag(np.arange(30.0))), 1, checkpoint=tmp_path / "a.nc")
    assert opened(None).source == "an operator of shape (30, 30)"
